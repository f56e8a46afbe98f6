"""Places actual outcomes, with their intervals, on the scale of a column's effect."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from keras_monokan.explain.actual_expected import compare_column
from keras_monokan.explain.effects import ColumnEffect, EffectCalculator
from keras_monokan.explain.outcomes import Outcomes
from keras_monokan.tabular.features.column_options import ordinary_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ENDS = ["actual", "low", "high"]


def actual_points(
    effects: EffectCalculator, result: ColumnEffect, outcomes: Outcomes
) -> pd.DataFrame:
    """Each group's effect, plus the gap from `expected` to its `actual`, `low` and `high`.

    These are the groups' partial residuals, indexed by each group's middle code. So an interval
    crosses the effect just where it holds the group's mean prediction.
    """
    column = effects.view.columns[result.position]
    groups = compare_column(column, effects.matrix[:, result.position], outcomes)
    count = len(ordinary_values(column, result.codes))
    own = pd.Series(result.effects, result.codes).reindex(groups.middle).to_numpy(copy=True)
    for place, (first, middle, last) in enumerate(groups[["first", "middle", "last"]].to_numpy()):
        inside = (first <= result.codes[:count]) & (result.codes[:count] <= last)
        if column.calendar and inside.any():  # its effect jumps from day to day
            own[place] = result.effects[:count][inside].mean()
        elif np.isnan(own[place]):
            own[place] = np.interp(middle, result.codes[:count], result.effects[:count])
    ends, expected = groups[ENDS].to_numpy(), groups[["expected"]].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        if effects.scale == "relativity":
            points = own[:, None] * ends / expected
        elif effects.scale == "log-odds":
            points = own[:, None] + np.log(ends / (1 - ends)) - np.log(expected / (1 - expected))
        else:
            points = own[:, None] + ends - expected
    return pd.DataFrame(points, groups.middle.to_numpy(), ENDS)


def values_to_show(points: Sequence[pd.DataFrame], is_log: bool) -> np.ndarray:
    """The narrower three quarters of the intervals, and the nearer end of all the others."""
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = pd.concat(points)[["low", "high"]].to_numpy().T
        widths = np.nan_to_num(high / low if is_log else high - low, nan=np.inf)
    narrow = widths <= np.quantile(widths, 0.75, method="lower")
    values = np.concatenate([low[narrow], high[narrow], [low.max(), high.min()]])
    return values[np.isfinite(values) & ((values > 0) | (not is_log))]


def draw_points(
    ax: "Axes", at: Any, points: pd.DataFrame, limits: tuple[float, float], **style: Any
) -> None:
    """Dots with their intervals. A dot beyond the limits becomes a triangle at the edge."""
    actual, low, high = points[ENDS].to_numpy().T
    style |= {"scalex": False}
    breaks = np.full(len(low), np.nan)
    ends = np.column_stack([low, high, breaks]).clip(*ax.get_ylim()).ravel()
    ax.plot(np.repeat(at, 3), ends, lw=1, zorder=1.5, label="_intervals", **style)
    sides = (actual > limits[1]).astype(int) - (actual < limits[0])
    for side, marker in ((0, "o"), (1, "^"), (-1, "v")):
        if (chosen := sides == side).any():
            shown = actual[chosen].clip(*limits)
            ax.plot(np.asarray(at)[chosen], shown, marker, ms=4, mfc="white", zorder=3, **style)
