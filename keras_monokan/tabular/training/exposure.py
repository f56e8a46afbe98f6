"""Turns a fit of totals with an exposure into a weighted fit of rates.

The deviance of `y` against `exposure * rate` is that of `y / exposure` against `rate`, times
`exposure ** (2 - power)`. So the rest of training needs only other targets and weights.
"""

from collections.abc import Sequence

import numpy as np

from keras_monokan._utils.user_warnings import count_rows
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.column_options import exposure_position
from keras_monokan.tabular.losses import LogLink, Loss
from keras_monokan.tabular.training.dataset import Dataset


def as_rates(data: Dataset, columns: Sequence[Column], loss: Loss) -> tuple[Dataset, np.ndarray]:
    """The rates to fit, and the weights under which they add up to the targets' total."""
    position = exposure_position(columns)
    if position is None or not isinstance(loss, LogLink):
        return data, data.weights
    exposure, name = data.matrix[:, position].astype(float), columns[position].name
    kept = exposure > 0
    if impossible := int(np.count_nonzero(data.y[~kept])):
        raise ValueError(
            f"The exposure {name!r} is 0 where `y` is not, in {count_rows(impossible)}. No rate "
            "can explain that. Correct or drop them."
        )
    if not kept.any():
        raise ValueError(f"The exposure {name!r} is 0 in every row. Give some above 0.")
    exposure, weights = exposure[kept], data.weights[kept]
    rates = data.take(kept, data.y[kept] / exposure, weights * exposure ** (2 - loss.power))
    return rates, weights * exposure
