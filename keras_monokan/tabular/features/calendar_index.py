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
    """The table of one calendar part. It repeats if its `name` is in `CYCLES`.

    Attributes:
        first: The day of its first value, counted from 1970.
    """

    name: str
    first: int
    values: list[float]


class CalendarIndex(NamedTuple):
    """Computes a date's position in the table of a calendar part.

    Attributes:
        shift: The fraction of a day in the column's origin.
        hourly: 1 if the table has an entry per hour, and 0 if it has one per day.
        first: The code of the day of the first entry.
        cycle: The number of entries after which the table repeats, or 0 if it does not.
        rate: `1 / cycle`, or 0.
    """

    shift: Tensor
    hourly: Tensor
    first: Tensor
    cycle: Tensor
    rate: Tensor

    @classmethod
    def of(cls, name: str, first: int, origin: float) -> "CalendarIndex":
        whole, cycle = math.floor(origin), CYCLES.get(name, 0)
        shift = origin - whole + DAY_SLACK if origin else 0.0
        start = 0 if name == "hour" else first - whole
        return cls(*np.array([shift, name == "hour", start, cycle, cycle and 1 / cycle], "float32"))

    def entry(self, xp: ModuleType, x: Tensor) -> Tensor:
        """The position for each float32 code in `x`. `xp` is `keras.ops` or `numpy`."""
        moment = xp.minimum(xp.maximum(x, -FARTHEST), FARTHEST) + self.shift
        day = xp.floor(moment)
        hour = xp.floor((moment - day) * 24 + HOUR_SLACK)
        count = day + self.hourly * (hour - day) - self.first
        return count - self.cycle * xp.floor((count + 0.5) * self.rate)
