"""SQL that reads a cell as a number, a date, a duration or a level, whatever type it is stored as.

No function for types or dates is common to the engines, but all can cast a cell to text. So each
reader checks that text. It takes a step of (slot, txt), and its last SELECT gives (slot, blank,
val). A cell that is not blank and has no `val` cannot be read.
"""

import re
import string
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from keras_monokan.export.sql_text import DIGITS, double, has_only, is_numeral, literals
from keras_monokan.tabular.parsing.cells import PLACEHOLDERS
from keras_monokan.tabular.parsing.labels import find_levels, yes_no

SECONDS_PER_DAY = 86_400
UNITS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
UNITS_PER_DAY = {"D": 1} | {unit: n * SECONDS_PER_DAY for unit, n in UNITS_PER_SECOND.items()}
INTERVAL_DAYS = {"years": 360, "months": 30, "days": 1}  # as DuckDB splits a pandas duration
ANSWERS = ("yes", "y", "true", "t", "1", "no", "n", "false", "f", "0")
BLANK = f"txt IS NULL OR txt IN ({literals(sorted(PLACEHOLDERS))})"
NOT_A_TIME = str(np.iinfo("int64").min)  # what pandas writes to SQLite for a missing duration
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)

Steps = dict[str, str]  # each SELECT of a WITH clause, by name


def plain_text(cell: str) -> str:
    return f"LOWER(TRIM({cell}))"


def read_numbers(cells: str) -> Steps:
    """`cells` also has `num`, the cell cast directly, since SQLite's text keeps only 15 digits."""
    return {
        "numbers": f"""SELECT slot, ({BLANK}) AS blank,
    CASE WHEN {is_numeral("txt")} THEN num END AS val FROM {cells}"""
    }


def read_booleans(cells: str) -> Steps:
    yes, no = (literals(w for w in ANSWERS if yes_no(w) is side) for side in (True, False))
    return {
        "booleans": f"""SELECT slot, ({BLANK}) AS blank,
    CASE WHEN txt IN ({yes}) THEN 1 WHEN txt IN ({no}) THEN 0
    WHEN {is_numeral("txt")} THEN {double("txt")} END AS val FROM {cells}"""
    }


def read_dates(cells: str) -> Steps:
    """ISO 8601, as days since 1970 in UTC."""
    year, month, day = "SUBSTR(txt, 1, 4)", "SUBSTR(txt, 6, 2)", "SUBSTR(txt, 9, 2)"
    hour, minute, second = "SUBSTR(txt, 12, 2)", "SUBSTR(txt, 15, 2)", "SUBSTR(secs, 2)"
    zone_hour, zone_minute = "SUBSTR(tz, 2, 2)", "SUBSTR(tz, 4)"
    digits = " || ".join([year, month, day, hour, minute, "SUBSTR(tz, 2)"])
    tail = f"LTRIM(SUBSTR(txt, 17), ':.{DIGITS}')"
    leap = "FLOOR({0} / 4) - FLOOR({0} / 100) + FLOOR({0} / 400)".format
    return {
        "date_texts": f"""SELECT DISTINCT slot, txt, REPLACE({tail}, ':', '') AS tz,
    {_before("SUBSTR(txt, 17)", tail)} AS secs FROM {cells}""",
        "date_fields": f"""SELECT DISTINCT slot, txt, tz, secs, CASE WHEN
    (txt LIKE '____-__-__' OR txt LIKE '____-__-__ __:__%' OR txt LIKE '____-__-__t__:__%')
    AND {has_only(digits)} AND {hour} < '24' AND {minute} < '60'
    AND (secs = '' OR {_is_seconds("secs")})
    AND (tz IN ('', 'z') OR SUBSTR(tz, 1, 1) IN ('+', '-') AND LENGTH(tz) IN (3, 5))
    THEN 1 END AS ok FROM date_texts""",
        "date_parts": f"""SELECT DISTINCT slot, ({BLANK}) AS blank,
    CASE WHEN ok = 1 THEN {_field(year)} END AS y,
    CASE WHEN ok = 1 THEN {_field(month)} END AS m,
    CASE WHEN ok = 1 THEN {_field(day)} END AS d,
    CASE WHEN ok = 1 THEN 3600 * {_field(hour)} + 60 * {_field(minute)} + {_field(second)}
      - CASE WHEN tz LIKE '-%' THEN -60 ELSE 60 END
      * (60 * {_field(zone_hour)} + {_field(zone_minute)}) END AS s FROM date_fields""",
        # Years that start in March have their leap day last.
        "date_years": """SELECT *, CASE WHEN m < 3 THEN y - 1 ELSE y END AS years,
    CASE WHEN m < 3 THEN m + 9 ELSE m - 3 END AS months FROM date_parts""",
        "dates": f"""SELECT slot, blank, CASE WHEN m BETWEEN 1 AND 12 AND d BETWEEN 1 AND
    CASE WHEN m = 2 THEN 28 + {leap("y")} - ({leap("years")})
    WHEN m IN (4, 6, 9, 11) THEN 30 ELSE 31 END
    THEN 365 * years + {leap("years")} + FLOOR((153 * months + 2) / 5) + d - 719469
      + s / {SECONDS_PER_DAY} END AS val FROM date_years""",
    }


def read_durations(cells: str, unit: str | None) -> Steps:
    """Text such as `3 days 04:00:00`, as days. A bare number is read only if it has a `unit`."""
    steps = {"duration_texts": f"SELECT slot, txt, txt AS rest, {double('0')} AS d FROM {cells}"}
    after = f"LTRIM(CASE WHEN rest LIKE '-%' THEN SUBSTR(rest, 2) ELSE rest END, '{DIGITS}')"
    count = _before("rest", after)
    for word, days in INTERVAL_DAYS.items():
        found = f"{after} LIKE ' {word[:3]}%' AND {count} NOT IN ('', '-')"
        steps[f"duration_{word}"] = f"""SELECT DISTINCT slot, txt,
    CASE WHEN {found} THEN LTRIM({after}, ' {word},+') ELSE rest END AS rest,
    CASE WHEN {found} THEN d + {days} * {double(count)} ELSE d END AS d FROM {list(steps)[-1]}"""
    bare = ""
    if unit:
        bare = f"WHEN {is_numeral('txt')} THEN {double('txt')} / {UNITS_PER_DAY[unit]}"
    return steps | {
        "duration_hours": f"""SELECT DISTINCT slot, txt, d, rest,
    LTRIM({count}, '-') AS h, {after} AS ms FROM duration_days""",
        "durations": f"""SELECT slot, ({BLANK} OR txt = '{NOT_A_TIME}') AS blank, CASE {bare}
    WHEN rest = '' OR ms LIKE ':%' AND {has_only("SUBSTR(ms, 2, 2)")}
      AND {_is_seconds("SUBSTR(ms, 4)")}
    THEN d + CASE WHEN rest LIKE '-%' THEN -1 ELSE 1 END * (3600 * {_field("h")}
      + 60 * {_field("SUBSTR(ms, 2, 2)")} + {_field("SUBSTR(ms, 5)")}) / {SECONDS_PER_DAY}
    END AS val FROM duration_hours""",
    }


def _field(digits: str) -> str:
    """The number that these digits spell, or 0 if there are none."""
    return double(f"'0' || {digits}")


def _before(text: str, ending: str) -> str:
    return f"SUBSTR({text}, 1, LENGTH({text}) - LENGTH({ending}))"


def _is_seconds(text: str) -> str:
    """Whether it is like `:07` or `:07.25`."""
    return (
        f"({text} LIKE ':__' OR {text} LIKE ':__.%') "
        f"AND {has_only(f'SUBSTR({text}, 2, 2) || SUBSTR({text}, 5)')}"
    )


def loose_key(text: str) -> str:
    """SQL for text without case, spare spaces, or the zeros around a number."""
    plain = plain_text(text)
    return f"""CASE WHEN {has_only(plain)} AND LTRIM({plain}, '0') <> '' THEN LTRIM({plain}, '0')
    WHEN {plain} LIKE '%_.%0' AND {has_only(plain, "-." + DIGITS)}
    THEN RTRIM(RTRIM({plain}, '0'), '.') ELSE REPLACE({plain}, '  ', ' ') END"""


def _key_of(text: str) -> str:
    """What `loose_key` gives in SQLite, which lowers only ASCII letters."""
    plain = text.strip(" ").translate(_ASCII_LOWER)
    if re.fullmatch("0*[1-9][0-9]*", plain):
        return plain.lstrip("0")
    if re.fullmatch(r"[-.0-9]+\.[-.0-9]*0", plain):
        return plain.rstrip("0").rstrip(".")
    return plain.replace("  ", " ")


def loose_spellings(levels: Sequence[str]) -> dict[str, int]:
    """The level's code for each value of `loose_key` that `predict` would read in only one way."""
    variants = [(v, v.lower(), v.upper(), v.replace(" ", "")) for v in levels]
    texts = sorted({*PLACEHOLDERS, *ANSWERS, *(text for group in variants for text in group)})
    texts += [text.upper() for text in (*PLACEHOLDERS, *ANSWERS)]
    codes = defaultdict(set)
    for text, code in zip(texts, find_levels(texts, levels).tolist(), strict=True):
        codes[_key_of(text)].add(code)
    stored = defaultdict(set)
    for code, level in enumerate(levels):
        for text in _float_spellings(level):
            stored[_key_of(text)].add(code)
    found = sorted((stored | codes).items())
    return {key: min(fitting) for key, fitting in found if len(fitting) == 1 and min(fitting) >= 0}


def _float_spellings(level: str) -> list[str]:
    """How the engines print a level that is stored as a float."""
    with suppress(ValueError), np.errstate(over="ignore"):
        number = float(level)
        if level in (repr(number), f"{number:.0f}"):
            short, single = f"{number:.15g}", np.float32(number)
            forms = [repr(number), short, re.sub(r"^(-?\d)e", r"\1.0e", short)]
            return [*forms, str(single)] if float(single) == number else forms
    return []
