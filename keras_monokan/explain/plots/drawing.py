"""What the plots share: colours, plain-text labels, and axes in a column's original units."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import keras
import numpy as np

from keras_monokan._utils.formatting import format_number
from keras_monokan._utils.optional import require
from keras_monokan.clamped_layers import weight_clamp
from keras_monokan.layers import MonoKANDense
from keras_monokan.tabular.features import Column

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import XAxis, YAxis
    from matplotlib.figure import Figure


# From the Okabe-Ito palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#666666"
COLOURS = {"increasing": BLUE, "decreasing": VERMILION, "free": GREY, "pruned": GREY}
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
MAX_LEVELS = 60  # more could not all be labelled


def pyplot() -> ModuleType:
    return require("matplotlib.pyplot", "explain")


def axes_or_new(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    if ax is not None:
        return ax
    _, new = pyplot().subplots(figsize=size, layout="constrained")
    return new


def figure_of(ax: "Axes") -> "Figure":
    return cast("Figure", ax.figure)  # Matplotlib's own type also allows a subfigure


def shorten(text: object, width: int = 28) -> str:
    """`text` on one line of at most `width` characters, with an ellipsis in the middle."""
    text = " ".join(str(text).split())
    return text if len(text) <= width else f"{text[: width // 2]}…{text[1 - (width + 1) // 2 :]}"


def axis_values(column: Column | None, codes: np.ndarray) -> Any:
    """Convert the model's floats for a column to positions on an axis, such as dates."""
    return codes if column is None else column.reader.on_axis(column, codes)


def label_axis(axis: "XAxis | YAxis", name: str, column: Column | None) -> None:
    """Name a numeric or date axis, and choose its ticks."""
    unit = f" ({column.reader.unit})" if column and column.reader.unit else ""
    axis.set_label_text(shorten(name, 36) + unit, **PLAIN_TEXT)
    if np.asarray(axis_values(column, np.zeros(1))).dtype.kind == "M":
        dates = require("matplotlib.dates", "explain")
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axis.set_major_locator(
            require("matplotlib.ticker", "explain").MaxNLocator(5, steps=[1, 2, 5, 10])
        )


def label_levels(
    axis: "XAxis | YAxis", name: str, labels: Sequence[object], total: int = 0
) -> None:
    """Put the labels at 0, 1, ... Give the `total` number of levels if some are left out."""
    texts = [shorten("(missing)" if label in (None, "") else label, 18) for label in labels]
    style: dict[str, Any] = {"fontsize": 7 if len(texts) > 15 else 9}
    if axis.axis_name == "x" and len(texts) * max(map(len, texts), default=0) > 30:
        style |= {"rotation": 90} if len(texts) > 8 else {"rotation": 35, "ha": "right"}
    axis.set_ticks(range(len(texts)), texts, **PLAIN_TEXT, **style)
    part = f" (the {len(texts)} commonest of {total:,})" if total > len(texts) else ""
    axis.set_label_text(shorten(name, 36) + part, **PLAIN_TEXT)


def most_frequent(counts: np.ndarray) -> np.ndarray:
    """The positions of the `MAX_LEVELS` most frequent levels, in ascending order."""
    return np.sort(np.argsort(-counts, kind="stable")[:MAX_LEVELS])


@dataclass(frozen=True)
class AsinhScale:
    """An axis scale that is linear within `width` of `centre`, and logarithmic beyond."""

    centre: float
    width: float

    @classmethod
    def fit(cls, values: np.ndarray) -> "AsinhScale | None":
        """A scale for skewed values, or None unless 90% lie in a small part of their range."""
        values = values[np.isfinite(values)]
        if len(np.unique(values)) < 8:
            return None
        low, centre, high = np.quantile(values, [0.05, 0.5, 0.95])
        if high - low > 0.35 * np.ptp(values):
            return None
        return cls(centre, float(np.quantile(abs(values - centre)[values != centre], 0.35)))

    def forward(self, x: Any) -> np.ndarray:
        return np.arcsinh((x - self.centre) / self.width)

    def inverse(self, z: Any) -> np.ndarray:
        return self.centre + self.width * np.sinh(z)

    def evenly_spaced(self, values: np.ndarray, count: int) -> np.ndarray:
        """Points that look evenly spaced, from the least value to the greatest."""
        low, high = self.forward(np.nanquantile(values, [0, 1]))
        return self.inverse(np.linspace(low, high, count))


def rescale_if_skewed(axis: "XAxis | YAxis", column: Column | None, values: np.ndarray) -> None:
    """Put a skewed column on an asinh scale, and say so in the axis label."""
    at = np.asarray(axis_values(column, values))
    scale = AsinhScale.fit(at) if at.dtype.kind == "f" else None
    if scale is None:
        return
    ax, name = cast("Axes", axis.axes), axis.axis_name
    getattr(ax, f"set_{name}scale")("function", functions=(scale.forward, scale.inverse))
    points = scale.evenly_spaced(at, 5 if np.nanmax(abs(at)) < 1e4 else 4)  # long labels need room
    gaps = np.minimum(np.diff(points, prepend=-np.inf), np.diff(points, append=np.inf))
    units = 10 ** np.floor(np.log10(gaps / 1.5))
    ticks = np.round(points / units) * units
    ticks[0], ticks[-1] = np.ceil(points[0] / units[0] - 1e-6), np.floor(points[-1] / units[-1])
    ticks[[0, -1]] *= units[[0, -1]]
    axis.set_ticks(ticks, [f"{tick + 0:,.10g}" for tick in ticks])
    low, high = scale.forward(points[[0, -1]])
    margin = 0.04 * (high - low)
    getattr(ax, f"set_{name}lim")(scale.inverse(np.array([low - margin, high + margin])))
    axis.set_label_text(f"{axis.get_label_text()} (uneven axis)", **PLAIN_TEXT)


def draw_histogram(
    ax: "Axes", column: Column | None, values: np.ndarray, sizes: np.ndarray | None = None
) -> None:
    """A histogram of the ordinary values along the bottom of the axes. Each counts as its size."""
    kept = np.isfinite(values) & ~np.isin(values, column.special if column else ())
    values, sizes = values[kept], None if sizes is None else sizes[kept]
    scale = None if ax.get_xscale() == "linear" else AsinhScale.fit(values)
    bins: Any = 30 if scale is None else scale.evenly_spaced(values, 31)
    values = values if scale is None else values.clip(*bins[[0, -1]])
    counts, ends = np.histogram(values, bins, weights=sizes)
    height = np.repeat(0.15 * counts / (counts.max() or 1), 2)
    where = axis_values(column, np.repeat(ends, 2)[1:-1])
    ax.fill_between(
        where, 0, height, transform=ax.get_xaxis_transform(), color="0.85", lw=0, zorder=0
    )


def add_strip(ax: "Axes") -> None:
    """Extend the vertical axis downwards, to make room for counts or a histogram."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.set_ylim(*scale.inverted().transform(np.array([low - 0.3 * (high - low), high])))


def use_log_axis(ax: "Axes", low: float, high: float) -> None:
    """A logarithmic vertical axis, with plain numbers as its ticks from `low` to `high`."""
    ticker = require("matplotlib.ticker", "explain")
    ax.set_yscale("log")
    if high < 5 * low:
        locator = ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    else:
        locator = ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,), numticks=9)
    ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_yticks([], minor=True)


def draw_counts(ax: "Axes", counts: np.ndarray, make_room: bool = True) -> None:
    """A bar and a number for each level, in a strip below what is drawn already."""
    if make_room:
        add_strip(ax)
        ax.set_xlim(-0.7, len(counts) - 0.3)
    strip, heights = ax.get_xaxis_transform(), 0.2 * counts / (counts.max() or 1)
    for place, height in enumerate(heights):
        ax.axvspan(place - 0.4, place + 0.4, ymax=height, color="0.85", lw=0, zorder=0)
    style: dict[str, Any] = {"ha": "center", "va": "bottom", "fontsize": 7, "color": "0.2"}
    for place, count in enumerate(counts):
        ax.text(
            place,
            0.01,
            format_size(count),
            transform=strip,
            rotation=90 * (len(counts) > 6),
            **style,
        )


def format_size(size: float) -> str:
    """A number of rows, or an exposure, which may be a fraction."""
    return format_number(size, 2, whole_from=10)


def edge_directions(layer: keras.Layer) -> np.ndarray:
    """The direction of each edge of a `MonoKANDense` or `Dense`, (inputs, units).

    Each entry is "increasing", "decreasing", "free" or "pruned".
    """
    shape = (layer.kernel.shape[-2], layer.units)
    if isinstance(layer, MonoKANDense):
        rules = layer.rules
    elif clamp := weight_clamp(layer):
        rules = clamp.rules
    else:
        return np.full(shape, "free")
    cases = [rules.pruned, rules.direction > 0, rules.direction < 0]
    return np.broadcast_to(np.select(cases, ["pruned", "increasing", "decreasing"], "free"), shape)
