"""Checks on the arguments of `optimize`, and their translation to arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from ocp.checks import finite_number, whole_number
from ocp.control import ControlProblem
from ocp.errors import InfeasibleError, InputError
from ocp.expressions import Params, bind
from ocp.solvers.direct.blocks import Floats
from ocp.solvers.direct.solution import DirectSolution
from ocp.solvers.direct.stepping import System, model_of
from ocp.solvers.direct.transcription import Task, midpoints

Bounds = Mapping[Any, tuple[float | None, float | None]]
"""The least and the greatest value of a control or a state; None leaves that side open."""

_MAX_VARIABLES = 16
_MAX_INTERVALS = 2**18
MAX_STARTS = 1000
_MAX_HESSIAN_ENTRIES = 2**23
_TOLERANCES = (1e-10, 1e-1)


def task_of(
    problem: ControlProblem,
    duration: float,
    initial: Params,
    final: Params,
    params: Params | None,
    bounds: Bounds | None,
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
        bounds=bounds_of(problem, {} if bounds is None else bounds, first, last),
    )


def interval_limit(problem: ControlProblem) -> int:
    """Return the largest grid allowed, which bounds the memory."""
    variables = len(problem.states) + len(problem.controls)
    return min(_MAX_INTERVALS, _MAX_HESSIAN_ENTRIES // variables**2)


def interval_count(problem: ControlProblem, task: Task, value: Any) -> int:
    """Check a number of intervals: there must be a control's level for each end condition."""
    fewest = max(1, -(-len(task.target) // len(problem.controls)))
    return whole_number(value, "intervals", fewest, interval_limit(problem))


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
    given = by_symbol(guess, "guess", problem.controls, required=problem.controls)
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


def bounds_of(
    problem: ControlProblem,
    bounds: Any,
    first: Mapping[sp.Symbol, float],
    last: Mapping[sp.Symbol, float],
) -> Floats:
    """Return the lower row and the upper, for (u, x), after checking the ends against them."""
    variables = (*problem.controls, *problem.states)
    given = by_symbol(bounds, "bounds", variables, required=())
    pairs = []
    for symbol in variables:
        pair = given.get(symbol, (None, None))
        if not (isinstance(pair, tuple | list) or np.ndim(pair) == 1) or len(pair) != 2:
            raise InputError(
                f"the bounds of {symbol} must be a pair (low, high), with None for an open side, "
                f"not {pair!r}"
            )
        low = _side(pair[0], -np.inf, f"the lower bound of {symbol}")
        high = _side(pair[1], np.inf, f"the upper bound of {symbol}")
        if low >= high:
            raise InputError(
                f"the lower bound of {symbol}, {low:g}, must lie below the upper, {high:g}; "
                "make a fixed value a parameter"
            )
        for what, values in (("initial", first), ("final", last)):
            if symbol in values and not low <= values[symbol] <= high:
                raise InfeasibleError(
                    f"{what} {symbol} = {values[symbol]!r} lies outside its bounds "
                    f"({low!r}, {high!r}); widen them"
                )
        pairs.append((low, high))
    return np.array(pairs).T


def _side(value: Any, open_side: float, what: str) -> float:
    is_open = value is None or (isinstance(value, float) and value == open_side)
    return open_side if is_open else finite_number(value, what)


def _end_values(
    problem: ControlProblem, values: Any, what: str, required: tuple[sp.Symbol, ...]
) -> dict[sp.Symbol, float]:
    given = by_symbol(values, what, (*problem.states, *problem.controls), required)
    numbers = {symbol: finite_number(value, f"{what} {symbol}") for symbol, value in given.items()}
    bind(list(numbers), numbers)  # refuses a value against its symbol's assumptions
    return numbers


def by_symbol(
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
