"""A trap in reduced units (γ = kT = κ_i = 1), and the way there and back."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ocp import units
from ocp.checks import finite_number
from ocp.curve import Curve
from ocp.errors import InfeasibleError, InputError, warn
from ocp.protocol import Protocol

DURATIONS = (1e-8, 1e8)
"""In units of γ/κ_i."""

# Designs keep this far inside a limit, so that no rounding takes them outside.
_MARGIN = 1e-11


class Target(NamedTuple):
    """What a protocol is asked to meet."""

    name: Literal["duration", "excess_work", "lam"]
    value: float


class LimitError(InfeasibleError):
    """This method cannot honour one of the trap's limits, although another may."""


class Limits(NamedTuple):
    """What the actuator can do. The stiffness limits and the slew rate apply to its command."""

    low: float = -math.inf
    high: float = math.inf
    slew: float = math.inf
    lag: float = 0.0

    @property
    def inside(self) -> tuple[float, float]:
        """The range that a design may use."""
        low, high = ((1 + abs(edge)) * _MARGIN if math.isfinite(edge) else 0 for edge in self[:2])
        return self.low + low, self.high - high

    @property
    def forbids_jumps(self) -> bool:
        """Whether κ has to be continuous."""
        return self.slew < math.inf or self.lag > 0


@dataclass(frozen=True)
class Reduced:
    """The trap's own numbers are SI, or plain if `reduced`. `limits` are in reduced units."""

    kappa_i: float
    kappa_f: float
    gamma: float
    kT: float
    reduced: bool
    limits: Limits

    @property
    def ratio(self) -> float:
        """κ_f, in reduced units."""
        return self.kappa_f / self.kappa_i

    @property
    def time_unit(self) -> float:
        """γ/κ_i."""
        return self.gamma / self.kappa_i

    @property
    def free_energy(self) -> float:
        """ΔF, in kT."""
        return math.log(self.ratio) / 2

    def target(self, duration: Any, work: Any, lam: Any = None) -> Target:
        """The one thing asked for."""
        if sum(value is not None for value in (duration, work, lam)) != 1:
            raise InputError("give exactly one of duration, work and lam: each fixes the other two")
        if duration is not None:
            seconds = read(duration, units.TIME, "the duration", self.reduced)
            self.check_duration(seconds / self.time_unit)
            return Target("duration", seconds / self.time_unit)
        if lam is not None:
            weight = read(lam, units.TIME_PER_ENERGY, "lam", self.reduced, kT=self.kT)
            return Target("lam", weight * self.kT / self.time_unit)
        energy = (
            read(work, units.ENERGY, "the work", self.reduced, self.kT, positive=False) / self.kT
        )
        if energy <= self.free_energy:
            raise InfeasibleError(
                f"a work of {energy:.6g} kT is not above the free energy difference "
                f"ΔF = {self.free_energy:.6g} kT, which only an endless protocol reaches; "
                "ask for more"
            )
        return Target("excess_work", energy - self.free_energy)

    def check_duration(self, span: float) -> None:
        """Refuse what can only be a mistake in the units."""
        if not DURATIONS[0] <= span <= DURATIONS[1]:
            hint = "" if self.reduced else " (plain numbers are SI: N/m, s, J, s/J)"
            raise InputError(
                f"this makes the duration {span:.3g} times γ/κ_i, outside the limits of "
                f"{DURATIONS[0]:g} to {DURATIONS[1]:g}; check the units{hint}"
            )

    def show(self, target: Target) -> str:
        """A duration or a work, in the user's units."""
        if target.name != "duration":
            return f"{target.value + self.free_energy:.6g} kT"
        seconds = target.value * self.time_unit
        size, symbol = units.display_units(seconds, self.reduced).time
        return f"{seconds / size:.6g} {symbol}".strip()

    def show_stiffness(self, kappa: float) -> str:
        """A reduced stiffness, in the user's units."""
        size, symbol = units.display_units(1, self.reduced).stiffness
        return f"{kappa * self.kappa_i / size:.4g} {symbol}".strip()

    def protocol(
        self, name: str, curve: Curve, staircase: bool = False, **details: float
    ) -> Protocol:
        """The protocol with this κ(t), which is in the user's units."""
        lag = {"lag": self.limits.lag * self.time_unit} if self.limits.lag else {}
        trap = {key: value for key, value in vars(self).items() if key != "limits"}
        return Protocol(name=name, curve=curve, staircase=staircase, details=details | lag, **trap)

    def design(self, name: str, curve: Curve, **details: Any) -> Protocol:
        """The protocol with this reduced κ(t), if the trap's limits allow it."""
        if reason := self.violation(curve):
            raise LimitError(f"the {name} method cannot honour the limits: {reason}")
        protocol = self.protocol(name, curve.scaled(self.time_unit, self.kappa_i), **details)
        self.warn_if_negative(protocol)
        return protocol

    def warn_if_negative(self, protocol: Protocol) -> None:
        """Unless the user's own limit says that the trap can do it."""
        if protocol.needs_negative_stiffness and self.limits.low == -math.inf:
            least = self.show_stiffness(protocol.kappa_min / self.kappa_i)
            warn(
                f"the {protocol.name} protocol needs a negative stiffness (down to {least}), which "
                "a plain trap cannot give; allow it more time, or set kappa_min"
            )

    def violation(self, curve: Curve) -> str | None:
        """Why the actuator cannot play this reduced κ(t), if it cannot."""
        limits = self.limits
        if limits == Limits():
            return None
        remedy = "use the direct method"
        if limits.forbids_jumps and self._jumps(curve):
            return f"it jumps, which a slew limit or a lag forbids; {remedy}"
        command = curve.anticipating(limits.lag)
        least, most = command.extremes()
        # A fitted curve's derivative is less exact than its values.
        slack = (1e-6 if limits.lag else 1e-9) * max(abs(least), abs(most))
        if least < limits.low - slack or most > limits.high + slack:
            needed = self.show_stiffness(most if most > limits.high + slack else least)
            return f"it needs a stiffness of {needed}; allow it more time, or {remedy}"
        if limits.slew < math.inf and (
            self._jumps(command)
            or max(map(abs, command.derivative().extremes())) > 1.001 * limits.slew
        ):
            return f"it changes faster than the slew rate; allow it more time, or {remedy}"
        return None

    def _jumps(self, curve: Curve) -> bool:
        starts, ends = curve.edge_values()
        steps = [*starts, self.ratio] - np.append(1.0, ends)
        return bool(np.abs(steps).max() > 1e-6 * np.abs(starts).max())


def read(
    value: Any,
    dimension: units.Dimension,
    what: str,
    plain: bool,
    kT: float | None = None,
    positive: bool = True,
) -> float:
    """A quantity in SI, or a plain number if the trap is in reduced units."""
    if not plain:
        return (units.positive_si if positive else units.to_si)(value, dimension, what, kT=kT)
    number = finite_number(value, what)
    if positive and number <= 0:
        raise InputError(f"{what} must be positive, not {value}")
    return number
