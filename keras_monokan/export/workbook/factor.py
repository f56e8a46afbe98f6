"""What each kind of factor gives to the workbook."""

from typing import NamedTuple

import numpy as np

from keras_monokan.export.workbook.sheets import Cell, Sheet


class Factor(NamedTuple):
    """One column of the model.

    Attributes:
        reference: The value at which its terms are zero, as the base sheet shows it.
        example: The same value as the calculator's input.
        effect: The flat model's effect at that value, which moves into the base.
        formulas: The calculator's formula for its effect on each score.
    """

    sheet: Sheet
    reference: Cell
    example: Cell
    effect: np.ndarray
    formulas: list[str]
