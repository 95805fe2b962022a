"""Grids, as the edges of their intervals in shares of the duration, and paths between them."""

from collections.abc import Sequence

import numpy as np

from ocp.solvers.arrays import Array
from ocp.solvers.direct.transcription import Numbers

STEP_TOLERANCE = 1e-12


def midpoints(edges: Array) -> Array:
    return (edges[:-1] + edges[1:]) / 2


def ramp(given: Numbers, edges: Array) -> Array:
    """Return controls that go straight from those before to those after."""
    before, after = given.control_before[:, None], given.control_after[:, None]
    return before + midpoints(edges) * (after - before)


def padded(grids: Sequence[Array]) -> Array:
    """Return the grids as lanes, the shorter ones behind intervals of no length."""
    lanes = np.zeros((max(map(len, grids)), len(grids)))
    for lane, edges in zip(lanes.T, grids, strict=True):
        lane[-len(edges) :] = edges
    return lanes


def interpolation(old: Array, new: Array) -> tuple[Array, Array]:
    """Return, for each new interval, an old one and its share against the one before.

    The middles of the old intervals are joined by straight lines, which go on to the ends.
    """
    middles, first = midpoints(old), np.count_nonzero(old == 0) - 1
    wanted = np.maximum(midpoints(new), new[new > 0][0] / 2)
    right = np.clip(np.searchsorted(middles, wanted), first + 1, len(middles) - 1)
    if first == len(middles) - 1:
        return right, np.ones(len(right))
    return right, (wanted - middles[right - 1]) / (middles[right] - middles[right - 1])


def subdivided(edges: Array, count: int) -> Array:
    """Return `count` intervals, spread as those of `edges` are."""
    return np.interp(np.arange(count + 1) * (len(edges) - 1) / count, np.arange(len(edges)), edges)
