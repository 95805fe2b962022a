"""A laser that follows its command with a first-order lag."""

import math

import numpy as np

from ocp.curve import Array


def lagged(levels: Array, step: float) -> Array:
    """The mean, over each step, of the response from zero. `step` is in time constants."""
    kept, starts = math.exp(-step), [0.0]
    for level in levels[:-1].tolist():
        starts.append(level + (starts[-1] - level) * kept)
    return np.asarray(levels + (np.array(starts) - levels) * -math.expm1(-step) / step)
