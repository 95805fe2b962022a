"""Warnings for the assumptions that the analysis makes, when the record contradicts them."""

import math

import numpy as np

from ocp.curve import Array
from ocp.errors import warn
from ocp.estimate import Estimate
from ocp.hardware.analysis.drive import Drive
from ocp.hardware.analysis.energetics import Model, unrelaxed
from ocp.hardware.analysis.trap import Trap

_TOLERATED = 0.01
_FEW_CYCLES = 100


def check_plateaus(trap: Trap, drive: Drive, kurtosis: Array, wander: float, cycles: int) -> None:
    """Enough cycles; a Gaussian, equilibrated bead; a steady and fast detector."""
    if cycles < _FEW_CYCLES:
        warn(f"with under {_FEW_CYCLES} cycles the errors are themselves rough; record more")
    if abs(left := unrelaxed(trap, drive)) > _TOLERATED:
        warn(
            f"the bead is not equilibrated when the protocol starts: its variance is {left:+.1%} "
            "off, so the excess work and the bound do not apply; lengthen the lead"
        )
    lengths = np.array([plateau.stop - plateau.start for plateau in drive.plateaus])
    for j, name in enumerate(("first", "last")):
        mean = kurtosis[drive.plateaus[j]].mean() * (cycles + 1) / (cycles - 1)
        error = math.sqrt(24 / cycles / np.clip(2 * trap.kappa[j] * lengths[j], 1, lengths[j]))
        if abs(mean - 3) > max(5 * error, 0.03):
            warn(
                f"the positions on the {name} plateau are not Gaussian (kurtosis "
                f"{Estimate(mean, error)}, not 3): the trap or the detector is not linear"
            )
    variances = 1 / (trap.kappa * trap.sensitivity**2)
    expected = np.sum(variances * lengths / np.tanh(trap.kappa / 2)) / lengths.sum() ** 2
    if (extra := wander - expected * (1 + 5 * math.sqrt(2 / cycles))) > _TOLERATED * min(variances):
        warn(
            f"the detector's baseline wanders too fast to be removed, and adds over "
            f"{extra / min(variances):.0%} to the variance; the stiffnesses come out too low"
        )
    if trap.sharpness.min() < 0.6 and cycles >= _FEW_CYCLES:
        warn(
            "the detector smooths the signal over more than a sample, which blurs the protocol "
            "and biases the work; widen its bandwidth"
        )


def check_protocol(drive: Drive, model: Model, variance: Array, error: Array, cycles: int) -> None:
    """The samples resolve the protocol, and the bead responds to it as it should."""
    width = len(drive.level)
    inside = (drive.level != 0) & (np.abs(drive.level - 1) > 0.02) | drive.blurred
    if drive.end - drive.start > 2 and drive.blurred.sum() > inside.sum() / 2:
        warn(
            f"the protocol spans {drive.end - drive.start:.0f} samples, most of them next to a "
            "jump, so its work rests on the equation of motion, not on the record; sample faster"
        )
    # In logarithms, where the scatter of a variance is nearly symmetric.
    gaps = np.log(np.maximum(variance[:width] / model.variance[:width], 1e-9))
    allowed = np.maximum(5 * error[:width] / variance[:width].clip(1e-300), 3 * _TOLERATED)
    worst = int(np.argmax(np.abs(gaps) / allowed))
    if abs(gaps[worst]) > allowed[worst] and cycles >= _FEW_CYCLES:
        warn(
            f"the bead does not follow the stiffness that was assumed: its variance is "
            f"{math.expm1(gaps[worst]):+.0%} off during the protocol, so the work is unreliable. "
            "The laser may lag or be nonlinear, or the cycles' timing may be wrong"
        )


def check_results(numbers: dict[str, Estimate], expects_equilibrium: bool, work: Array) -> None:
    """The protocol ends in equilibrium, and Jarzynski's equality holds. Energies are in kT."""
    miss = numbers["variance_miss"]
    if expects_equilibrium and abs(miss.value) > max(4 * miss.error, 2 * _TOLERATED):
        warn(
            f"the bead is not equilibrated when the protocol ends: its variance is "
            f"{miss.value:+.1%} off, so the bound does not apply"
        )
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
