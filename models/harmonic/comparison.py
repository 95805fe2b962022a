"""The protocols side by side, and how closely the direct optimum confirms the closed form."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ocp.errors import ConvergenceError, InfeasibleError, InputError, quietly, warn
from ocp.files import PathLike
from ocp.models import paper
from ocp.models.harmonic.reduced import LimitError
from ocp.models.harmonic.trap import HarmonicTrap
from ocp.protocol import Protocol
from ocp.tables import Table, Tabulated
from ocp.units import Value, display_units

METHODS = ("optimal", "smooth", "direct", "ese", "step")


class Confirmation(NamedTuple):
    """Relative differences between the direct optimum and the closed form.

    `kappa` is the largest difference at any time, over the largest |κ|.
    """

    work: float
    excess_work: float
    kappa: float


@dataclass(frozen=True, repr=False)
class Comparison(Tabulated, Mapping[str, Protocol]):
    """Protocols for one trap, by name.

    Attributes:
        confirmation: `None` unless the direct optimum is among them.
        skipped: for each method that has no answer, the reason.
    """

    protocols: tuple[Protocol, ...]
    confirmation: Confirmation | None
    skipped: Mapping[str, str]

    def __getitem__(self, name: str) -> Protocol:
        return {protocol.name: protocol for protocol in self.protocols}[name]

    def __iter__(self) -> Iterator[str]:
        return (protocol.name for protocol in self.protocols)

    def __len__(self) -> int:
        return len(self.protocols)

    def summary(self) -> dict[str, dict[str, Any]]:
        """Plain numbers for each method: SI, but energies in kT."""
        summary = {protocol.name: _numbers(protocol) for protocol in self.protocols}
        if self.confirmation:
            summary["direct"]["difference_from_closed_form"] = self.confirmation._asdict()
        return summary

    def save(self, folder: PathLike) -> list[Path]:
        """Write each protocol as NAME.json and NAME.csv, and return the paths."""
        paths = []
        for name, protocol in self.items():
            paths += [Path(folder, f"{name}.json"), Path(folder, f"{name}.csv")]
            protocol.save(paths[-2])
            protocol.to_csv(paths[-1])
        return paths

    def _table(self) -> Table:
        first = self.protocols[0]
        (time, time_unit), (stiffness, stiffness_unit), _ = display_units(
            first.duration, first.reduced
        )
        header = ("method", "duration", "work", "excess", "bound", "excess/", "κ min", "κ max")
        units = ("", time_unit, "kT", "kT", "kT", "bound", stiffness_unit, stiffness_unit)
        rows = [
            (
                p.name + ("" if p.ends_in_equilibrium else "*"),
                f"{p.duration / time:.6g}",
                *(_energy(value / p.kT) for value in (p.work, p.excess_work, p.bound)),
                f"{p.bound_ratio:.6f}",
                *(f"{value / stiffness:.5g}" for value in (p.kappa_min, p.kappa_max)),
            )
            for p in self.protocols
        ]
        title = (
            f"κ from {first.kappa_i / stiffness:.6g} to {first.kappa_f / stiffness:.6g}"
            f"{' ' * bool(stiffness_unit)}{stiffness_unit}, "
            f"ΔF = {_energy(first.free_energy / first.kT)} kT"
        )
        return Table(title, [header, units], rows, list(self._notes()))

    def _notes(self) -> Iterator[str]:
        for protocol in self.protocols:
            if not protocol.ends_in_equilibrium:
                yield (
                    f"* {protocol.name}: the variance ends {protocol.variance_miss:+.2%} from "
                    "equilibrium, so the bound does not apply."
                )
        if self.confirmation:
            details = self["direct"].details
            yield (
                f"The direct optimum differs from the closed form by {self.confirmation.work:.1e} "
                f"in work and {self.confirmation.kappa:.1e} in κ(t), both relative "
                f"({details['intervals']:.0f} intervals, {details['starts']:.0f} starts, "
                f"constraint residual {details['constraint_residual']:.0e}, "
                f"least curvature {details['least_curvature']:+.2g})."
            )
        yield from (f"No {name} protocol: {reason}." for name, reason in self.skipped.items())


def compare(
    trap: HarmonicTrap,
    duration: "Value | None" = None,
    *,
    work: "Value | None" = None,
    lam: "Value | None" = None,
    eps: float = paper.EPS,
    free_end: bool = False,
    methods: Sequence[str] = METHODS,
) -> Comparison:
    """Design a protocol by each of `methods`, for one of `duration`, `work` and `lam`.

    A method that cannot meet the target or the trap's limits is left out with a warning, unless
    no other is left.
    """
    names = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    if not names or set(names) - set(METHODS):
        raise InputError(f"the methods must be among {', '.join(METHODS)}, not {methods!r}")
    target: dict[str, Any] = {"duration": duration, "work": work, "lam": lam}
    routes = {
        "optimal": lambda: trap.optimal(**target, free_end=free_end),
        "smooth": lambda: trap.smooth(**target, eps=eps),
        "direct": lambda: trap.direct(**target, free_end=free_end),
        "ese": lambda: trap.ese(**target),
        "step": trap.step,
    }
    if free_end and not (names := [name for name in names if name not in ("smooth", "ese")]):
        raise InputError("smooth and ESE protocols end in equilibrium, so they have no free end")
    closed_form = None
    if names != ["smooth"] and (names != ["step"] or any(v is not None for v in target.values())):
        # First, so that a bad target is refused before the slow routes start.
        with quietly(), suppress(LimitError):
            closed_form = routes["optimal"]()
    protocols, failures = {}, {}
    for name in names:
        try:
            protocols[name] = routes[name]()
        except (InfeasibleError, ConvergenceError) as error:
            failures[name] = error
    if not protocols:
        raise failures[names[0]]
    for name, failure in failures.items():
        warn(f"no {name} protocol: {failure}")
    confirmation = None
    if closed_form and (direct := protocols.get("direct")):
        confirmation = _confirm(direct, closed_form)
    skipped = {name: str(failure) for name, failure in failures.items()}
    return Comparison(tuple(protocols.values()), confirmation, skipped)


def _confirm(direct: Protocol, optimal: Protocol) -> Confirmation:
    # A staircase is furthest from a monotonic curve at the edges of its steps.
    exact = optimal.curve(direct.curve.breaks)
    starts, ends = direct.curve.edge_values()
    gap = max(np.abs(starts - exact[:-1]).max(), np.abs(ends - exact[1:]).max())
    excess = abs(direct.excess_work - optimal.excess_work)
    return Confirmation(
        work=excess / (abs(optimal.work) or optimal.excess_work),
        excess_work=excess / optimal.excess_work,
        kappa=float(gap / np.abs(exact).max()),
    )


def _numbers(protocol: Protocol) -> dict[str, Any]:
    energies = ("work", "excess_work", "bound", "free_energy")
    others = ("bound_ratio", "kappa_min", "kappa_max", "variance_miss", "ends_in_equilibrium")
    return {
        "duration": protocol.duration,
        **{name: getattr(protocol, name) / protocol.kT for name in energies},
        **{name: getattr(protocol, name) for name in others},
        "jumps": [j._replace(work=j.work / protocol.kT)._asdict() for j in protocol.jumps],
        **protocol.details,
    }


def _energy(value: float) -> str:
    return f"{value:.6f}" if 1e-3 <= abs(value) < 1e3 else f"{value:.4e}"
