"""A fitted spectrum, and stiffness against voltage."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from ocp.errors import InputError
from ocp.estimate import Z95
from ocp.plots.style import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PAGE_WIDTH,
    SKY,
    VERMILION,
    literal,
    panels,
)

if TYPE_CHECKING:
    from ocp.hardware import TraceCalibration, VoltageCalibration

_POINTS = 70


def plot_spectrum(result: "TraceCalibration") -> Figure:
    """The spectrum; its ratio to the model, if one describes it; and any potential."""
    drawings = [draw_spectrum]
    drawings += [_draw_ratio] * bool(result.spectrum.fitted.any())
    drawings += [_draw_potential] * (result.potential is not None)
    width = PAGE_WIDTH if len(drawings) > 1 else 0.65 * PAGE_WIDTH
    with panels(1, len(drawings), 3.1, width=width) as (figure, axes):
        for draw, axis in zip(drawings, axes, strict=True):
            draw(axis, result)
        figure.legend(loc="outside lower center", ncols=3)
        figure.suptitle(f"{literal(result.name[-60:])}: {result.kind}", fontsize=8)
    return figure


def draw_spectrum(axis: Any, result: "TraceCalibration") -> None:
    """The measured density, and the model with its corner or resonance. It adds no legend."""
    spectrum = result.spectrum
    unit, size = _shown_unit(result)
    _, fitted, frequency, power = _grouped(result, spectrum.power / size**2)
    shown = fitted if fitted.any() else ~fitted
    axis.loglog(frequency[shown], power[shown], "o", color=BLUE, ms=2.5, label="measured")
    if not shown.all():
        axis.loglog(frequency[~shown], power[~shown], "x", color=GREY, ms=3, label="left out")
    if fitted.any():
        inside = spectrum.frequency == np.clip(spectrum.frequency, *result.fit_range)
        model = spectrum.model[inside] / size**2
        axis.loglog(spectrum.frequency[inside], model, color=VERMILION, lw=1, label="model")
    for symbol, place in (("f_c", result.corner_frequency), ("f_0", result.resonance_frequency)):
        if place:
            axis.axvline(place.value, color=BLACK, lw=0.6, ls=":", label=f"${symbol}$ = {place} Hz")
    low, high = axis.get_ylim()
    # A flat spectrum should look flat.
    axis.set_ylim(min(low, np.sqrt(low * high) / 4), max(high, np.sqrt(low * high) * 4))
    axis.set(xlabel="frequency (Hz)", ylabel=f"power density ({unit}²/Hz)")


def _draw_ratio(axis: Any, result: "TraceCalibration") -> None:
    from scipy.special import gammaincinv

    count, fitted, frequency, ratio = _grouped(
        result, result.spectrum.power / result.spectrum.model
    )
    low, high = (gammaincinv(count, q)[fitted] / count[fitted] for q in (0.025, 0.975))
    label = f"95% by chance; χ²/dof = {result.reduced_chi_squared:.2f}"
    axis.fill_between(frequency[fitted], low, high, color=SKY, alpha=0.35, lw=0, label=label)
    axis.axhline(1, color=VERMILION, lw=1)
    axis.plot(frequency[fitted], ratio[fitted], "o", color=BLUE, ms=2.5)
    if result.fit_range[1] > 10 * result.fit_range[0]:
        axis.set_xscale("log")
    else:
        axis.locator_params(axis="x", nbins=4)
    axis.set(xlabel="frequency (Hz)", ylabel="measured / model")


def _draw_potential(axis: Any, result: "TraceCalibration") -> None:
    assert result.potential
    unit, size = _shown_unit(result)
    position, energy, error = result.potential
    marks = {
        "fmt": "o",
        "color": GREEN,
        "ms": 2,
        "lw": 0.8,
        "label": "potential, with 95% intervals",
    }
    axis.errorbar(position / size, energy, Z95 * error, **marks)
    if barrier := result.barrier:
        label = rf"barrier = {barrier} $k_\mathrm{{B}}T$"
        axis.axhline(barrier.value, color=BLACK, lw=0.6, ls="--", label=label)
    axis.locator_params(axis="x", nbins=5)
    axis.set(xlabel=f"position ({unit})", ylabel=r"potential ($k_\mathrm{B}T$)")


def _shown_unit(result: "TraceCalibration") -> tuple[str, float]:
    return ("µm", 1e-6) if result.unit == "m" else (result.unit or "unit", 1.0)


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


def _grouped(result: "TraceCalibration", values: Any) -> tuple[Any, ...]:
    """Fewer, steadier points, even on the log axis: weight, whether fitted, frequency, value."""
    spectrum = result.spectrum
    f, starts = spectrum.frequency, [0]
    ratio = (f[-1] / f[0]) ** (1 / _POINTS)
    for index in range(1, len(f)):
        # A resonance is far narrower than these groups.
        at_peak = result.resonance_frequency and spectrum.fitted[index]
        wide = index - starts[-1] > 1 if at_peak else f[index] > ratio * f[starts[-1]]
        full = spectrum.weight[starts[-1] : index].sum() > 6 and wide
        if full or spectrum.fitted[index] != spectrum.fitted[index - 1]:
            starts.append(index)
    count = np.add.reduceat(spectrum.weight, starts)
    means = (np.add.reduceat(spectrum.weight * column, starts) / count for column in (f, values))
    return count, spectrum.fitted[starts], *means
