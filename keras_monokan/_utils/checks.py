"""Checks of numeric arguments."""

import math
from numbers import Integral, Real


def check_count(value: object, argument: str, least: int) -> int:
    """`value` as an int. Raises unless it is an integer of `least` or more."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(
            f"`{argument}` must be an integer of {least} or more. Received: {value!r}."
        )
    return int(value)


def check_amount(value: object, argument: str) -> float:
    """`value` as a float. Raises unless it is a finite number of 0 or more."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"`{argument}` must be a number of 0 or more. Received: {value!r}.")
    return float(value)
