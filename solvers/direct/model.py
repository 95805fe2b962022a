"""All that depends on the problem: its rates and its energy, with their partial derivatives."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import sympy as sp

from ocp.control import ControlProblem
from ocp.formulas import Formula, Symbols, derivative, real_symbols
from ocp.lifting import lift
from ocp.solvers.direct.jets import Partials
from ocp.solvers.direct.plain_functions import PlainFunction, plain_function

_NO_TIME = sp.Dummy("t")


class Smooth:
    """Expressions in (u…, x…, t, parameters…), with derivatives in the first `varied` of these."""

    def __init__(self, expressions: Sequence[sp.Expr], arguments: Symbols, varied: int) -> None:
        self._expressions, self._arguments = expressions, arguments
        self._varied, self._formulas = arguments[:varied], dict[int, Formula]()
        self.is_zero = not any(expr != 0 for expr in expressions)

    def __call__(self, xp: Any, order: int, *values: Any) -> Sequence[Partials]:
        if order not in self._formulas:
            parts = [
                (expr, gradient if order else (), self._hessian(gradient) if order > 1 else ())
                for expr, gradient in zip(self._expressions, self._gradients, strict=True)
            ]
            self._formulas[order] = Formula(parts, self._arguments)
        partials: Sequence[Partials] = self._formulas[order](xp, *values)
        return partials

    @cached_property
    def _gradients(self) -> list[list[sp.Expr]]:
        return [[derivative(expr, z) for z in self._varied] for expr in self._expressions]

    def _hessian(self, gradient: list[sp.Expr]) -> list[list[sp.Expr]]:
        return [[derivative(e, z) for z in self._varied[: a + 1]] for a, e in enumerate(gradient)]


class Model(NamedTuple):
    """Equal models share their formulas and any compiled code."""

    controls: int
    states: int
    rates: Smooth
    affine: Smooth | None  # the rows [A b] of rates that are Ax + b, and free of time
    running_cost: Smooth | PlainFunction
    energy: Smooth | PlainFunction
    is_steady: bool  # the running cost is constant while the controls are

    @property
    def is_exact(self) -> bool:
        return self.affine is not None and self.is_steady


def model_of(problem: ControlProblem) -> tuple[Model, tuple[float, ...]]:
    """Return the model, and the values of the numbers that were lifted out of it."""
    model, values = _stated_in_sympy(problem)
    sizes = len(problem.controls), len(problem.states)
    if not isinstance(problem.energy, sp.Expr):
        model = model._replace(energy=plain_function(problem.energy, "energy", *sizes))
    if not isinstance(problem.running_cost, sp.Expr):
        running = plain_function(problem.running_cost, "running_cost", *sizes)
        model = model._replace(running_cost=running, is_steady=False)
    return model, values


@lru_cache(maxsize=128)
def _stated_in_sympy(problem: ControlProblem) -> tuple[Model, tuple[float, ...]]:
    costs = (problem.running_cost, problem.energy)
    given = (
        *problem.dynamics.values(),
        *(c if isinstance(c, sp.Expr) else sp.S.Zero for c in costs),
    )
    time = _NO_TIME if problem.time is None else problem.time
    variables = (*problem.controls, *problem.states, time, *problem.parameters)
    Formula(given, variables)  # to refuse in the user's names
    forms, symbols, values = lift(given)
    return _derived(forms, (*variables, *symbols), len(problem.controls)), values


@lru_cache(maxsize=128)
def _derived(forms: tuple[sp.Expr, ...], variables: Symbols, controls: int) -> Model:
    real = real_symbols("z", len(variables))
    *rates, running, energy = (f.xreplace(dict(zip(variables, real, strict=True))) for f in forms)
    varied = controls + len(rates)
    states, time, affine = real[controls:varied], real[varied], None
    if all(rate.is_polynomial(*states) and not rate.has(time) for rate in rates):
        matrix = [[derivative(rate, x) for x in states] for rate in rates]
        if not sp.Matrix(matrix).has(*states):
            rest = (rate.xreplace(dict.fromkeys(states, sp.S.Zero)) for rate in rates)
            entries = [entry for row, b in zip(matrix, rest, strict=True) for entry in (*row, b)]
            affine = Smooth(entries, real, controls)
    costs = Smooth([running], real, varied), Smooth([energy], real, varied)
    is_steady = not running.has(*states, time)
    return Model(controls, len(rates), Smooth(rates, real, varied), affine, *costs, is_steady)
