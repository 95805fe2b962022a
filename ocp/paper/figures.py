"""The figures of Rosales-Cabara et al., one journal column wide. Bands and bars are 95%."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ocp.estimate import Z95
from ocp.models import paper
from ocp.paper.reproduction import Reproduction
from ocp.plots import style
from ocp.plots.analysis import (
    KT,
    THEORY,
    around_protocol,
    draw_energy,
    draw_kurtosis,
    draw_positions,
    draw_variance,
)
from ocp.plots.calibration import draw_line, draw_spectrum
from ocp.protocol import Protocol

_STIFFNESS = r"stiffness $\kappa$ (pN/µm)"
_BASELINES = (
    ("n=10", "optimal", style.BLUE),
    ("ese", "ESE", style.PURPLE),
    ("step", "step", style.GREEN),
)
_FAST = (
    ("fast eps=0", r"$\varepsilon = 0$", style.BLUE),
    ("fast eps=1e-06", r"$\varepsilon = 10^{-6}$", style.ORANGE),
    ("fast eps=5e-06", r"$\varepsilon = 5\times10^{-6}$", style.GREEN),
)


def _variance(axes: list[Any], found: Reproduction) -> None:
    design = found.designs["n=10"]
    curves, t = around_protocol(found.measured["n=10"], design.duration, axes)
    draw_variance(axes[0], t, curves, style.BLUE, "measured")
    axes[0].plot(t, design.variance(curves["time"]) * 1e18, label="theory", **THEORY)
    axes[0].legend()
    axes[1].plot(t, curves["kappa"] * 1e6, color=style.BLUE)
    axes[1].plot(t, design.kappa(curves["time"]) * 1e6, **THEORY)
    axes[1].set_ylabel(_STIFFNESS)


def _energetics(axes: list[Any], found: Reproduction) -> None:
    design = found.designs["n=10"]
    curves, t = around_protocol(found.measured["n=10"], design.duration, axes[:1])
    draw_energy(axes[0], t, curves, "work", design.kT, style.BLUE, "work $W$")
    draw_energy(axes[0], t, curves, "heat", design.kT, style.VERMILION, "heat $Q$")
    axes[0].plot(t, design.cumulative_work(curves["time"]) / design.kT, **THEORY)
    axes[0].plot(t, design.cumulative_heat(curves["time"]) / design.kT, label="theory", **THEORY)
    axes[0].legend(loc="lower right")
    _draw_plane(axes[1], curves, design, style.BLUE)


def _frontier(axes: list[Any], found: Reproduction) -> None:
    def draw(axis: Any, names: list[str], marker: str, colour: str, label: str, over: bool) -> None:
        seen = [found.measured[name] for name in names]
        durations = np.array([each.duration for each in seen]) * 1e3
        value, error = np.array([each.bound_ratio for each in seen]).T / (1 if over else durations)
        marks = {"fmt": marker, "color": colour, "markersize": 3.5, "lw": 0.8, "label": label}
        axis.errorbar(durations, value, Z95 * error, **marks)

    for axis, over in zip(axes, (False, True), strict=True):
        span = np.geomspace(0.075, 4.2, 100)
        bound = np.ones_like(span) if over else 1 / span
        axis.fill_between(span, bound, 0.1, color=style.GREY, alpha=0.2, lw=0)
        axis.plot(span, bound, color=style.BLACK, lw=0.8, label="bound")
        draw(axis, [f"n={n}" for n in paper.SPEED_UPS], "s", style.BLUE, "optimal", over)
        for (name, label, colour), marker in zip(_FAST[1:], "^v", strict=True):
            draw(axis, [name, name.replace("fast", "n=10")], marker, colour, label, over)
        draw(axis, ["ese"], "D", style.PURPLE, "ESE", over)
        draw(axis, ["step"], "*", style.VERMILION, "step", over)
        axis.set(xscale="log", xlim=span[[0, -1]], xlabel=r"duration $\Delta t$ (ms)")
        style.plain_log_ticks(axis.xaxis)
    axes[0].set(
        yscale="log", ylim=(0.2, 59), ylabel=r"$\Delta W/\gamma(\sqrt{s_i}-\sqrt{s_f})^2$ (1/ms)"
    )
    style.plain_log_ticks(axes[0].yaxis)
    axes[0].legend(
        loc="upper right", ncols=2, columnspacing=0.4, handletextpad=0.3, handlelength=1.2
    )
    axes[1].set(ylim=(0.75, 2.05), ylabel="excess work / bound")


def _smooth(axes: list[Any], found: Reproduction) -> None:
    for name, label, colour in _FAST:
        curves, t = around_protocol(
            found.measured[name], 0.9 * found.designs[_FAST[-1][0]].duration, axes[:1]
        )
        _draw_work_and_heat(axes[0], t, curves, found.measured[name].kT, colour, label)
        _draw_plane(axes[1], curves, found.designs[name], colour, label)
    axes[0].legend(*_KINDS, loc="lower right")
    axes[1].legend(loc="lower center")


def _calibration(axes: list[Any], found: Reproduction) -> None:
    draw_line(axes[0], found.calibration)


def _spectra(axes: list[Any], found: Reproduction) -> None:
    for axis, spectrum, name in zip(axes, found.spectra, "if", strict=True):
        draw_spectrum(axis, spectrum)
        axis.legend(loc="lower left")
        axis.text(0.95, 0.85, rf"at $\kappa_{name}$", transform=axis.transAxes, ha="right")


def _trajectories(axes: list[Any], found: Reproduction) -> None:
    curves = found.measured["n=10"].curves
    t = curves["time"] * 1e3
    axes[0].plot(t, curves["kappa"] * 1e6, color=style.BLUE, lw=0.8)
    axes[1].plot(t[::8], found.trajectories.T[::8] * 1e9, color=style.GREY, lw=0.2, rasterized=True)
    spread = np.sqrt(curves["variance"]) * 1e9
    axes[1].plot(t, 2 * spread, t, -2 * spread, color=style.BLUE, lw=0.8)[0].set_label(
        r"$\pm2\sqrt{s}$"
    )
    axes[1].legend(loc="upper right")
    for axis, label in zip(axes, (_STIFFNESS, "position $x$ (nm)"), strict=True):
        axis.set(xlabel="time $t$ (ms)", ylabel=label, xlim=t[[0, -1]])


def _distributions(axes: list[Any], found: Reproduction) -> None:
    draw_positions(axes[0], axes[1], found.measured["n=10"])
    draw_kurtosis(axes[2], found.measured["n=10"])


def _protocols(axes: list[Any], found: Reproduction) -> None:
    for name, label, colour in _BASELINES:
        curves, t = around_protocol(found.measured[name], paper.DURATION, axes)
        axes[0].plot(t, curves["kappa"] * 1e6, color=colour, label=label)
    axes[0].set_ylabel(_STIFFNESS)
    axes[0].legend(loc="upper right")


def _variances(axes: list[Any], found: Reproduction) -> None:
    for name, label, colour in _BASELINES:
        curves, t = around_protocol(found.measured[name], 4 * paper.DURATION, axes[:1])
        draw_variance(axes[0], t, curves, colour, label)
        _draw_plane(axes[1], curves, found.designs[name], colour)
    axes[0].legend()


def _baseline_energetics(axes: list[Any], found: Reproduction) -> None:
    for name, label, colour in _BASELINES:
        axis, seen = axes[name == "step"], found.measured[name]
        curves, t = around_protocol(seen, seen.duration, [axis])
        _draw_work_and_heat(axis, t, curves, seen.kT, colour, label)
    axes[0].legend(loc="upper right")
    handles, labels = axes[1].get_legend_handles_labels()
    axes[1].legend([*handles, *_KINDS[0]], [*labels, *_KINDS[1]], loc="lower right")


def _example(axes: list[Any], found: Reproduction) -> None:
    for protocol, colour, width in zip(
        found.example, (style.BLUE, style.ORANGE), (2, 1), strict=True
    ):
        path, look = protocol.sample(1000), {"color": colour, "lw": width}
        axes[0].plot(path["variance"], path["kappa"], label=protocol.name, **look)
        for axis, name in zip(axes[1:], ("kappa", "variance", "work"), strict=True):
            axis.plot(path["time"], path[name], **look)
            axis.set_xlabel(r"time $t$ ($\gamma/\kappa_i$)")
        axes[3].plot(path["time"], path["heat"], ls="--", **look)
    labels = (r"$\kappa/\kappa_i$", r"$\kappa/\kappa_i$", "$s/s_i$", f"energy ({KT})")
    for axis, label in zip(axes, labels, strict=True):
        axis.set_ylabel(label)
    axes[0].set_xlabel("$s/s_i$")
    axes[0].legend(loc="lower center")
    axes[3].legend(*_KINDS, loc="lower right", ncols=2)


def _draw_plane(axis: Any, curves: Any, design: Protocol, colour: str, label: str = "") -> None:
    """Dots are measured, and the line is the theory."""
    axis.plot(curves["variance"] * 1e18, curves["kappa"] * 1e6, ".", color=colour, ms=2)
    path = design.sample(400)
    axis.plot(path["variance"] * 1e18, path["kappa"] * 1e6, color=colour, lw=0.6, label=label)
    axis.set(xlabel="variance $s$ (nm²)", ylabel=_STIFFNESS)


def _draw_work_and_heat(axis: Any, t: Any, curves: Any, kT: float, colour: str, label: str) -> None:
    draw_energy(axis, t, curves, "work", kT, colour, label)
    draw_energy(axis, t, curves, "heat", kT, colour, "")
    axis.lines[-1].set_linestyle("--")


_KINDS = ([style.key_line("-"), style.key_line("--")], ["work $W$", "heat $Q$"])
FIGURES: dict[str, tuple[Callable[[list[Any], Reproduction], None], int]] = {
    "fig1-variance": (_variance, 2),
    "fig2-energetics": (_energetics, 2),
    "fig3-frontier": (_frontier, 2),
    "fig4-smooth": (_smooth, 2),
    "appendix-a-calibration": (_calibration, 1),
    "appendix-a-spectra": (_spectra, 2),
    "appendix-a-trajectories": (_trajectories, 2),
    "appendix-a-distributions": (_distributions, 3),
    "appendix-b-protocols": (_protocols, 1),
    "appendix-b-variances": (_variances, 2),
    "appendix-b-energetics": (_baseline_energetics, 2),
    "appendix-c-example": (_example, 4),
}
"""What draws each figure, and its number of panels."""


def plot_paper(name: str, found: Reproduction) -> Figure:
    """One of `FIGURES`."""
    draw, rows = FIGURES[name]
    height = 2.4 if rows == 1 else min(2.1 * rows, 6.6)
    with style.panels(rows, 1, height, simulated=True, width=style.COLUMN_WIDTH) as (figure, axes):
        if draw is _example:
            axes[0].set_title("simulated, without noise", loc="right", color=style.NOTE)
        draw(axes, found)
    return figure
