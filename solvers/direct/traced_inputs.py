"""The arguments of `optimize_traced`. What is known now is checked now, the rest when it runs."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from ocp.checks import finite_number
from ocp.control import ControlProblem
from ocp.errors import InputError
from ocp.solvers.direct.inputs import bounds_of, by_symbol, task_of
from ocp.solvers.direct.sensitivity import Numbers
from ocp.solvers.direct.solution import DirectSolution, TracedDirect
from ocp.solvers.direct.transcription import Task

_DURATION = sp.Dummy("duration", positive=True)


def task_and_numbers(
    problem: ControlProblem, duration: Any, initial: Any, final: Any, params: Any, bounds: Any
) -> tuple[Task, Numbers, Array]:
    """Return the task with stand-ins for traced numbers, the true numbers, and their validity."""
    if not isinstance(problem, ControlProblem):
        raise InputError(f"problem must be an ocp.ControlProblem, not {type(problem).__name__}")
    states, controls = problem.states, problem.controls
    first = by_symbol(initial, "initial", (*states, *controls), required=(*states, *controls))
    last = by_symbol(final, "final", (*states, *controls), required=controls)
    values = by_symbol({} if params is None else params, "params", *[problem.parameters] * 2)
    span = _stand_ins({_DURATION: duration})[_DURATION]
    task = task_of(problem, span, _stand_ins(first), _stand_ins(last), _stand_ins(values), None)
    named = [
        (_DURATION, duration),
        *((symbol, values[symbol]) for symbol in problem.parameters),
        *((symbol, first[symbol]) for symbol in (*states, *controls)),
        *((symbol, last[symbol]) for symbol in (*controls, *states) if symbol in last),
    ]
    symbols = [symbol for symbol, _ in named]
    numbers = tuple(_scalar(value, symbol.name) for symbol, value in named)
    row = jnp.stack(numbers)
    is_whole = (row == jnp.round(row)) | np.array([not symbol.is_integer for symbol in symbols])
    is_open = np.array([symbol.is_zero is not False for symbol in symbols])
    is_valid = jnp.all(jnp.isfinite(row) & is_whole & (is_open | (row != 0)))
    is_valid &= keeps_signs(signs(symbols), row)
    sides = _sides(problem, {} if bounds is None else bounds, first, last)
    if sides:
        low, high = jnp.stack(sides).reshape(2, -1)
        ends = jnp.array([[_scalar(given[u], u.name) for u in controls] for given in (first, last)])
        is_valid &= jnp.all((low < high) & (low <= ends) & (ends <= high))
    return task, numbers + sides, is_valid


def signs(symbols: Sequence[sp.Symbol]) -> Any:
    """Return the sign declared for each symbol, or 0."""
    return np.array([bool(s.is_nonnegative) - bool(s.is_nonpositive) for s in symbols], dtype=float)


def keeps_signs(declared: Any, values: Array) -> Array:
    """sympy may have simplified by a declared sign, so a value against it gives nonsense."""
    return jnp.all(declared * values >= 0)


def guessed_controls(problem: ControlProblem, guess: Any, count: int) -> Array:
    """Sample the guess at the middle of `count` equal intervals."""
    fractions, edges = (np.arange(count) + 0.5) / count, None
    if isinstance(guess, DirectSolution | TracedDirect):
        guess, edges = guess.controls, guess.times / guess.times[-1]
    given = by_symbol(guess, "guess", problem.controls, required=problem.controls)
    columns = []
    for control in problem.controls:
        try:
            levels = jnp.atleast_1d(jnp.asarray(given[control], dtype=float))
        except (TypeError, ValueError):
            levels = jnp.zeros(0)
        if levels.ndim > 1 or not levels.size:
            raise InputError(f"the guess for {control} must be a number or a list of numbers")
        own_edges = np.linspace(0, 1, len(levels) + 1) if edges is None else edges
        columns.append(levels[jnp.searchsorted(own_edges, fractions) - 1])
    return jnp.column_stack(columns)


def _sides(problem: ControlProblem, bounds: Any, first: Any, last: Any) -> Numbers:
    """Return the lower bound of each control, then the upper; nothing if no bounds are given."""
    given = by_symbol(bounds, "bounds", (*problem.controls, *problem.states), required=())
    if limited := [str(state) for state in problem.states if state in given]:
        raise InputError(
            f"optimize_traced takes bounds only on controls, not on {', '.join(limited)}; "
            "use optimize"
        )
    known = jax.tree.map(lambda side: None if _is_traced(side) else side, list(given.values()))
    ends = [{k: v for k, v in end.items() if not _is_traced(v)} for end in (first, last)]
    table = bounds_of(problem, dict(zip(given, known, strict=True)), *ends)
    sides = []
    for row, (column, control) in itertools.product((0, 1), enumerate(problem.controls)):
        side = given.get(control, (None, None))[row]
        fixed = jnp.asarray(table[row, column])
        sides.append(_scalar(side, f"a bound of {control}") if _is_traced(side) else fixed)
    return tuple(sides) if given else ()


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _stand_ins(values: Mapping[sp.Symbol, Any]) -> dict[sp.Symbol, Any]:
    return {
        symbol: (signs([symbol])[0] or 1.0) if _is_traced(value) else value
        for symbol, value in values.items()
    }


def _scalar(value: Any, what: str) -> Array:
    if not _is_traced(value):
        value = finite_number(value, what)
    elif jnp.shape(value) or not jnp.isdtype(value.dtype, ("real floating", "integral")):
        raise InputError(
            f"{what} must be one real number, not {jax.typeof(value).str_short()}; "
            "solve many problems with jax.vmap"
        )
    return jnp.asarray(value, dtype=float)
