"""`optimize`: search on a coarse grid, refine, and check the answer."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import optax

from ocp.checks import finite_number, whole_number
from ocp.control import ControlProblem
from ocp.errors import ConvergenceError, InfeasibleError, InputError, warn
from ocp.expressions import Params
from ocp.solvers.arrays import Array
from ocp.solvers.direct import inputs
from ocp.solvers.direct.barrier import last_barrier
from ocp.solvers.direct.core import MAX_MISS, relative_miss
from ocp.solvers.direct.lanes import Stalled, Stated
from ocp.solvers.direct.refinement import COARSE_INTERVALS, Refined, Refiner
from ocp.solvers.direct.search import OutOfReach, Search, search
from ocp.solvers.direct.solution import Columns, DirectSolution, read_only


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
    control_tol: float | None = None,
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
        tol: the relative error allowed in the cost.
        control_tol: the relative error allowed in the controls; by default √`tol`.
        optimizer: the optax optimiser of the coarse search; by default optax's L-BFGS.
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
    control_tol = tol**0.5 if control_tol is None else finite_number(control_tol, "control_tol")
    if not 1e-5 <= control_tol <= 1:
        raise InputError(f"control_tol must lie between 1e-05 and 1, not be {control_tol}")
    stated = Stated(task.form, task.numbers(np), last_barrier(tol))
    starts = whole_number(starts, "starts", 1 if guess is None else 0, inputs.MAX_STARTS)
    seed = whole_number(seed, "seed", 0, 2**64 - 1)
    if optimizer is not None:
        inputs.check_optimizer(optimizer)
    count, guessed = min(intervals or COARSE_INTERVALS, COARSE_INTERVALS), None
    if guess is not None:
        guessed = inputs.guessed_controls(problem, guess, count, task.row[0], np)
        guessed = np.clip(guessed, *stated.numbers.bounds[:, : len(guessed), None])

    # Trial steps may overflow; whatever is kept is checked to be finite. The solve runs at once
    # even inside a user's `jit`.
    with jax.enable_x64(True), jax.core.eval_context(), np.errstate(all="ignore"):
        try:
            found = search(stated, count, optimizer, starts, seed, guessed)
        except OutOfReach as failure:
            raise _infeasible(problem, stated, failure.attempt.states[..., 0]) from None
        refiner = Refiner(stated, found.least_unit)
        try:
            if intervals is None:
                refined = refiner.to_tolerance(found.best, tol, control_tol, limit)
            else:
                refined = refiner.to_size(found.best, intervals)
        except Stalled as failure:
            raise ConvergenceError(
                f"the coarse optimum did not survive refinement: {failure}. "
                "The cost may be unbounded below, or the optimum hold impulses or inner jumps; "
                "those need a fixed grid, with intervals="
            ) from None
        solution = _checked_solution(problem, found, refined)
    _warn_of_doubts(solution)
    return solution


def _infeasible(problem: ControlProblem, stated: Stated, states: Array) -> InfeasibleError:
    """Say where the closest attempt fell short."""
    given = stated.numbers
    faults = [
        f"ends at {problem.states[index]} = {states[index, -1]:.7g} instead of {target:.7g}"
        for index, target in zip(stated.form.fixed, given.target[:, 0], strict=True)
    ]
    beyond = np.abs(states - np.clip(states, *given.bounds[:, -len(states) :])).max(axis=1)
    faults += [
        f"takes {symbol} beyond its bounds by {excess:.3g}"
        for symbol, excess in zip(problem.states, beyond, strict=True)
        if excess
    ]
    return InfeasibleError(
        f"the problem is infeasible: what it asks is out of reach in a duration of "
        f"{given.duration[0]:.7g}. The closest attempt {' and '.join(faults)}; other starts and "
        "finer grids come no closer. Change the duration or the final state, or widen the bounds"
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


def _checked_solution(problem: ControlProblem, found: Search, refined: Refined) -> DirectSolution:
    best, grid = refined.optimum, refined.optimum.grid
    given, states = grid.numbers, best.states
    miss = relative_miss(grid, best.solved.states, best.solved.found.scales.states)[0]
    if not miss <= MAX_MISS:
        raise ConvergenceError(
            f"played from the start, the best controls miss the final state or a bound by "
            f"{miss:.1e} of its size: the dynamics amplify rounding errors too much over this "
            "duration"
        )
    return DirectSolution(
        times=read_only(given.duration * best.edges),
        controls=Columns(problem.controls, best.path.controls[..., 0]),
        # Rounding can carry a state that ends on its bound just past it.
        states=Columns(problem.states, np.clip(states, *given.bounds[:, grid.m :])),
        cost=best.cost,
        error_estimate=refined.error,
        constraint_residual=float(np.abs(states[grid.ends, -1:] - given.target).max(initial=0.0)),
        least_curvature=best.least_curvature(),
        start_costs=found.costs,
        iterations=found.iterations + refined.iterations,
    )
