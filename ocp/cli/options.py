"""The flags that several commands share, and their way to the library's arguments."""

from collections.abc import Iterable, Mapping
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ocp.errors import InputError
from ocp.models import paper

if TYPE_CHECKING:
    from ocp.hardware import Rig
    from ocp.models import HarmonicTrap
    from ocp.protocol import Protocol


class Method(StrEnum):
    OPTIMAL = "optimal"
    SMOOTH = "smooth"
    DIRECT = "direct"
    ESE = "ese"
    STEP = "step"


def quantity(text: str, panel: str, default: str | bool = False) -> Any:
    """A flag that takes a number with its unit."""
    return typer.Option(help=text, metavar="QUANTITY", rich_help_panel=panel, show_default=default)


KappaI = Annotated[str | None, quantity("Initial stiffness.", "Trap", "2.77pN/um")]
KappaF = Annotated[str | None, quantity("Final stiffness.", "Trap", "5.22pN/um")]
Temperature = Annotated[str | None, quantity("Bath temperature, such as 24degC.", "Trap", "297K")]
Gamma = Annotated[str | None, quantity("Friction coefficient.", "Trap", "8.4e-9N*s/m")]
Radius = Annotated[str | None, quantity("Bead radius, such as 500nm; with --viscosity.", "Trap")]
Viscosity = Annotated[str | None, quantity("Such as 0.89mPa*s; with --radius.", "Trap")]
Reduced = Annotated[
    bool,
    typer.Option(
        "--reduced", help="Set γ = kT = 1 and take plain numbers.", rich_help_panel="Trap"
    ),
]

_TARGET = "Target (one of)"
Duration = Annotated[str | None, quantity("Time to reach equilibrium.", _TARGET, "347us")]
Work = Annotated[str | None, quantity("Work to spend, such as 0.98kT.", _TARGET)]
Lam = Annotated[str | None, quantity("Multiplier λ, such as 2.97e16s/J.", _TARGET)]
Eps = Annotated[
    float | None, typer.Option(help="Weight ε of roughness, if smooth.", show_default="1e-6")
]

KappaMin = Annotated[str | None, quantity("Least stiffness, such as 0pN/um.", "Limits")]
KappaMax = Annotated[str | None, quantity("Greatest stiffness.", "Limits")]
SlewRate = Annotated[str | None, quantity("Such as 0.2pN/um/us; direct method.", "Limits")]
Lag = Annotated[
    str | None, quantity("The laser's time constant; direct method, with both limits.", "Limits")
]
FreeEnd = Annotated[
    bool, typer.Option("--free-end", help="Need not end in equilibrium.", rich_help_panel="Limits")
]

Device = Annotated[
    str | None, typer.Option(metavar="cpu|gpu", help="Where JAX runs.", show_default="JAX's choice")
]

Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Folder for files.", show_default="ocp-out; none with --json"),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object: SI, energies in kT.")]


_RIG = "Rig"
RigFile = Annotated[
    Path | None,
    typer.Option(
        "--rig", metavar="FILE", help="Rig file.", show_default="simulated", rich_help_panel=_RIG
    ),
]
ProtocolFile = Annotated[
    Path | None,
    typer.Option(
        "--protocol", metavar="FILE", help="A designed protocol, in place of designing one."
    ),
]
CalibrationFile = Annotated[
    Path | None,
    typer.Option("--calibration", metavar="FILE", help="From ocp calibrate.", rich_help_panel=_RIG),
]
OneMethod = Annotated[Method | None, typer.Option(help="How to design.", show_default="optimal")]
Period = Annotated[str | None, quantity("Length of a cycle.", _RIG, "the rig's, or 50ms")]
Lead = Annotated[str | None, quantity("Time at κ_i in a cycle.", _RIG, "the rig's, or 30ms")]
SwitchOn = Annotated[
    bool,
    typer.Option("--switch-on", help="Switch the generator's output on.", rich_help_panel=_RIG),
]
Seed = Annotated[int | None, typer.Option(help="Of the simulated rig.", rich_help_panel=_RIG)]

Flags = Mapping[str, Any]
"""A command's arguments by name."""

STIFFNESSES = ("kappa_i", "kappa_f")
BEAD = ("temperature", "gamma", "radius", "viscosity")
LIMITS = ("kappa_min", "kappa_max", "slew_rate", "lag")
TARGETS = ("duration", "work", "lam")


def given(flags: Flags, *names: str) -> dict[str, Any]:
    """Those of these flags that were typed; as plain numbers under --reduced."""
    typed = {name: flags[name] for name in names if flags.get(name) is not None}
    return {name: _plain(name, v) if flags.get("reduced") else v for name, v in typed.items()}


def trap_from(flags: Flags) -> "HarmonicTrap":
    """The trap that the flags describe."""
    from ocp.models import HarmonicTrap

    if not flags["reduced"]:
        return HarmonicTrap(**given(flags, *STIFFNESSES, *BEAD)).limited(**given(flags, *LIMITS))
    refuse(flags, BEAD, "--reduced sets γ = kT = 1")
    return HarmonicTrap.in_reduced_units(**given(flags, *STIFFNESSES)).limited(
        **given(flags, *LIMITS)
    )


def target_from(flags: Flags) -> dict[str, Any]:
    """The duration, work or λ asked for, with ε; the paper's duration if there is none."""
    if flags.get("method") not in (None, Method.SMOOTH):
        refuse(flags, ["eps"], "only the smooth method has an ε")
    time_unit = paper.GAMMA / paper.KAPPA_I if flags.get("reduced") else 1.0
    target = given(flags, *TARGETS) or {"duration": paper.DURATION / time_unit}
    return target | given(flags, "eps") | {"free_end": flags.get("free_end", False)}


def rig_from(flags: Flags) -> "Rig":
    """The rig file's rig, or the simulated one, with what the flags change."""
    from ocp.hardware import Rig

    rig = Rig.simulated() if flags["rig_file"] is None else Rig.load(flags["rig_file"])
    if not rig.is_simulated:
        refuse(flags, ["seed"], "this rig is real")
    if flags.get("calibration_file"):
        rig = rig.updated(calibration={"file": str(flags["calibration_file"])})
    changes = {"bead": BEAD, "cycle": ("period", "lead"), "simulation": ("seed",)}
    return rig.updated(
        **{k: typed for k, names in changes.items() if (typed := given(flags, *names))}
    )


def protocol_from(flags: Flags, rig: "Rig") -> "Protocol":
    """The protocol in --protocol, or one designed for the rig's bead."""
    from ocp import Protocol

    if flags["protocol_file"] is not None:
        refuse(
            flags,
            (*STIFFNESSES, *TARGETS, *LIMITS, "method", "eps", "free_end"),
            "--protocol is designed already",
        )
        return Protocol.load(flags["protocol_file"])
    from ocp.models import compare

    method = str(flags.get("method") or Method.OPTIMAL)
    trap = rig.trap(**given(flags, *STIFFNESSES)).limited(**given(flags, *LIMITS))
    return compare(trap, **target_from({**flags, "method": method}), methods=[method])[method]


def refuse(flags: Flags, names: Iterable[str], because: str) -> None:
    """A flag that would be ignored is an error."""
    for name in names:
        if flags.get(name) is not None and flags[name] is not False:
            raise InputError(f"{because}, so leave out {_flag(name)}")


def _plain(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"with --reduced, {_flag(name)} takes a plain number such as 2, not {text!r}"
        ) from None


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
