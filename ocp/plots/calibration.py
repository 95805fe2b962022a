"""A fitted spectrum, and stiffness against voltage."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ocp.errors import InputError
from ocp.plots.style import BLACK, BLUE, GREY, ORANGE, SKY, VERMILION, literal, panels

if TYPE_CHECKING:
    from ocp.hardware.calibration import TraceCalibration
    from ocp.hardware.calibration.result import Spectrum
    from ocp.hardware.voltage_calibration import VoltageCalibration

_Z95 = 1.959964
_POINTS = 70


def plot_spectrum(result: "TraceCalibration") -> Figure:
    """The spectrum with its model, and their ratio within the scatter that chance gives."""
    from scipy.special import gammaincinv

    spectrum = result.spectrum
    unit, size = ("µm", 1e-6) if result.unit == "m" else (result.unit or "unit", 1.0)
    starts = _groups(spectrum)
    count, fitted = np.add.reduceat(spectrum.weight, starts), spectrum.fitted[starts]
    frequency, power, ratio = (
        np.add.reduceat(spectrum.weight * column, starts) / count
        for column in (
            spectrum.frequency,
            spectrum.power / size**2,
            spectrum.power / spectrum.model,
        )
    )
    inside = (result.fit_range[0] <= spectrum.frequency) & (
        spectrum.frequency <= result.fit_range[1]
    )
    with panels(1, 2, 2.9) as (figure, (left, right)):
        left.loglog(frequency[fitted], power[fitted], "o", color=BLUE, ms=2.5, label="measured")
        if not fitted.all():
            left.loglog(frequency[~fitted], power[~fitted], "x", color=GREY, ms=3, label="left out")
        model = spectrum.model[inside] / size**2
        left.loglog(spectrum.frequency[inside], model, color=VERMILION, lw=1, label="model")
        corner = result.corner_frequency
        left.axvline(corner.value, color=BLACK, lw=0.6, ls=":", label=f"$f_c$ = {corner} Hz")
        left.set(xlabel="frequency (Hz)", ylabel=f"power density ({unit}²/Hz)")
        left.legend(loc="lower left", frameon=True, framealpha=1, edgecolor="none")
        low, high = (gammaincinv(count, q) / count for q in (0.025, 0.975))
        right.fill_between(
            frequency[fitted],
            low[fitted],
            high[fitted],
            color=SKY,
            alpha=0.35,
            lw=0,
            label="95% by chance",
        )
        right.axhline(1, color=VERMILION, lw=1)
        right.semilogx(frequency[fitted], ratio[fitted], "o", color=BLUE, ms=2.5)
        right.set(xlabel="frequency (Hz)", ylabel="measured / model")
        right.legend(loc="upper right", title=f"χ²/dof = {result.reduced_chi_squared:.2f}")
        figure.suptitle(literal(result.name[-100:]), fontsize=8)
    return figure


def plot_voltage_calibration(line: "VoltageCalibration") -> Figure:
    """The line with its 95% bands, and the points' distances from it."""
    if not line.points:
        raise InputError("this calibration holds no measured points; make one with ocp calibrate")
    volts, measured, errors = np.array(line.points).T
    grid = np.linspace(*line.measured_range, 200)
    fitted, band = line.stiffness(grid) * 1e6, _Z95 * line.error(grid) * 1e6
    with panels(1, 2, 2.9) as (figure, (left, right)):
        if line.friction_error:
            total = np.hypot(band, _Z95 * line.friction_error * fitted)
            label = "95%, with the error of γ"
            left.fill_between(
                grid, fitted - total, fitted + total, color=ORANGE, alpha=0.3, lw=0, label=label
            )
        for axis, middle, points in (
            (left, fitted, measured),
            (right, 0 * fitted, measured - line.stiffness(volts)),
        ):
            axis.fill_between(
                grid,
                middle - band,
                middle + band,
                color=SKY,
                alpha=0.5,
                lw=0,
                label="95%, statistical",
            )
            axis.plot(grid, middle, color=BLUE, lw=0.8, label="weighted line")
            axis.errorbar(
                volts,
                points * 1e6,
                errors * 1e6,
                fmt="o",
                color=BLACK,
                ms=2.5,
                lw=0.8,
                label="measured, ± 1σ",
            )
            axis.set_xlabel("voltage (V)")
        left.set_ylabel("stiffness κ (pN/µm)")
        right.set_ylabel("measured − line (pN/µm)")
        left.legend(loc="upper left" if line.slope > 0 else "upper right")
    return figure


def _groups(spectrum: "Spectrum") -> list[int]:
    """Where fewer, steadier points start: even on the log axis, and of several values each."""
    f, starts = spectrum.frequency, [0]
    ratio = (f[-1] / f[0]) ** (1 / _POINTS)
    for index in range(1, len(f)):
        full = spectrum.weight[starts[-1] : index].sum() > 6 and f[index] > ratio * f[starts[-1]]
        if full or spectrum.fitted[index] != spectrum.fitted[index - 1]:
            starts.append(index)
    return starts
