"""`to_excel`. LibreOffice recalculates the workbooks, with rows typed in as a user would."""

import json
import re
import shutil
import subprocess
import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANClassifier, MonoKANRegressor, explain, export
from keras_monokan.export.workbook.sheets import sheet_names
from tests.export import random_estimators as shared
from tests.export.random_estimators import AMOUNT, KIND, assert_matches, expected

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("xlsxwriter")
pytestmark = pytest.mark.only_on("torch")  # which has nothing to compile in these small fits

SHARED = ["poisson", "flat_tails", "binomial", "additive_binary"]
SEVERAL = ["quantiles", "ordinal", "softmax"]
# Each is in both Excel 2016 and LibreOffice.
FUNCTIONS = {"AND", "DATE", "EXACT", "EXP", "IF", "IFERROR", "INDEX", "INT", "ISNUMBER", "ISTEXT"}
FUNCTIONS |= {"LN", "LOWER", "MATCH", "MAX", "MEDIAN", "MIN", "MOD", "NA", "OR", "PRODUCT", "ROW"}
FUNCTIONS |= {"COUNTA", "SUM", "SUMPRODUCT", "TRIM"}
RESPELLED = [(KIND, " ZÜRICH "), (KIND, 7), (KIND, "A?"), (KIND, "*"), (KIND, "N/A"), (KIND, "0")]
RESPELLED += [("owner", True), ("owner", "N"), ("grade", "High"), ("shop", "S12"), ("urban", True)]
UNREADABLE = [(AMOUNT, "12 000"), ("months", "-9"), ("when", "2020-03-04"), (KIND, 0.07)]
UNREADABLE += [("years", None), ("years", -1), ("years", "1"), ("when", 20230506)]


def quietly_fit(estimator, x, y):
    estimator.set_params(hidden_units=(), n_members=1, max_epochs=4, early_stopping=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return estimator.set_params(num_knots=5, learning_rate=0.05, random_state=0).fit(x, y)


def odd_table(rows, seed):
    """A seasonal date with a special day, a date far from 1970 for its spread, and odd columns."""
    generator = np.random.default_rng(seed)
    day, second = generator.integers(1500, size=rows), generator.integers(10 * 86_400, size=rows)
    x = pd.DataFrame(
        {
            "History": pd.Timestamp("2018-01-01") + pd.to_timedelta(day, "D"),
            "history": pd.Timestamp("2024-05-01") + pd.to_timedelta(second, "s"),
            "<r>&</r>": generator.choice(["<r><t>a</t></r>", "(blank)", "{=1}", "http://a"], rows),
            "near": 900 + generator.random(rows) * 1.2,  # float32's rounding shows in its effect
            "constant": 3.0,
            "id": [f"{seed}-{k}x" for k in range(rows)],
        }
    )
    x.loc[::15, "History"] = pd.Timestamp("1900-01-01")
    y = np.sin(day / 58.1) + (day % 7 == 2) + np.sin(second / 13_751) + 3 * (x["near"] - 900.6)
    return x, y + x["<r>&</r>"].str.len() / 10 + 2 * (x.index % 15 == 0)


@cache
def fitted(name):
    if name == "odd":
        special = {"History": [pd.Timestamp("1900-01-01")]}
        return quietly_fit(MonoKANRegressor(special_values=special), *odd_table(1500, 0))
    if name in SHARED:
        return shared.fitted(name)
    (kind, settings), (x, signal) = shared.SETTINGS[name], shared.table()
    directions = None if kind == "classes" else shared.RISING
    estimator = (MonoKANRegressor if kind == "real" else MonoKANClassifier)(directions, **settings)
    return quietly_fit(estimator, x, shared.targets(kind, x, signal))


def changed_rows(changes):
    x = shared.table(len(changes), seed=3)[0].astype(object)
    for row, (name, value) in enumerate(changes):
        x.loc[row, name] = value
    return x


def rows_for(name):
    if name == "odd":
        return odd_table(200, 1)[0]
    x = pd.concat([shared.awkward_rows(42).astype(object), changed_rows(RESPELLED)])
    if name in ("additive_binary", "softmax"):
        x.iloc[40:42, 0] = [1e12, -1e12]  # whose odds overflow
    return x.reset_index(drop=True)


def type_in(path, x):
    """Put the rows under the example, and fill its formulas down. This drops all stored results."""
    book = openpyxl.load_workbook(path)
    sheet = book["Calculator"]
    formulas = [
        (cell.column, openpyxl.formula.translate.Translator(cell.value, cell.coordinate))
        for cell in sheet[2][x.shape[1] :]
    ]
    for row, values in enumerate(x.itertuples(index=False), 3):
        for column, value in enumerate(values, 1):
            cell = sheet.cell(row, column, None if pd.isna(value) else value)
            if isinstance(value, str):
                cell.data_type = "s"
            if isinstance(value, int):
                cell.number_format = "0"  # openpyxl cannot read back a date that is too late
            if isinstance(value, pd.Timestamp) and value.year == 1900:
                cell.value = (value - pd.Timestamp("1899-12-30")).days  # as LibreOffice counts
        for column, formula in formulas:
            sheet.cell(row, column, formula.translate_formula(row_delta=row - 2))
    return book


def values_of(path, sheet):
    return list(openpyxl.load_workbook(path, data_only=True)[sheet].values)


@pytest.fixture(scope="module")
def books(tmp_path_factory):
    folder = tmp_path_factory.mktemp("books")
    names = [*SHARED, *SEVERAL, "odd"]
    return {name: export.to_excel(fitted(name), folder / f"{name}.xlsx") for name in names}


@pytest.fixture(scope="module")
def recalculated(books, tmp_path_factory):
    """The rows of each calculator, from one run of LibreOffice."""
    if not shutil.which("soffice"):
        pytest.skip("LibreOffice is not installed")
    folder = tmp_path_factory.mktemp("typed")
    for name, path in books.items():
        type_in(path, rows_for(name)).save(folder / path.name)
    book = type_in(books["poisson"], changed_rows(UNREADABLE))
    book["Calculator"]["P2"] = None  # one factor's formula
    book.save(folder / "unreadable.xlsx")
    files = sorted(folder.glob("*.xlsx"))
    command = ["soffice", f"-env:UserInstallation={(folder / 'profile').as_uri()}", "--headless"]
    command += ["--convert-to", "xlsx", "--outdir", folder / "out", *files]
    subprocess.run(command, check=True, capture_output=True, timeout=300)
    return {file.stem: values_of(folder / "out" / file.name, "Calculator") for file in files}


@pytest.mark.parametrize("name", [*SHARED, *SEVERAL, "odd"])
def test_the_formulas_give_the_prediction_and_the_stored_results(books, recalculated, name):
    x, (header, example, *rows) = rows_for(name), recalculated[name]
    wanted = expected(fitted(name), x).reshape(len(x), -1)
    wanted = wanted[:, 1:] if name == "additive_binary" else wanted
    assert_matches([row[x.shape[1] : header.index("notes")] for row in rows], wanted)
    stored = values_of(books[name], "Calculator")[1]
    stored, example = (np.array(row[x.shape[1] :], float) for row in (stored, example))
    np.testing.assert_allclose(stored, example, rtol=1e-9, atol=1e-9)


def test_the_estimators_have_every_calendar_effect_that_is_to_be_checked():
    columns = [*fitted("odd").table_model().columns, *fitted("poisson").table_model().columns]
    found = {(period["name"], bool(c.origin)) for c in columns for period in c.calendar}
    assert found >= {("hour", True), ("hour", False), ("weekday", False), ("season", False)}


def test_an_unreadable_input_gives_an_error_and_a_note(recalculated):
    header, incomplete, *rows = recalculated["unreadable"]
    assert incomplete[header.index("prediction")] == "#N/A"
    for (name, _), row in zip(UNREADABLE, rows, strict=True):
        assert row[header.index("prediction")] == "#N/A"
        assert f"{name} needs" in row[header.index("notes")]


def test_unknown_levels_and_far_values_get_a_note(recalculated):
    header, *rows = recalculated["poisson"]
    notes = {row[:2] + row[4:5]: row[header.index("notes")] or "" for row in rows}
    for (amount, months, shop), note in notes.items():
        assert ("shop is not a known level" in note) or shop != "never seen"
        assert ("months is outside the training range" in note) == (months in (-30, 60))
        assert (f"{AMOUNT} is outside" in note) or amount != 4e5
    assert sum("years is above the training range" in note for note in notes.values()) == 1
    assert sum(not note for note in notes.values()) > len(notes) / 4


def test_the_base_and_the_relativities_are_those_of_the_effect_table(books):
    effects = explain.effect_table(fitted("poisson"), shared.table()[0])
    base = {row[0]: row[1] for row in values_of(books["poisson"], "Base")}
    assert base["Base rate"] == pytest.approx(effects.attrs["base"], rel=1e-5)
    for name in ("grade", "months", "urban", "shop"):
        shown = {}
        for value, relativity, *_ in values_of(books["poisson"], name):
            shown.setdefault(value, relativity)
        listed = effects[effects["column"] == name].set_index("value")["effect"]
        common = [value for value in listed.index if value is not None and value in shown]
        assert len(common) >= 2
        np.testing.assert_allclose([shown[value] for value in common], listed[common], rtol=1e-5)
        assert shown[base[name]] == 1


def test_names_and_levels_stay_text_and_formulas_use_common_functions(books):
    texts, functions = set(), set()
    for name in ("poisson", "ordinal", "flat_tails", "odd"):
        book = openpyxl.load_workbook(books[name])
        for cell in (cell for sheet in book for row in sheet for cell in row):
            if cell.data_type == "f":
                assert (cell.parent.title, cell.row) == ("Calculator", 2)
                functions |= set(re.findall(r"([A-Z.]+)\(", cell.value))
            else:
                texts.add(cell.value)
    assert texts >= {AMOUNT, KIND, *shared.KINDS, "<r>&</r>", "<r><t>a</t></r>", "{=1}"}
    assert functions == FUNCTIONS


def test_sheet_names_are_legal_and_distinct():
    wanted = ["base", "a/b", "A:B", "'", "x" * 40, "x" * 41, 0]
    legal = ["base 2", "a b", "A B 2", "Factor", "x" * 31, "x" * 29 + " 2", "0"]
    assert sheet_names(wanted, ["Base"]) == legal


def test_it_carries_the_certificate(books):
    lines = [line or "" for (line,) in values_of(books["poisson"], "Certificate")]
    record = json.loads("".join(lines[lines.index("{") :]))
    assert any(line.startswith("CERTIFIED") for line in lines)
    assert record["holds"]
    assert {entry["input"] for entry in record["claim"]["inputs"]} >= set(shared.RISING)


def test_what_it_cannot_write_is_refused_and_leaves_no_file(tmp_path, monkeypatch):
    path = tmp_path / "model.xlsx"
    with pytest.raises(ValueError, match=r"interactions.*hidden_units=\(\)"):
        export.to_excel(shared.fitted("binary"), path)
    with pytest.raises(ValueError, match=r"must end in \.xlsx"):
        export.to_excel(fitted("poisson"), tmp_path / "model.xls")
    x = pd.DataFrame({"essay": ["a" * 40_000, "b"] * 20})
    with pytest.raises(ValueError, match="40,000 characters in a cell"):
        export.to_excel(quietly_fit(MonoKANRegressor(), x, np.arange(40.0) % 2), path)
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    with pytest.raises(ImportError, match=r"keras-monokan\[excel\]"):
        export.to_excel(fitted("poisson"), path)
    assert not list(tmp_path.iterdir())
