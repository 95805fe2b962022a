"""The potential −ln p(x) of a record that is not Gaussian, and the barrier between two wells."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from ocp.curve import Array
from ocp.estimate import Z95, Estimate, jackknifed

_BLOCKS = 40
_MOST_SAMPLES = 2**17
_SHOWN_BINS, _FINER = 48, 4
_SIGNIFICANT = 5.0
_FEWEST_HOPS = 20


class Potential(NamedTuple):
    """In kT above its least value, at positions in the trace's unit; NaN where few were seen."""

    position: Array
    energy: Array
    error: Array


class Shape(NamedTuple):
    """What a record that is not Gaussian shows.

    Attributes:
        wells: how many the potential has.
        barrier: in kT from the deeper of two, if the bead crossed it often enough.
    """

    potential: Potential
    wells: int
    barrier: Estimate | None
    warnings: list[str]


def variance_of(x: Array) -> Estimate:
    """With its error from the scatter between parts of the record, whatever its spectrum."""
    parts = _parts(x - x.mean(), min(256, max(_BLOCKS, len(x) // 256)))
    squares = np.einsum("ij,ij->i", parts, parts) / parts.shape[1]
    return Estimate(float(x.var()), float(squares.std(ddof=1)) / math.sqrt(len(squares)))


def shape_of(x: Array) -> Shape | None:
    """`None` for a Gaussian record, and for one that wanders too slowly to show its potential."""
    some = x[:: 1 + len(x) // _MOST_SAMPLES]
    if (edges := _edges(some)) is None:
        return None
    scores = _parts((some - some.mean()) / some.std(), _BLOCKS)
    skewness, kurtosis = _higher_moments(scores)
    departures = (skewness, 0.1), (kurtosis._replace(value=kurtosis.value - 3), 0.15)
    departs = any(abs(d.value) > max(_SIGNIFICANT * d.error, least) for d, least in departures)
    if not departs and len(_wells(_potential(edges, _counts(some, edges)))) < 2:
        return None
    counts = _counts(x, edges)
    potential = _potential(edges, counts)
    wells = _wells(potential)
    if len(wells) < 2:
        if not departs or scores.mean(axis=1).var() > 0.25:
            return None
        warning = (
            f"the positions are not Gaussian (skewness {skewness}, kurtosis {kurtosis}), so the "
            "trap or the detector is not linear and a stiffness is only an average"
        )
        return Shape(potential, 1, None, [warning])
    if len(wells) > 2:
        return Shape(potential, len(wells), None, [])
    left, right = potential.position[wells]
    stays = _stays(x, left, right)
    if len(stays) < _FEWEST_HOPS:
        warning = (
            f"the bead crosses between them only {len(stays) + 1} times, too few for a barrier"
        )
        return Shape(potential, 2, None, [warning])
    if min(stays[::2].std() / stays[::2].mean(), stays[1::2].std() / stays[1::2].mean()) < 0.4:
        return None  # as regular as this, it is driven
    top = potential.position[wells[0] + np.nanargmax(potential.energy[wells[0] : wells[1]])]
    # The wells' shares change only with a crossing, so each block needs several.
    blocks = next(n for n in (_BLOCKS, 20, 10, 8) if len(stays) >= 10 * n or n == 8)
    counts = counts.reshape(blocks, -1, counts.shape[1]).sum(axis=1)
    barrier, curvatures = _barrier((edges[1:] + edges[:-1]) / 2, counts, left, top, right)
    warnings = []
    if (loss := _noise(x) * curvatures / 2) > max(2 * barrier.error, 0.05 * barrier.value):
        warnings.append(f"the detector's noise fills the barrier in, by {loss:.2g} kT or more")
    return Shape(potential, 2, barrier, warnings)


def _parts(x: Array, count: int) -> Array:
    return x[: len(x) // count * count].reshape(count, -1)


def _jackknifed(values: Array) -> Estimate:
    """From the whole record's value, followed by those without each block."""
    return jackknifed(values[0], values[1:])


def _whole_and_rests(blocks: Array) -> Array:
    return np.asarray(blocks.sum(axis=0) - np.insert(blocks, 0, 0, axis=0))


def _higher_moments(parts: Array) -> tuple[Estimate, Estimate]:
    squares = parts * parts
    powers = [
        np.ones(len(parts)),
        *(p.mean(axis=1) for p in (parts, squares, squares * parts, squares**2)),
    ]
    count, *sums = _whole_and_rests(np.transpose(powers)).T
    mean, second, third, fourth = np.array(sums) / count
    variance = np.maximum(second - mean**2, 1e-12)
    skewness = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
    return _jackknifed(skewness), _jackknifed(kurtosis)


def _counts(x: Array, edges: Array) -> Array:
    limits = edges[0], edges[-1]
    return np.array([np.histogram(part, len(edges) - 1, limits)[0] for part in _parts(x, _BLOCKS)])


def _edges(some: Array) -> Array | None:
    """Even bins, each of a whole number of a coarse digitiser's levels; if it has enough."""
    ordered = np.sort(some)
    low, high = ordered[len(some) // 5000], ordered[-1 - len(some) // 5000]
    width, levels = (
        (high - low) / (_SHOWN_BINS * _FINER),
        ordered[np.diff(ordered, prepend=-np.inf) > 0],
    )
    if len(levels) < 16 or not width:
        return None
    if len(levels) < len(some) / 8:
        step = float(np.median(np.diff(levels)))
        low, width = low - step / 2, step * math.ceil(width / step)
    return np.asarray(low + width * np.arange(math.ceil((high - low) / width) + 1))


def _potential(edges: Array, counts: Array) -> Potential:
    merge = max(1, round(counts.shape[1] / _SHOWN_BINS))
    bins = counts.shape[1] // merge
    totals = _whole_and_rests(counts[:, : bins * merge].reshape(-1, bins, merge).sum(axis=2))
    energies = -np.log(np.maximum(totals, 0.5) / totals.sum(axis=1, keepdims=True))
    error = energies[1:].std(axis=0) * math.sqrt(_BLOCKS - 1)
    energy = np.where(totals[0] >= 5, energies[0] - energies[0].min(), np.nan)
    position = edges[0] + (edges[1] - edges[0]) * merge * (np.arange(bins) + 0.5)
    return Potential(position, energy, np.where(totals[0] >= 5, error, np.nan))


def _wells(potential: Potential) -> list[int]:
    """The bins of the minima that a clear rise parts from every lower one."""
    energy, error = np.nan_to_num(potential.energy, nan=np.inf), potential.error
    wells = []
    for low in np.flatnonzero(np.isfinite(energy)).tolist():
        lower = np.flatnonzero(
            (energy < energy[low]) | (energy == energy[low]) & (np.arange(len(energy)) < low)
        )
        nearest = [*lower[lower < low][-1:], *lower[lower > low][:1]]
        rims = [
            min(low, j) + int(np.argmax(energy[min(low, j) : max(low, j) + 1])) for j in nearest
        ]
        # A bin that was hardly visited is at least as high as the highest of the others.
        rises = [min(energy[rim], np.nanmax(potential.energy)) - energy[low] for rim in rims]
        doubts = [math.hypot(error[low], np.fmin(error[rim], 0.3)) for rim in rims]
        if all(
            rise > max(_SIGNIFICANT * doubt, 0.1) for rise, doubt in zip(rises, doubts, strict=True)
        ):
            wells.append(low)
    return wells


def _stays(x: Array, left: float, right: float) -> Array:
    """The times between arrivals in one well and the other."""
    arrived = np.flatnonzero((x <= left) | (x >= right))
    return np.diff(arrived[1:][np.diff(x[arrived] >= right)]).astype(float)


def _barrier(
    centres: Array, counts: Array, left: float, top: float, right: float
) -> tuple[Estimate, float]:
    """From a quartic around the top and each well; and the sum of the two curvatures' sizes."""
    totals, reach = _whole_and_rests(counts), 0.7 * min(top - left, right - top)
    reach = max(reach, 4.5 * (centres[1] - centres[0]))

    def extreme(place: float, sign: int, widening: float = 1.0) -> tuple[Array, float]:
        near = np.abs(centres - place) <= reach * widening
        terms, seen = polynomial.polyvander((centres[near] - place) / reach, 4), totals[:, near]
        # Poisson's likelihood for the whole record, and one more of Newton's steps for each rest.
        root = np.sqrt(seen[0] + 0.5)
        weights = np.linalg.lstsq(terms * root[:, None], root * np.log(root**2))[0]
        for _ in range(8):
            expected = np.exp(terms @ weights)
            inverse = np.linalg.pinv(terms.T @ (terms * expected[:, None]))
            weights = weights + inverse @ terms.T @ (seen[0] - expected)
        scales = totals[0].sum() / totals.sum(axis=1, keepdims=True)
        every = weights + (seen * scales - np.exp(terms @ weights)) @ terms @ inverse
        grid = np.linspace(-0.6, 0.6, 241)
        at = grid[np.argmax(sign * polynomial.polyval(grid, weights))]
        curvature = polynomial.polyval(at, polynomial.polyder(weights, 2)) / reach**2
        return -polynomial.polyval(at, every.T), abs(float(curvature))

    summit = extreme(top, -1)
    bottom, other = sorted((extreme(well, 1, 0.7) for well in (left, right)), key=lambda w: w[0][0])
    value, error = _jackknifed(summit[0] - bottom[0])
    # Chance makes one of two equal wells look the deeper.
    gap, doubt = _jackknifed(other[0] - bottom[0])
    value -= (gap - math.sqrt(max(gap**2 - doubt**2, 0))) / 2
    # So few blocks leave the error itself uncertain, as Student's law says.
    error *= special.stdtrit(len(counts) - 1, 0.975) / Z95
    return Estimate(value, float(error)), summit[1] + bottom[1]


def _noise(x: Array) -> float:
    """The variance of white noise, from the steps over one, two and three samples."""
    x = x[: 8 * _MOST_SAMPLES]
    one, two, three = (float(np.mean((x[lag:] - x[:-lag]) ** 2)) for lag in (1, 2, 3))
    kept = (three - two) / (two - one) if two > one else 0.0
    return (one - (two - one) / min(kept, 1)) / 2 if kept > 0.3 else 0.0
