"""From a command's flags to the library's arguments."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ocp.cli.flags import BEAD, LIMITS, STIFFNESSES, TARGETS, Flags, Method
from ocp.errors import InputError
from ocp.models import paper

if TYPE_CHECKING:
    from ocp.hardware import Rig
    from ocp.models import HarmonicTrap
    from ocp.protocol import Protocol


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
