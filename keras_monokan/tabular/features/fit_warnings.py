"""Warnings about encoded rows: shapes that say nothing, and validation rows on another scale."""

from collections.abc import Sequence

import numpy as np

from keras_monokan._utils.user_warnings import count_rows
from keras_monokan.shapes.arguments import Shapes
from keras_monokan.tabular.features.column_options import ordinary_values
from keras_monokan.tabular.features.kinds import Column


def vacuous_shape_notes(columns: Sequence[Column], x: np.ndarray, shapes: Shapes) -> list[str]:
    """A sentence for each input of the network that has a shape but never varies."""
    notes = []
    for position in np.flatnonzero(shapes.selected).tolist():
        column = columns[position]
        values = ordinary_values(column, x[:, position])
        if column.reader.parts(column, position) and (not len(values) or not np.ptp(values)):
            notes.append(
                f"Column {column.name!r} has a shape, but is "
                f"{'constant' if len(values) else 'empty'} in all {count_rows(len(x))}. Its value "
                "has no effect, so the claim about it is true and says nothing."
            )
    return notes


def unscaled_validation_notes(
    columns: Sequence[Column], x: np.ndarray, x_val: np.ndarray
) -> list[str]:
    """Rows that skipped a pipeline's scaler lie outside the training range in most columns."""
    outside = []
    for position, column in enumerate(columns):
        seen, new = (ordinary_values(column, matrix[:, position]) for matrix in (x, x_val))
        if column.kind == "number" and len(np.unique(seen)) > 10 and len(new) >= 10:
            outside.append((column.name, int(((new < seen.min()) | (new > seen.max())).sum())))
    mostly_outside = [(name, count) for name, count in outside if count > len(x_val) / 2]
    if not mostly_outside or 2 * len(mostly_outside) < len(outside):
        return []
    name, count = mostly_outside[0]
    return [
        f"Column {name!r} lies outside its training range in {count_rows(count)} of the validation "
        'data. In a Pipeline, pass `X_val` and set transform_input=["X_val"], so that they are '
        "transformed too."
    ]
