"""`analyze`: find the cycles, sum over them, calibrate, estimate and check."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from ocp import units
from ocp.curve import Array
from ocp.errors import InputError, collected_warnings, warn
from ocp.estimate import Estimate
from ocp.files import PathLike
from ocp.hardware.analysis import checks, conversion
from ocp.hardware.analysis.drive import Drive
from ocp.hardware.analysis.energetics import (
    Energetics,
    energetics,
    levels_of,
    measured_variance,
    model_of,
)
from ocp.hardware.analysis.jackknife import jackknife
from ocp.hardware.analysis.moments import accumulate, first_cycles
from ocp.hardware.analysis.record import Record, opened
from ocp.hardware.analysis.result import Analysis
from ocp.hardware.analysis.timing import Known, find_cycles
from ocp.hardware.analysis.trajectories import follow, jarzynski
from ocp.hardware.analysis.trap import calibrate_trap
from ocp.hardware.readers import Trace
from ocp.hardware.recording import Recording
from ocp.models.bead import Bead
from ocp.progress import Progress
from ocp.protocol import Protocol
from ocp.units import Value


def analyze(
    source: Recording | Trace | PathLike,
    monitor: Trace | None = None,
    *,
    bead: Bead | None = None,
    protocol: Protocol | None = None,
    period: "Value | None" = None,
    lead: "Value | None" = None,
    start: "Value | None" = None,
    lag: "Value | None" = None,
    progress: Progress | None = None,
) -> Analysis:
    """Variance, work and heat from a record of cycles, calibrated on its own two plateaus.

    Args:
        source: a recording or its path, which supplies all the rest; or the detector's trace.
        monitor: the trace of the generator's output, to go with the detector's.
        bead: sets the scale of stiffnesses and lengths. Energies in kT do not depend on it.
        protocol: the design, to compare with. Without a monitor it gives the shape of κ(t).
        period: of a cycle, s. Needed without a monitor.
        lead: the time at κ_i in each cycle, s. Needed without a monitor.
        start: without a monitor, the time in the record at which a protocol starts, s. For a
            trace it defaults to `lead`.
        lag: the laser's time constant, s, if the light lags behind the monitor.
    """
    times = {
        name: units.to_si(value, units.TIME, f"the {name}")
        for name, value in {"period": period, "lead": lead, "start": start, "lag": lag}.items()
        if value is not None
    }
    if bad := [k for k, v in times.items() if v < 0 or (v == 0 and k in ("period", "lead"))]:
        raise InputError(f"the {bad[0]} must be positive")
    if protocol is not None and (not isinstance(protocol, Protocol) or protocol.reduced):
        raise InputError("the protocol must be a Protocol in real units")
    with collected_warnings() as warnings, np.errstate(all="ignore"):
        if isinstance(source, str | Path):
            source = Recording.load(source)
        elif isinstance(source, Recording) and not source.complete:
            warnings.append(f"{source.path} is {source.status}")
        predicted, cycles = protocol, None
        if isinstance(source, Recording):
            if source.waveform is None or monitor is not None:
                raise InputError(
                    f"{source.path} is a recording at one voltage; use ocp calibrate on it"
                    if monitor is None
                    else "a recording has its own monitor; leave the other out"
                )
            waveform, cycles = source.waveform, source.cycles
            times = {"period": waveform.period, "lead": waveform.lead} | times
            protocol, predicted = protocol or waveform.protocol, protocol or waveform.predicted
            times.setdefault("lag", waveform.lag)
            bead = bead or source.bead
        elif isinstance(source, Trace):
            warnings += dict.fromkeys([*source.warnings, *(monitor.warnings if monitor else ())])
            if monitor is None and "lead" in times:
                times.setdefault("start", times["lead"])
            bead = bead or _assumed_bead(protocol)
        else:
            raise InputError(f"analyze takes a recording or a Trace, not {type(source).__name__}")
        known = Known(protocol, cycles=cycles, **times)
        with opened(source, monitor) as record:
            fields = _analyze(record, bead, known, progress or (lambda *_: None))
        if predicted:
            checks.check_stiffness(fields["kappa_i"], fields["kappa_f"], predicted)
    simulated = isinstance(source, Recording) and source.is_simulated
    return Analysis(**fields, predicted=predicted, is_simulated=simulated, warnings=tuple(warnings))


def _assumed_bead(protocol: Protocol | None) -> Bead:
    if protocol:
        return Bead(temperature=protocol.kT / units.BOLTZMANN, gamma=protocol.gamma)
    warn(
        "no bead was given, so stiffnesses and lengths are for the paper's (γ = 8.4e-9 N s/m, "
        "297 K); energies in kT do not depend on that"
    )
    return Bead()


def _analyze(record: Record, bead: Bead, known: Known, progress: Progress) -> conversion.Fields:
    found, drive = find_cycles(record, known, progress)
    pilot = first_cycles(record, found)
    blocks, lags, kurtosis = accumulate(record, found, drive, pilot, partial(progress, "analysing"))
    total, cycles = blocks.total(), len(found.starts)
    calibrate = partial(calibrate_trap, lags=lags, drive=drive)
    trap = calibrate(total)
    model = model_of(trap, drive)
    duration = known.protocol.duration * record.rate if known.protocol else drive.end - drive.start
    # A step's κ(t) is over at once, but it counts as lasting until the bead has relaxed.
    sudden = drive.end - drive.start <= 2
    if is_step := sudden and (not known.protocol or known.protocol.curve.coefficients.size == 1):
        duration = duration if known.protocol else 2 / trap.kappa[1]
    estimate = partial(energetics, drive=drive, model=model, duration=duration)
    result, scatter = estimate(total, trap), jackknife(blocks, calibrate, estimate)
    if not all(np.isfinite(part).all() for part in (*result[:3], *scatter)):
        raise InputError("the record gives no finite result; check that it holds a trapped bead")
    trajectories = follow(record, found, drive, total, trap, model)

    errors = np.linalg.norm(scatter.statistical + scatter.calibration, axis=0)
    numbers = {
        name: Estimate(float(value), float(error))
        for (name, value), error in zip(result.numbers.items(), errors, strict=True)
    }
    numbers["jarzynski"] = _with_scale_error(
        jarzynski(trajectories.work, len(blocks.cycles)),
        trajectories.work,
        float(np.linalg.norm(scatter.calibration[:, 0])),
    )
    checks.check_plateaus(trap, drive, kurtosis, found.wander, cycles)
    checks.check_lines(pilot, drive, record.rate)
    checks.check_sampling(drive, duration, is_step, trajectories.sampling_bias)
    checks.check_response(drive, model, result.variance, scatter.curves[0], cycles)
    if known.protocol.ends_in_equilibrium if known.protocol else not is_step:
        checks.check_ending(numbers)
    if abs(trajectories.sampling_bias) < checks.LARGEST_CORRECTION:
        raw = numbers["jarzynski"]
        numbers["jarzynski"] = raw._replace(value=raw.value - trajectories.sampling_bias)
        checks.check_jarzynski(numbers, trajectories.work)

    scale = conversion.Scale(record, bead)
    level = levels_of(drive)
    variance = measured_variance(total, trap, level)
    variance[drive.window][drive.blurred] = kurtosis[drive.window][drive.blurred] = np.nan
    tolerance = max(0.01, 3 * numbers["variance_miss"].error)
    settled = _equilibration(result, drive, float(trap.kappa[1]), tolerance)
    return {
        **scale.estimates(numbers, scatter),
        "curves": scale.curves(drive, trap, model, variance, kurtosis, result, scatter, cycles),
        "starts": (found.starts + drive.start) / record.rate,
        "works": trajectories.work * bead.kT,
        "positions": trajectories.positions * scale.length,
        "cycles": cycles,
        "period": found.period / record.rate,
        "duration": duration / record.rate,
        "equilibration_time": settled / record.rate,
        "equilibration_tolerance": tolerance,
        "bead": bead,
    }


def _with_scale_error(free_energy: Estimate, work: Array, work_error: float) -> Estimate:
    """A calibration error scales each cycle's work, as it does the mean."""
    weights = np.exp(work.min() - work)
    relative = work_error / max(abs(work.mean()), work.std() / 2)
    scaled = relative * float(weights @ work / weights.sum())
    return Estimate(free_energy.value, math.hypot(free_energy.error, scaled))


def _equilibration(result: Energetics, drive: Drive, kappa_f: float, tolerance: float) -> float:
    """The time from which the variance is within `tolerance` of its final value."""
    last = len(drive.level) - 1
    times = drive.times[drive.window.start :] - drive.start
    misses = np.abs(result.variance[: last + 1] * kappa_f - 1)
    if misses[-1] > tolerance:
        # From here on it only relaxes, and following the noisy curve would add nothing.
        return float(times[last] + math.log(misses[-1] / tolerance) / (2 * kappa_f))
    outside = np.flatnonzero(misses > tolerance)
    return float(max(0.0, times[outside[-1] + 1])) if outside.size else 0.0
