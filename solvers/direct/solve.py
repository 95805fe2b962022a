"""`optimize`: search on a coarse grid, refine, and check the answer."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import optax

from ocp.checks import whole_number
from ocp.control import ControlProblem
from ocp.errors import ConvergenceError, InfeasibleError, warn
from ocp.expressions import Params
from ocp.solvers.direct import inputs
from ocp.solvers.direct.barrier import free_curvature, last_barrier
from ocp.solvers.direct.blocks import Floats
from ocp.solvers.direct.descent import DEFAULT_OPTIMIZER
from ocp.solvers.direct.newton import Stalled
from ocp.solvers.direct.refinement import (
    COARSE_INTERVALS,
    Refined,
    refine_to_size,
    refine_to_tolerance,
)
from ocp.solvers.direct.search import OutOfReach, Search, search
from ocp.solvers.direct.solution import Columns, DirectSolution, read_only
from ocp.solvers.direct.transcription import Task, relative_excess, relative_miss

MAX_MISS = 1e-11


def optimize(
    problem: ControlProblem,
    duration: float,
    initial: Params,
    final: Params,
    params: Params | None = None,
    *,
    bounds: inputs.Bounds | None = None,
    intervals: int | None = None,
    tol: float = 1e-6,
    optimizer: optax.GradientTransformation | None = None,
    starts: int = 4,
    seed: int = 0,
    guess: Mapping[Any, Any] | DirectSolution | None = None,
) -> DirectSolution:
    """Find the controls of least cost, as a staircase in time that may jump at both ends.

    Args:
        problem: the dynamics and the cost.
        duration: the time allowed.
        initial: every state at the start, and every control before it.
        final: every control after the end, and the states to reach. A state left out is free.
        params: the value of each of the problem's parameters.
        bounds: (low, high) for any control or state, with None for an open side. States are held
            within theirs at the edges of the intervals.
        intervals: a number of equal intervals, on which `tol` is not enforced. By default the
            grid is adapted until `tol` is met.
        tol: the relative error allowed in the cost. That of the controls is its square root.
        optimizer: the optax optimiser of the coarse search; by default `optax.lbfgs()`.
        starts: how many starts to try. The first is a straight ramp, the others are random.
            With 0, only the guess is tried.
        seed: of the random starts.
        guess: one more start. Either an earlier solution, or for each control a number, a list
            of values on equal intervals, or a function of time.

    Raises:
        InputError: an argument is not usable.
        InfeasibleError: the final state is out of reach, or the bounds cannot be kept.
        ConvergenceError: the cost is unbounded below, or no minimum was found to the accuracy
            asked.
    """
    task = inputs.task_of(problem, duration, initial, final, params, bounds)
    limit = inputs.interval_limit(problem)
    if intervals is not None:
        intervals = inputs.interval_count(problem, task, intervals)
    tol = inputs.tolerance(tol)
    task = task._replace(last_barrier=last_barrier(tol))
    starts = whole_number(starts, "starts", 1 if guess is None else 0, inputs.MAX_STARTS)
    seed = whole_number(seed, "seed", 0, 2**64 - 1)
    optimizer = DEFAULT_OPTIMIZER if optimizer is None else optimizer
    inputs.check_optimizer(optimizer)
    times = np.linspace(0, task.duration, min(intervals or COARSE_INTERVALS, COARSE_INTERVALS) + 1)
    guessed = None if guess is None else inputs.guessed_controls(problem, guess, times)
    guessed = None if guessed is None else np.clip(guessed, *task.control_bounds)

    # Trial steps may overflow; whatever is kept is checked to be finite.
    with jax.enable_x64(True), np.errstate(all="ignore"):
        try:
            found = search(task, times, optimizer, starts, seed, guessed)
        except OutOfReach as failure:
            raise _infeasible(problem, task, failure.attempt.states) from None
        task = found.task
        try:
            if intervals is None:
                refined = refine_to_tolerance(task, found.best, tol, limit)
            else:
                refined = refine_to_size(task, found.best, intervals)
        except Stalled as failure:
            raise ConvergenceError(
                f"the coarse optimum did not survive refinement: {failure}. "
                "The cost may be unbounded below, or the optimum hold impulses or inner jumps; "
                "those need a fixed grid, with intervals="
            ) from None
        solution = _checked_solution(problem, task, found, refined)
    _warn_of_doubts(solution)
    return solution


def _infeasible(problem: ControlProblem, task: Task, states: Floats) -> InfeasibleError:
    """Say where the closest attempt fell short."""
    faults = [
        f"ends at {problem.states[index]} = {states[-1, index]:.7g} instead of {target:.7g}"
        for index, target in zip(task.selector.argmax(axis=1), task.target, strict=True)
    ]
    beyond = np.abs(states - np.clip(states, *task.state_bounds)).max(axis=0)
    faults += [
        f"takes {symbol} beyond its bounds by {excess:.3g}"
        for symbol, excess in zip(problem.states, beyond, strict=True)
        if excess
    ]
    return InfeasibleError(
        f"the problem is infeasible: what it asks is out of reach in a duration of "
        f"{task.duration:.7g}. The closest attempt {' and '.join(faults)}; other starts and finer "
        "grids come no closer. Change the duration or the final state, or widen the bounds"
    )


def _warn_of_doubts(solution: DirectSolution) -> None:
    if not solution.is_minimum:
        warn(
            "the controls found make the cost stationary but are no minimum (least curvature "
            f"{solution.least_curvature:.3g}); try more starts or a guess"
        )
    for symbol, values in {**solution.states, **solution.controls}.items():
        if (symbol.is_nonnegative and values.min() < 0) or (
            symbol.is_nonpositive and values.max() > 0
        ):
            warn(
                f"{symbol} runs from {values.min():.3g} to {values.max():.3g}, against the sign "
                "declared for its symbol. That sign is no limit to the optimiser, and sympy may "
                "have simplified the problem by it; declare the symbol real"
            )


def _checked_solution(
    problem: ControlProblem, task: Task, found: Search, refined: Refined
) -> DirectSolution:
    path, played = refined.optimum.path, refined.optimum.played
    miss = relative_miss(task, played.states) + relative_excess(task, played.states)
    if not miss <= MAX_MISS:
        raise ConvergenceError(
            f"played from the start, the best controls miss the final state or a bound by "
            f"{miss:.1e} of its size: the dynamics amplify rounding errors too much over this "
            "duration"
        )
    residual = np.abs(task.selector @ played.states[-1] - task.target).max(initial=0.0)
    return DirectSolution(
        times=read_only(path.times),
        controls=Columns(problem.controls, path.controls),
        # Rounding can carry a state that ends on its bound just past it.
        states=Columns(problem.states, np.clip(played.states, *task.state_bounds)),
        cost=played.cost,
        error_estimate=refined.error,
        constraint_residual=float(residual),
        least_curvature=free_curvature(task, path),
        start_costs=found.costs,
        iterations=found.iterations + refined.iterations,
    )
