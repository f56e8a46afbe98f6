"""Exact ranges and curvature of cubic Hermite splines, computed from `Edges` alone."""

import numpy as np

from keras_monokan.spline.edges import Edges

EPS = np.finfo(float).eps

STRAIGHT_TOLERANCE = 4e-7  # relative to a spline's largest slope


def slope_range(edges: Edges) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and greatest derivative of each spline on the real line, (inputs, units).

    The bounds are exact except for a few float64 roundings, which go outwards. The tails do not
    widen them, since they keep the end slopes.
    """
    left, mid, right = edges.slopes[:, :-1], edges.mid_slopes, edges.slopes[:, 1:]
    return _quadratic_minimum(left, mid, right).min(axis=1), -_quadratic_minimum(
        -left, -mid, -right
    ).min(axis=1)


def _quadratic_minimum(left: np.ndarray, mid: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the minimum on [0, 1] of the quadratic with these Bernstein coefficients."""
    ends = np.minimum(left, right)
    with np.errstate(all="ignore"):
        error = 8 * EPS * (abs(left * right) + mid * mid) + np.finfo(float).tiny
        vertex = (left * right - mid * mid - error) / ((left - mid) + (right - mid))
    return np.where(mid < ends, np.clip(np.nan_to_num(vertex, nan=-np.inf), mid, ends), ends)


def curvature(edges: Edges) -> tuple[np.ndarray, np.ndarray]:
    """Return which splines are convex and which are concave, (inputs, units). A line is both."""
    left, mid, right = edges.slopes[:, :-1], edges.mid_slopes, edges.slopes[:, 1:]
    convex, concave = (left <= mid) & (mid <= right), (left >= mid) & (mid >= right)
    return np.all(convex, axis=1), np.all(concave, axis=1)


def knot_span_range(edges: Edges) -> tuple[np.ndarray, np.ndarray]:
    """Bound each spline between its first and last knot, by its Bézier control points."""
    third = np.diff(edges.knots, axis=1)[:, :, None] / 3
    after = edges.values[:, :-1] + third * edges.slopes[:, :-1]
    before = edges.values[:, 1:] - third * edges.slopes[:, 1:]
    points = np.concatenate([edges.values, after, before], axis=1)
    error = 64 * EPS * points.shape[1] * abs(points).max(axis=1)
    return points.min(axis=1) - error, points.max(axis=1) + error


def is_straight(edges: Edges) -> np.ndarray:
    """Return which splines are straight lines up to float32 rounding, (inputs, units)."""
    return has_one_slope(np.concatenate([edges.slopes, edges.mid_slopes], axis=1))


def has_one_slope(controls: np.ndarray) -> np.ndarray:
    """Return where control slopes, (..., controls, units), are equal up to float32 rounding."""
    return np.ptp(controls, axis=-2) <= STRAIGHT_TOLERANCE * abs(controls).max(axis=-2)
