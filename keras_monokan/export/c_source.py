"""Writes an estimator as one C99 file. The code that all models share is in `c_runtime.c`."""

import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_monokan import types
from keras_monokan._utils.files import replacing, writable_file
from keras_monokan._utils.progress import progress
from keras_monokan.export.certified import prove_for_export, table_of
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.shapes.claim import Claim
from keras_monokan.tabular.features.calendar_index import FARTHEST, HOUR_SLACK
from keras_monokan.tabular.features.column import LARGEST_AT_PREDICT
from keras_monokan.tabular.flat import FlatModel, NumberColumn, Spline, TextColumn
from keras_monokan.tabular.model.table_model import TableModel

FLAGS = "-std=c99 -O3 -ffp-contract=off"
STRING_CHUNK = 60
MAX_BLOCK_ROWS, MAX_BLOCK_VALUES = 32, 1024  # those values are on the stack
CONTENTS = {"date": "days since 1970 in UTC", "duration": "days", "exposure": "the exposure"}


@progress("Exporting")
def to_c(estimator: types.Model, path: types.FilePath, *, prefix: str = "monokan") -> Path:
    """Write a C99 file that needs only `libm`, allocates nothing and has no changing state.

    `void monokan_predict(const double *x, size_t rows, double *out)` takes rows in the order of
    the fitted columns, with NaN for missing. It writes what `predict` or `predict_proba` gives.
    A category goes in as the result of `int monokan_level(size_t column, const char *label)`.
    `const char *monokan_certificate(void)` returns the certificate as JSON. The file's first
    comment lists the columns, the outputs and the compiler's flags.

    Args:
        estimator: A fitted `MonoKANRegressor` or `MonoKANClassifier`.
        path: The local file to write. A failure leaves the old one.
        prefix: Replaces `monokan` in the functions' names, so that one program can hold several.

    Returns:
        `path`, with `~` expanded.

    Raises:
        ValueError: If the claim is not proved. Nothing is written.
    """
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise ValueError(
            f"`prefix` must be an ASCII letter, followed by letters, digits or underscores. "
            f"Received: {prefix!r}."
        )
    file, table = writable_file(path), table_of(estimator, "to_c")
    for column in table.columns:
        if bad := [level for level in column.levels if "\0" in level]:
            raise ValueError(
                f"Column {column.name!r} has the level {bad[0]!r}, whose NUL would end a C string. "
                "Rename it, and fit again."
            )
    _, certificate = prove_for_export(estimator, Claim())
    source = _Source(table, prefix).text(certificate)
    with replacing(path) as draft:
        draft.write_text(source, encoding="ascii")
    return file


class _Source:
    """Collects the constant tables while it writes the code that reads them."""

    def __init__(self, table: TableModel, prefix: str) -> None:
        self.table, self.flat, self.prefix = table, FlatModel.of(table), prefix
        self.constants: list[str] = []
        self.num_outputs = len(self.flat.link.offsets if table.classes is None else table.classes)

    def text(self, certificate: Mapping[str, Any]) -> str:
        flat, prefix, degree = self.flat, self.prefix, self.table.layers[0].degree
        block = "static void predict_block(const double *x, int rows, double *out)"
        widths = [len(flat.bias), *(len(layer.bias) for layer in flat.layers)]
        block_rows = int(np.clip(MAX_BLOCK_VALUES // sum(widths), 1, MAX_BLOCK_ROWS))
        level = f"int {prefix}_level(size_t column, const char *label)"
        predict = f"void {prefix}_predict(const double *x, size_t rows, double *out)"
        getter = f"const char *{prefix}_certificate(void)"
        functions = [
            _function(block, self._predict_block(widths)),
            _function(level, self._level()),
            _function(
                predict,
                [
                    "for (size_t done = 0; done < rows; done += BLOCK) {",
                    "    int count = rows - done < BLOCK ? (int)(rows - done) : BLOCK;",
                    "    predict_block(x + done * COLUMNS, count, out + done * OUTPUTS);",
                    "}",
                ],
            ),
            _function(getter, self._certificate(certificate)),
        ]
        preamble = [
            "#include <float.h>\n#include <math.h>\n#include <stddef.h>\n",
            "#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)",
            '#error "Fast math breaks the checks for missing values, and the monotonicity."',
            "#elif FLT_EVAL_METHOD == 1 || FLT_EVAL_METHOD == 2",
            '#error "Excess precision breaks the monotonicity. On x86, add -msse2 -mfpmath=sse."',
            "#endif\n",
            f"{predict};\n{level};\n{getter};\n",
            f"#define COLUMNS {len(flat.columns)}\n#define OUTPUTS {self.num_outputs}",
            f"#define DEGREE {degree}\n#define BLOCK {block_rows} /* rows at a time */",
            "#define EACH_ROW for (int r = 0; r < rows; r++)",
            f"#define LARGEST {LARGEST_AT_PREDICT:g}\n#define FARTHEST_DAY {FARTHEST!r}",
            f"#define HOUR_SLACK {HOUR_SLACK}f\n",
        ]
        runtime = files("keras_monokan.export").joinpath("c_runtime.c").read_text()
        return "\n".join([self._header(), *preamble, runtime, *self.constants, *functions])

    def _header(self) -> str:
        table, prefix, link = self.table, self.prefix, self.flat.link
        outputs = [f"the {level:g} quantile" for level in link.quantiles] or ["the prediction"]
        if table.classes is not None:
            outputs = [f"the probability of {_quoted(str(label))}" for label in table.classes]
        columns = [
            f"{_quoted(str(column.name))}: "
            + (f"from {prefix}_level" if column.is_text else CONTENTS.get(column.kind, "a number"))
            for column in table.columns
        ]
        lines = [
            f"A fitted {table.owner}, written by keras-monokan.",
            "",
            f"Compile with: cc {FLAGS} -c, and link with -lm.",
            "Under these flags and the default rounding mode, rounding never reverses a certified",
            "direction. You may change the level of optimisation, but not the other flags.",
            "The functions allocate nothing and keep no state, so threads may share them.",
            "",
            f"{prefix}_level returns the code of a label in UTF-8, or -1 for an unseen one.",
            'Give a missing label as "" or NULL. For a column of numbers it returns -2.',
            f"{prefix}_certificate returns the certificate as JSON.",
            f"{prefix}_predict reads rows of these columns from x, with NaN for a missing value:",
            *(f"  {index}. {text}" for index, text in enumerate(columns)),
            "For each row, it writes these outputs to out:",
            *(f"  {index}. {text}" for index, text in enumerate(outputs)),
            "They are NaN for a row with an infinite or huge number, a code that no level has,",
            "or an exposure that is missing or negative.",
        ]
        return "/* " + "\n".join(f" * {line}".rstrip() for line in lines)[3:] + "\n */\n"

    def _predict_block(self, widths: list[int]) -> Iterator[str]:
        flat = self.flat
        yield "double code[BLOCK] = {0}, input[BLOCK] = {0};"
        yield "int is_valid[BLOCK];"
        yield "(void)x, (void)code, (void)input, (void)add_spline; /* not every model uses them */"
        yield "EACH_ROW is_valid[r] = 1;"
        for depth, bias in enumerate([flat.bias, *(layer.bias for layer in flat.layers)]):
            yield f"double layer{depth}[BLOCK * {len(bias)}];"
            yield f"EACH_ROW for (int j = 0; j < {len(bias)}; j++)"
            yield f"    layer{depth}[r * {len(bias)} + j] = {self._array(bias)}[j];"
        for position, column in enumerate(flat.columns):
            value = f"x[r * COLUMNS + {position}]"
            yield f"\n/* {_quoted(str(column.column.name))} */"
            if position == flat.exposure:
                yield f"EACH_ROW is_valid[r] &= {value} >= 0 && {value} <= LARGEST;"
            if column.has_effect:
                yield from self._column(column, value, widths[0])
        for depth, layer in enumerate(flat.layers):
            yield ""
            for unit, spline in enumerate(layer.splines):
                if spline is not None:
                    x, units = f"layer{depth} + {unit}", f"layer{depth + 1}"
                    yield self._add_spline(spline, x, widths[depth], units, widths[depth + 1])
        yield "\nfor (int r = 0; r < rows; r++, out += OUTPUTS) {"
        yield f"    const double *score = layer{len(flat.layers)} + r * {widths[-1]};"
        yield from (f"    {line}" for line in self._link(widths[-1]))
        yield "    for (int k = 0; k < OUTPUTS && !is_valid[r]; k++) out[k] = NAN;"
        yield "}"

    def _column(self, column: NumberColumn | TextColumn, value: str, units: int) -> Iterator[str]:
        """A row gets a fixed effect, or else a code for the column's splines, or both."""
        yield "EACH_ROW {"
        yield f"    double value = {value}, *unit = layer0 + r * {units};"
        yield "    code[r] = NAN;"
        cases = self._levels(column) if isinstance(column, TextColumn) else self._values(column)
        yield from (f"    {line}" for line in cases)
        yield "}"
        if isinstance(column, NumberColumn) and column.spline is not None:
            x = "code" if column.limits == OPEN else "input"
            if column.limits != OPEN:
                yield f"EACH_ROW input[r] = {_clipped('code[r]', column.limits)};"
            yield self._add_spline(column.spline, x, 1, "layer0", units)
        for lookup in column.lookups:
            entry = "code[r]"
            if lookup.index is not None:
                shift, hourly, first, cycle, _ = map(float, lookup.index)
                entry = (
                    f"calendar_entry({entry}, {shift!r}f, {hourly:.0f}, {first!r}f, {cycle:.0f})"
                )
            found = f"look_up({self._array(lookup.values)}, {len(lookup.values)}, {entry})"
            yield f"EACH_ROW input[r] = {found};"
            yield self._add_spline(lookup.spline, "input", 1, "layer0", units)

    def _values(self, column: NumberColumn) -> Iterator[str]:
        yield f"if (isnan(value)) {self._add_effect(column.missing)}"
        for special in column.special:
            tests = [
                f"value == {low!r}" if low == high else f"(value >= {low!r} && value <= {high!r})"
                for low, high in special.ranges
            ]
            yield f"else if ({' || '.join(tests)}) {self._add_effect(special.effect)}"
        yield "else if (fabs(value) > LARGEST) is_valid[r] = 0;"
        yield f"else code[r] = (float)(value - {_number(column.origin)});"

    def _levels(self, column: TextColumn) -> Iterator[str]:
        units, count = len(column.unseen), len(column.levels)
        blank = column.levels.index("") if "" in column.levels else -1
        row = f"(int)clip(value, 0, {len(column.effects) - 1})"
        yield f"if (isnan(value)) value = {blank};"
        yield f"if (value < -1 || value >= {count} || value != (int)value) is_valid[r] = 0;"
        yield f"else if (value < 0) {self._add_effect(column.unseen)}"
        yield "else {"
        yield f"    add_effect({self._array(column.effects)} + {units} * {row}, {units}, unit);"
        yield "    code[r] = value;"
        yield "}"

    def _link(self, num_scores: int) -> Iterator[str]:
        """Statements from the scores to `out`, as `TableModel.outputs` and `.probabilities` do."""
        link, table, count = self.flat.link, self.table, len(self.flat.link.offsets)
        each = f"for (int k = 0; k < {count}; k++)"
        score = "score[k]" if num_scores > 1 else "*score"
        yield f"double y[{count}] = {{{_numbers(link.offsets, indent=8)}}};"
        yield f"{each} y[k] += {score} * {_number(link.scale)};"
        if link.quantiles and link.from_top:
            yield f"for (int k = {count - 1}; k > 0; k--) y[k - 1] = fmin(y[k - 1], y[k]);"
        elif link.quantiles:
            yield f"for (int k = 1; k < {count}; k++) y[k] = fmax(y[k - 1], y[k]);"
        if link.activation == "softmax":
            yield "double largest = y[0], total = 0;"
            yield f"{each} largest = fmax(largest, y[k]);"
            yield f"{each} total += y[k] = exp(y[k] - largest);"
        output = {
            "linear": "y[k]",
            "exponential": "monotone_exp(y[k])",
            "sigmoid": "1 / (1 + monotone_exp(-y[k]))",
            "softmax": "y[k] / total",
        }[link.activation]
        position = self.flat.exposure
        exposure = "" if position is None else f" * x[r * COLUMNS + {position}]"
        target = "out" if table.classes is None else "y"
        yield f"{each} {target}[k] = {_clipped(output, link.bounds)}{exposure};"
        if table.classes is not None:
            at_least = ["1", *(f"y[{k}]" for k in range(count)), "0"]
            for index, rank in enumerate(table.ranks):
                ordered = f"{at_least[rank]} - {at_least[rank + 1]}"
                yield f"out[{index}] = {f'y[{rank}]' if link.activation == 'softmax' else ordered};"

    def _level(self) -> Iterator[str]:
        yield "(void)label;"
        yield "switch (column) {"
        for position, column in enumerate(self.flat.columns):
            if isinstance(column, TextColumn):
                name, codes = (
                    f"levels{position}",
                    {_utf8(t): k for k, t in enumerate(column.levels)},
                )
                entries = [f"    {{{_string(label)}, {codes[label]}}}," for label in sorted(codes)]
                body = "\n".join(entries or ['    {"", -1},'])
                self.constants.append(f"static const named_code {name}[] = {{\n{body}\n}};\n")
                yield f"case {position}: return search_levels({name}, {len(codes)}, label);"
        yield "default: return -2;"
        yield "}"

    def _certificate(self, certificate: Mapping[str, Any]) -> Iterator[str]:
        text = json.dumps(certificate).encode()
        yield "return"
        for start in range(0, len(text), STRING_CHUNK):
            yield f"    {_string(text[start : start + STRING_CHUNK])}"
        yield ";"

    def _array(self, values: np.ndarray) -> str:
        name = f"table{len(self.constants)}"
        self.constants.append(f"static const double {name}[] = {{\n    {_numbers(values)}\n}};\n")
        return name

    def _add_effect(self, effect: np.ndarray) -> str:
        return f"add_effect({self._array(effect)}, {len(effect)}, unit);"

    def _add_spline(self, spline: Spline, x: str, x_stride: int, units: str, stride: int) -> str:
        """The table covers one run of units, which a compiler can vectorise."""
        first, count = spline.units[0], np.ptp(spline.units) + 1
        weights = np.zeros((*spline.ramp_table.shape[:2], count))
        weights[..., spline.units - first] = spline.ramp_table
        is_tail = np.pad(np.zeros(len(spline.knots) - 1), 1, constant_values=1)
        heads = [spline.anchors, (1 - is_tail) / spline.widths, is_tail]
        table = np.column_stack([*heads, weights.reshape(len(weights), -1)])
        arrays = f"{self._array(spline.knots)}, {self._array(table)}"
        name, fields = f"spline{len(self.constants)}", f"{len(spline.knots)}, {first}, {count}"
        self.constants.append(f"static const spline {name} = {{{fields}, {arrays}}};\n")
        return f"add_spline(&{name}, rows, {x}, {x_stride}, {units}, {stride});"


def _function(signature: str, statements: Iterable[str]) -> str:
    return f"{signature}\n{{\n{textwrap.indent(chr(10).join(statements), '    ')}\n}}\n"


def _clipped(expression: str, bounds: tuple[float, float]) -> str:
    if bounds == OPEN:
        return expression
    return f"clip({expression}, {_number(bounds[0])}, {_number(bounds[1])})"


def _number(value: float) -> str:
    """The shortest text that a C compiler reads back as the same double."""
    return repr(float(value)).replace("inf", "HUGE_VAL")


def _numbers(values: ArrayLike, indent: int = 4) -> str:
    texts = [_number(value) if value else "0" for value in np.ravel(values)] or ["0"]
    lines = (", ".join(texts[start : start + 4]) for start in range(0, len(texts), 4))
    return f",\n{' ' * indent}".join(lines)


def _utf8(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _string(text: bytes) -> str:
    """A literal in ASCII. It can hold no trigraph, and cannot open or close a comment."""
    escapes = {ord('"'): '\\"', ord("\\"): "\\\\"}
    parts = (
        escapes.get(byte, chr(byte) if 32 <= byte < 127 and byte not in b"?*" else f"\\{byte:03o}")
        for byte in text
    )
    return f'"{"".join(parts)}"'


def _quoted(text: str) -> str:
    return _string(_utf8(text))
