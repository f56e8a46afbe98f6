"""`to_c`, compiled with a real compiler, and `formula`, which reads the same flat description."""

import json
import shutil
import subprocess
from copy import copy

import numpy as np
import pandas as pd
import pytest
import sympy

from benchmarks.compiled import CompiledModel
from keras_monokan import MonoKANClassifier, MonoKANDense, MonoKANRegressor
from keras_monokan.explain import formula
from keras_monokan.export import to_c
from tests.export.random_estimators import (
    AMOUNT,
    SETTINGS,
    assert_matches,
    awkward_rows,
    expected,
    fitted,
    in_days,
)
from tests.helpers import ROOT, stack

pytestmark = [
    pytest.mark.only_on("torch"),
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
]
STRICT = ("-Wall", "-Wextra", "-pedantic", "-Werror", "-Wno-overlength-strings")


def compiled(estimator, folder, *flags, **options):
    outputs = len(getattr(estimator, "classes_", estimator.table_model().link.offsets))
    source = to_c(estimator, folder / "model.c", **options)
    return CompiledModel(source, outputs, more_flags=STRICT + flags, **options)


@pytest.fixture(scope="module")
def tweedie(tmp_path_factory):
    return compiled(fitted("tweedie"), tmp_path_factory.mktemp("c"), prefix="premium")


@pytest.mark.parametrize("name", SETTINGS)
def test_it_matches_predict_on_awkward_rows(name, tmp_path):
    model, x = compiled(fitted(name), tmp_path, "-O0"), awkward_rows()
    wanted = expected(fitted(name), x)
    assert_matches(model.predict(model.encode(x.apply(in_days))).reshape(wanted.shape), wanted)


@pytest.mark.parametrize(
    "file",
    ["1/regressor", "1/classifier", "2/regressor", "2-calendar/regressor", "3-special/regressor"],
)
def test_estimators_of_older_formats_match(file, tmp_path):
    kind = MonoKANClassifier if "classifier" in file else MonoKANRegressor
    estimator = kind.load(ROOT / f"tests/project/fixtures/{file}.monokan")
    table, generator = estimator.table_model(), np.random.default_rng(0)
    columns = []
    for column in table.columns:
        codes = [*column.special, column.unseen, *range(len(column.levels))]
        if not column.is_text:
            codes += list(column.fill + generator.normal(size=20) * (np.ptp(column.span or [0, 2])))
        columns.append(generator.choice(np.array(codes, "float32"), 200))
    matrix = np.transpose(columns)
    wanted = table.outputs(matrix)
    wanted = wanted if table.classes is None else table.probabilities(wanted)
    rows = np.column_stack([c.as_numbers(x) for c, x in zip(table.columns, columns, strict=True)])
    assert_matches(compiled(estimator, tmp_path, "-O0").predict(rows), wanted)


def assert_never_reverses(model, estimator, directions, points_per_knot, rows=8):
    """Walks through neighbouring floats around every knot, and through random ones between."""
    table, generator = estimator.table_model(), np.random.default_rng(0)
    base = model.encode(awkward_rows().apply(in_days))[:rows]
    for name, direction in directions.items():
        position = table.preprocessor.names.index(name)
        part = [part.column for part in table.encoder.parts].index(position)
        knots = table.layers[0].edges().knots[part].astype("float32")
        steps = np.arange(-points_per_knot, points_per_knot)
        starts = np.append(knots, generator.uniform(-1, 2, 20) * knots[-1]).astype("float32")
        values = np.unique(starts[:, None] + steps * np.spacing(starts)[:, None])
        values = values[values != -9]  # a special value
        for row in base:
            sweep = np.tile(row, (len(values), 1))
            sweep[:, position] = values
            changes = direction * np.diff(model.predict(sweep)[:, -1])
            assert (changes >= 0).all()
    assert changes.any()


@pytest.mark.parametrize("name", ["squared_error", "tweedie", "ordinal"])
def test_rounding_never_reverses_a_direction(name, tmp_path):
    estimator = fitted(name)
    assert_never_reverses(compiled(estimator, tmp_path), estimator, {AMOUNT: 1, "months": -1}, 500)


def test_rows_that_predict_refuses_give_nan_and_spare_the_others(tweedie):
    rows = np.tile(tweedie.encode(awkward_rows()[-1:].apply(in_days)), (8, 1))
    for row, (column, value) in enumerate(
        [(0, np.inf), (0, 1e300), (3, 99), (3, 0.5), (3, -2), (10, -1), (10, np.nan)]
    ):
        rows[row, column] = value
    assert np.isnan(tweedie.predict(rows)[:, 0]).tolist() == [True] * 7 + [False]
    assert [tweedie.level(0, b"low"), tweedie.level(5, b"mid"), tweedie.level(99, b"")] == [
        -2,
        1,
        -2,
    ]


def test_nan_is_a_missing_category_too(tweedie):
    x = awkward_rows().apply(in_days)
    rows = tweedie.encode(x)
    assert x.iloc[:, 3:7].isna().any().all()
    assert (tweedie.predict(np.where(x.isna(), np.nan, rows)) == tweedie.predict(rows)).all()


def test_it_carries_its_certificate(tweedie):
    certificate = json.loads(tweedie.certificate())
    assert certificate.items() >= fitted("tweedie").certify().to_dict().items()


def test_it_has_no_writable_data_and_calls_only_libm(tmp_path):
    source, built = to_c(fitted("softmax"), tmp_path / "m.c"), tmp_path / "m.o"
    subprocess.run(
        ["cc", "-std=c99", "-fno-pie", "-fno-stack-protector", "-c", source, "-o", built],
        check=True,
    )
    symbols = [
        line.split()[-2:] for line in subprocess.check_output(["nm", built], text=True).splitlines()
    ]
    assert {kind for kind, _ in symbols} <= set("rtTU")
    assert {name for kind, name in symbols if kind == "U"} <= {"exp", "floor", "floorf", "fmax"}
    fast = subprocess.run(
        ["cc", "-ffast-math", "-fsyntax-only", source], capture_output=True, text=True
    )
    assert "Fast math breaks" in fast.stderr


def test_refusals_leave_the_old_file(tmp_path):
    path, estimator = tmp_path / "m.c", fitted("poisson")
    path.write_text("old")
    with pytest.raises(ValueError, match=r"`prefix`.*'2x'"):
        to_c(estimator, path, prefix="2x")
    with pytest.raises(TypeError, match=r"`to_c` needs a fitted.*Sequential"):
        to_c(stack(2, MonoKANDense(1)), path)
    reversed_claim = copy(estimator)
    reversed_claim.claim_ = estimator.claim_ | {"monotonicity": {AMOUNT: -1}}
    with pytest.raises(ValueError, match="claim does not hold"):
        to_c(reversed_claim, path)
    x = pd.DataFrame({"kind": ["a\0b", "c"] * 10})
    with pytest.raises(ValueError, match=r"'kind'.*NUL"):
        to_c(MonoKANRegressor(max_epochs=1, random_state=0).fit(x, [0, 1] * 10), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["poisson", "flat_tails"])
def test_the_formula_covers_missing_special_and_unseen_values(name):
    estimator, x = fitted(name), awkward_rows(40)
    columns = estimator.table_model().columns
    numbers = [
        [
            list(column.levels).index(v) if v in column.levels else -1
            for v in x[column.name].fillna("")
        ]
        if column.is_text
        else in_days(x[column.name]).tolist()
        for column in columns
    ]
    symbols = [sympy.Symbol(column.name) for column in columns]
    function = sympy.lambdify(symbols, formula(estimator)[0], "numpy", cse=True, dummify=True)
    assert_matches(function(*np.array(numbers, float)), expected(estimator, x))
