"""The `Certificate` that `certify` returns, and its forms as text, HTML and JSON."""

import html
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import keras
import numpy as np
import pandas as pd

from keras_monokan._utils.formatting import format_exactly, format_range
from keras_monokan.shapes.arguments import OPEN, Bounds, range_to_config

MAX_LINES, MAX_NAMES = 30, 8
PHRASES = {
    "increasing": ("never falls as {} rises", "or"),
    "decreasing": ("never rises as {} rises", "or"),
    "convex": ("is convex in {}", "and"),
    "concave": ("is concave in {}", "and"),
    "limited": ("keeps its slope limits in {}", "and"),
}


@dataclass(frozen=True, eq=False)
class Certificate:
    """The result of `certify`: what is proved of a model, in inference and in real arithmetic.

    The per-input attributes are dicts, keyed by name or, for inputs without one, by position.
    A certificate is true in an `if` exactly when it holds.

    Attributes:
        holds: Whether the whole claim is proved. False means "not proved", which is weaker than
            "false" unless there is a counterexample.
        claim: The claim, in plain types.
        directions: "increasing", "decreasing", "constant" or "unknown", for every input.
        slope_bounds: `(low, high)` on the slope of every output, for every input.
        curvatures: "convex", "concave", "linear" or "unknown", for every input.
        output_bounds: `(low, high)` on every output.
        failures: One sentence for each part of the claim that is not proved, naming the layer.
        counterexample: Input rows that break the claim, or None. There are two, or three for
            convexity. For a model with one input they form an array; otherwise each is nested
            as the model's inputs are.
        assumptions: One sentence for each thing that the proof assumes of the inputs, such as
            that an `Embedding` gets valid ids. For other inputs the model may give NaN.
    """

    holds: bool
    claim: dict[str, Any]
    directions: dict[Hashable, str]
    slope_bounds: dict[Hashable, Bounds]
    curvatures: dict[Hashable, str]
    output_bounds: Bounds
    failures: tuple[str, ...] = ()
    counterexample: Any = None
    _story: str = ""  # how the counterexample breaks the claim
    _subject: str = ""  # what the output is, where its name does not say
    _remark: str = ""
    assumptions: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.holds

    def to_dict(self) -> dict[str, Any]:
        """The certificate in types that strict JSON holds. An open bound is None."""
        rows = self.counterexample
        if isinstance(rows, pd.DataFrame):
            rows = rows.astype(str).rename(columns=str).to_dict("records")
        elif rows is not None:
            rows = keras.tree.map_structure(lambda part: np.asarray(part).tolist(), list(rows))
        return {
            # A reader of version 1 would overlook the exceptions, and believe too much.
            "format_version": 2 if "except" in self.claim else 1,
            "holds": self.holds,
            "claim": self.claim,
            "inputs": [
                {
                    "input": key,
                    "direction": direction,
                    "slope_bounds": range_to_config(self.slope_bounds[key]),
                    "curvature": self.curvatures[key],
                }
                for key, direction in self.directions.items()
            ],
            "output_bounds": range_to_config(self.output_bounds),
            "failures": list(self.failures),
            "counterexample": rows,
            **({"assumptions": list(self.assumptions)} if self.assumptions else {}),
        }

    def _headline(self) -> str:
        phrases = []
        for shape, (phrase, conjunction) in PHRASES.items():
            if keys := [e["input"] for e in self.claim["inputs"] if shape in _claimed_shapes(e)]:
                phrases.append(phrase.format(_join_names(keys, conjunction)))
        if self.claim["output_range"] != [None, None]:
            phrases.append(f"stays within {_range_in_words(self.claim['output_range'])}")
        subject = self._subject or "the output"
        claim = f"{subject} {', and '.join(phrases)}"
        if not self.holds:
            return f"NOT CERTIFIED: it is not proved{f' that {claim}' if phrases else ''}."
        if not phrases:
            return f"Nothing was claimed of {subject}. This is what the weights prove."
        exception = " but the special values" if "except" in self.claim else ""
        scope = "input that meets the assumptions below" if self.assumptions else "possible input"
        return f"CERTIFIED: {claim}. This holds for every {scope}{exception}."

    def _unclaimed(self) -> list[Hashable]:
        """The inputs of which nothing is claimed, and no shape is proved."""
        claimed = {entry["input"] for entry in self.claim["inputs"]}
        return [
            key
            for key, direction in self.directions.items()
            if key not in claimed and direction == self.curvatures[key] == "unknown"
        ]

    def _table(self) -> list[tuple[str, ...]]:
        """The printed table's header and rows. The claimed inputs come first."""
        claimed = {entry["input"]: _in_words(entry) for entry in self.claim["inputs"]}
        excluded = {*claimed, *self._unclaimed()}
        rows: list[tuple[str, ...]] = [("input", "claimed", "proved", "slope")]
        for key in [*claimed, *(key for key in self.directions if key not in excluded)][:MAX_LINES]:
            proved = self.directions[key]
            if self.curvatures[key] != "unknown" and proved != "constant":
                proved = f"{proved}, {self.curvatures[key]}".removeprefix("unknown, ")
            bounds = format_range(*self.slope_bounds[key])
            rows.append((str(key), claimed.get(key, "-"), proved, bounds))
        return rows if rows[1:] else []

    def _notes(self) -> list[str]:
        """The sentences that are printed below the table."""
        unclaimed = self._unclaimed()
        hidden = len(self.directions) - len(unclaimed) - len(self._table()[1:])
        notes = [f"({hidden} more inputs are in `.directions`.)"] if hidden else []
        if unclaimed:
            notes.append(f"No claim is made about {_join_names(unclaimed, 'or')}.")
        for entry in self.claim.get("except", ()):
            values = ", ".join(map(format_exactly, entry["values"]))
            notes.append(f"Outside the order of {entry['input']!r}, as special values: {values}.")
        if self.output_bounds != OPEN:
            notes.append(f"The output lies in {format_range(*self.output_bounds)}.")
        notes += [f"Assumed: {sentence}" for sentence in self.assumptions[:MAX_LINES]]
        if self._remark:
            notes.append(self._remark)
        notes += self.failures[:MAX_LINES]
        if self.counterexample is not None:
            notes.append(f"Counterexample: {self._story}. The rows are in `.counterexample`.")
        elif not self.holds:
            notes.append("No counterexample was found, so the claim may still be true.")
        return notes

    def __str__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        return "\n".join([self._headline(), *lines, *self._notes()])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def tag(name: str, text: str) -> str:
            return f'<{name} style="text-align:left">{html.escape(text)}</{name}>'

        rows = [
            f"<tr>{''.join(tag('td' if number else 'th', cell) for cell in row)}</tr>"
            for number, row in enumerate(self._table())
        ]
        notes = "".join(tag("p", note) for note in self._notes())
        # The classes keep MathJax away from names with dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{tag("strong", self._headline())}'
            f"<table>{''.join(rows)}</table>{notes}</div>"
        )


def with_counterexample(certificate: Certificate, rows: object, description: str) -> Certificate:
    """A copy with rows that break the claim, and a sentence on how they do."""
    return replace(certificate, counterexample=rows, _story=description)


def with_subject(certificate: Certificate, subject: str) -> Certificate:
    """A copy whose headline says `subject` in place of "the output"."""
    return replace(certificate, _subject=subject)


def with_remark(certificate: Certificate, remark: str) -> Certificate:
    """A copy that prints `remark` under its table."""
    return replace(certificate, _remark=remark)


def _in_words(entry: dict[str, Any]) -> str:
    words = [entry[name] for name in ("monotonicity", "convexity") if entry[name] != "none"]
    if any(entry["slope_range"]):
        words.append(f"slope in {_range_in_words(entry['slope_range'])}")
    return ", ".join(words)


def _claimed_shapes(entry: dict[str, Any]) -> list[str]:
    return [entry["monotonicity"], entry["convexity"], "limited" * any(entry["slope_range"])]


def _range_in_words(sides: list[float | None]) -> str:
    low, high = sides
    return format_range(-np.inf if low is None else low, np.inf if high is None else high)


def _join_names(keys: list[Hashable], conjunction: str) -> str:
    names = [key if isinstance(key, str) else f"input {key}" for key in keys]
    if len(names) > MAX_NAMES:
        names[MAX_NAMES - 1 :] = [f"{len(names) - MAX_NAMES + 1} other inputs"]
    return f"{', '.join(names[:-1])} {conjunction} {names[-1]}" if names[1:] else names[0]
