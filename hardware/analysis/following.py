"""How a bead follows a trap that moves, and the least squares that compare it with a record.

The bead's mean trails the centre c by ℓ, with dℓ/dt = dc/dt − κℓ. A camera sees c − ℓ. A detector
that moves with the trap, or stays while the stage moves, sees −ℓ. Times are in samples.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.hardware.analysis.motion import slower_relaxation
from ocp.hardware.analysis.record import Record
from ocp.hardware.recurrence import recurrence

# The rows of `Response.terms`. Earlier speeds take up what a filter does to a jump.
ONE, TIME, CENTRE, LAG, BY_KAPPA, BY_MEMORY, SPEED, *EARLIER_SPEEDS, DETECTOR = range(13)
SETTLED = 6
"""Relaxation times after which the bead has forgotten how the record began."""
_REMEMBERED = 64
_NUDGE = 1e-3


class Response(NamedTuple):
    """Over some samples. `BY_KAPPA` is κ ∂ℓ/∂κ, and `BY_MEMORY` is ∂ℓ/∂ε.

    Attributes:
        works: ∫ℓ dc from each sample to the next, and its two derivatives likewise.
    """

    terms: Array
    works: Array


def respond(centre: Array, kappa: float, memory: float) -> Response:
    """The centre moves evenly between samples, and had its first speed for long before."""
    steps = np.diff(centre, append=2 * centre[-1] - centre[-2])
    size, jumps = np.abs(steps), np.zeros(len(steps))
    # A step that stands alone is a jump, which costs a little more than a quick ramp.
    jumps[1:-1] = np.where(size[1:-1] > 20 * (size[:-2] + size[2:]), steps[1:-1] ** 2, 0)
    first = float(np.median(steps[: max(3, math.ceil(1 / kappa))]))

    def trailing(rate: float) -> tuple[Array, Array]:
        gained = -math.expm1(-rate) / rate
        lag = recurrence(first / rate, math.exp(-rate), gained * steps)
        work = steps * (steps - np.diff(lag)) / rate + jumps * (0.5 - (1 - gained) / rate)
        return lag[:-1], work

    terms, works = np.zeros((DETECTOR + 1, len(centre))), np.zeros((3, len(centre)))
    terms[ONE], terms[CENTRE] = 1, centre
    (terms[LAG], works[0]), (stiffer, dearer) = trailing(kappa), trailing(kappa * (1 + _NUDGE))
    terms[BY_KAPPA], works[1] = (stiffer - terms[LAG]) / _NUDGE, (dearer - works[0]) / _NUDGE
    if memory:
        from scipy.signal import oaconvolve

        ages = np.arange(min(len(steps), math.ceil(_REMEMBERED / kappa))) + 0.5
        slower = oaconvolve(steps - first, slower_relaxation(kappa, ages))[: len(steps)]
        terms[BY_MEMORY, 1:] = slower[:-1]
        works[2] = steps * (terms[BY_MEMORY] + slower) / 2
        terms[LAG] += memory * terms[BY_MEMORY]
        works[0] += memory * works[2]
    terms[SPEED] = (steps + np.append(steps[0], steps[:-1])) / 2
    for age, row in enumerate(EARLIER_SPEEDS, 1):
        terms[row, :age], terms[row, age:] = steps[0], steps[:-age]
    return Response(terms, works)


def responses(
    record: Record, kappa: float, memory: float, blocks: int
) -> Iterator[tuple[slice, Response]]:
    """Block by block, each begun early enough to have forgotten its start."""
    before = math.ceil((_REMEMBERED if memory else 4 * SETTLED) / kappa) + len(EARLIER_SPEEDS)
    for start, stop in pairwise(np.linspace(0, record.samples, blocks + 1).astype(int).tolist()):
        first = max(0, start - before)
        detector, centre = record.read(first, min(stop + 2, record.samples)).T.astype(float)
        terms, works = respond(centre, kappa, memory)
        terms[TIME], terms[DETECTOR] = (first + np.arange(len(centre))) / record.samples, detector
        own = slice(start - first, stop - first)
        yield slice(start, stop), Response(terms[:, own], works[:, own])


def products(part: slice, response: Response, kappa: float) -> Array:
    """The sums of the products of the terms, once the record's start is forgotten."""
    terms = response.terms[:, max(0, math.ceil(SETTLED / kappa) - part.start) :]
    return np.asarray(terms @ terms.T)


def least_squares(sums: Array, combinations: Array) -> tuple[Array, float]:
    """The weights of these combinations of terms in the detector, and the mean square left."""
    normal, right = combinations @ sums @ combinations.T, combinations @ sums[DETECTOR]
    sizes = np.sqrt(np.abs(normal.diagonal()))
    sizes[sizes < 1e-9 * math.sqrt(sums[ONE, ONE])] = np.inf
    weights = np.linalg.lstsq(normal / sizes / sizes[:, None], right / sizes, 1e-11)[0] / sizes
    return weights, float((sums[DETECTOR, DETECTOR] - weights @ right) / sums[ONE, ONE])


def rough_kappa(record: Record) -> float:
    """From what is left of the detector once a response at every time scale is taken out."""
    detector, centre = record.read(0, min(record.samples, 2**17)).T.astype(float)
    steps, count = np.diff(centre), len(centre)
    rates = np.geomspace(1, 64 / count, 8)
    terms = np.array(
        [np.ones(count), centre, *(recurrence(0.0, math.exp(-rate), steps) for rate in rates)]
    )
    terms /= np.linalg.norm(terms, axis=1, keepdims=True) + 1e-300
    rest = detector - np.linalg.lstsq(terms @ terms.T, terms @ detector, 1e-12)[0] @ terms
    lag, first = 2, rest[1:] @ rest[:-1]
    while 64 * lag < count and rest[lag:] @ rest[:-lag] > first / 2:
        lag *= 2
    kept = rest[lag:] @ rest[:-lag] / first if first > 0 else 0.0
    return -math.log(np.clip(kept, 0.05, 0.9)) / (lag - 1)


def sensor_noise(record: Record) -> float:
    """The variance of the centre's white noise. Ramps and jumps barely move this median."""
    centre = record.read(0, min(record.samples, 2**20))[:, 1].astype(float)
    return float(np.median(np.abs(np.diff(centre, 4))) / 0.6745) ** 2 / math.comb(8, 4)


def of_noise(kappa: float) -> tuple[Array, float]:
    """What white noise of variance 1 in the centre adds, for each sample, to products and work."""
    pulse = np.zeros(8 * math.ceil(SETTLED / kappa) + 32)
    pulse[len(pulse) // 2] = 1
    terms, works = respond(pulse, kappa, 0.0)
    terms[ONE] = 0
    return terms @ terms.T, float(works[0].sum())
