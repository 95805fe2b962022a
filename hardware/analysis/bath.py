"""What the user says of the bead and its fluid, and what stands in where they say nothing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ocp.errors import warn
from ocp.estimate import jackknifed
from ocp.hardware.analysis.lags import Fluid
from ocp.hardware.calibration.water import WATER_DENSITY
from ocp.models.bead import Bead

_WATER_VISCOSITY = 9e-4


class Bath(NamedTuple):
    """`hydrodynamics` is whether to allow for the fluid's memory; `None` leaves it to the data."""

    bead: Bead | None
    hydrodynamics: bool | None

    def fluid(self, rate: float) -> Fluid:
        """With ε = √(ρR²/η) in samples. A bead of unknown size is taken to be in water."""
        bead = self.bead or Bead()
        viscosity = bead.viscosity or _WATER_VISCOSITY
        radius = bead.gamma / (6 * math.pi * viscosity)
        expected = radius * math.sqrt(WATER_DENSITY * rate / viscosity)
        return Fluid(self.hydrodynamics, expected, bead.radius is not None)

    def assumed(self, depends: str = "stiffnesses and lengths") -> Bead:
        """The bead, for a record that does not give the friction."""
        if self.bead is None:
            free = "; energies in kT do not depend on that" * ("energies" not in depends)
            warn(
                f"no bead was given, so {depends} are for the paper's (γ = 8.4e-9 N s/m, 297 K)"
                f"{free}"
            )
        return self.bead or Bead()

    def measured(self, gammas: Sequence[float], notes: list[str]) -> Bead:
        """The bead with the record's own friction, given as its value and then the jackknife's."""
        bead = self.bead or Bead()
        gamma = jackknifed(gammas[0], gammas[1:])
        error = math.hypot(gamma.error / gamma.value, bead.friction_error)
        if self.bead and abs(gamma.value / bead.gamma - 1) > max(4 * error, 0.05):
            warn(
                f"the record gives a friction of {gamma} N s/m, which is used, but the bead's is "
                f"{bead.gamma:.4g}; check the units, the radius and the distance to a wall"
            )
        notes.append(f"The record gives γ = {gamma} N s/m, at {bead.temperature:.5g} K.")
        return Bead(temperature=bead.temperature, gamma=gamma.value)
