"""Detects a kernel that is loaded under different rules from those that it was saved with."""

from collections.abc import Callable

import numpy as np

from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.grid import Curves, Grid

# The share of an input's rise that loading may change without a warning. An old file does not
# record its rules, and its kernel may never have been projected, so a large change can be correct.
# An old checkpoint comes from training, after which the kernel is almost always projected.
ROUNDING_SHARE, OLD_CHECKPOINT_SHARE, OLD_FILE_SHARE = 1e-4, 0.1, 0.9
MAX_NAMED_INPUTS = 10


@np.errstate(invalid="ignore", over="ignore")
def changed_curves_warnings(
    name: str,
    curves_under: Callable[[EdgeRules, bool], Curves],
    grid: Grid,
    rules: EdgeRules,
    saved_rules: EdgeRules | None,
    unknown_share: float,
) -> list[str]:
    """Return a warning if `rules` change the curves that were saved, and otherwise an empty list.

    Args:
        curves_under: Reads the weights under the given rules, with or without projecting them.
        unknown_share: The change that is allowed if the saved rules are unknown.
    """
    if saved_rules == rules:
        return []

    def slope_terms(under: EdgeRules, projected: bool) -> np.ndarray:
        """Every number that affects a slope, in the output's units, (numbers, inputs, units)."""
        curves = curves_under(under, projected)
        parts = [curves.slopes * grid.spans, curves.mid_slopes * grid.widths, curves.base[None]]
        return np.concatenate(parts)

    if saved_rules is not None:
        before, share = slope_terms(saved_rules, True), ROUNDING_SHARE
    else:
        free = EdgeRules.from_signs(0 * rules.direction)
        before, share = slope_terms(rules if rules.bent.any() else free, False), unknown_share
    change = abs(slope_terms(rules, True) - before).sum(axis=(0, 2))
    inputs = np.flatnonzero(change > share * abs(before).sum(axis=(0, 2)))
    if not len(inputs):
        return []
    listed = ", ".join(map(str, inputs[:MAX_NAMED_INPUTS]))
    if len(inputs) > MAX_NAMED_INPUTS:
        listed += f" and {len(inputs) - MAX_NAMED_INPUTS} more"
    return [
        f"Layer {name!r} flattens or bends the loaded curves of input{'s' * (len(inputs) > 1)} "
        f"{listed}. They {'seem to have been' if saved_rules is None else 'were'} saved under "
        "other shapes, so predictions will differ from the saved model's. Build the layer with "
        "the `monotonicity`, `convexity`, `slope_range`, `connections` and clamp that it was saved "
        "with."
    ]
