"""What one trace says of its trap."""

import math
from collections.abc import Sequence
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np

from ocp import units
from ocp.errors import InputError, warn
from ocp.estimate import Estimate
from ocp.hardware.calibration import diagnosis, spectrum
from ocp.hardware.calibration.corner import Request, find_corner
from ocp.hardware.calibration.likelihood import POOR_FIT, Outcome
from ocp.hardware.calibration.model import Fluid
from ocp.hardware.calibration.potential import shape_of, variance_of
from ocp.hardware.calibration.resonance import find_resonance
from ocp.hardware.calibration.result import Kind, NoCornerError, Spectrum, TraceCalibration
from ocp.hardware.calibration.selection import Terms, why_no_corner
from ocp.hardware.calibration.spectrum import Band
from ocp.hardware.calibration.water import POLYSTYRENE_DENSITY, WATER_DENSITY
from ocp.hardware.readers import Trace, read_trace
from ocp.hardware.recording import Recording
from ocp.models.bead import Bead
from ocp.units import Value

FEWEST_SAMPLES = 256
DENSITY = units.Dimension("a density", "kg/m^3", "1050kg/m^3")
_LINES = 0.1
"""The share of the power in lines that makes a record's distribution theirs."""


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
    """Measure the trap from a bead at rest in it. The result's `kind` names what was seen.

    A spectrum with no corner leaves only equipartition, and raises if the positions are no lengths.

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
    request = Request(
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
    result = _described(trace, bead, request, None if hydrodynamics else fluid)
    warnings = list(result.warnings)
    if bead is None and result.stiffness:
        warnings.append(
            f"no bead was given, so the stiffness and the sensitivity are for the paper's "
            f"(γ = {result.bead.gamma:g} N s/m, {result.bead.temperature:g} K); give your own, "
            "with --radius and --temperature"
        )
    elif bead is None and result.equipartition_stiffness:
        warnings.append(
            f"no temperature was given, so {result.bead.temperature:g} K is taken; give "
            "--temperature"
        )
    if result.kind == "no corner" and not result.equipartition_stiffness:
        raise NoCornerError(f"{request.name} has {warnings[0]}", result)
    warnings = [f"{request.name}: {warning}" for warning in warnings]
    for warning in warnings:
        warn(warning)
    return replace(result, warnings=(*trace.warnings, *warnings))


def _described(
    trace: Trace, bead: Bead | None, request: Request, neglected: Fluid | None
) -> TraceCalibration:
    """Name what the trace shows, and measure that. The warnings are not issued yet."""
    samples, assumed = trace.values, bead or Bead()

    def resonant() -> TraceCalibration | None:
        found = find_resonance(
            samples, trace.rate, request.band, request.exclude, request.terms.aliasing
        )
        return found and replace(
            _result("underdamped", trace, assumed, found.outcome, found.variance),
            resonance_frequency=found.frequency,
            damping_rate=found.damping_rate,
            notes=("Model: a damped resonance on a smooth background.",),
        )

    try:
        outcome = find_corner(samples, trace.rate, request)
    except InputError:
        if result := resonant():
            return result
        raise
    found, reason = outcome.found, why_no_corner(outcome.found, request.terms)
    top = request.band[1] if request.band else 0.3 * trace.rate
    is_doubtful = reason or found.p_value < POOR_FIT or outcome.band[1] < min(top, trace.rate / 2)
    in_lines = spectrum.share_in(outcome.periodogram, outcome.exclude)
    if is_doubtful and (result := resonant()):
        return result
    shape = shape_of(samples) if in_lines < _LINES else None
    if shape and shape.wells > 1 and (shape.barrier or not reason):
        warning = f"the potential has {shape.wells} wells, so no single stiffness describes it"
        return replace(
            _result("several wells", trace, assumed, outcome, None),
            barrier=shape.barrier,
            potential=shape.potential,
            warnings=(warning, *shape.warnings),
        )
    if reason:
        warning = f"no resolvable corner: {reason}. The record may hold no bead" + (
            ", and then equipartition shows only the noise" * (trace.unit == "m")
        )
        result = _result("no corner", trace, assumed, outcome, variance_of(samples))
        result = replace(result, warnings=(warning, *outcome.warnings))
    else:
        result = _with_corner(trace, assumed, outcome)
        warnings = [*outcome.warnings, *diagnosis.misfit(found, request.terms)]
        warnings += diagnosis.strong_drift(found)
        warnings += (unsteady := list(diagnosis.unsteady(found, samples)))
        shape = None if unsteady else shape
        if trace.unit != "V":
            warnings += diagnosis.unknown_exposure(found)
        if neglected:
            warnings += diagnosis.neglected_hydrodynamics(found, neglected)
        if bead and result.stiffness and result.equipartition_stiffness:
            warnings += diagnosis.disagreement(
                result.stiffness, result.equipartition_stiffness, bead.friction_error
            )
        result = replace(result, warnings=tuple(warnings))
    if shape and shape.wells == 1:
        return replace(
            result, potential=shape.potential, warnings=(*result.warnings, *shape.warnings)
        )
    return result


def _with_corner(trace: Trace, bead: Bead, outcome: Outcome) -> TraceCalibration:
    found = outcome.found
    values = np.array([found.corner, math.exp(found.parameters["diffusion"])])
    covariance = found.covariance[:2, :2] * np.outer(values, values) * found.widening
    corner, diffusion = map(Estimate, values.tolist(), np.sqrt(covariance.diagonal()).tolist())
    sensitivity, variance = math.sqrt(bead.diffusion / diffusion.value), None
    if trace.unit == "m":
        value = float(trace.values.var())
        variance = Estimate(value, value * diagnosis.variance_error(found, len(trace.values)))
    return replace(
        _result("overdamped", trace, bead, outcome, variance),
        corner_frequency=corner,
        stiffness=corner.over(1 / (2 * math.pi * bead.gamma)),
        diffusion=diffusion,
        sensitivity=Estimate(sensitivity, sensitivity * diffusion.error / diffusion.value / 2),
        covariance=tuple(map(tuple, covariance.tolist())),
        notes=tuple(diagnosis.describe(found)),
    )


def _result(
    kind: Kind, trace: Trace, bead: Bead, outcome: Outcome, variance: Estimate | None
) -> TraceCalibration:
    """What every kind has. The `variance` gives equipartition, if it is that of lengths."""
    equipartition, whole = None, _whole_spectrum(outcome)
    if variance and trace.unit == "m":
        equipartition = variance.over(variance.value**2 / bead.kT)
    if kind not in ("overdamped", "underdamped"):
        whole = whole._replace(model=np.full_like(whole.model, np.nan), fitted=whole.fitted & False)
    return TraceCalibration(
        kind=kind,
        equipartition_stiffness=equipartition,
        reduced_chi_squared=outcome.found.reduced_chi_squared,
        p_value=outcome.found.p_value,
        fit_range=outcome.band,
        spectrum=whole,
        bead=bead,
        name=trace.name or "the trace",
        unit=trace.unit,
        samples=len(trace.values),
        rate=trace.rate,
        warnings=tuple(outcome.warnings),
    )


def _whole_spectrum(outcome: Outcome) -> Spectrum:
    found = outcome.found
    frequency, power, count = spectrum.blocked(
        outcome.periodogram, (0, math.inf), cuts=outcome.cuts
    )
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
