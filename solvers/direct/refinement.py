"""Finer grids, each started from the last, and the error of a grid from its neighbours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ocp.errors import ConvergenceError
from ocp.solvers.direct.barrier import active_bounds, bound_count, slacks
from ocp.solvers.direct.blocks import Floats
from ocp.solvers.direct.junctions import aligned
from ocp.solvers.direct.newton import Optimum, Stalled, converge, negligible_controls, starting_path
from ocp.solvers.direct.transcription import Path, Task, midpoints, sizes

COARSE_INTERVALS = 32
STEP_TOLERANCE = 1e-12
_FIRST_BARRIER = 1e-5
_LEAST_UNIT = 1e-6  # of the search's unit, for a cost that vanishes
_ROUGH_SUBSTEPS = 8  # times fewer, while the barrier comes down
_ALIGNMENTS = 2
_MAX_GROWTH = 8
_MAX_ROUNDS = 12
_NEARLY_SECOND_ORDER = 3.0
_ACCEPTED = 0.8  # of the tolerance, since the errors are only estimates
_AIMED_AT = 0.65
COST_FLOOR = 1e-3  # of the turnover: a cost near zero has no relative error
_CONTROL_FLOOR = 1e-2  # of its largest size, likewise


class Refined(NamedTuple):
    """The optimum on the last grid, the error of its cost, and the Newton steps on the way."""

    optimum: Optimum
    error: float
    iterations: int


def refine_to_tolerance(task: Task, coarse: Optimum, tol: float, limit: int) -> Refined:
    """Adapt the grid until the cost is good to `tol` and the staircase to √tol, relatively.

    Where a bound is active the controls may jump, and no staircase is near a jump in value. There
    it is enough to be near in time, to √tol of the duration, with states that are good to √tol.
    """
    grid, latest, iterations = coarse.path.times, coarse, 0
    for _ in range(_MAX_ROUNDS):
        grids = [_subdivided(grid, m * (len(grid) - 1)) for m in (1, 2, 4)]
        trio = _solve_on(task, latest, grids)
        iterations += sum(optimum.iterations for optimum in trio)
        latest, played = trio[-1], trio[-1].played
        is_held = bool(active_bounds(task, latest.path).any())
        error = _finest_error(task, trio, is_held)
        allowed = tol * max(abs(played.cost), COST_FLOOR * played.turnover) + 4 * played.rounding
        offsets = _offsets(trio[1], latest, may_jump=is_held)
        cost_excess, control_excess = error / allowed if error else 0.0, offsets / np.sqrt(tol)
        if max(cost_excess, control_excess.max()) <= _ACCEPTED:
            refined = Refined(latest, error, iterations)
            return _without_ringing(task, refined) if is_held else refined
        if len(offsets) + 4 > limit:
            break
        if cost_excess > 1 and not is_held and _convergence_rate(trio) < _NEARLY_SECOND_ORDER:
            # Far from converged, the optimum bends to suit the grid and would mislead adaptation.
            grid = _subdivided(grid, min(4 * (len(grid) - 1), limit // 4))
        else:
            local_errors = _local_errors(task, latest)
            grid = _adapted(grid, local_errors, cost_excess, control_excess, limit // 4)
    raise ConvergenceError(
        f"on {len(offsets)} intervals (the limit is {limit}) the cost {latest.cost:.9g} is still "
        f"uncertain by {error:.1e} and the controls by {offsets.max():.1e} of their size, against "
        f"{allowed:.1e} and {np.sqrt(tol):.1e} asked. The optimum may hold impulses or "
        "inner jumps, or the duration be very many relaxation times; raise tol, or fix the grid "
        "with intervals="
    )


def refine_to_size(task: Task, coarse: Optimum, intervals: int) -> Refined:
    """Solve on `intervals` equal intervals. Grids half or twice as fine give the error."""
    counts = [intervals]
    while counts[0] >= 2 * max(COARSE_INTERVALS, len(coarse.path.controls)):
        counts.insert(0, (counts[0] + 1) // 2)
    wanted = len(counts) - 1
    while len(counts) < 3:
        counts.append(2 * counts[-1])
    optima = _solve_on(task, coarse, [np.linspace(0, task.duration, n + 1) for n in counts])
    is_held = bool(active_bounds(task, optima[-1].path).any())
    error = abs(optima[wanted].cost - optima[-1].cost) + _finest_error(task, optima[-3:], is_held)
    return Refined(optima[wanted], error, sum(optimum.iterations for optimum in optima))


def _without_ringing(task: Task, refined: Refined) -> Refined:
    """Move edges onto the jumps, as long as that keeps the cost within its error."""
    best, error, iterations = refined
    for _ in range(_ALIGNMENTS):
        path = best.path
        low, high = active_bounds(task, path)[:, :-1, : path.controls.shape[1]]
        if (times := aligned(path.times, path.controls, low | high)) is None:
            break
        try:
            (trial,) = _solve_on(task, best, [times])
        except Stalled:
            break
        iterations += trial.iterations
        if not trial.is_convex or abs(trial.cost - refined.optimum.cost) > error:
            break
        best = trial
    return Refined(best, error + max(best.cost - refined.optimum.cost, 0.0), iterations)


def _solve_on(task: Task, start: Optimum, grids: Sequence[Floats]) -> list[Optimum]:
    unit = max(abs(start.cost), COST_FLOOR * start.played.turnover, _LEAST_UNIT * task.cost_unit)
    task, optima = task._replace(cost_unit=unit), [start]
    for times in grids:
        path = optima[-1].path
        substeps = -(-path.substeps * len(path.controls) // (len(times) - 1))
        if bound_count(task):
            substeps = -(-substeps // _ROUGH_SUBSTEPS)
        first = starting_path(task, times, _interpolated(path, times), substeps, _FIRST_BARRIER)
        optima.append(converge(task, first, STEP_TOLERANCE))
    return optima[1:]


def _interpolated(path: Path, times: Floats) -> Floats:
    new, old = midpoints(times), midpoints(path.times)
    return np.column_stack([np.interp(new, old, levels) for levels in path.controls.T])


def _convergence_rate(trio: Sequence[Optimum]) -> float:
    """The factor by which halving the intervals divides the error: 4 at second order."""
    first, second = np.abs(np.diff([optimum.cost for optimum in trio]))
    return float(first / second) if second > trio[-1].played.rounding else 4.0


def _finest_error(task: Task, trio: Sequence[Optimum], may_jump: bool) -> float:
    """Richardson's estimate, at the rate that is observed but never above second order."""
    rate = float(np.clip(_convergence_rate(trio), 1.1, 4.0))
    first, second = np.abs(np.diff([optimum.cost for optimum in trio]))
    error = second / (rate - 1)
    if may_jump:
        # The gain of one halving then depends on where a jump falls, and can be small by chance.
        error = max(first / 8, second / (max(rate, 2.0) - 1), second / 2)
    barrier_bias = bound_count(task) * trio[-1].path.barrier
    return float(max(error, trio[-1].played.rounding) + barrier_bias)


def _offsets(coarse: Optimum, fine: Optimum, may_jump: bool) -> Floats:
    """Halving an interval moves its level by as much as the finer staircase is still off."""
    path = fine.path
    moves = np.abs(path.controls - np.repeat(coarse.path.controls, 2, axis=0))
    offsets: Floats = (moves / _control_sizes(fine)).max(axis=1)
    if not may_jump:
        return offsets
    drifts = (np.abs(path.states[::2] - coarse.path.states) / sizes(path.states)).max(axis=1)
    drifts = np.repeat(np.maximum(drifts[:-1], drifts[1:]), 2)
    return np.asarray(np.maximum(np.minimum(offsets, np.diff(path.times) / path.times[-1]), drifts))


def _local_errors(task: Task, optimum: Optimum) -> Floats:
    """Estimate each interval's share of the cost's error, from the rise of the controls."""
    controls = optimum.path.controls
    rises = np.abs(np.repeat(np.diff(controls, axis=0)[::2], 2, axis=0))
    # At a bound the pivot is the barrier's. Times the slack, it is the slope of the cost.
    room = slacks(task, optimum.path).min(axis=0)[:-1, : controls.shape[1]]
    return np.asarray(np.sum(np.abs(optimum.pivots) * rises * np.minimum(rises, room), axis=1))


def _control_sizes(optimum: Optimum) -> Floats:
    controls = optimum.path.controls
    negligible = negligible_controls(optimum.cost, optimum.pivots)
    return np.maximum(np.abs(controls), np.maximum(_CONTROL_FLOOR * sizes(controls), negligible))


def _adapted(
    grid: Floats, local_errors: Floats, cost_excess: float, control_excess: Floats, limit: int
) -> Floats:
    """Share out new intervals among the old, given errors on the quarters of each.

    Cutting an interval in m divides its cost error e by m² and its staircase error by m. The
    fewest intervals for a given Σ e/m² have m ∝ ∛e.
    """
    roots = np.cbrt(local_errors.reshape(-1, 4).sum(axis=1))
    for_cost = roots * np.sqrt(cost_excess / _AIMED_AT * roots.sum() / (np.sum(roots**3) or 1.0))
    for_controls = control_excess.reshape(-1, 4).max(axis=1) / _AIMED_AT
    # No interval grows much, or one where the controls turn would swallow its neighbours.
    pieces = np.maximum(np.maximum(for_cost, for_controls), 0.7)
    total = np.append(0.0, np.cumsum(pieces))
    count = min(int(np.clip(np.ceil(total[-1]), len(pieces) + 1, _MAX_GROWTH * len(pieces))), limit)
    return np.asarray(np.interp(np.linspace(0, total[-1], count + 1), total, grid))


def _subdivided(times: Floats, count: int) -> Floats:
    """Return `count` intervals, spread as those of `times` are."""
    return np.interp(np.linspace(0, len(times) - 1, count + 1), np.arange(len(times)), times)
