"""An underdamped particle in a trap of varying stiffness, as in levitated optomechanics.

The states are the three second moments ⟨x²⟩, ⟨xv⟩ and ⟨v²⟩. The units are m = kT = 1, so time is
in 1/ω₀ of a trap with κ = 1, and `friction` is the damping rate Γ = γ/m. Bound the stiffness:
without bounds the optimum holds impulses.
"""

import sympy as sp

from ocp.checks import finite_number
from ocp.control import ControlProblem
from ocp.errors import InputError

__all__ = ["PROBLEM", "equilibrium", "friction", "kappa", "vv", "xv", "xx"]

xx, xv, vv, kappa = sp.symbols("xx xv vv kappa", real=True)
friction = sp.Symbol("Gamma", nonnegative=True)

PROBLEM = ControlProblem(
    dynamics={
        xx: 2 * xv,
        xv: vv - kappa * xx - friction * xv,
        vv: 2 * friction * (1 - vv) - 2 * kappa * xv,
    },
    controls=[kappa],
    energy=kappa * xx / 2 + vv / 2,
)


def equilibrium(stiffness: float) -> dict[sp.Symbol, float]:
    """Return the equilibrium at this stiffness, as `initial` or `final`."""
    if finite_number(stiffness, "stiffness") <= 0:
        raise InputError(f"an equilibrium needs a positive stiffness, not {stiffness}")
    return {xx: 1 / stiffness, xv: 0.0, vv: 1.0, kappa: stiffness}
