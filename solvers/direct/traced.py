"""`optimize_traced`: the direct optimum as a pure JAX function of the problem's numbers."""

from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ocp.control import ControlProblem
from ocp.errors import InputError
from ocp.solvers.direct import inputs, traced_inputs
from ocp.solvers.direct.barrier import last_barrier
from ocp.solvers.direct.sensitivity import Numbers, Optimal, differentiable, with_numbers
from ocp.solvers.direct.solution import DirectSolution, TracedDirect
from ocp.solvers.direct.traced_grid import Iterate, at_end
from ocp.solvers.direct.traced_refinement import interval_counts, refine
from ocp.solvers.direct.transcription import Task
from ocp.solvers.status import Status

_FAILED = int(Status.NOT_CONVERGED)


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
        bounds: (low, high) for any control, with None for an open side. They may be traced.
        guess: the start, in place of a straight ramp. Either an earlier solution, or for each
            control a number or a list of values on equal intervals.

    Raises:
        InputError: 64-bit arithmetic is off, or an argument that is not traced is not usable.
        InfeasibleError: an end lies outside its bounds, and neither is traced.
    """
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "optimize_traced needs 64-bit arithmetic; call it, and any jit, vmap or grad around "
            "it, inside `with jax.enable_x64(True):`"
        )
    task, numbers, is_valid = traced_inputs.task_and_numbers(
        problem, duration, initial, final, params, bounds
    )
    intervals, tol = inputs.interval_count(problem, task, intervals), inputs.tolerance(tol)
    task = task._replace(last_barrier=last_barrier(tol))
    coarsest = interval_counts(intervals)[0]
    start = None if guess is None else traced_inputs.guessed_controls(problem, guess, coarsest)
    signs = traced_inputs.signs((*problem.controls, *problem.states))
    times, controls, states, *rest = _solve(task, numbers, is_valid, start, signs, tol, intervals)
    # JAX sorts the keys of a plain dict, and symbols have no order.
    return TracedDirect(
        times,
        OrderedDict(zip(problem.controls, controls, strict=True)),
        OrderedDict(zip(problem.states, states, strict=True)),
        *rest,
    )


@partial(jax.jit, static_argnames="intervals")
def _solve(
    outline: Task,
    numbers: Numbers,
    is_valid: Array,
    start: Any,
    signs: Array,
    tol: float,
    intervals: int,
) -> tuple[Any, ...]:
    task = with_numbers(outline, jax.lax.stop_gradient(numbers))
    if start is None:
        count = interval_counts(intervals)[0]
        fraction = (jnp.arange(count)[:, None] + 0.5) / count
        start = task.control_before + fraction * (task.control_after - task.control_before)
    solved, error, status = refine(task, jax.lax.stop_gradient(start), is_valid, intervals, tol)
    controls, states, costates = solved.at
    at = Iterate(controls[:intervals], states[: intervals + 1], costates[:intervals])
    points = jnp.hstack([at.controls, at.states[1:]])
    # A state that ends at zero may pass it by rounding.
    slack = signs * 1e-11 * jnp.abs(points).max(axis=0)
    status = jnp.where(traced_inputs.keeps_signs(signs, points + slack), status, _FAILED)
    residual = jnp.abs(at_end(task, at.states[-1]) - task.target).max(initial=0.0)

    poison = jnp.where(status == _FAILED, jnp.nan, 1.0)
    found = jax.tree.map(lambda part: poison * part, Optimal(at, jnp.asarray(solved.played.cost)))
    task = task._replace(system=task.system._replace(substeps=solved.substeps))
    at, cost = differentiable(numbers, found, task, solved.penalty, solved.barrier)
    times = poison * numbers[0] * np.linspace(0, 1, intervals + 1)
    columns = list(at.controls.T), list(at.states.T)
    return times, *columns, cost, poison * error, poison * residual, status
