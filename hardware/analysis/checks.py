"""Warnings for the assumptions that the analysis makes, when the record contradicts them."""

import math

import numpy as np

from ocp.curve import Array
from ocp.errors import warn
from ocp.estimate import Estimate, jackknifed
from ocp.hardware.analysis.drive import Drive, Transfer
from ocp.hardware.analysis.energetics import Model
from ocp.hardware.analysis.record import Singles
from ocp.hardware.analysis.template import level_of
from ocp.hardware.analysis.trap import Trap
from ocp.protocol import Protocol

_TOLERATED = 0.01
_FEW_CYCLES = 100
_LARGEST_CORRECTION = 0.15
"""To Jarzynski's ΔF for the sampling, in kT."""


def is_too_coarse(sampling_bias: float) -> bool:
    """Whether the works of single cycles are too rough for Jarzynski's ΔF. NaN counts as such."""
    return not abs(sampling_bias) < _LARGEST_CORRECTION


def check_bead(trap: Trap, drive: Drive, kurtosis: Array, wander: float, cycles: int) -> None:
    """A Gaussian bead and a steady detector."""
    lengths = np.array([stretch.stop - stretch.start for stretch in drive.stretches])
    levels = [drive.cycle.around(drive.times[stretch]) for stretch in drive.stretches]
    # Where the stiffness varies, the slowest motion decides how much the means scatter.
    kappa = np.array([np.quantile(trap.stiffness(level), 0.1) for level in levels])
    kappa = np.maximum(kappa, trap.kappa.max() / 1000)
    places = (
        ["on the first plateau ", "on the last plateau "] if isinstance(drive, Transfer) else []
    )
    for j, stretch in enumerate(drive.stretches):
        mean = kurtosis[stretch].mean() * (cycles + 1) / (cycles - 1)
        error = math.sqrt(24 / cycles / min(2 * kappa[j] * lengths[j], lengths[j]))
        if abs(mean - 3) > max(5 * error, 0.03):
            warn(
                f"the positions {places[j] if places else ''}are not Gaussian (kurtosis "
                f"{Estimate(mean, error)}, not 3): the trap or the detector is not linear"
            )
            if not places:
                break
    variances = 1 / (kappa * trap.beta(np.array([level.mean() for level in levels])) ** 2)
    expected = np.sum(variances * lengths / np.tanh(kappa / 2)) / lengths.sum() ** 2
    if (extra := wander - expected * (1 + 5 * math.sqrt(2 / cycles))) > _TOLERATED * min(variances):
        warn(
            f"the detector's baseline wanders too fast to be removed, and adds over "
            f"{extra / min(variances):.0%} to the variance; the stiffnesses come out too low"
        )


def check_driven(trap: Trap, rests: list[Trap]) -> None:
    """The stiffness changes with the monitor."""
    change, *others = (float(np.diff(each.kappa)[0] / each.kappa.mean()) for each in (trap, *rests))
    if abs(change) < 3 * (error := jackknifed(change, others).error):
        warn(
            f"the stiffness does not clearly follow the monitor: it changes by "
            f"{Estimate(abs(change), error).over(0.01)}%. Record for longer; or if that column is "
            "the trap's position, give it as --centre-column"
        )


def check_start(model: Model) -> None:
    """The bead has forgotten the last plateau when the protocol starts."""
    if abs(left := model.variance[0] * model.trap.kappa[0] - 1) > _TOLERATED:
        warn(
            f"the bead is not equilibrated when the protocol starts: its variance is {left:+.1%} "
            "off, so the excess work and the bound do not apply; lengthen the lead"
        )


def check_delay(delay: Estimate, reach: int, rate: float, drive: str) -> None:
    """The detector's filter explains the delay, which is in samples."""
    if abs(delay.value) - reach - 1 > 4 * delay.error:
        warn(
            f"the bead's signal follows the {drive} by {delay.over(rate)} s, more than the "
            "detector explains. That is taken out as a delay between the channels; if the trap "
            "itself responds slowly, or the bath is not plain viscous, the work is unreliable"
        )


def check_lines(pilot: Singles, drive: Drive, rate: float) -> None:
    """No mains hum or vibration: the calibration would take it for the bead."""
    from scipy import fft

    quiet = np.zeros_like(pilot)
    for stretch in drive.stretches:
        quiet[:, stretch] = pilot[:, stretch] - pilot[:, stretch].mean(axis=0)
    group = max(1, pilot.shape[1] // 512)
    count = fft.prev_fast_len(quiet.size // group, real=True)
    series = quiet.ravel()[: count * group].reshape(-1, group) @ np.ones(group, np.float32)
    power = np.abs(fft.rfft(series * _hann(count))) ** 2
    bands = np.pad(power, (0, -len(power) % 63), "reflect").reshape(-1, 63)
    medians = np.partition(bands, 31)[:, 31] / math.log(2)
    # The larger of two neighbours, since the spectrum falls steeply at its low end.
    smooth = np.repeat(np.maximum(medians, np.append(2 * medians[0], medians[:-1])), 63)[
        : len(power)
    ]
    lines = np.where(power > (math.log(len(power)) + 18) * smooth, power - smooth, 0)
    if (share := lines.sum() / power.sum()) > _TOLERATED / 2:
        warn(
            f"a line at {np.argmax(lines) * rate / (group * len(series)):.3g} Hz, such as mains "
            f"hum, is {share:.1%} or more of the detector's variance, which biases the stiffnesses "
            "and the work by about as much; remove it at its source"
        )


def _hann(count: int) -> Singles:
    return np.sin(np.linspace(0, np.pi, count, dtype=np.float32)) ** 2


def differs_from(protocol: Protocol, drive: Transfer, rate: float) -> bool:
    """Whether the monitor shows something else than this protocol, as command or as light."""
    edges = drive.forth.edges
    designed = level_of(protocol, (edges - drive.start) / rate)
    areas = [
        np.abs(np.cumsum((seen - designed) * np.diff(edges))).max()
        for seen in (drive.forth.command, drive.forth.felt(drive.lag))
    ]
    # A jump may be placed a sample early or late.
    allowed = 0.04 * np.abs(designed) @ np.diff(edges) + np.ptp(designed) * (
        0.25 + drive.resolution
    )
    after = np.linspace(edges[-1] - drive.start, max(protocol.duration * rate, edges[-1]), 9) / rate
    unfinished = np.abs(level_of(protocol, after) - 1).max() > 0.1 * np.ptp(designed)
    return bool(min(areas) > allowed or unfinished)


def check_sampling(drive: Transfer, duration: float, is_step: bool, sampling_bias: float) -> None:
    """The samples resolve the protocol, whose `duration` is in samples."""
    if not is_step and (drive.at_jumps.sum() > duration / 2 + 1 or duration < 4):
        warn(
            f"the protocol spans {duration:.2g} samples, most of them next to a jump, so its work "
            "rests on the equation of motion and on a monitor that barely shows it; sample faster"
        )
    elif not is_step and drive.resolution > max(0.5, 0.02 * duration):
        warn(
            "every cycle is sampled at the same times, so the protocol's edges are known only to "
            f"{drive.resolution / duration:.0%} of its duration, and the work and the bound no "
            "better; make the period no whole number of samples"
        )
    if is_too_coarse(sampling_bias):
        warn(
            "the samples are too far apart, or too smoothed, for the work of single cycles: its "
            "distribution is too wide, and Jarzynski's check means nothing, so it is not given. "
            "The mean work does not suffer from this"
        )


def check_response(drive: Drive, model: Model, variance: Array, error: Array, cycles: int) -> None:
    """The bead responds to the stiffness as it should, if there are cycles enough to tell."""
    if cycles < _FEW_CYCLES:
        warn(f"with under {_FEW_CYCLES} cycles the errors are themselves rough; record more")
        return
    width = len(drive.level)
    # In logarithms, where the scatter of a variance is nearly symmetric.
    gaps = np.log(np.maximum(variance[:width] / model.variance[:width], 1e-9))
    allowed = np.maximum(5 * error[:width] / variance[:width].clip(1e-300), 3 * _TOLERATED)
    worst = int(np.argmax(np.abs(gaps) / allowed))
    if abs(gaps[worst]) > allowed[worst]:
        warn(
            f"the bead does not follow the stiffness that was assumed: its variance is "
            f"{math.expm1(gaps[worst]):+.0%} off in places, so the work is unreliable. "
            "The laser may lag or be nonlinear, or the cycles' timing may be wrong"
        )


def check_ending(numbers: dict[str, Estimate]) -> None:
    """A protocol that should end in equilibrium does."""
    miss, ratio = numbers["variance_miss"], numbers["bound_ratio"]
    if abs(miss.value) > max(4 * miss.error, 2 * _TOLERATED):
        warn(
            f"the bead is not equilibrated when the protocol ends: its variance is "
            f"{miss.value:+.1%} off, so the bound does not apply"
        )
    elif 1 - ratio.value > max(4 * ratio.error, 2 * _TOLERATED):
        warn(
            f"the excess work is {ratio} of the bound, which is possible only if the bead is not "
            "equilibrated when the protocol ends"
        )


def check_stiffness(kappa_i: Estimate, kappa_f: Estimate, predicted: Protocol) -> None:
    """The plateaus are those that were asked for."""
    pairs = [(kappa_i, predicted.kappa_i), (kappa_f, predicted.kappa_f)]
    if any(abs(ours.value - asked) > max(4 * ours.error, 0.05 * asked) for ours, asked in pairs):
        first, last = (ours.value / asked for ours, asked in pairs)
        warn(
            f"the plateaus' stiffnesses are {first:.2f} and {last:.2f} times those of the design; "
            "check the calibration, the generator's load and the bead's friction"
        )


def check_jarzynski(numbers: dict[str, Estimate], work: Array) -> None:
    """Energies are in kT."""
    ours, exact = numbers["jarzynski"], numbers["free_energy"]
    weights = np.exp(work.min() - work)
    # With few cycles carrying the average, its error says little.
    trusted = weights.sum() ** 2 / np.sum(weights**2) > _FEW_CYCLES
    allowed = max(4 * math.hypot(ours.error, exact.error), 2 * _TOLERATED)
    if trusted and abs(ours.value - exact.value) > allowed:
        warn(
            f"Jarzynski's equality gives ΔF = {ours} kT, but the plateaus give {exact} kT; either "
            "rare cycles of low work are missing, or the work is wrong"
        )
