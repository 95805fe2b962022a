"""The viscosity of water."""

from ocp import units
from ocp.errors import InputError
from ocp.units import Value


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
