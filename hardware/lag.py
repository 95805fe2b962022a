"""A laser that follows its command with a first-order lag."""

import math

import numpy as np

from ocp.curve import Array
from ocp.hardware.recurrence import recurrence


def lagged(levels: Array, step: float) -> Array:
    """The mean, over each step, of the response from zero. `step` is in time constants."""
    kept, gained = math.exp(-step), -math.expm1(-step)
    starts = recurrence(0.0, kept, gained * levels[:-1])
    return np.asarray(levels + (starts - levels) * gained / step)
