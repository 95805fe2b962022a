"""Closing the loop: measure the actuator through the bead, design through it, and measure again."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ocp.checks import whole_number
from ocp.errors import ConvergenceError, InputError, quietly
from ocp.estimate import Estimate
from ocp.files import PathLike
from ocp.hardware.analysis import analyze
from ocp.hardware.analysis.lag_fit import Response, identify
from ocp.hardware.bench import MOST_CYCLES
from ocp.hardware.calibration import calibrate_rig
from ocp.hardware.calibration.line import weighted_line
from ocp.hardware.experiment import require_monitor
from ocp.hardware.interfaces import Digitiser, Generator
from ocp.hardware.rig import Rig
from ocp.hardware.sampling import stiffness_range
from ocp.hardware.tuning_result import Round, Tuning
from ocp.hardware.voltage_calibration import VoltageCalibration
from ocp.hardware.waveform import Waveform
from ocp.progress import Progress
from ocp.protocol import Protocol

FEWEST_CYCLES = 200
MOST_ROUNDS = 20
# Misses below these are left alone: of the variance, a plateau's stiffness and the excess work.
_VARIANCE, _STIFFNESS, _EXCESS = 0.005, 0.01, 0.007


def tune(
    rig: Rig,
    protocol: Protocol,
    folder: PathLike,
    cycles: int = 20_000,
    *,
    rounds: int = 5,
    generator: Generator | None = None,
    digitiser: Digitiser | None = None,
    switch_on: bool = False,
    progress: Progress | None = None,
) -> Tuning:
    """Correct a protocol for the rig's real gain, offset and lag.

    The first round plays `protocol`. Each later one plays the least work between the same
    stiffnesses, in the same time, through the actuator as measured so far and within the rig's
    limits. Every record stays in `folder`, with the last protocol.json and calibration.json.

    Raises:
        ConvergenceError: the miss does not improve, or the rounds run out.
    """
    cycles = whole_number(cycles, "cycles", FEWEST_CYCLES, MOST_CYCLES)
    rounds = whole_number(rounds, "rounds", 1, MOST_ROUNDS)
    folder, report = Path(folder), progress or (lambda *_: None)
    _check(rig, protocol, folder)
    table = generator.table if generator else None
    if rig.calibration:
        with quietly():
            rig.waveform(protocol, table=table)
    done: list[Round] = []
    responses: list[tuple[Waveform, Response]] = []
    with rig.connect(generator, digitiser, switch_on=switch_on) as bench:
        # Constant levels give the gain far sooner than the plateaus, which lie close together.
        levels = calibrate_rig(bench, folder / "calibration", progress=progress)
        line = believed = rig.calibration or levels
        for number in range(1, rounds + 1):
            with quietly():
                waveform = rig.calibrated(line).waveform(protocol, table=table)
            stage = _numbered(report, number)
            recording = bench.record(
                waveform, cycles, folder / f"round-{number}" / "recording.h5", stage
            )
            with quietly():
                responses.append((waveform, identify(recording, stage)))
                line, lag = _actuator(levels, responses, recording.rate)
                played = replace(waveform, calibration=line, lag=line.lag)
                analysis = analyze(replace(recording, waveform=played), progress=stage)
            analysis.save(recording.path.parent)
            miss, surplus = _modelled(played, lag)
            done.append(Round(analysis, miss, lag))
            # The excess work is sensitive to the plateaus, so a correction gets a spare round.
            may_gain = 1 < number < rounds and abs(surplus.value) > max(_EXCESS, surplus.error)
            if _is_tuned(done[-1], played) and not may_gain:
                break
            _require_progress(done, rounds, folder)
            protocol = _redesigned(rig, line, protocol)
    # The line that was played with, so that the waveform is the one that was checked.
    spanned = [*waveform.calibration.measured_range, waveform.volts.min(), waveform.volts.max()]
    checked = replace(
        waveform.calibration, lag=line.lag, measured_range=(min(spanned), max(spanned))
    )
    protocol.save(folder / "protocol.json")
    checked.save(folder / "calibration.json")
    return Tuning(protocol, checked, line, believed, tuple(done))


def _check(rig: Rig, protocol: Protocol, folder: Path) -> None:
    require_monitor(rig)
    if not isinstance(protocol, Protocol) or protocol.reduced or not protocol.ends_in_equilibrium:
        raise InputError("tuning needs a protocol in real units that ends in equilibrium")
    if taken := [*folder.glob("round-*"), *folder.glob("calibration*")]:
        raise InputError(f"{taken[0]} exists, and is never overwritten; choose another folder")


def _numbered(report: Progress, number: int) -> Progress:
    return lambda stage, done, total: report(f"round {number}: {stage}", done, total)


def _actuator(
    levels: VoltageCalibration, responses: list[tuple[Waveform, Response]], rate: float
) -> tuple[VoltageCalibration, Estimate]:
    """The line through the constant levels and every plateau so far, and the mean lag."""
    points = list(levels.points)
    for waveform, response in responses:
        first, last = waveform.volts[[0, -1]]
        points += [(first, *response.kappa_i), (last, *response.kappa_f)]
    values, errors = np.array([response.lag for _, response in responses]).T
    weights = errors**-2
    lag = Estimate(float(np.average(values, weights=weights)), float(weights.sum() ** -0.5))
    # Under a sample it cannot be told from none, and under two points not be corrected.
    is_real = lag.value > max(3 * lag.error, 1 / rate, 2 / responses[-1][0].rate)
    line = weighted_line(points, levels.friction_error)
    return replace(line, lag=lag.value if is_real else 0.0), lag


def _modelled(played: Waveform, lag: Estimate) -> tuple[Estimate, Estimate]:
    """Through the measured actuator, with that model's error: the largest s/s_f − 1 from Δt on,
    and the excess work relative to the design's."""
    line, design = played.calibration, played.protocol
    times = design.duration + np.linspace(0, 8 * line.lag, 40)

    def misses(**changes: Any) -> np.ndarray:
        changed = replace(line, **changes)
        felt = replace(played, calibration=changed, lag=changed.lag).predicted
        variances = felt.variance(times) * felt.kappa_f / felt.kT
        return np.array([*(variances - 1), felt.excess_work / design.excess_work - 1])

    centre = misses()
    steps = np.linalg.cholesky(line.covariance).T
    others = [misses(slope=line.slope + a, intercept=line.intercept + b) for a, b in steps]
    errors = np.linalg.norm(np.array([*others, misses(lag=line.lag + lag.error)]) - centre, axis=0)
    worst = int(np.abs(centre[:-1]).argmax())
    variance, excess = (Estimate(float(centre[j]), float(errors[j])) for j in (worst, -1))
    return variance, excess


def _is_tuned(last: Round, played: Waveform) -> bool:
    """The model sees no miss, the bead shows none, and the plateaus are those asked for."""
    line, volts = played.calibration, played.volts[[0, -1]]
    wanted = np.array([played.protocol.kappa_i, played.protocol.kappa_f])
    allowed = np.maximum(_STIFFNESS * wanted, 2.5 * line.error(volts))
    return bool(
        abs(last.modelled_miss.value) <= max(_VARIANCE, 2 * last.modelled_miss.error)
        and abs(last.measured_miss.value) <= max(_VARIANCE, 2.5 * last.measured_miss.error)
        and np.all(np.abs(line.stiffness(volts) - wanted) <= allowed)
    )


def _require_progress(done: list[Round], rounds: int, folder: Path) -> None:
    now, kept = done[-1].measured_miss, f"Every record is in {folder}"
    if len(done) > 1 and abs(now.value) > 3.5 * now.error:
        before = done[-2].measured_miss
        if abs(now.value) > abs(before.value) - math.hypot(now.error, before.error):
            raise ConvergenceError(
                f"tuning is not improving: the variance missed by {before.over(0.01)}%, and now by "
                f"{now.over(0.01)}%. A gain, an offset and one lag do not describe this rig; look "
                f"for a laser that saturates, rings or drifts. {kept}"
            )
    if len(done) == rounds:
        raise ConvergenceError(
            f"after round {rounds} the variance misses by {now.over(0.01)}% as measured, and by "
            f"{done[-1].modelled_miss.over(0.01)}% by the model; allow more rounds. {kept}"
        )


def _redesigned(rig: Rig, line: VoltageCalibration, protocol: Protocol) -> Protocol:
    low, high = stiffness_range(line, rig.settings.limits)
    trap = rig.trap(protocol.kappa_i, protocol.kappa_f)
    trap = trap.limited(kappa_min=low, kappa_max=high, lag=line.lag or None)
    design = trap.direct if line.lag else trap.optimal
    return replace(design(protocol.duration), name="tuned")
