"""Turns a fit of totals into one of rates.

The deviance of `y` against `exposure * rate` is that of `y / exposure` against `rate`, times
`exposure ** (2 - power)`. So the rest of a fit needs only other targets and weights.
"""

from collections.abc import Sequence

import numpy as np

from keras_monokan._utils.user_warnings import count_rows
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.column_options import exposure_position
from keras_monokan.tabular.losses import LogLink, Loss
from keras_monokan.tabular.training.sample import Sample


def as_rates(sample: Sample, columns: Sequence[Column], loss: Loss) -> tuple[Sample, np.ndarray]:
    """The sample to fit, and the weights under which its targets add up to the total."""
    position = exposure_position(columns)
    if position is None or not isinstance(loss, LogLink):
        return sample, sample.weights
    exposure, name = sample.x[:, position].astype(float), columns[position].name
    kept = exposure > 0
    if impossible := int(np.count_nonzero(sample.y[~kept])):
        raise ValueError(
            f"The exposure {name!r} is 0 where `y` is not, in {count_rows(impossible)}. No rate "
            "can explain that. Correct or drop them."
        )
    if not kept.any():
        raise ValueError(f"The exposure {name!r} is 0 in every row. Give some above 0.")
    exposure, weights = exposure[kept], sample.weights[kept]
    x, y, counts = sample.x[kept], sample.y[kept] / exposure, sample.counts[kept]
    return Sample.of(x, y, weights * exposure ** (2 - loss.power), counts), weights * exposure
