"""Checks on the arguments of `optimize`, and their translation to arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from ocp.checks import finite_number
from ocp.control import ControlProblem
from ocp.errors import InputError
from ocp.expressions import Params, bind
from ocp.solvers.direct.blocks import Floats
from ocp.solvers.direct.solution import DirectSolution
from ocp.solvers.direct.stepping import System, model_of
from ocp.solvers.direct.transcription import Task, midpoints

_MAX_VARIABLES = 16
_MAX_INTERVALS = 2**18
MAX_STARTS = 1000
_MAX_HESSIAN_ENTRIES = 2**23
_TOLERANCES = (1e-10, 1e-1)


def task_of(
    problem: ControlProblem, duration: float, initial: Params, final: Params, params: Params | None
) -> Task:
    """Gather the numbers of one solve."""
    if not isinstance(problem, ControlProblem):
        raise InputError(f"problem must be an ocp.ControlProblem, not {type(problem).__name__}")
    states, controls = problem.states, problem.controls
    if (count := len(states) + len(controls)) > _MAX_VARIABLES:
        raise InputError(
            f"the problem has {count} states and controls; the limit is {_MAX_VARIABLES}"
        )
    if (span := finite_number(duration, "duration")) <= 0:
        raise InputError(f"duration must be positive, not {duration}")
    first = _end_values(problem, initial, "initial", required=(*states, *controls))
    last = _end_values(problem, final, "final", required=controls)
    fixed = [index for index, state in enumerate(states) if state in last]
    return Task(
        system=System(model_of(problem), np.array(bind(problem.parameters, params)), substeps=1),
        duration=span,
        first_state=np.array([first[state] for state in states]),
        control_before=np.array([first[control] for control in controls]),
        control_after=np.array([last[control] for control in controls]),
        selector=np.eye(len(states))[fixed],
        target=np.array([last[states[index]] for index in fixed]),
    )


def interval_limit(problem: ControlProblem) -> int:
    """Return the largest grid allowed, which bounds the memory."""
    variables = len(problem.states) + len(problem.controls)
    return min(_MAX_INTERVALS, _MAX_HESSIAN_ENTRIES // variables**2)


def tolerance(value: Any) -> float:
    least, most = _TOLERANCES
    if not least <= (number := finite_number(value, "tol")) <= most:
        raise InputError(f"tol must lie between {least:g} and {most:g}, not be {value}")
    return number


def check_optimizer(optimizer: Any) -> None:
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise InputError(
            f"optimizer must be an optax optimiser, such as optax.adam(1e-2), not {optimizer!r}"
        )


def guessed_controls(problem: ControlProblem, guess: Any, times: Floats) -> Floats:
    """Sample the user's guess at the middle of each interval."""
    fractions = midpoints(times) / times[-1]
    edges = None
    if isinstance(guess, DirectSolution):
        guess, edges = guess.controls, guess.times / guess.times[-1]
    given = _by_symbol(guess, "guess", problem.controls, required=problem.controls)
    columns = []
    for control in problem.controls:
        value = given[control]
        if callable(value) and not isinstance(value, sp.Basic):
            value = [value(float(time)) for time in midpoints(times)]
        listed = np.atleast_1d(np.asarray(value, dtype=object))
        if listed.ndim > 1 or not listed.size:
            raise InputError(
                f"the guess for {control} must be a number, a list or a function of time"
            )
        levels = np.array([finite_number(level, f"the guess for {control}") for level in listed])
        own_edges = np.linspace(0, 1, len(levels) + 1) if edges is None else edges
        columns.append(levels[np.searchsorted(own_edges, fractions) - 1])
    return np.column_stack(columns)


def _end_values(
    problem: ControlProblem, values: Any, what: str, required: tuple[sp.Symbol, ...]
) -> dict[sp.Symbol, float]:
    given = _by_symbol(values, what, (*problem.states, *problem.controls), required)
    numbers = {symbol: finite_number(value, f"{what} {symbol}") for symbol, value in given.items()}
    bind(list(numbers), numbers)  # refuses a value against its symbol's assumptions
    return numbers


def _by_symbol(
    values: Any, what: str, allowed: tuple[sp.Symbol, ...], required: tuple[sp.Symbol, ...]
) -> dict[sp.Symbol, Any]:
    if not isinstance(values, Mapping):
        raise InputError(f"{what} must map symbols to values, not be {values!r}")
    by_name = {str(symbol): symbol for symbol in allowed}
    given = {}
    for key, value in values.items():
        symbol = by_name.get(str(key))
        if symbol is None:
            raise InputError(f"{what} gives {key}, but takes only {', '.join(by_name)}")
        if not isinstance(key, str) and key != symbol:
            raise InputError(
                f"the symbol {key} in {what} clashes with another of that name in the problem: "
                "their assumptions differ; create the symbol once and reuse it"
            )
        if symbol in given:
            raise InputError(f"{what} gives {symbol} twice")
        given[symbol] = value
    if missing := [str(symbol) for symbol in required if symbol not in given]:
        raise InputError(f"{what} needs a value for {', '.join(missing)}")
    return given
