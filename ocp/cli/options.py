"""The flags that several commands share, and their way to the library's arguments."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ocp.errors import InputError
from ocp.models import paper

if TYPE_CHECKING:
    from ocp.models import HarmonicTrap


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
Eps = Annotated[float, typer.Option(help="Weight ε of roughness in the smooth protocol.")]

Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Folder for files.", show_default="ocp-out; none with --json"),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object: SI, energies in kT.")]


def trap_from(reduced: bool, **flags: str | None) -> "HarmonicTrap":
    """The trap that the flags describe."""
    from ocp.models import HarmonicTrap

    given = _given(flags, reduced)
    if not reduced:
        return HarmonicTrap(**given)
    if extra := sorted(given.keys() - {"kappa_i", "kappa_f"}):
        raise InputError(f"--reduced sets γ = kT = 1, so leave out {_flag(extra[0])}")
    return HarmonicTrap.in_reduced_units(**given)


def target_from(reduced: bool, **flags: str | None) -> dict[str, Any]:
    """The duration, work or λ asked for; the paper's duration if there is none."""
    time_unit = paper.GAMMA / paper.KAPPA_I if reduced else 1.0
    return _given(flags, reduced) or {"duration": paper.DURATION / time_unit}


def _given(flags: dict[str, str | None], plain: bool) -> dict[str, Any]:
    given = {name: text for name, text in flags.items() if text is not None}
    return {name: _plain(name, text) if plain else text for name, text in given.items()}


def _plain(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"with --reduced, {_flag(name)} takes a plain number such as 2, not {text!r}"
        ) from None


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
