"""Three grids under a trace, each started from the last, and the error from their costs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ocp.solvers.direct.loops import strong, where
from ocp.solvers.direct.newton import MARGIN, MAX_SUBSTEPS
from ocp.solvers.direct.refinement import COST_FLOOR, STEP_TOLERANCE
from ocp.solvers.direct.solve import MAX_MISS
from ocp.solvers.direct.traced_barrier import inside
from ocp.solvers.direct.traced_grid import Grid, Iterate, at_end, simulate, sizes
from ocp.solvers.direct.traced_newton import Newton, iterate
from ocp.solvers.direct.transcription import Simulation, Task
from ocp.solvers.status import Status

_FEWEST = 16  # intervals on a grid that only serves to start from
_FIRST_BARRIERS = (1e-3, 1e-5, 1e-5)  # on each grid, in units of the cost
_MAX_STEPS_IN_ALL = 2**19


class Solved(NamedTuple):
    """The optimum on one grid."""

    at: Iterate
    penalty: Array
    played: Simulation
    substeps: Any
    barrier: Any
    is_converged: Any
    is_convex: Any


def interval_counts(intervals: int) -> tuple[int, int, int]:
    """Return the three grids. The one asked for is the finest, unless it is very coarse."""
    for ratio in (4, 2):
        if intervals >= _FEWEST * ratio**2:
            return round(intervals / ratio**2), round(intervals / ratio), intervals
    return intervals, 2 * intervals, 4 * intervals


def refine(
    task: Task, start: Array, is_valid: Array, intervals: int, tol: Any
) -> tuple[Solved, Array, Array]:
    """From the controls `start` on the first grid, return the optimum, its error and its status."""
    counts = interval_counts(intervals)
    wanted, ladder = counts.index(intervals), jnp.array([counts[0], *counts])

    def on_next_grid(level: Array, state: Any) -> Any:
        old, kept, costs = state
        old_count, grid = ladder[level], Grid(task, ladder[level + 1])
        controls = _interpolated(old.at.controls, old_count, grid.count)
        substeps = -(-old.substeps * old_count // grid.count)
        barrier = jnp.array(_FIRST_BARRIERS)[level]
        if grid.is_bounded:
            controls = inside(grid, controls, MARGIN * barrier)
        at = old.at._replace(controls=controls)
        new = _converge(grid, old._replace(at=at, substeps=substeps), barrier)
        return new, where(level == wanted, new, kept), costs.at[level].set(new.played.cost)

    controls = jnp.zeros((counts[-1], start.shape[1])).at[: counts[0]].set(start)
    states: Any = jnp.zeros((counts[-1] + 1, len(task.first_state)))
    at, played = Iterate(controls, states, states[1:]), Simulation(states, 0.0, 0.0, 0.0)
    first = strong(Solved(at, jnp.zeros(len(task.target)), played, 1, 0.0, is_valid, False))
    finest, solved, costs = jax.lax.fori_loop(0, 3, on_next_grid, (first, first, jnp.zeros(3)))

    played = solved.played
    ratio, may_jump = counts[2] / counts[1], task.bounds.size > 0
    error = _finest_error(costs, ratio, finest.played.rounding, may_jump)
    error += jnp.abs(played.cost - costs[-1]) + jnp.isfinite(task.bounds).sum() * finest.barrier
    allowed = tol * _cost_size(played)
    miss = (at_end(task, played.states[-1]) - task.target) / at_end(task, sizes(played.states))
    has_failed = ~(finest.is_converged & jnp.all(jnp.abs(miss) <= MAX_MISS))
    status = jnp.select(
        [
            has_failed,
            ~(solved.is_convex & finest.is_convex),
            error <= allowed + 4 * played.rounding,
        ],
        [int(Status.NOT_CONVERGED), int(Status.NO_MINIMUM), int(Status.OK)],
        int(Status.INACCURATE),
    )
    return solved, error, status


def _converge(grid: Grid, start: Solved, first_barrier: Array) -> Solved:
    """Play the controls and improve them, in turn, until the substeps suit the optimum."""

    def one_round(state: Any) -> Any:
        _, is_alive, old = state
        played, substeps, is_alive = _play_accurately(grid, old.at.controls, old.substeps, is_alive)
        is_done = old.is_converged & (substeps == old.substeps)
        at = old.at._replace(states=jnp.asarray(played.states))
        unit: Any = jnp.where(_cost_size(played) > 0, _cost_size(played), 1.0)
        scaled = grid._replace(task=grid.task._replace(cost_unit=unit)).with_substeps(substeps)
        barrier = jnp.where(old.is_converged, old.barrier, first_barrier * unit)
        found = iterate(scaled, Newton(at, old.penalty, barrier, is_alive & ~is_done))
        is_convex = jnp.where(is_done, old.is_convex, found.is_convex)
        is_converged = is_alive & (is_done | found.is_converged)
        new = Solved(
            found.at, found.penalty, played, substeps, found.barrier, is_converged, is_convex
        )
        return found.is_converged, found.is_converged, new

    first = start.is_converged, start.is_converged, start._replace(is_converged=jnp.array(False))
    solved: Solved = jax.lax.while_loop(lambda state: state[0], one_round, first)[-1]
    return solved


def _play_accurately(
    grid: Grid, controls: Array, substeps: Array, is_alive: Array
) -> tuple[Simulation, Array, Array]:
    """Double `substeps` until doubling changes neither the states nor the cost."""
    if grid.task.system.model.is_exact:
        played = simulate(grid, controls)
        return played, substeps, is_alive & jnp.isfinite(played.cost + played.states.sum())
    most = jnp.minimum(MAX_SUBSTEPS, _MAX_STEPS_IN_ALL // grid.count)

    def double(state: Any) -> Any:
        _, _, trial, _, rough = state
        fine = simulate(grid.with_substeps(trial), controls)
        agree = jnp.all(jnp.abs(fine.states - rough.states) <= STEP_TOLERANCE * sizes(fine.states))
        allowed = STEP_TOLERANCE * fine.turnover + fine.rounding
        agree &= (jnp.abs(fine.cost - rough.cost) <= allowed) & jnp.isfinite(allowed)
        return ~agree & (trial <= most), agree, 2 * trial, rough, fine

    states: Any = jnp.full((len(controls) + 1, len(grid.task.first_state)), jnp.nan)
    unknown = Simulation(states, jnp.nan, jnp.nan, jnp.nan)
    first = strong((is_alive, False, substeps, unknown, unknown))
    _, agree, trial, played, _ = jax.lax.while_loop(lambda state: state[0], double, first)
    return played, jnp.maximum(trial // 4, 1), agree


def _interpolated(controls: Array, old_count: Array, count: Array) -> Array:
    """Join the middles of the old intervals by straight lines, and extend these to the ends."""
    position = (jnp.minimum(jnp.arange(len(controls)), count - 1) + 0.5) * old_count / count - 0.5
    left = jnp.maximum(jnp.minimum(position.astype(int), old_count - 2), 0)
    right = jnp.minimum(left + 1, old_count - 1)
    return controls[left] + (position - left)[:, None] * (controls[right] - controls[left])


def _cost_size(played: Simulation) -> Array:
    return jnp.maximum(jnp.abs(played.cost), COST_FLOOR * played.turnover)


def _finest_error(costs: Array, ratio: float, rounding: Any, may_jump: bool) -> Array:
    """Richardson's estimate, at the rate that is observed but never above second order."""
    first, second = jnp.abs(jnp.diff(costs))
    rate = jnp.where(second > rounding, jnp.clip(first / second, 1.1, ratio**2), ratio**2)
    error = second / (rate - 1)
    if may_jump:
        # The gain of one refinement then depends on where a jump falls, and can be small by chance.
        second_order = jnp.maximum(first / ratio**2, second) / (ratio**2 - 1)
        error = jnp.maximum(second / (jnp.maximum(rate, ratio) - 1), 1.5 * second_order)
    return jnp.maximum(error, rounding)
