"""An optimal control problem, stated in sympy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeAlias

import sympy as sp

from ocp.errors import InputError
from ocp.expressions import as_expression, parameters_of

Cost: TypeAlias = sp.Expr | Callable[..., Any]


@dataclass(frozen=True, init=False, repr=False)
class ControlProblem:
    """States x that obey dx/dt = f(x, u, t), and the cost of driving them with controls u.

    The cost is the work, which is the change of the mean energy E at every switch of the
    controls at frozen state (the jumps at both ends among them), plus a running cost L:

        cost = Σ [E(x, u after) − E(x, u before)] + ∫ L(x, u, t) dt

    Args:
        dynamics: the rate of change of each state, by its symbol.
        controls: the symbols of the controls.
        energy: E(x, u), as an expression or a JAX function `f(states, controls)`.
        running_cost: L(x, u, t), as an expression or a JAX function `f(states, controls, t)`.
        time: the symbol of time, if `dynamics` or `running_cost` holds it. It starts at 0.

    Every other symbol is a parameter, whose value the solver is given. A JAX function gets the
    states and the controls as two vectors, in the order given here, and returns one number.
    """

    states: tuple[sp.Symbol, ...]
    controls: tuple[sp.Symbol, ...]
    energy: Cost
    running_cost: Cost
    time: sp.Symbol | None
    parameters: tuple[sp.Symbol, ...]
    _rates: tuple[sp.Expr, ...]

    def __init__(
        self,
        dynamics: Mapping[sp.Symbol, sp.Expr | float],
        controls: Sequence[sp.Symbol],
        energy: Cost | float = 0,
        running_cost: Cost | float = 0,
        time: sp.Symbol | None = None,
    ) -> None:
        if not isinstance(dynamics, Mapping) or not dynamics:
            raise InputError(
                "dynamics must map each state to its rate of change, "
                f"such as {{s: 2*(1 - kappa*s)}}, not be {dynamics!r}"
            )
        if not isinstance(controls, Sequence) or isinstance(controls, str) or not controls:
            raise InputError(f"controls must be a list of one or more symbols, not {controls!r}")
        rates = tuple(as_expression(rate, f"the rate of {x}") for x, rate in dynamics.items())
        mean_energy = _as_cost(energy, "energy")
        running = _as_cost(running_cost, "running_cost")
        variables = [*dynamics, *controls, *([] if time is None else [time])]
        parameters = parameters_of(filter(_is_formula, [*rates, mean_energy, running]), variables)
        _check_roles(rates, tuple(controls), mean_energy, running, time)
        fields: dict[str, Any] = {
            "states": tuple(dynamics),
            "controls": tuple(controls),
            "energy": mean_energy,
            "running_cost": running,
            "time": time,
            "parameters": parameters,
            "_rates": rates,
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def dynamics(self) -> Mapping[sp.Symbol, sp.Expr]:
        """The rate of change of each state."""
        return MappingProxyType(dict(zip(self.states, self._rates, strict=True)))

    def __repr__(self) -> str:
        return (
            f"ControlProblem(dynamics={dict(self.dynamics)}, controls={list(self.controls)}, "
            f"energy={self.energy}, running_cost={self.running_cost}, time={self.time})"
        )


def _is_formula(cost: Cost) -> bool:
    return isinstance(cost, sp.Basic)


def _as_cost(value: Any, what: str) -> Cost:
    is_function = callable(value) and not isinstance(value, sp.Basic | type)
    return value if is_function else as_expression(value, what)


def _may_hold(cost: Any, *symbols: sp.Symbol) -> bool:
    return not _is_formula(cost) or bool(cost.has(*symbols))


def _check_roles(
    rates: tuple[sp.Expr, ...],
    controls: tuple[sp.Symbol, ...],
    energy: Cost,
    running_cost: Cost,
    time: sp.Symbol | None,
) -> None:
    for control in controls:
        if not any(_may_hold(part, control) for part in (*rates, energy, running_cost)):
            raise InputError(f"the control {control} appears nowhere in the problem; leave it out")
    if time is not None and _is_formula(energy) and _may_hold(energy, time):
        raise InputError(
            f"energy holds the time {time}, but only switches of the controls count as work; "
            "make the part that varies a control or a state, and put its power in running_cost"
        )
    if running_cost == 0 and not _may_hold(energy, *controls):
        raise InputError(
            "every protocol costs nothing: give an energy that holds a control, or a running_cost"
        )
