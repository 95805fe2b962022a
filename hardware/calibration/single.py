"""Stiffness and sensitivity from one trace."""

import math
from collections.abc import Sequence
from dataclasses import replace
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from ocp import units
from ocp.curve import Array
from ocp.errors import InputError, warn
from ocp.estimate import Estimate
from ocp.hardware.calibration import diagnosis, spectrum
from ocp.hardware.calibration.likelihood import POOR_FIT, Fit
from ocp.hardware.calibration.model import Fluid, Model
from ocp.hardware.calibration.result import Spectrum, TraceCalibration
from ocp.hardware.calibration.selection import Terms, best_fit, why_no_corner
from ocp.hardware.calibration.spectrum import Band, Periodogram
from ocp.hardware.calibration.water import POLYSTYRENE_DENSITY, WATER_DENSITY
from ocp.hardware.readers import Trace, read_trace
from ocp.hardware.recording import Recording
from ocp.models.bead import Bead
from ocp.units import Value

FEWEST_SAMPLES = 256
DENSITY = units.Dimension("a density", "kg/m^3", "1050kg/m^3")
_FEWEST_BLOCKS = 16
# Anti-alias filters are flat up to this share of the rate.
_PASSBAND = 0.3
# With fewer bins below the corner, a segment's window would bias it by over 0.1%.
_BINS_BELOW_CORNER = 100
# Drift too weak to be detected still biases a fit, and lies in this many of the lowest bins.
_DRIFT_BINS = 32


class _Request(NamedTuple):
    name: str
    band: Band | None
    exclude: list[Band]
    terms: Terms
    fluid: Fluid | None
    exposure: float | None


class _Outcome(NamedTuple):
    found: Fit
    periodogram: Periodogram
    band: Band
    exclude: list[Band]
    warnings: list[str]


def calibrate(
    trace: Trace | Recording,
    bead: Bead | None = None,
    *,
    fit_range: "tuple[Value, Value] | None" = None,
    exclude: "Sequence[tuple[Value, Value]]" = (),
    diode: bool | None = None,
    aliasing: bool | None = None,
    noise_floor: bool = True,
    exposure: "Value | None" = None,
    hydrodynamics: bool = False,
    bead_density: Value = POLYSTYRENE_DENSITY,
    fluid_density: Value = WATER_DENSITY,
) -> TraceCalibration:
    """Fit the power spectrum of a bead at rest in its trap. Raises if it shows no corner.

    Args:
        trace: from `read_trace`, or a recording at one constant voltage.
        bead: by default a recording's own; otherwise the paper's, with a warning.
        fit_range: Hz. By default, as much of the spectrum as the model describes.
        exclude: bands to leave out, Hz.
        diode: whether the detector has a low-pass filter. `None` lets the data decide.
        aliasing: `False` behind an anti-alias filter. `None` lets the data decide.
        noise_floor: `False` fits neither white noise nor an unknown blur.
        exposure: of a camera, s. By default it is inferred from the spectrum.
        hydrodynamics: allow for the inertia of fluid and bead, far from any wall.
        bead_density, fluid_density: kg/m³, for hydrodynamics; polystyrene and water.
    """
    if isinstance(trace, Recording):
        if trace.level is None:
            raise InputError(
                f"{trace.path} holds cycles, not one constant stiffness; use ocp analyze"
            )
        bead = bead or trace.bead
        trace = read_trace(trace.path)
    _check(trace, bead)
    check_options(bead, hydrodynamics=hydrodynamics)
    densities = [units.positive_si(d, DENSITY, "a density") for d in (bead_density, fluid_density)]
    fluid = Fluid.around(bead, *densities) if bead and bead.radius else None
    request = _Request(
        trace.name or "the trace",
        None if fit_range is None else _band(fit_range, "the fit range"),
        [_band(band, "an excluded band") for band in exclude],
        Terms(diode, aliasing, noise_floor),
        fluid if hydrodynamics else None,
        _exposure(exposure, trace.rate),
    )
    samples = trace.values
    if not (np.ptp(samples[:FEWEST_SAMPLES]) or np.ptp(samples)):
        raise InputError(
            f"{request.name} has no resolvable corner: it is constant. Choose another column"
        )
    outcome = _search(samples, trace.rate, spectrum.segment_length(samples), request)
    found, periodogram = outcome[:2]
    if periodogram.segments > 1 and found.corner < _BINS_BELOW_CORNER * periodogram.step:
        longer = 4 * _BINS_BELOW_CORNER * trace.rate / found.corner
        outcome = _search(samples, trace.rate, math.ceil(longer), request)
    found = outcome.found
    if reason := why_no_corner(found, request.terms):
        raise InputError(f"{request.name} has no resolvable corner: {reason}")

    warnings = [*outcome.warnings, *diagnosis.misfit(found, request.terms)]
    warnings += diagnosis.strong_drift(found)
    warnings += diagnosis.unsteady(found, samples)
    if trace.unit != "V":
        warnings += diagnosis.unknown_exposure(found)
    if fluid and not hydrodynamics:
        warnings += diagnosis.neglected_hydrodynamics(found, fluid)
    result = _result(trace, bead or Bead(), outcome, request)
    if bead is None:
        warnings.append(
            f"no bead was given, so the stiffness and the sensitivity are for the paper's "
            f"(γ = {result.bead.gamma:g} N s/m, {result.bead.temperature:g} K); give your own, "
            "with --radius and --temperature"
        )
    elif result.equipartition_stiffness:
        warnings += diagnosis.disagreement(
            result.stiffness, result.equipartition_stiffness, bead.friction_error
        )
    warnings = [f"{request.name}: {warning}" for warning in warnings]
    for warning in warnings:
        warn(warning)
    return replace(result, warnings=(*trace.warnings, *warnings))


def _search(samples: Array, rate: float, longest: int, request: _Request) -> _Outcome:
    """Choose the band, the lines to leave out and the model."""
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
    return _Outcome(found, periodogram, band, exclude, warnings)


def _result(trace: Trace, bead: Bead, outcome: _Outcome, request: _Request) -> TraceCalibration:
    found = outcome.found
    values = np.array([found.corner, math.exp(found.parameters["diffusion"])])
    widening = found.reduced_chi_squared if found.p_value < POOR_FIT else 1.0
    covariance = found.covariance[:2, :2] * np.outer(values, values) * widening
    corner, diffusion = map(Estimate, values.tolist(), np.sqrt(covariance.diagonal()).tolist())
    sensitivity = math.sqrt(bead.diffusion / diffusion.value)
    equipartition = None
    if trace.unit == "m":
        value = bead.kT / float(trace.values.var())
        equipartition = Estimate(value, value * diagnosis.variance_error(found, len(trace.values)))
    return TraceCalibration(
        corner_frequency=corner,
        stiffness=corner.over(1 / (2 * math.pi * bead.gamma)),
        diffusion=diffusion,
        sensitivity=Estimate(sensitivity, sensitivity * diffusion.error / diffusion.value / 2),
        equipartition_stiffness=equipartition,
        covariance=tuple(map(tuple, covariance.tolist())),
        reduced_chi_squared=found.reduced_chi_squared,
        p_value=found.p_value,
        fit_range=outcome.band,
        spectrum=_whole_spectrum(outcome),
        bead=bead,
        name=request.name,
        unit=trace.unit,
        samples=len(trace.values),
        rate=trace.rate,
        notes=tuple(diagnosis.describe(found)),
        warnings=(),
    )


def _whole_spectrum(outcome: _Outcome) -> Spectrum:
    found = outcome.found
    frequency, power, count = spectrum.blocked(outcome.periodogram, (0, math.inf))
    fitted = (outcome.band[0] <= frequency) & (frequency <= outcome.band[1])
    for low, high in outcome.exclude:
        # By each block's edges, so that one which holds a peak is never shown as fitted.
        reach = count / outcome.periodogram.worth * outcome.periodogram.step / 2
        fitted &= (frequency + reach < low) | (frequency - reach > high)
    whole = Spectrum(
        frequency, power, count, found.model.power(frequency, found.parameters), fitted
    )
    for column in whole:
        column.flags.writeable = False
    return whole


def check_options(bead: Bead | None, **options: Any) -> None:
    """Refuse the keywords of `calibrate` that are wrong for any trace, before one is recorded."""
    signature(calibrate).bind(None, **options)
    if options.get("hydrodynamics") and not (bead and bead.radius):
        raise InputError("hydrodynamics needs the bead's size; give its radius, not gamma")
    if options.get("fit_range") is not None:
        _band(options["fit_range"], "the fit range")
    for band in options.get("exclude", ()):
        _band(band, "an excluded band")


def _check(trace: Any, bead: Any) -> None:
    if not isinstance(trace, Trace):
        raise InputError("calibrate takes a Trace: read_trace(path), or Trace(values, rate, unit)")
    if bead is not None and not isinstance(bead, Bead):
        raise InputError("bead must be a Bead, such as Bead(radius='500nm', viscosity='1mPa*s')")
    if len(trace.values) < FEWEST_SAMPLES:
        raise InputError(
            f"{trace.name or 'the trace'} has no resolvable corner: it has {len(trace.values)} "
            f"samples, and a spectrum needs {FEWEST_SAMPLES}. Record for longer"
        )


def _band(pair: Any, what: str) -> Band:
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"{what} must be two frequencies, such as (100, 23e3), not {pair!r}")
    low, high = (units.to_si(edge, units.FREQUENCY, what) for edge in pair)
    if not 0 <= low < high:
        raise InputError(f"{what} must rise from 0 Hz or more, not run from {low:g} to {high:g} Hz")
    return low, high


def _exposure(exposure: "Value | None", rate: float) -> float | None:
    if exposure is None:
        return None
    seconds = units.to_si(exposure, units.TIME, "the exposure")
    if not 0 <= seconds * rate <= 1.001:
        raise InputError(
            f"the exposure must lie between 0 and the time between samples, {1 / rate:.4g} s, "
            f"not be {seconds:g} s"
        )
    return seconds
