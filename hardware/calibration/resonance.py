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
from ocp.hardware.calibration.likelihood import POOR_FIT, Fit, Outcome, fit
from ocp.hardware.calibration.model import Model, Parameters
from ocp.hardware.calibration.spectrum import Band, Periodogram

_LONGEST_SEGMENT = 2**22
_FEWEST_BINS = 6
"""Across the peak's width. A narrower one cannot be told from a line such as mains hum."""
_LEAST_SHARE = 0.3
"""Of the band's power, for peaks that do not make up the whole spectrum."""
_GROUPS = (30, 300)
"""Independent values to average, in looking for sharp peaks and for shallow ones."""
_IMAGES = np.arange(-3, 4)[:, None]


@dataclass(frozen=True)
class Oscillator(Model):
    """4σ²Γω₀²/((ω₀² − ω²)² + Γ²ω²) on a background, about a first guess in hertz.

    The parameters are the shift from `centre` in units of `width`, ln(Γ/2π `width`), ln σ², and
    ln of the background at the centre, with its slope on log axes if that is fitted.
    """

    centre: float = 1.0
    width: float = 1.0
    grouping: ClassVar[float] = 1.0

    def power(self, f: Array, p: Parameters) -> Array:
        peak = 2 * np.pi * (self.centre + self.width * p["shift"])
        damping = 2 * np.pi * self.width * math.exp(p["damping"])
        pace = 2 * np.pi * (f + _IMAGES * self.rate if self.aliased else f[None])
        shape = 4 * damping * peak**2 / ((peak**2 - pace**2) ** 2 + (damping * pace) ** 2)
        background = np.exp(p["background"] + p.get("tilt", 0.0) * np.log(f / self.centre))
        return np.asarray(math.exp(p["variance"]) * shape.sum(axis=0) + background)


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
    found_by_scale = (
        [
            p
            for p in _peaks(periodogram, whole, exclude, n)
            if p.width > _FEWEST_BINS * periodogram.step
        ]
        for n in _GROUPS
    )
    # Near critical damping there is no peak, and only a fit of the whole band can tell.
    if not (peaks := max(found_by_scale, key=len) or _shoulder(periodogram, whole, exclude)):
        return None
    peak = max(peaks, key=lambda each: each.area)
    low, high = peak.valleys if len(peaks) > 1 else whole
    model = Oscillator(rate, low, aliasing is not False, centre=peak.centre, width=peak.width)
    # Filters, drift and other modes spoil the far wings first.
    for reach in (math.inf, 30, 10, 4):
        used = (
            max(low, peak.centre - reach * peak.width),
            min(high, peak.centre + reach * peak.width),
        )
        found = _fitted(model, periodogram, used, exclude, peak, tilted=used != whole)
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
    warnings = []
    if quality < 1:
        warnings.append(
            f"the quality factor is only {quality:.2f}, and a low-pass filter can give the same "
            "spectrum; check the detector's bandwidth"
        )
    if others := [f"{each.centre:.5g}" for each in peaks if each is not peak]:
        warnings.append(
            f"the strongest of several resonances is fitted, at {frequency:.5g} Hz; choose one of "
            f"those at {', '.join(others[:6])} Hz with --fit-range"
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
    peak: _Peak,
    tilted: bool,
) -> Fit:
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
