"""Water, and a bead in it."""

from typing import Any

from ocp import units
from ocp.errors import InputError, warn
from ocp.models import paper
from ocp.models.bead import Bead, changed_arguments
from ocp.units import Value

WATER_DENSITY, POLYSTYRENE_DENSITY = 998.0, 1050.0
"""kg/m³."""


def water_viscosity(temperature: Value) -> float:
    """In Pa s, at one atmosphere: Kestin, Sokolov and Wakeham's correlation (1978)."""
    celsius = units.positive_si(temperature, units.TEMPERATURE, "the temperature") - 273.15
    if not -8 <= celsius <= 100:
        raise InputError(
            f"water's viscosity is known here from -8 to 100 °C, not at {celsius:.4g} °C; check "
            "the temperature, or give the viscosity"
        )
    below = 20 - celsius
    series = 1.2378 - 1.303e-3 * below + 3.06e-6 * below**2 + 2.55e-8 * below**3
    return float(1.002e-3 * 10 ** (below / (celsius + 96) * series))


def described_bead(typed: dict[str, Any], known: Bead | None) -> tuple[Bead, list[str]]:
    """The `known` bead with these arguments changed, in water by default; and what was assumed."""
    values = changed_arguments(known.arguments() if known else {}, typed)
    if "viscosity" in values and "radius" not in values:
        raise InputError("--viscosity gives the friction only with --radius; add that")
    if "temperature" not in values:
        values["temperature"] = paper.TEMPERATURE
        warn(f"no temperature was given, so {paper.TEMPERATURE:g} K is taken; give --temperature")
    notes = []
    if "radius" in values and "viscosity" not in values:
        values["viscosity"] = water_viscosity(values["temperature"])
        notes.append(f"The viscosity is water's: {values['viscosity'] * 1e3:.4g} mPa s.")
    if not values.keys() & {"gamma", "radius"}:
        warn(
            f"no friction was given, so the stiffness and the sensitivity are for the paper's "
            f"bead (γ = {paper.GAMMA:g} N s/m); give --radius or --gamma"
        )
    return Bead(**values), notes
