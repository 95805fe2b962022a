"""The arguments of `optimize` and `optimize_traced`, checked and turned into a problem."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ocp.checks import finite_number, is_traced, whole_number
from ocp.control import ControlProblem
from ocp.errors import InfeasibleError, InputError
from ocp.expressions import by_symbol, in_order, value_of
from ocp.solvers.arrays import Array, are_valid, as_lanes
from ocp.solvers.direct.model import model_of
from ocp.solvers.direct.solution import DirectSolution, TracedDirect
from ocp.solvers.direct.transcription import Form, Numbers

Bounds = Mapping[Any, tuple[float | None, float | None]]
"""The least and the greatest value of a control or a state; None leaves that side open."""

_DURATION = sp.Dummy("duration", positive=True)
_MAX_VARIABLES = 16
_MAX_INTERVALS = 2**18
MAX_STARTS = 1000
_MAX_HESSIAN_ENTRIES = 2**23
_TOLERANCES = (1e-10, 1e-1)


class Task(NamedTuple):
    """A problem's form, and its numbers in one row."""

    form: Form
    row: tuple[Any, ...]
    symbols: tuple[sp.Symbol, ...]  # of the first numbers

    def numbers(self, xp: Any) -> Numbers:
        return numbers_of(self.form, xp, self.row)

    def is_valid(self, xp: Any) -> Array:
        """Check at run time what `task_of` could not."""
        given, count = self.numbers(xp), len(self.symbols)
        (low, high), m = given.bounds, len(given.control_before)
        first = xp.concatenate([given.control_before, given.first_state])
        last = xp.concatenate([given.control_after, given.target])
        ends = np.append(np.arange(m), m + np.array(self.form.fixed, dtype=int))
        is_within = ((low < high) & (low <= first) & (first <= high)).all(axis=0)
        is_within &= ((low[ends] <= last) & (last <= high[ends])).all(axis=0)
        return is_within & are_valid(self.symbols, as_lanes(xp, self.row[:count]))


def numbers_of(form: Form, xp: Any, row: Sequence[Any]) -> Numbers:
    """Split a task's row, of numbers or equally long arrays, into a problem with lanes."""
    m, n, rows = form.model.controls, form.model.states, as_lanes(xp, row)
    counts = np.cumsum([1, n, m, m, len(form.fixed)])
    first, before, after, target = (rows[start:end] for start, end in pairwise(counts))
    bounds = rows[-2 * (m + n) :].reshape(2, m + n, -1)
    return Numbers(rows[0], rows[counts[-1] : -2 * (m + n)], first, before, after, target, bounds)


def task_of(
    problem: ControlProblem,
    duration: Any,
    initial: Any,
    final: Any,
    params: Any,
    bounds: Any,
    unknown: Callable[[Any, str], Any] = finite_number,
) -> Task:
    """Gather the numbers of one solve. Those that are traced, or arrays, pass through `unknown`."""
    if not isinstance(problem, ControlProblem):
        raise InputError(f"problem must be an ocp.ControlProblem, not {type(problem).__name__}")
    states, controls = problem.states, problem.controls
    if (count := len(states) + len(controls)) > _MAX_VARIABLES:
        raise InputError(
            f"the problem has {count} states and controls; the limit is {_MAX_VARIABLES}"
        )

    def number(symbol: sp.Symbol, value: Any, what: str) -> Any:
        if _is_unknown(value):
            return unknown(value, what)
        return value_of(symbol, finite_number(value, what))

    if not _is_unknown(duration) and finite_number(duration, "duration") <= 0:
        raise InputError(f"duration must be positive, not {duration}")
    first, last = (
        {key: number(key, value, f"{what} {key.name}") for key, value in given.items()}
        for what, given in (
            ("initial", _by_symbol(initial, "initial", (*states, *controls), (*states, *controls))),
            ("final", _by_symbol(final, "final", (*states, *controls), controls)),
        )
    )
    values = zip(problem.parameters, in_order(problem.parameters, params), strict=True)
    fixed = tuple(index for index, state in enumerate(states) if state in last)
    named = [
        (_DURATION, number(_DURATION, duration, "duration")),
        *((symbol, first[symbol]) for symbol in (*states, *controls)),
        *((symbol, last[symbol]) for symbol in (*controls, *states) if symbol in last),
        *((key, number(key, value, f"the parameter {key.name}")) for key, value in values),
    ]
    sides = _sides(problem, {} if bounds is None else bounds, first, last, unknown)
    places = ((side, place) for side in (0, 1) for place in range(count))
    closed = (
        p
        for p, limit in zip(places, sides, strict=True)
        if _is_unknown(limit) or abs(limit) < np.inf
    )
    (model, lifted), (symbols, row) = model_of(problem), zip(*named, strict=True)
    return Task(Form(model, fixed, tuple(closed)), (*row, *lifted, *sides), symbols)


def interval_limit(problem: ControlProblem) -> int:
    """Return the largest grid allowed, which bounds the memory."""
    variables = len(problem.states) + len(problem.controls)
    return min(_MAX_INTERVALS, _MAX_HESSIAN_ENTRIES // variables**2)


def interval_count(problem: ControlProblem, task: Task, value: Any) -> int:
    """Check a number of intervals: there must be a control's level for each end condition."""
    fewest = max(1, -(-len(task.form.fixed) // len(problem.controls)))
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


def guessed_controls(
    problem: ControlProblem, guess: Any, count: int, duration: Any, xp: Any
) -> Array:
    """Sample the user's guess at the middle of `count` equal intervals."""
    middles, edges = (np.arange(count) + 0.5) / count, None
    if isinstance(guess, DirectSolution | TracedDirect):
        guess, edges = guess.controls, guess.times / guess.times[-1]
    given, rows = _by_symbol(guess, "guess", problem.controls, problem.controls), []
    for control in problem.controls:
        value, what = given[control], f"the guess for {control}"
        if callable(value) and not isinstance(value, sp.Basic):
            value = [value(duration * float(middle)) for middle in middles]
        if not is_traced(value):
            listed = (
                value
                if isinstance(value, list | tuple)
                else np.atleast_1d(np.asarray(value, object))
            )
            is_plain = not any(np.ndim(level) for level in listed)
            value = [x if is_traced(x) else finite_number(x, what) for x in listed if is_plain]
        levels = xp.atleast_1d(xp.asarray(value, dtype=float))
        if levels.ndim > 1 or not levels.size:
            raise InputError(f"{what} must be a number, a list or a function of time")
        own_edges = np.linspace(0, 1, len(levels) + 1) if edges is None else edges
        rows.append(levels[xp.searchsorted(own_edges, middles) - 1])
    return xp.asarray(rows)[..., None]


def _sides(
    problem: ControlProblem, bounds: Any, first: Any, last: Any, unknown: Callable[[Any, str], Any]
) -> list[Any]:
    """Return the lower bounds of (u, x), then the upper, after checking the ends against them."""
    variables = (*problem.controls, *problem.states)
    given, pairs = by_symbol(bounds, "bounds", variables), []

    def side(value: Any, open_side: float, what: str) -> Any:
        if value is None or (isinstance(value, float) and value == open_side):
            return open_side
        return (unknown if _is_unknown(value) else finite_number)(value, what)

    for symbol in variables:
        pair = given.get(symbol, (None, None))
        if not (isinstance(pair, tuple | list) or np.ndim(pair) == 1) or len(pair) != 2:
            raise InputError(
                f"the bounds of {symbol} must be a pair (low, high), with None for an open side, "
                f"not {pair!r}"
            )
        lower = side(pair[0], -np.inf, f"the lower bound of {symbol.name}")
        upper = side(pair[1], np.inf, f"the upper bound of {symbol.name}")
        pairs.append((lower, upper))
        low, high = (
            -np.inf if _is_unknown(lower) else lower,
            np.inf if _is_unknown(upper) else upper,
        )
        if low >= high:
            raise InputError(
                f"the lower bound of {symbol}, {low:g}, must lie below the upper, {high:g}; "
                "make a fixed value a parameter"
            )
        for what, values in (("initial", first), ("final", last)):
            if (
                symbol in values
                and not _is_unknown(values[symbol])
                and not low <= values[symbol] <= high
            ):
                raise InfeasibleError(
                    f"{what} {symbol} = {values[symbol]!r} lies outside its bounds "
                    f"({low!r}, {high!r}); widen them"
                )
    return [pair[index] for index in (0, 1) for pair in pairs]


def _is_unknown(value: Any) -> bool:
    return is_traced(value) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _by_symbol(
    values: Any, what: str, allowed: tuple[sp.Symbol, ...], required: tuple[sp.Symbol, ...]
) -> dict[sp.Symbol, Any]:
    given = by_symbol(values, what, allowed)
    if missing := [str(symbol) for symbol in required if symbol not in given]:
        raise InputError(f"{what} needs a value for {', '.join(missing)}")
    return given
