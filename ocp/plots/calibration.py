"""A fitted spectrum, and stiffness against voltage."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from ocp.errors import InputError
from ocp.estimate import Z95
from ocp.plots.style import BLACK, BLUE, GREY, ORANGE, SKY, VERMILION, literal, panels

if TYPE_CHECKING:
    from ocp.hardware import TraceCalibration, VoltageCalibration
    from ocp.hardware.calibration.result import Spectrum

_POINTS = 70


def plot_spectrum(result: "TraceCalibration") -> Figure:
    """The spectrum with its model, and their ratio within the scatter that chance gives."""
    from scipy.special import gammaincinv

    spectrum = result.spectrum
    count, fitted, frequency, ratio = _grouped(spectrum, spectrum.power / spectrum.model)
    low, high = (gammaincinv(count, q)[fitted] / count[fitted] for q in (0.025, 0.975))
    with panels(1, 2, 2.9) as (figure, (left, right)):
        draw_spectrum(left, result)
        band = {"color": SKY, "alpha": 0.35, "lw": 0, "label": "95% by chance"}
        right.fill_between(frequency[fitted], low, high, **band)
        right.axhline(1, color=VERMILION, lw=1)
        right.semilogx(frequency[fitted], ratio[fitted], "o", color=BLUE, ms=2.5)
        right.set(xlabel="frequency (Hz)", ylabel="measured / model")
        right.legend(loc="upper right", title=f"χ²/dof = {result.reduced_chi_squared:.2f}")
        figure.suptitle(literal(result.name[-100:]), fontsize=8)
    return figure


def draw_spectrum(axis: Any, result: "TraceCalibration") -> None:
    """The measured density, the model and the corner."""
    spectrum, corner = result.spectrum, result.corner_frequency
    unit, size = ("µm", 1e-6) if result.unit == "m" else (result.unit or "unit", 1.0)
    _, fitted, frequency, power = _grouped(spectrum, spectrum.power / size**2)
    axis.loglog(frequency[fitted], power[fitted], "o", color=BLUE, ms=2.5, label="measured")
    if not fitted.all():
        axis.loglog(frequency[~fitted], power[~fitted], "x", color=GREY, ms=3, label="left out")
    inside = spectrum.frequency == np.clip(spectrum.frequency, *result.fit_range)
    model = spectrum.model[inside] / size**2
    axis.loglog(spectrum.frequency[inside], model, color=VERMILION, lw=1, label="model")
    axis.axvline(corner.value, color=BLACK, lw=0.6, ls=":", label=f"$f_c$ = {corner} Hz")
    axis.set(xlabel="frequency (Hz)", ylabel=f"power density ({unit}²/Hz)")
    axis.legend(loc="lower left", frameon=True, framealpha=1, edgecolor="none")


def plot_voltage_calibration(line: "VoltageCalibration") -> Figure:
    """The line with its 95% bands, and the points' distances from it."""
    if not line.points:
        raise InputError("this calibration holds no measured points; make one with ocp calibrate")
    with panels(1, 2, 2.9) as (figure, (left, right)):
        draw_line(left, line)
        _draw_points(right, line, share=0)
        right.set_ylabel("measured − line (pN/µm)")
    return figure


def draw_line(axis: Any, line: "VoltageCalibration") -> None:
    """Stiffness against voltage."""
    if line.friction_error:
        grid = np.linspace(*line.measured_range, 200)
        fitted = line.stiffness(grid) * 1e6
        total = Z95 * np.hypot(line.error(grid) * 1e6, line.friction_error * fitted)
        band = {"color": ORANGE, "alpha": 0.3, "lw": 0, "label": "95%, with the error of γ"}
        axis.fill_between(grid, fitted - total, fitted + total, **band)
    _draw_points(axis, line, share=1)
    axis.set_ylabel("stiffness κ (pN/µm)")
    axis.legend(loc="upper left" if line.slope > 0 else "upper right")


def _draw_points(axis: Any, line: "VoltageCalibration", share: int) -> None:
    """About the line itself, or with a `share` of 0 about zero."""
    volts, measured, errors = np.array(line.points).T
    grid = np.linspace(*line.measured_range, 200)
    middle, band = share * line.stiffness(grid) * 1e6, Z95 * line.error(grid) * 1e6
    shade = {"color": SKY, "alpha": 0.5, "lw": 0, "label": "95%, statistical"}
    axis.fill_between(grid, middle - band, middle + band, **shade)
    axis.plot(grid, middle, color=BLUE, lw=0.8, label="weighted line")
    points = (measured - (1 - share) * line.stiffness(volts)) * 1e6
    marks = {"fmt": "o", "color": BLACK, "ms": 2.5, "lw": 0.8, "label": "measured, ± 1σ"}
    axis.errorbar(volts, points, errors * 1e6, **marks)
    axis.set_xlabel("voltage (V)")


def _grouped(spectrum: "Spectrum", values: Any) -> tuple[Any, ...]:
    """Fewer, steadier points, even on the log axis: weight, whether fitted, frequency, value."""
    f, starts = spectrum.frequency, [0]
    ratio = (f[-1] / f[0]) ** (1 / _POINTS)
    for index in range(1, len(f)):
        full = spectrum.weight[starts[-1] : index].sum() > 6 and f[index] > ratio * f[starts[-1]]
        if full or spectrum.fitted[index] != spectrum.fitted[index - 1]:
            starts.append(index)
    count = np.add.reduceat(spectrum.weight, starts)
    means = (np.add.reduceat(spectrum.weight * column, starts) / count for column in (f, values))
    return count, spectrum.fitted[starts], *means
