"""Warnings of `fit` about the claimed shapes and about the validation rows."""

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
                f"{'constant' if len(values) else 'empty'} in all {count_rows(len(x))}. The data "
                "says nothing of its effect, so the model keeps the shape with the least slope."
            )
    return notes


def direction_note(column: Column, direction: int, classes: np.ndarray | None) -> str:
    """The sentence for a direction that the data contradicts. `classes` are lowest first."""
    claimed, seen = ("increasing", "falls") if direction > 0 else ("decreasing", "rises")
    subject, advice = "the prediction", "Check the direction"
    if classes is not None:
        labels = classes.tolist()
        subject = f"the probability of class {labels[-1]!r}"
        subject += " and of the other higher classes" * (len(labels) > 2)
        advice += f", or give `class_order` if {labels[0]!r} should be the highest class"
    return (
        f"Column {column.name!r} is declared {claimed}, which refers to {subject}. In the data, "
        f"that clearly {seen} as the column rises, so the model can make little use of the "
        f"column. {advice}."
    )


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
