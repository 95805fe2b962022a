"""Signs that a detector's samples are not the bead's: clipping, freezing and spikes."""

from collections.abc import Callable

import numpy as np

from ocp.curve import Array

_FEWEST_CLIPPED = 5
_SHORTEST_FREEZE = 50
_SPIKE = 5
"""In widths of the central 98% of the samples: 23 standard deviations of a Gaussian."""


def defects(values: Array, row: Callable[[int], str], first: int) -> list[str]:
    """A warning for each defect. `row` names a place, and the values start at row `first`."""

    def place(index: int) -> str:
        return row(first + index)

    low, high = float(values.min()), float(values.max())
    if low == high:
        return [f"the signal is constant, at {low:g}; is this the right column?"]
    found = (
        _clipping(values, low, "lowest", place),
        _clipping(values, high, "highest", place),
        _freeze(values, place),
        _spike(values, low, high, place),
    )
    return [note for note in found if note]


def _clipping(values: Array, limit: float, end: str, place: Callable[[int], str]) -> str:
    """A tail thins out, however coarse the digitiser. Clipping piles it up on the last level."""
    at_limit = values == limit
    count = np.count_nonzero(at_limit)
    if count < _FEWEST_CLIPPED:
        return ""
    others = values[~at_limit]
    neighbour = others.min() if end == "lowest" else others.max()
    beside = np.count_nonzero(others == neighbour)
    if count <= beside + 3 * np.sqrt(beside):
        return ""
    return (
        f"the signal is clipped: {count} samples ({count / len(values):.2%}) sit at its {end} "
        f"value, {limit:g}, first at {place(int(at_limit.argmax()))}. This lowers the variance "
        "and distorts the spectrum; record with a wider input range"
    )


def _freeze(values: Array, place: Callable[[int], str]) -> str:
    same = values[1:] == values[:-1]
    repeats = np.count_nonzero(same)
    if repeats < _SHORTEST_FREEZE:
        return ""
    edges = np.flatnonzero(np.diff(same, prepend=False, append=False))
    runs = edges[1::2] - edges[::2]
    longest, start = int(runs.max()), int(edges[::2][runs.argmax()])
    # A coarse digitiser repeats values too, but then long runs are common.
    ordinary = (repeats - longest) / max(1, len(runs) - 1)
    if longest < _SHORTEST_FREEZE * max(1.0, ordinary):
        return ""
    return (
        f"the signal stays at {values[start]:g} for {longest + 1} samples from {place(start)}, "
        "as padding or a stalled detector does; cut that part out"
    )


def _spike(values: Array, low: float, high: float, place: Callable[[int], str]) -> str:
    if len(values) < 200:
        return ""
    bottom, top = np.quantile(values[:: len(values) // 2**16 + 1], [0.01, 0.99])
    if top == bottom or max(high - top, bottom - low) <= _SPIKE * (top - bottom):
        return ""
    at = int(values.argmax() if high - top > bottom - low else values.argmin())
    return (
        f"{place(at)} holds {values[at]:g}, far outside the other samples ({bottom:g} to {top:g}); "
        "if it is a total, a code for a missing value or a glitch, cut it out"
    )
