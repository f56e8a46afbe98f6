"""Where a date falls in the calendar, in arithmetic that every backend and runtime rounds alike.

Each calendar part of a date is a table of numbers, with one entry per day or per hour.
"""

import math
from types import ModuleType
from typing import NamedTuple, TypedDict

import numpy as np

from keras_monokan.types import Tensor

LEAP_CYCLE = 1461  # days. The calendar repeats after four years, from 1901 to 2099.
CYCLES = {"hour": 24, "weekday": 7, "season": LEAP_CYCLE, "day of the year": LEAP_CYCLE}
FARTHEST = 2.0**21  # days. Up to here, float32 finds a day's place in a cycle exactly.
# Float32 holds today's dates to about three minutes, so a full hour can round to just before it.
HOUR_SLACK, DAY_SLACK = 0.03, 1e-5


class Period(TypedDict):
    """One calendar part. It repeats if its `name` is in `CYCLES`, and else is 0 outside its table.

    Attributes:
        first: The day of its first value, counted from 1970.
    """

    name: str
    first: int
    values: list[float]


class CalendarIndex(NamedTuple):
    """How a column's float leads to an entry of a table."""

    shift: Tensor
    hourly: Tensor
    first: Tensor
    cycle: Tensor
    rate: Tensor  # cycles per entry

    @classmethod
    def of(cls, name: str, first: int, origin: float) -> "CalendarIndex":
        whole, cycle = math.floor(origin), CYCLES.get(name, 0)
        shift = origin - whole + DAY_SLACK if origin else 0.0
        start = 0 if name == "hour" else first - whole
        return cls(*np.array([shift, name == "hour", start, cycle, cycle and 1 / cycle], "float32"))

    def entry(self, xp: ModuleType, x: Tensor) -> Tensor:
        """A whole number for each float32 in `x`. `xp` is `keras.ops` or `numpy`."""
        moment = xp.minimum(xp.maximum(x, -FARTHEST), FARTHEST) + self.shift
        day = xp.floor(moment)
        hour = xp.floor((moment - day) * 24 + HOUR_SLACK)
        count = day + self.hourly * (hour - day) - self.first
        return count - self.cycle * xp.floor((count + 0.5) * self.rate)
