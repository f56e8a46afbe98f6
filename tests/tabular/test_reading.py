"""Values and headers as people type them give the clean result, or are refused."""

import contextlib
import datetime
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_monokan.tabular.features import Column, TablePreprocessor
from keras_monokan.tabular.parsing.column_names import find_column
from keras_monokan.tabular.parsing.tables import InputTable

pytestmark = pytest.mark.only_on("torch")  # all of this happens before Keras
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
NAN = np.nan


def learn_columns(table, counts, notes):
    return TablePreprocessor.fit(InputTable(table, True), counts, notes).columns


def learn(values, notes=None):
    """The column after a trip through JSON. Without `notes` to fill, there must be none."""
    found = [] if notes is None else notes
    (column,) = learn_columns(pd.DataFrame({"a": values}), np.ones(len(values)), found)
    assert notes is not None or not found
    return Column(**json.loads(json.dumps(column.to_config())))


def read(values, trained=None):
    """What a column that was trained on `trained`, or on these values, makes of them."""
    column = learn(values if trained is None else trained)
    return column.reader.numbers(column, pd.Series(values, name="a"))


def notes_at_prediction(values, trained):
    notes = []
    TablePreprocessor([learn(trained)]).transform(pd.DataFrame({"a": values}), notes)
    return " ".join(notes)


def days(*dates):
    return [(pd.Timestamp(date) - pd.Timestamp(0)) / pd.Timedelta(days=1) for date in dates]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["$3,229.93", "-$4", "$-5", "($1,200.00)", "$ (7)"], [3229.93, -4, -5, -1200, -7]),
        (["1.234,5 €", "7 EUR", "1.234"], [1234.5, 7, 1234]),
        (["1\u202f234,5", "\u22122", "3-"], [1234.5, -2, -3]),
        (["CHF 1’234.50", "１２"], [1234.5, 12]),
        (["12,34,567", "1,234"], [1234567, 1234]),
        (["12,500", "950"], [12500, 950]),
        (["$1,234"], [1234]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["1.234", "2.500", "7"], [1.234, 2.5, 7]),
        (["0.7%", "12 %", "0"], [0.007, 0.12, 0]),
        (["4.125%"], [0.04125]),
        (["1,5E+03", 2.5], [1500, 2.5]),
        (["1", "N/A", "?", " - ", "—", "NULL", "#N/A"], [1, *[NAN] * 6]),
    ],
)
def test_written_numbers(values, expected):
    np.testing.assert_array_equal(read(values), expected)


@seeded
@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,", "'.", "\u00a0,"]),
    st.sampled_from(["{}", "${}", "{} €", "GBP {}"]),
    st.sampled_from(["-{}", "\u2212{}", "({})", "{}-"]),
)
def test_formatted_money_reads_back(cents, marks, unit, negative):
    texts = [f"{abs(c) / 100:,.2f}".translate(str.maketrans(",.", marks)) for c in cents]
    signs = [negative if c < 0 else "{}" for c in cents]
    typed = [sign.format(unit.format(text)) for sign, text in zip(signs, texts, strict=True)]
    np.testing.assert_array_equal(read(typed), np.array(cents) / 100)


@seeded
@given(st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=5))
def test_plain_numbers_as_text_read_as_python_reads_them(numbers):
    np.testing.assert_array_equal(read([*map(repr, numbers)], trained=[1.5, 2]), numbers)


@pytest.mark.parametrize(
    ("trained", "value", "expected"),
    [
        (["1,5", "2"], "1,234", 1.234),
        (["1,5", "2"], "1.234", 1234),
        (["1,5", "2"], "2.5", 2.5),
        (["1,234.5", "2"], "1,234", 1234),
        (["5%", "30%"], "12%", 0.12),
        (["5%", "30%"], 0.12, 0.12),
        ([0.0, 0.3], "12%", 0.12),
        ([2.0, 25.0], "12%", 12),
        ([0, 100], "12%", 12),
        ([True, False], " Yes", 1),
        ([0, 1], "f", 0),
        ([False, False], "true", 1),
        (["13/01/2021"], "03/04/2021", *days("2021-04-03")),
        (["01/13/2021"], "03/04/2021", *days("2021-03-04")),
        (["01/13/2021"], "2021-04-03", *days("2021-04-03")),
        (["2021-01-13"], "04/04/2021", *days("2021-04-04")),
    ],
)
def test_one_row_is_read_as_in_training(trained, value, expected):
    assert read([value], trained) == [expected]


@pytest.mark.parametrize(
    ("values", "trained", "message"),
    [
        (["$1", "€2"], None, "mixes currencies"),
        (["€2"], ["$1"], r"was in \$ in training"),
        (["1,5", "2.5"], None, "decimal comma in '1,5'"),
        (["1", "2", "10²"], None, "'10²'"),
        (["1", "2", "1,2,3"], None, "'1,2,3'"),
        (["007", "1.5"], None, "the code '007'"),
        (["12%"], [900, 90_000], "'12%'"),
        (["yes"], [0, 1, 2], "'yes'"),
        (["13/01/2021", "01/13/2021"], None, "day first in '13/01/2021'"),
        (["2021-01-13", "2021-01-14", "soon"], None, "'soon'"),
        (["28/02/2021", "30/02/2021"], None, "'30/02/2021'"),
        (["18/08/55"], None, "unclear century"),
        (["24/01/05", "24/08/28", "24/03/14"], None, "unclear place"),
        (["18 Aug 2024 10:00 EST"], ["2021-01-13"], "EST"),
        (["18 Aug"], ["2021-01-13"], "'18 Aug'"),
    ],
)
def test_what_cannot_be_known_is_refused(values, trained, message):
    with pytest.raises(ValueError, match=f"Column 'a' .*{message}"):
        read(values, trained)


@pytest.mark.parametrize(
    ("value", "trained", "readings"),
    [
        ("1,234", None, [1234, 1.234]),
        ("1,234", [1.5, 2000], [1234, 1.234]),
        ("1,234 €", None, [1234, 1.234]),
        ("€1.234", None, [1234, 1.234]),
        ("0.5 %", [0.0, 1.0], [0.5, 0.005]),
        ("03/04/2021", None, days("2021-04-03")),
    ],
)
def test_the_advice_for_an_ambiguous_value_works(value, trained, readings):
    with pytest.raises(ValueError, match=f"Column 'a' .*{re.escape(repr(value))}") as error:
        read([value], trained)
    advice = re.findall(
        r"(?:\.str\.replace|pd\.to_datetime)\(.*?\)(?=\. |\.$|, or)", str(error.value)
    )
    names = {"pd": pd, "values": pd.Series([value])}
    converted = [eval(re.sub(r"^\.", "values.", code), names) for code in advice]
    assert [read(values, trained)[0] for values in converted] == readings


def test_a_bare_number_in_a_column_of_percentages_is_noted():
    assert "such as 12, in 1 row" in notes_at_prediction([12], ["5%", "30%"])
    assert not notes_at_prediction(["90%", 0.2], ["5%", "30%"])


@seeded
@given(
    st.lists(
        st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2200, 1, 1)), max_size=4
    ),
    st.sampled_from(
        ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%A, %B %d, %Y"]
    ),
    st.sampled_from([" %H:%M:%S", ", %I:%M:%S %p"]),
)
def test_formatted_dates_read_back(moments, day, time):
    moments = [m.replace(microsecond=0) for m in [*moments, datetime.datetime(2024, 8, 18)]]
    found = read([moment.strftime(day + time) for moment in moments])
    np.testing.assert_allclose(found, days(*moments), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "value",
    [
        *("Aug 18, 2024", "18th August 2024", "18-AUG-24", "18AUG2024", "8/18/24", "18. 8. 2024"),
        *("18/08/2024 02:00 +02:00", "2024-08-18T00:00:00Z", " 2024.08.18 ", "Aug 18 2024 12 am"),
    ],
)
def test_written_dates(value):
    np.testing.assert_array_equal(read([value, "n/a", None]), [*days("2024-08-18"), NAN, NAN])


@pytest.mark.parametrize(
    "values",
    [
        ["02139", "94110"],
        ["2011-12", "2012-13"],
        ["20-45-77", "11-02-03"],
        ["May", "June"],
        ["none", "unknown"],
        ["M", "F"],
    ],
)
def test_labels_that_resemble_something_else_are_categories(values):
    assert learn(values).kind == "category"


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    ("levels", "value", "expected"),
    [
        (["New York", "Köln"], " new\u00a0 YORK\u200b", "New York"),
        (["New York", "Köln"], "\ufeffKo\u0308ln", "Köln"),
        (["Côte d'Or", "Ain"], "Côte d’Or", "Côte d'Or"),
        (["SW1A 1AA", "E1 6AN"], "e16an", None),
        (["SW1A 1AA", "E1 6AN"], "sw1a1aa", "SW1A 1AA"),
        (["red", "Red"], "Red", "Red"),
        (["red", "Red"], "red ", "red"),
        (["red", "Red"], "RED", None),
        (["a", "A", "b"], "B", None),
        (["A", "B"], "b", "B"),
        (["02139", "94110"], 2139, "02139"),
        (["02139", "94110"], "2139.0", "02139"),
        (["01", "001"], 1, None),
        (["no", "maybe", "yes"], True, "yes"),
        (["False", "True"], "n", "False"),
        (["0", "1"], "yes", "1"),
        (["0", "1", "2"], "yes", None),
        (["N", "S", "E", "W"], "no", None),
    ],
)
def test_a_respelled_category_matches_where_one_level_alone_fits(levels, value, expected, ordered):
    trained = pd.Categorical(levels, levels, ordered=ordered)
    code = read([value], trained)[0]
    assert (learn(trained).levels[int(code)] if code >= 0 else None) == expected
    assert bool(notes_at_prediction([value], trained)) == (expected is None)


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (["red", "red", "Red", " red", "blue"], ["blue", "red"]),
        (["Yes", " yes", "Yes", "Y", "no", False], ["False", "Yes"]),
        (["yes", "yes", "Y", "no", "maybe"], ["maybe", "no", "yes"]),
        (["a", "A", "a ", "Aaa", "AAA"], ["A", "AAA", "Aaa", "a"]),
        (pd.Categorical(["red", "Red"]), ["Red", "red"]),
    ],
)
def test_respellings_merge_in_training_unless_case_may_matter(values, levels):
    assert learn(values).levels == levels
    assert not notes_at_prediction(values, values)


@pytest.mark.parametrize("values", [["02139", "2139", 2139], ["x7Gq", "X7gq", "X7gq", "x7Gq"]])
def test_codes_that_might_differ_stay_apart_with_a_note(values):
    notes = []
    assert learn(values, notes).levels == sorted(values[:2])
    assert "Column 'a' has codes that differ only in case or leading zeros" in notes[0]


@pytest.mark.parametrize("codes", ["F T N", "Y N T", "T N", "Y F", "F yes"])
def test_letters_that_are_no_pair_are_not_yes_and_no(codes):
    column = learn(codes.split())
    assert (column.kind, column.levels) == ("category", sorted(codes.split()))


def test_a_letter_of_the_other_pair_is_not_matched():
    np.testing.assert_array_equal(read(["N", "no", "t", "Y"], ["F", "T"]), [NAN, 0, 1, NAN])
    np.testing.assert_array_equal(read(["F", "Y"], ["no", "yes"]), [0, 1])


@pytest.mark.parametrize(
    ("values", "trained", "message"),
    [
        (["02/11/2022", "03/25/2022"], ["13/01/2021"], "month first in '03/25/2022'"),
        (["1.234", "2.5"], ["1,5", "2"], "'1.234', which alone"),
        (["1.234", "2,5"], [1.5, 2000], "'1.234', which alone"),
        (["$1,234", "$2,5"], [1.5, 2000], "which alone"),
        (["25.600"], [800, 30_000], "no other shows"),
        (["0.2%", "20%"], [0.1, 0.3], "scale is unclear"),
        (["3 days", 5], pd.to_timedelta([1, 9], "D"), "unit is unknown"),
    ],
)
def test_no_row_overrules_how_another_is_read(values, trained, message):
    with pytest.raises(ValueError, match=message):
        read(values, trained)


def test_other_rows_settle_what_training_and_the_value_leave_open():
    assert read(["25.600", "900,5"], [800, 30_000]).tolist() == [25_600, 900.5]
    assert read(["03/04/2021", "13/04/2021"], ["2021-01-13"])[0] == days("2021-04-03")[0]


NUMBERS = ["1.234", "1,234", "$1,234", "2.5", "2,5", "12,500", "950", "25.600", "1.500 €", 7, None]
PERCENTS = ["12%", "0.2%", "250%", "4.125%", "0%", "1,250%", "0,5%", 0.12]
DATES = ["02/11/2022", "03/25/2022", "25/03/2022", "04/04/22", "2022-11-02", "2 Nov 2022", None]
TIMES = ["2022-11-02 10:00+05:00", "2022-11-02 10:00", "9999-12-31", pd.Timestamp("2022-11-02")]
CELLS_BY_TRAINING = [
    *(([low, high], NUMBERS + PERCENTS) for low, high in [(0, 3), (0.1, 0.3), (2, 25), (800, 3e4)]),
    *((texts, NUMBERS + PERCENTS) for texts in (["1,5", "2"], ["1,234.5", "2"], ["5%", "30%"])),
    *(([date], DATES + TIMES) for date in ("13/01/2021", "01/13/2021", "2021-01-13")),
    (pd.Categorical(["0", "1", "2", "True"]), [True, 1, 1.0, "1", False, 0, "01", None]),
]


@pytest.mark.parametrize(("trained", "cells"), CELLS_BY_TRAINING)
def test_a_value_that_can_be_read_alone_is_read_the_same_beside_any_other(trained, cells):
    column, compared = learn(trained), 0

    def try_reading(*values):
        with contextlib.suppress(ValueError):
            return column.encode(pd.Series(values, name="a", dtype=object))

    for cell in cells:
        if (alone := try_reading(cell)) is not None:
            for other in cells:
                if (together := try_reading(other, cell)) is not None:
                    np.testing.assert_array_equal(together[1], alone[0], f"{cell!r}, {other!r}")
                    compared += 1
    assert compared > 2 * len(cells)


def test_durations_come_back_from_a_csv():
    waits = pd.to_timedelta(["3 days", "-36h", "90s", None])
    column = pd.read_csv(io.StringIO(pd.DataFrame({"a": waits, "b": 0}).to_csv())).a
    np.testing.assert_array_equal(read(column), [3, -1.5, 90 / 86_400, NAN])


@pytest.mark.parametrize(
    ("trained", "values", "is_far"),
    [
        (np.arange(800, 30_000, 100), [25.6], True),
        (np.arange(0, 30_000, 100), np.arange(30), True),
        (np.arange(0, 30_000, 100), [12], False),
        (np.arange(35), 273 + np.arange(35), True),
        (np.arange(20_000, 90_000, 100), np.arange(20_000, 90_000, 100) / 12, True),
        (np.arange(35), 40 + np.arange(35), False),
        (np.geomspace(1, 1e6, 200), np.geomspace(1, 30, 50), False),
        ([0] * 90 + [50, 70], [0] * 90 + [5e3, 6e3, 7e3, 8e3, 9e3], True),
    ],
)
def test_a_column_in_another_unit_is_noted(trained, values, is_far):
    assert ("lies far outside" in notes_at_prediction(values, trained)) == is_far


def test_respelled_headers_match_where_one_alone_fits():
    def matrix(trained, names):
        columns = [Column(name, "number") for name in trained]
        table = pd.DataFrame([range(len(names))], columns=names)
        return TablePreprocessor(columns).transform(table, [])[0].tolist()

    assert matrix(["net income", "Köln"], ["KO\u0308LN", "\ufeffNet_Income "]) == [1, 0]
    assert matrix(["rate"], ["Rate", "rate"]) == [1]
    assert matrix(["rate", "Rate"], ["Rate ", "rate "]) == [1, 0]
    with pytest.raises(ValueError, match=r"'Rate' .* is missing"):
        matrix(["rate", "Rate"], ["rate", "RATE"])
    with pytest.raises(ValueError, match="could be 'Rate' or 'RATE'"):
        matrix(["rate"], ["Rate", "RATE"])


def test_a_key_finds_its_column():
    names = ["Net Income ", "rate", "Rate", "0"]
    keys = ["net_income", "Rate", "RATE", "debt", 0]
    assert [find_column(key, names) for key in keys] == ["Net Income ", "Rate", None, None, None]


ROWS = [f"{'ab'[k % 2]},{k},{k * k}" for k in range(12)]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["g,,y", *ROWS], "'Unnamed: 1' looks like a saved index: it numbers the 12 rows"),
        (["g,ID,y", *ROWS], "'ID' looks like a saved index"),
        (["g,x,y", *ROWS, ",,", " ,,"], "blank in every column, from 'g' to 'y', in 2 rows"),
        (["g,x,y", *ROWS, "Total,,"], "position 12, looks like totals: column 'g'"),
        (["g,x,y", ",66,506", *ROWS], "position 0, looks like totals: in column 'x'"),
        (["g,x,y", *ROWS, "a,Total,506"], "column 'x' says 'Total'"),
        (["g,x,y", *ROWS, "g,x,y", *ROWS], "in 1 row, first at position 12. .* repeated header"),
        (["Report,,", "g,x,y", *ROWS], "'Report' looks named after a title line"),
        (["Report", "g,x,y", *ROWS], "'Report' looks named after a title line"),
        ([line.replace(",", ";") for line in ["g,x,y", *ROWS]], "sep=';'"),
        (["g,x,y", *(f"{row}," for row in ROWS)], "index_col=False"),
        (["g,x,y", "name,-,-", *ROWS], "holds units"),
        (["x,y", '"1,5",4.321', '"2,25",950'], "'y' has numbers such as 4.321 in 1 row"),
        (["g,x,y", *ROWS], "^$"),
    ],
)
def test_a_stray_row_or_column_is_named_in_a_note_or_in_the_error(lines, message):
    table, notes = pd.read_csv(io.StringIO("\n".join(lines))), []
    try:
        learn_columns(table, np.ones(len(table)), notes)
    except ValueError as error:
        notes = [str(error)]
    assert re.search(message, " ".join(notes))


def test_rows_that_are_blank_by_chance_get_no_note():
    values = np.random.default_rng(0).random((1000, 2))
    notes = []
    learn_columns(pd.DataFrame(np.where(values < 0.3, NAN, values)), np.ones(1000), notes)
    assert not notes
