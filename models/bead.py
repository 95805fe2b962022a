"""The bead and its bath."""

import math
from dataclasses import dataclass
from typing import Any, Self

from ocp import units
from ocp.checks import finite_number
from ocp.errors import InputError
from ocp.models import paper
from ocp.units import Value


@dataclass(frozen=True, init=False)
class Bead:
    """A sphere in a fluid. Each quantity is an SI float, a pint quantity or text with a unit.

    Args:
        temperature: of the bath, K.
        gamma: the friction coefficient, N s/m. The paper's, if no friction is given.
        radius: m. With `viscosity` (Pa s) it gives γ = 6πηR in place of `gamma`.
        friction_error: the relative standard error of γ, such as the spread of the beads' radii.
    """

    temperature: float
    gamma: float
    radius: float | None
    viscosity: float | None
    friction_error: float

    def __init__(
        self,
        *,
        temperature: Value = paper.TEMPERATURE,
        gamma: "Value | None" = None,
        radius: "Value | None" = None,
        viscosity: "Value | None" = None,
        friction_error: float = 0.0,
    ) -> None:
        if radius is None and viscosity is None:
            gamma = paper.GAMMA if gamma is None else gamma
        elif gamma is not None or radius is None or viscosity is None:
            raise InputError("give the friction either as gamma, or as both radius and viscosity")
        else:
            radius = units.positive_si(radius, units.LENGTH, "the radius")
            viscosity = units.positive_si(viscosity, units.VISCOSITY, "the viscosity")
            gamma = 6 * math.pi * radius * viscosity
        if not 0 <= finite_number(friction_error, "friction_error") < 0.5:
            raise InputError(f"friction_error is a fraction, from 0 to 0.5, not {friction_error}")
        vars(self).update(
            temperature=units.positive_si(temperature, units.TEMPERATURE, "the temperature"),
            gamma=units.positive_si(gamma, units.FRICTION, "gamma"),
            radius=radius,
            viscosity=viscosity,
            friction_error=float(friction_error),
        )

    @property
    def kT(self) -> float:
        """The thermal energy, in joules."""
        return units.BOLTZMANN * self.temperature

    @property
    def diffusion(self) -> float:
        """D = kT/γ, in m²/s."""
        return self.kT / self.gamma

    def updated(self, **changes: Any) -> Self:
        """The same bead with some arguments changed. Either way to give γ replaces the other."""
        return type(self)(**changed_arguments(self.arguments(), changes))

    def arguments(self) -> dict[str, float]:
        """What builds this bead again."""
        derived = "gamma" if self.radius else ""
        return {k: v for k, v in vars(self).items() if v is not None and k != derived}


def changed_arguments(known: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A bead's arguments after `changes`, without the way to give γ that those replace."""
    rivals: tuple[str, ...] = ()
    if changes.keys() & {"gamma", "radius", "viscosity"}:
        rivals = ("radius", "viscosity") if "gamma" in changes else ("gamma",)
    return {name: value for name, value in known.items() if name not in rivals} | changes
