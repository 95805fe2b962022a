"""The second pass: sums over cycles, kept apart for each block of cycles for the jackknife."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.hardware.analysis.cycles import Survey
from ocp.hardware.analysis.drive import Drive
from ocp.hardware.analysis.record import Record, Singles

_BATCH = 2**17
_MOST_BLOCKS, _FEWEST_BLOCKS, _MOST_SUMS = 100, 20, 4 * 10**6
_PILOT_SAMPLES = 2**21


class Sums(NamedTuple):
    """Sums over cycles of the detector's samples v, with or without a first axis of blocks.

    Attributes:
        first, second: of v and v², in each bin.
        next, second_next: of v[n] v[n + 1] and v[n] v[n + 2], in the window.
        plateaus: for each, the means along it of v[n] v[n + k] at k = 0, 1, 2 and its two lags,
            of v[n + long lag]², and of v[n] and v[n + long lag].
    """

    cycles: Array
    first: Array
    second: Array
    next: Array
    second_next: Array
    plateaus: Array

    def total(self) -> "Sums":
        """Over all blocks."""
        return Sums._make(part.sum(axis=0) for part in self)

    def without(self, blocks: "Sums", index: int) -> "Sums":
        """These totals, less one block."""
        return Sums._make(whole - part[index] for whole, part in zip(self, blocks, strict=True))

    def covariance(self, products: Array, first: Array, other: Array) -> Array:
        """About the mean in each bin, so an offset that follows the laser's power drops out."""
        return np.asarray((products - first * other / self.cycles) / (self.cycles - 1))


class Moments(NamedTuple):
    """`lags` is a short and a long one, in samples, for each plateau."""

    blocks: Sums
    lags: list[tuple[int, int]]
    kurtosis: Array


def first_cycles(record: Record, found: Survey) -> Singles:
    """A few cycles in memory, to choose the lags by and to look for hum in."""
    length = int(found.period)
    count = min(len(found.starts), max(8, _PILOT_SAMPLES // length))
    return centred(record, found, np.arange(count), length)


def accumulate(
    record: Record, found: Survey, drive: Drive, pilot: Singles, report: Callable[[int, int], None]
) -> Moments:
    """Stream the cycles through the sums."""
    count, length, window = len(found.starts), len(drive.times), drive.window
    lags = [_lags(pilot[:, plateau]) for plateau in drive.plateaus]
    blocks = min(count, max(_FEWEST_BLOCKS, min(_MOST_BLOCKS, _MOST_SUMS // length)))
    width = window.stop - window.start
    shapes = [(), (length,), (length,), (width - 1,), (width - 2,), (2, 8)]
    sums = Sums._make(np.zeros((blocks, *shape)) for shape in shapes)
    third, fourth = np.zeros(length), np.zeros(length)
    for block, members in enumerate(np.array_split(np.arange(count), blocks)):
        for batch in batches(members, length):
            rows = centred(record, found, batch, length)
            squares, inner = rows * rows, rows[:, window].astype(float)
            sums.cycles[block] += len(rows)
            sums.first[block] += _with_window(rows.sum(axis=0), window, inner)
            sums.second[block] += _with_window(squares.sum(axis=0), window, inner**2)
            sums.next[block] += np.einsum("ij,ij->j", inner[:, :-1], inner[:, 1:])
            sums.second_next[block] += np.einsum("ij,ij->j", inner[:, :-2], inner[:, 2:])
            for index, plateau in enumerate(drive.plateaus):
                sums.plateaus[block, index] += _along(rows[:, plateau], *lags[index])
            third += np.einsum("ij,ij->j", squares, rows)
            fourth += np.einsum("ij,ij->j", squares, squares)
        report(int(members[-1]) + 1, count)
    mean, second = sums.first.sum(axis=0) / count, sums.second.sum(axis=0) / count
    central = (fourth - 4 * mean * third) / count + 6 * mean**2 * second - 3 * mean**4
    return Moments(sums, lags, central / (second - mean**2) ** 2)


def batches(cycles: np.ndarray, length: int) -> list[np.ndarray]:
    """Groups of cycles small enough to stay in the processor's cache."""
    return np.array_split(cycles, min(len(cycles), -(-len(cycles) * length // _BATCH)))


def centred(
    record: Record, found: Survey, cycles: np.ndarray, length: int, skip: int = 0
) -> Singles:
    """The detector less its drift: a row for each cycle, from bin `skip` on."""
    rows = record.rows(np.rint(found.starts[cycles]).astype(np.intp) + skip, length)
    rows -= found.baseline[cycles, None].astype(np.float32)
    return rows


def _with_window(coarse: Singles, window: slice, exact: Array) -> Array:
    """The window's sums are subtracted from each other later, so they need double precision."""
    sums = coarse.astype(float)
    sums[window] = exact.sum(axis=0)
    return sums


def _along(plateau: Singles, short: int, long: int) -> Array:
    """No product spans two cycles, so there is no seam."""
    size = plateau.shape[1] - long
    start, end, ones = plateau[:, :size], plateau[:, long:], np.ones(size, dtype=np.float32)
    pairs = [(start, plateau[:, lag : lag + size]) for lag in (0, 1, 2, short, long)]
    pairs += [(end, end), (start, ones), (end, ones)]
    return np.array([np.vecdot(a, b).sum(dtype=float) / size for a, b in pairs])


def _lags(plateau: Singles) -> tuple[int, int]:
    """About a 32nd and an 8th of the correlation time: past a detector's own response."""
    plateau = plateau - plateau.mean()

    def correlation(lag: int) -> float:
        return float(np.vecdot(plateau[:, :-lag], plateau[:, lag:]).mean()) / (len(plateau.T) - lag)

    long = 2
    while (further := long + (long + 1) // 2) <= plateau.shape[1] // 8:
        if correlation(further) < np.exp(-1 / 8) * correlation(1):
            break
        long = further
    return max(1, long // 4), long
