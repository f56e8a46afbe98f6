"""Stage 1: reads a user's table, and each of its columns as numbers, dates or labels."""

from keras_monokan.tabular.parsing.cells import is_categorical, is_ordered, require_scalars
from keras_monokan.tabular.parsing.dates import holds_dates, holds_durations, read_dates, to_days
from keras_monokan.tabular.parsing.labels import declared_order, label, to_labels
from keras_monokan.tabular.parsing.numbers import (
    Notation,
    holds_codes,
    holds_numbers,
    read_numbers,
    to_numbers,
)

__all__ = [
    "Notation",
    "declared_order",
    "holds_codes",
    "holds_dates",
    "holds_durations",
    "holds_numbers",
    "is_categorical",
    "is_ordered",
    "label",
    "read_dates",
    "read_numbers",
    "require_scalars",
    "to_days",
    "to_labels",
    "to_numbers",
]
