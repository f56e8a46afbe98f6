"""Limits on a table's size. A larger table would exhaust memory without a clear error."""

from collections.abc import Sequence

from keras_monokan.tabular.features.column import Column, parts_of

MAX_COLUMNS = 2_000
MAX_PARTS = 5_000  # each has a curve to every unit of the first layer
MAX_LEVELS = 1_000_000


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"`X` has {count:,} columns, and a fit takes {MAX_COLUMNS:,} at most. Select fewer. If "
            "they are one-hot, give each category as one column of text."
        )


def check_size(columns: Sequence[Column], num_scores: int) -> None:
    largest = max(columns, key=lambda column: len(column.levels))
    levels = sum(len(column.levels) for column in columns)
    if levels > MAX_LEVELS:
        raise ValueError(
            f"`X` has {levels:,} category levels, and a fit takes {MAX_LEVELS:,} at most. Column "
            f"{largest.name!r} has the most, {len(largest.levels):,}. Group its levels, or drop it."
        )
    parts = len(parts_of(columns))
    parts += num_scores * sum(column.needs_target_encoding for column in columns)
    if parts > MAX_PARTS:
        raise ValueError(
            f"`X` has {parts:,} inputs once its categories and blanks have their flags, and a fit "
            f"takes {MAX_PARTS:,} at most. Drop columns, or group the levels of categories such as "
            f"{largest.name!r}."
        )
