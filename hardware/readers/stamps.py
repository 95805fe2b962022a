"""What time stamps say: the step between samples, and where samples are missing.

Rounding and jitter move single stamps, and the later ones make up for it. A gap moves all the
later stamps for good. So an odd step is a gap if the offset from an even clock changes there.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ocp.curve import Array

_ODD = 0.55
"""A step is odd if it is this fraction away from the usual one."""
_NEIGHBOURS = 8
_FEWEST_FOR_A_PATTERN = 5


class Clock(NamedTuple):
    """A straight line through the stamps of an unbroken stretch.

    Attributes:
        step: between samples, in the unit of the stamps.
        error: a bound on the relative error of the step.
        even: whether rounding or jitter explains all that departs from the line.
        rough: whether some steps are so long that they might hide a lost sample.
        interleaved: whether every stamp comes twice, or three or four times, as when the rows
            of several beads alternate.
    """

    step: float
    error: float
    even: bool
    rough: bool
    interleaved: bool = False


def find_gaps(stamps: Array) -> NDArray[np.intp]:
    """The samples that do not follow on from the one before."""
    steps = np.diff(stamps)
    usual = _median(steps)
    if not len(steps) or (usual > 0 and np.abs(steps - usual).max() <= _ODD * usual):
        return np.empty(0, dtype=np.intp)
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    changes = np.flatnonzero(steps)
    longest_repeat = int(np.diff(changes, prepend=-1, append=len(steps)).max())
    window = max(_NEIGHBOURS, 2 * longest_repeat)
    lag = 16 * window
    if len(steps) >= 4 * lag:
        usual = _median(stamps[lag:] - stamps[:-lag]) / lag
    elif longest_repeat > 1 and len(changes) < 0.9 * len(steps):
        usual = float(np.mean(steps[np.abs(steps) <= 10.5 * _median(np.abs(steps[changes]))]))
    odd = np.flatnonzero(np.abs(steps - usual) > _ODD * abs(usual))
    offset = stamps - stamps[0] - usual * np.arange(len(stamps))
    before, after = (window - 1) // 2, -(window // 2)
    low_before, high_before, low_after, high_after = (
        extreme(offset, window, mode="nearest", origin=origin)[at]
        for origin, at in ((before, odd), (after, odd + 1))
        for extreme in (minimum_filter1d, maximum_filter1d)
    )
    shift = np.maximum(low_after - high_before, low_before - high_after)
    # The first and last few steps of coarse stamps have too little beside them to be judged.
    size = np.abs(steps[odd])
    near_end = (odd < window) | (odd >= len(steps) - window)
    gaps = odd[(shift > 0.3 * abs(usual)) & ~(near_end & _is_last_digit(size, longest_repeat))]
    if _is_rounding(stamps, len(gaps)):
        return np.empty(0, dtype=np.intp)
    # With a fixed number of significant digits, each decade is rounded in its own way.
    decades = np.floor(np.log10(np.maximum(np.abs(stamps), 1e-300)))
    for decade, count in zip(*np.unique(decades[gaps], return_counts=True), strict=True):
        if _is_rounding(stamps[decades == decade], count):
            gaps = gaps[decades[gaps] != decade]
    return np.asarray(gaps + 1)


def _is_rounding(stamps: Array, jumps: int) -> bool:
    """Whether jumps come as evenly as those of 990 Hz written in whole milliseconds."""
    if jumps < _FEWEST_FOR_A_PATTERN:
        return False
    steps = np.diff(stamps)
    return _line(stamps)[1] <= 1.1 * _median(steps[steps != 0])


def _is_last_digit(sizes: Array, longest_repeat: int) -> NDArray[np.bool_]:
    """Among stamps that repeat, a step of no more than the usual rounding is no gap."""
    moves = sizes[sizes > 0]
    if longest_repeat < 3 or not len(moves):
        return np.zeros(len(sizes), dtype=bool)
    return sizes <= 1.5 * _median(moves)


def fit_clock(stamps: Array) -> Clock:
    """The step over the whole span, by least squares, since single steps may be rounded."""
    step, spread = _line(stamps)
    steps = np.diff(stamps)
    span, longest = step * len(steps), float(np.abs(steps).max())
    if span <= 0 or longest == 0:
        return Clock(step, np.inf, even=False, rough=False)
    has_long_steps = longest > (1 + _ODD) * min(step, _median(steps))
    # A clock that drifts slowly against the samples does no harm.
    allowed = 1.5 * longest if has_long_steps else max(1.5 * longest, 1e-3 * span)
    rough = has_long_steps and np.count_nonzero(steps == 0) < _FEWEST_FOR_A_PATTERN
    even = spread <= allowed and not (rough and spread > 0.05 * span)
    repeats = set(np.diff(np.flatnonzero(steps[:4096])).tolist())
    return Clock(step, spread / span, bool(even), bool(rough), repeats in ({2}, {3}, {4}))


def _line(stamps: Array) -> tuple[float, float]:
    """The slope, and the range of what it leaves."""
    count = len(stamps)
    index = np.arange(count) - (count - 1) / 2
    residual = stamps - stamps[0]
    slope = float(index @ residual) / (count * (count**2 - 1) / 12)
    index *= slope
    residual -= index
    return slope, float(np.ptp(residual))


def _median(values: Array) -> float:
    """Of at most 65536 values, drawn without a stride that could fall in step with them."""
    if len(values) > 2**16:
        values = values[np.random.default_rng(0).integers(len(values), size=2**16)]
    return float(np.median(values)) if len(values) else 0.0
