"""The spectrum of an underdamped particle: a resonance in place of a corner."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.estimate import Estimate
from ocp.hardware.calibration import spectrum
from ocp.hardware.calibration.likelihood import POOR_FIT, Fit, Outcome, deviance, fit
from ocp.hardware.calibration.model import Model, Parameters
from ocp.hardware.calibration.spectrum import Band, Periodogram

_LONGEST_SEGMENT = 2**22
_FEWEST_BINS = 6
"""Across the peak's width. A narrower one cannot be told from a line such as mains hum."""
_LEAST_SHARE = 0.3
"""Of the band's power, for peaks that do not make up the whole spectrum."""
_CLEAR = 60.0
"""The fall in deviance from a flat spectrum that a mode must bring."""
_GROUPS = (30, 300)
"""Independent values to average, in looking for sharp peaks and for shallow ones."""
_IMAGES = np.arange(-3, 4)[:, None]


@dataclass(frozen=True)
class Oscillator(Model):
    """4σ²Γω₀²/((ω₀² − ω²)² + Γ²ω²) on a background, about a first guess in hertz.

    The parameters are the shift from `centre` in units of `width`, ln(Γ/2π `width`), ln σ², ln σ²
    of each of the `others` (centre, width), whose tails reach this mode, and ln of the background
    at the centre, with its slope on log axes if that is fitted.
    """

    centre: float = 1.0
    width: float = 1.0
    others: tuple[Band, ...] = ()
    grouping: ClassVar[float] = 1.0

    def power(self, f: Array, p: Parameters) -> Array:
        power = np.exp(p["background"] + p.get("tilt", 0.0) * np.log(f / self.centre))
        own = self.centre + self.width * p["shift"], self.width * math.exp(p["damping"])
        sizes = [p["variance"], *(p[f"other {j}"] for j in range(len(self.others)))]
        squares = (f + _IMAGES * self.rate if self.aliased else f[None]) ** 2
        for (centre, width), size in zip((own, *self.others), sizes, strict=True):
            shape = width * centre**2 / ((centre**2 - squares) ** 2 + width**2 * squares)
            power = power + 2 / np.pi * math.exp(size) * shape.sum(axis=0)
        return np.asarray(power)


class Resonance(NamedTuple):
    """In hertz, in 1/s, and in the trace's unit squared."""

    frequency: Estimate
    damping_rate: Estimate
    variance: Estimate
    outcome: Outcome


class _Peak(NamedTuple):
    """`valleys` part it from its neighbours, and `share` is of the band's power."""

    centre: float
    width: float
    area: float
    share: float
    valleys: Band


def find_resonance(
    samples: Array, rate: float, band: Band | None, exclude: Sequence[Band], aliasing: bool | None
) -> Resonance | None:
    """The strongest mode in the band, if resonances make up the spectrum there."""
    periodogram = spectrum.periodogram(samples, rate, _LONGEST_SEGMENT, spectrum.SLOW_RISE)
    whole = band or (0.0, rate / 2)
    everywhere = _resolved_peaks(periodogram, (0.0, rate / 2), exclude)
    peaks = _resolved_peaks(periodogram, band, exclude) if band else everywhere
    # Near critical damping there is no peak, and only a fit of the whole band can tell.
    if not (peaks := peaks or _shoulder(periodogram, whole, exclude)):
        return None
    peak = max(peaks, key=lambda each: each.area)
    low, high = peak.valleys if len(peaks) > 1 else whole
    beside = [each for each in everywhere if not low < each.centre < high]
    beside = sorted(beside, key=lambda p: -p.area * p.width / (p.centre - peak.centre) ** 2)[:2]
    others = tuple((each.centre, each.width) for each in beside)
    model = Oscillator(
        rate, low, aliasing is not False, None, None, peak.centre, peak.width, others
    )
    # Filters, drift and other modes spoil the far wings first.
    for reach in (math.inf, 30, 10, 4):
        used = (
            max(low, peak.centre - reach * peak.width),
            min(high, peak.centre + reach * peak.width),
        )
        found = _fitted(model, periodogram, used, exclude, [peak, *beside], used != (low, high))
        if found.p_value > 10 * POOR_FIT or not peak.share:
            break
    alone = used == whole and found.p_value > POOR_FIT
    if not alone and sum(each.share for each in peaks) < _LEAST_SHARE:
        return None
    p, widening = found.parameters, math.sqrt(found.widening)
    frequency = peak.centre + peak.width * p["shift"]
    damping, variance = 2 * math.pi * peak.width * math.exp(p["damping"]), math.exp(p["variance"])
    resolved = damping > 2 * math.pi * _FEWEST_BINS * periodogram.step
    quality = 2 * math.pi * frequency / damping
    doubt = math.hypot(found.error("damping"), peak.width * found.error("shift") / frequency)
    if not (resolved and used[0] < frequency < used[1] and quality > 0.5 * (1 + 4 * doubt)):
        return None
    # A ripple in flat noise can be fitted too.
    blocks = found.blocks
    flat = np.full_like(blocks.power, np.average(blocks.power, weights=blocks.weight))
    if deviance(flat, blocks) - found.deviance < _CLEAR:
        return None
    warnings = []
    if quality < 1:
        warnings.append(
            f"the quality factor is only {quality:.2f}, and a low-pass filter can give the same "
            "spectrum; check the detector's bandwidth"
        )
    if rivals := [f"{each.centre:.5g}" for each in peaks if each is not peak]:
        warnings.append(
            f"the strongest of several resonances is fitted, at {frequency:.5g} Hz; choose one of "
            f"those at {', '.join(rivals[:6])} Hz with --fit-range"
        )
    if found.p_value < POOR_FIT:
        warnings.append(
            f"the resonance does not fit the spectrum (χ²/dof {found.reduced_chi_squared:.1f}), so "
            "its errors were scaled by √(χ²/dof). A frequency that drifts or depends on the "
            "amplitude widens the peak, and then the damping rate is too high"
        )
    used = max(used[0], spectrum.FIRST_BIN * periodogram.step), min(used[1], rate / 2)
    return Resonance(
        Estimate(frequency, peak.width * found.error("shift") * widening),
        Estimate(damping, damping * found.error("damping") * widening),
        Estimate(variance, variance * found.error("variance") * widening),
        Outcome(found, periodogram, used, list(exclude), warnings, _cuts(peak)),
    )


def _fitted(
    model: Oscillator,
    periodogram: Periodogram,
    band: Band,
    exclude: Sequence[Band],
    peaks: Sequence[_Peak],
    tilted: bool,
) -> Fit:
    peak, *beside = peaks
    blocks = spectrum.blocked(periodogram, band, exclude, _cuts(peak))
    area, least = math.log(peak.area), math.log(np.quantile(blocks.power, 0.05))
    start = {"shift": 0.0, "damping": 0.0, "variance": area, "background": least - 1}
    bounds = {
        "shift": (max(-20, -0.9 * peak.centre / peak.width), 20.0),
        "damping": (-6.0, 6.0),
        "variance": (area - 10, area + 10),
        "background": (least - 12, least + 5),
        "tilt": (-40.0, 40.0),
    }
    for j, other in enumerate(beside):
        start[f"other {j}"] = size = math.log(other.area)
        bounds[f"other {j}"] = size - 1, size + 1.5
    return fit(model, blocks, start | ({"tilt": 0.0} if tilted else {}), bounds)


def _cuts(peak: _Peak) -> Array:
    """Between blocks that are narrow at the peak."""
    return np.asarray(peak.centre + peak.width / 2 * np.sinh(np.arange(-100, 100) * 0.08))


def _shoulder(periodogram: Periodogram, band: Band, exclude: Sequence[Band]) -> list[_Peak]:
    """A guess at a mode as wide as its frequency, where half of the power lies below."""
    frequency, power, weight = spectrum.blocked(periodogram, band, exclude)
    if len(weight) < 16:
        return []
    running = np.cumsum(power * weight) / periodogram.worth * periodogram.step
    middle = float(frequency[np.searchsorted(running, running[-1] / 2)])
    return [_Peak(1.4 * middle, 1.4 * middle, float(running[-1]), 0.0, band)]


def _resolved_peaks(periodogram: Periodogram, band: Band, exclude: Sequence[Band]) -> list[_Peak]:
    narrowest = _FEWEST_BINS * periodogram.step
    by_scale = (_peaks(periodogram, band, exclude, group) for group in _GROUPS)
    return max(([p for p in peaks if p.width > narrowest] for peaks in by_scale), key=len)


def _peaks(
    periodogram: Periodogram, band: Band, exclude: Sequence[Band], group: int
) -> list[_Peak]:
    """Each that stands clearly above the spectrum on both sides of it."""
    from scipy.signal import find_peaks

    blocks = spectrum.blocked(periodogram, band, exclude)
    if len(blocks.weight) < 8:
        return []
    starts = spectrum.merged(blocks, max(group, blocks.weight.sum() / 3000), 1.0)
    weight = np.add.reduceat(blocks.weight, starts)
    frequency, power = (np.add.reduceat(blocks.weight * c, starts) / weight for c in blocks[:2])
    tops, about = find_peaks(np.log(power), prominence=0.1)
    bases = np.where(
        power[about["left_bases"]] > power[about["right_bases"]],
        about["left_bases"],
        about["right_bases"],
    )
    clear = about["prominences"] > 0.05 + 5 * np.sqrt(1 / weight[tops] + 1 / weight[bases])
    tops, bases = tops[clear], bases[clear]
    valleys = [int(a + np.argmin(power[a:b])) for a, b in pairwise(tops)]
    edges = [band[0], *frequency[valleys].tolist(), band[1]]
    total, peaks = float(power @ weight) / periodogram.worth * periodogram.step, []
    for top, base, own in zip(tops, bases, pairwise(edges), strict=False):
        # The quartiles of what stands above its base are a Lorentzian's half-power points.
        under = np.flatnonzero(power <= power[base])
        low = max([own[0], *frequency[under[under < top]][-1:]])
        high = min([own[1], *frequency[under[under > top]][:1]])
        first, stop = spectrum.bins(periodogram, (low, high))
        excess = np.cumsum(periodogram.power[first:stop] - power[base]) * periodogram.step
        if len(excess) and excess[-1] > 0:
            shares = np.maximum.accumulate(excess) / excess[-1]
            lower, middle, upper = (
                first + np.searchsorted(shares, [0.25, 0.5, 0.75])
            ) * periodogram.step
            area = float(excess[-1])
            peaks.append(_Peak(middle, upper - lower, area, area / total, own))
    return peaks
