"""The spectrum of an overdamped bead: choosing the band, the lines to leave out and the model."""

import math
from typing import NamedTuple

from ocp.curve import Array
from ocp.errors import InputError
from ocp.hardware.calibration import spectrum
from ocp.hardware.calibration.likelihood import POOR_FIT, Fit, Outcome
from ocp.hardware.calibration.model import Fluid, Model
from ocp.hardware.calibration.selection import Terms, best_fit, why_no_corner
from ocp.hardware.calibration.spectrum import Band

_FEWEST_BLOCKS = 16
# Anti-alias filters are flat up to this share of the rate.
_PASSBAND = 0.3
# With fewer bins below the corner, a segment's window would bias it by over 0.1%.
_BINS_BELOW_CORNER = 100
# Drift too weak to be detected still biases a fit, and lies in this many of the lowest bins.
_DRIFT_BINS = 32


class Request(NamedTuple):
    """What the user asks of the fit."""

    name: str
    band: Band | None
    exclude: list[Band]
    terms: Terms
    fluid: Fluid | None
    exposure: float | None


def find_corner(samples: Array, rate: float, request: Request) -> Outcome:
    """The best fit of a corner, whether or not the spectrum has one."""
    outcome = _searched(samples, rate, spectrum.segment_length(samples), request)
    found, periodogram = outcome[:2]
    if periodogram.segments > 1 and found.corner < _BINS_BELOW_CORNER * periodogram.step:
        longer = 4 * _BINS_BELOW_CORNER * rate / found.corner
        return _searched(samples, rate, math.ceil(longer), request)
    return outcome


def _searched(samples: Array, rate: float, longest: int, request: Request) -> Outcome:
    exclude, warnings = request.exclude, []
    rise = spectrum.SLOW_RISE if exclude else spectrum.QUICK_RISE
    periodogram = spectrum.periodogram(samples, rate, longest, rise)
    cliff = spectrum.has_cliff(periodogram)
    aliased = not cliff if request.terms.aliasing is None else request.terms.aliasing
    low, high = request.band or (0, (0.5 if aliased else _PASSBAND) * rate)
    if lines := spectrum.lines(periodogram, (low, high), exclude):
        if not exclude:
            periodogram = spectrum.periodogram(samples, rate, longest, spectrum.SLOW_RISE)
            lines = spectrum.lines(periodogram, (low, high), exclude) or lines
        exclude = exclude + lines
        listed = ", ".join(f"{sum(line) / 2:.5g}" for line in lines[:5])
        warnings.append(
            f"peaks that are not Brownian motion were left out of the fit, at {listed} Hz"
            f"{f' and {len(lines) - 5} more' * (len(lines) > 5)}; --exclude sets the bands yourself"
        )

    def between(low: float, top: float) -> Fit:
        blocks = spectrum.blocked(periodogram, (low, top), exclude)
        if len(blocks.weight) < _FEWEST_BLOCKS:
            raise InputError(
                f"too little of the spectrum of {request.name} is left to fit: it spans "
                f"{periodogram.step:.3g} to {rate / 2:g} Hz; widen the fit range, or exclude less"
            )
        model = Model(rate, blocks.frequency[0], aliased, request.fluid, request.exposure)
        return best_fit(model, blocks, request.terms)

    found = between(low, high)
    # Drift that the model describes is best kept in: those bins measure its tail higher up.
    described = "drift" in found.parameters and found.p_value > 10 * POOR_FIT
    if request.band is None and not described and not why_no_corner(found, request.terms):
        # A tenth of the corner leaves most of the plateau.
        low = min(found.corner / 10, _DRIFT_BINS * periodogram.step / periodogram.segments)
        if low > found.blocks.frequency[0]:
            found = between(low, high)
    # Filters spoil the top of the band first. So does noise, unless the model has a floor.
    top, narrower = high, found
    free = request.band is None and request.terms.noise_floor
    while free and narrower.p_value < POOR_FIT and not why_no_corner(narrower, request.terms):
        top /= 2
        if top < max(8 * narrower.corner, 200 * periodogram.step):
            break
        narrower = between(low, top)
        if narrower.p_value > 10 * POOR_FIT and not why_no_corner(narrower, request.terms):
            warnings.append(
                f"the model does not fit up to {high:.5g} Hz (χ²/dof "
                f"{found.reduced_chi_squared:.1f}), so the fit stops at {top:.5g} Hz; look at the "
                "spectrum, and choose with --fit-range"
            )
            found, high = narrower, top
    band = max(low, spectrum.FIRST_BIN * periodogram.step), min(high, rate / 2)
    return Outcome(found, periodogram, band, exclude, warnings)
