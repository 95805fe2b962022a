"""An overdamped particle whose trap stiffness and bath temperature are both controlled.

The units are γ = k_B = 1. The cost is the work done on the particle, so an engine's is negative.
Bound the temperature: the work is linear in it.
"""

import sympy as sp

from ocp.checks import finite_number
from ocp.control import ControlProblem
from ocp.errors import InputError

__all__ = ["PROBLEM", "equilibrium", "kappa", "s", "temperature"]

s, kappa, temperature = sp.symbols("s kappa T", real=True)

PROBLEM = ControlProblem(
    dynamics={s: 2 * (temperature - kappa * s)},
    controls=[kappa, temperature],
    energy=kappa * s / 2,
)


def equilibrium(variance: float, bath: float) -> dict[sp.Symbol, float]:
    """Return the equilibrium of this variance at temperature `bath`, as `initial` or `final`."""
    if min(finite_number(variance, "variance"), finite_number(bath, "bath")) <= 0:
        raise InputError(
            f"an equilibrium needs a positive variance and temperature, not {variance} and {bath}"
        )
    return {s: variance, kappa: bath / variance, temperature: bath}
