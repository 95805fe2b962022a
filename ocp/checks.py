"""Checks on plain numbers."""

import math
import sys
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
        if is_traced(value):
            raise InputError(
                f"{what} is traced by JAX, but this call needs its value; under jit, vmap or "
                "grad, call ocp.solvers.collocate_traced or ocp.solvers.optimize_traced"
            )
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


def is_traced(value: Any) -> bool:
    """Whether `value` stands for a number under `jit`, `vmap` or `grad`."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)
