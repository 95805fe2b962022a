"""Protocols in four panels: κ(t), s(t), W and Q, and the (s, κ) plane."""

from collections.abc import Callable, Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ocp.curve import Array
from ocp.errors import InputError
from ocp.plots import style
from ocp.protocol import Protocol
from ocp.units import display_units

_COLOURS = {
    "optimal": style.BLUE,
    "smooth": style.ORANGE,
    "direct": style.BLACK,
    "ese": style.PURPLE,
    "step": style.GREEN,
}
_POINTS = 1501


def plot_protocols(protocols: Protocol | Iterable[Protocol] | Mapping[str, Protocol]) -> Figure:
    """Draw one protocol, several, or a comparison. A jump is an upright line between two marks."""
    shown = _listed(protocols)
    # A step takes far longer than the others, and would squeeze them into a corner.
    longest = max(p.duration for p in [p for p in shown if p.name != "step"] or shown)
    units = display_units(longest, shown[0].reduced)
    scales = {"time": units.time[0], "kappa": units.stiffness[0], "variance": units.variance[0]}
    window = (-0.12 * longest, 1.3 * longest)
    spare = cycle([style.VERMILION, style.SKY, style.GREY, *_COLOURS.values()])
    colours = dict(_COLOURS)

    with style.panels(2, 2, height=5.0) as (figure, axes):
        stiffness, variance, energy, plane = axes
        handles = []
        for protocol in shown:
            look: dict[str, Any] = {"color": colours.pop(protocol.name, None) or next(spare)}
            # Wide, so that it shows from under a smooth protocol that follows it closely.
            look["linewidth"] = 2.2 if protocol.name == "optimal" else 1.1
            divisors = scales | {"work": protocol.kT, "heat": protocol.kT}
            data = {key: value / divisors[key] for key, value in _trace(protocol, window).items()}
            end = protocol.duration / scales["time"]
            handles.append(_draw(axes, data, end if protocol.staircase else None, look))
            if not protocol.staircase:
                _mark_jumps(stiffness, plane, protocol, scales, look["color"])
        _draw_equilibria(plane, shown, scales)

        stiffness.set_ylabel(style.labelled(r"stiffness $\kappa$", units.stiffness[1]))
        variance.set_ylabel(style.labelled("variance $s$", units.variance[1]))
        energy.set_ylabel(style.labelled("energy", r"$k_\mathrm{B}T$"))
        plane.set(xlabel=variance.get_ylabel(), ylabel=stiffness.get_ylabel())
        for axis in (stiffness, variance, energy):
            axis.set_xlabel(style.labelled("time $t$", units.time[1]))
            axis.set_xlim(window[0] / scales["time"], window[1] / scales["time"])
        if min(protocol.kappa_min for protocol in shown) < 0:
            for axis in (stiffness, plane):
                axis.axhline(0, color=style.GREY, linewidth=0.5, zorder=0)
        key = {
            "work $W$": style.key_line("-"),
            "heat $Q$": style.key_line("--"),
            r"equilibrium, $s\kappa = k_\mathrm{B}T$": style.key_line(":", style.GREY),
        }
        figure.legend(key.values(), key, loc="outside lower center", ncols=3)
        names = ["ESE" if p.name == "ese" else style.literal(p.name) for p in shown]
        names = [
            name
            if names.count(name) == 1
            else f"{name}, {p.duration / units.time[0]:.3g} {units.time[1]}"
            for name, p in zip(names, shown, strict=True)
        ]
        figure.legend(handles, names, loc="outside upper center", ncols=min(len(shown), 5))
    return figure


def _listed(protocols: Any) -> list[Protocol]:
    if isinstance(protocols, Mapping):
        protocols = protocols.values()
    shown = list(protocols) if isinstance(protocols, Iterable) else [protocols]
    if not shown or not all(isinstance(protocol, Protocol) for protocol in shown):
        raise InputError("a list to be drawn must hold one protocol or more, and nothing else")
    if len({protocol.reduced for protocol in shown}) > 1:
        raise InputError("protocols in SI and in reduced units cannot share a figure")
    return shown


def _trace(protocol: Protocol, window: tuple[float, float]) -> dict[str, Array]:
    """The protocol's samples, with the plateau before it and the relaxation after it."""
    end = protocol.duration
    around = np.linspace(*window, _POINTS)
    relaxed = end + np.geomspace(1e-3, 4, 50) * protocol.gamma / protocol.kappa_f
    functions: dict[str, Callable[[Array], Array]] = {
        "time": np.asarray,
        "kappa": protocol.kappa,
        "variance": protocol.variance,
        "work": protocol.cumulative_work,
        "heat": protocol.cumulative_heat,
    }
    during = protocol.sample(_POINTS)
    # Only a jump may have its time twice.
    extra = np.setdiff1d(np.append(around, relaxed), during["time"])
    order = np.argsort(np.append(during["time"], extra), kind="stable")
    return {key: np.append(during[key], at(extra))[order] for key, at in functions.items()}


def _draw(axes: list[Any], data: dict[str, Array], end: float | None, look: dict[str, Any]) -> Any:
    """Draw lines, or dots up to `end` where that is given."""
    stiffness, variance, energy, plane = axes
    if end is not None:
        # The direct optimum lies on the closed form, so dots let both be seen.
        look |= {"linestyle": "none", "marker": "o", "markersize": 2, "zorder": 4}
        moments = np.linspace(1e-9, 1 - 1e-3, 14) * end
        look["markevery"] = np.searchsorted(data["time"], moments).tolist()
    else:
        energy.plot(
            data["time"],
            data["heat"],
            dashes=(4 / look["linewidth"], 2 / look["linewidth"]),
            **look,
        )
    (handle,) = stiffness.plot(data["time"], data["kappa"], **look)
    variance.plot(data["time"], data["variance"], **look)
    energy.plot(data["time"], data["work"], **look)
    plane.plot(data["variance"], data["kappa"], **look)
    return handle


def _mark_jumps(
    stiffness: Any, plane: Any, protocol: Protocol, scales: dict[str, float], colour: str
) -> None:
    times, before, after, _ = np.reshape(protocol.jumps, (-1, 4)).T
    variances = protocol.variance(times) / scales["variance"]
    for axis, across in ((stiffness, times / scales["time"]), (plane, variances)):
        for kappa, face in ((before, "white"), (after, colour)):
            marks = {"color": colour, "markerfacecolor": face, "markersize": 3.5, "zorder": 3}
            axis.plot(across, kappa / scales["kappa"], "o", **marks)


def _draw_equilibria(plane: Any, shown: list[Protocol], scales: dict[str, float]) -> None:
    for kT, *ends in {(p.kT, p.kappa_i, p.kappa_f) for p in shown}:
        kappa = np.geomspace(ends[0], ends[1], 200)
        variance = kT / kappa / scales["variance"]
        plane.plot(variance, kappa / scales["kappa"], ":", color=style.GREY, zorder=0)
