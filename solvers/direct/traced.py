"""`optimize_traced`: the solve on grids of fixed size, as a pure JAX function."""

from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from ocp.control import ControlProblem
from ocp.solvers import tracing
from ocp.solvers.direct import inputs
from ocp.solvers.direct.fixed import interval_counts, on_fixed_grids
from ocp.solvers.direct.sensitivity import differentiable
from ocp.solvers.direct.solution import DirectSolution, TracedDirect
from ocp.solvers.direct.transcription import Form, Grid
from ocp.solvers.status import Status


def optimize_traced(
    problem: ControlProblem,
    duration: Any,
    initial: Mapping[Any, Any],
    final: Mapping[Any, Any],
    params: Mapping[Any, Any] | None = None,
    *,
    intervals: int = 1024,
    tol: float = 1e-6,
    bounds: Mapping[Any, tuple[Any, Any]] | None = None,
    guess: Mapping[Any, Any] | DirectSolution | TracedDirect | None = None,
) -> TracedDirect:
    """Find the staircase of least cost on equal intervals, under `jit`, `vmap` and `grad`.

    Call it inside `with jax.enable_x64(True):`. A failure shows in the result's `status`, and
    makes its values and their derivatives NaN.

    Args:
        problem, duration, initial, final, params: as for `optimize`. Any number may be traced.
        intervals: the number of equal intervals, which is fixed by compilation.
        tol: the relative error of the cost above which the status is `INACCURATE`.
        bounds: (low, high) for any control or state, with None for an open side. They may
            be traced.
        guess: the start, in place of a straight ramp. Either an earlier solution, or for each
            control a number, a list of values on equal intervals, or a function of time.

    Raises:
        InputError: 64-bit arithmetic is off, or an argument that is not traced is not usable.
        InfeasibleError: an end lies outside its bounds, and neither is traced.
    """
    tracing.require_64_bits("optimize_traced")
    task = inputs.task_of(problem, duration, initial, final, params, bounds, _traced_number)
    intervals, tol = inputs.interval_count(problem, task, intervals), inputs.tolerance(tol)
    starts = []
    if guess is not None:
        coarsest = interval_counts(intervals)[0]
        starts.append(inputs.guessed_controls(problem, guess, coarsest, task.row[0], jnp))
    statics = task.form, task.symbols, (*problem.controls, *problem.states), intervals, tol
    times, controls, states, *rest = _solved(*statics, task.row, *starts)
    # JAX sorts the keys of a plain dict, and symbols have no order.
    return TracedDirect(
        times,
        OrderedDict(zip(problem.controls, controls, strict=True)),
        OrderedDict(zip(problem.states, states, strict=True)),
        *rest,
    )


def _traced_number(value: Any, what: str) -> Array:
    is_narrow = getattr(value, "dtype", None) == np.float32
    return jnp.asarray(tracing.scalar(value.astype(float) if is_narrow else value, what), float)


@partial(jax.jit, static_argnums=range(5))
def _solved(
    form: Form,
    symbols: tuple[sp.Symbol, ...],
    variables: tuple[sp.Symbol, ...],
    intervals: int,
    tol: float,
    row: tuple[Array, ...],
    *starts: Array,
) -> Any:
    task = inputs.Task(form, row, symbols)
    given, edges = task.numbers(jnp), np.linspace(0, 1, intervals + 1)
    solve = tracing.over_lanes(partial(on_fixed_grids, form, intervals, tol))
    found = solve(given, task.is_valid(jnp), *starts)
    # sympy may have simplified by a declared sign. Rounding may carry a state just past zero.
    signs = np.array([bool(z.is_nonnegative) - bool(z.is_nonpositive) for z in variables])
    points = signs[:, None, None] * jnp.concatenate(found.path[:2])
    keeps_signs = jnp.all(points.min(axis=1) >= -1e-11 * jnp.abs(points).max(axis=1))
    status = jnp.where(keeps_signs, found.status[0], int(Status.NOT_CONVERGED))
    spoiled = jnp.where(status == Status.NOT_CONVERGED, jnp.nan, 1.0)
    misses = found.path.states[np.array(form.fixed, dtype=int), -1] - given.target
    residual = jax.lax.stop_gradient(jnp.abs(misses).max(initial=0.0))

    def grid_of(row: Any) -> Grid:
        return Grid(form, inputs.numbers_of(form, jnp, row), jnp.asarray(edges[:, None]))

    optimal = jax.tree.map(lambda part: spoiled * part, (found.path, found.cost))
    path, cost = differentiable(grid_of, row, optimal, found.substeps, found.barrier)
    states = jnp.concatenate([spoiled * given.first_state[:, None], path.states], axis=1)
    columns = list(path.controls[..., 0]), list(states[..., 0])
    errors = spoiled * found.error[0], spoiled * residual
    return spoiled * row[0] * edges, *columns, cost[0], *errors, status
