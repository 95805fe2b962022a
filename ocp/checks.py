"""Checks on plain numbers."""

import math
from numbers import Integral
from typing import Any

from ocp.errors import InputError


def finite_number(value: Any, what: str) -> float:
    """Return `value` as a finite float."""
    try:
        number = math.nan if isinstance(value, str | bytes | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite real number, not {value!r}")
    return number


def whole_number(value: Any, what: str, least: int, most: int) -> int:
    """Return `value` as an int within the limits."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(f"{what} must be a whole number from {least:,} to {most:,}, not {value!r}")
    return int(value)
