"""The interior point method of `barrier.py` under a trace, for bounds on the controls.

Slacks and duals have the shape (2, rows, controls), for the lower and the upper side. A slack is
infinite, and its dual zero, on an open side and beyond the last interval. A task without bounds
has no columns in `bounds`, and then none of this is compiled.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ocp.solvers.direct.barrier import DUAL_SPREAD, INWARDS, TO_BOUNDARY
from ocp.solvers.direct.traced_grid import Grid, sizes
from ocp.solvers.direct.transcription import Expansion


def inside(grid: Grid, controls: Array, margin: Any) -> Array:
    """Move each control away from its bounds by `margin` of its size."""
    low, high = grid.task.bounds
    room = margin * jnp.minimum(high - low, sizes(jnp.clip(controls, low, high)))
    return jnp.clip(controls, low + room, high - room)


def central_duals(grid: Grid, controls: Array, barrier: Any) -> Array:
    """Return the duals with z · slack = μw."""
    return jnp.asarray(barrier / grid.count / _slacks(grid, controls))


def barrier_cost(grid: Grid, controls: Array, barrier: Any) -> Any:
    """Return −μ Σ w log(slack), which is not finite outside the bounds."""
    if not grid.is_bounded:
        return 0.0
    slack = _slacks(grid, controls)
    return -barrier / grid.count * jnp.log(jnp.where(slack == jnp.inf, 1.0, slack)).sum()


def with_barrier(
    grid: Grid, controls: Array, barrier: Any, duals: Any, expansion: Expansion
) -> Expansion:
    """Add the barrier to the expansion."""
    if not grid.is_bounded:
        return expansion
    states = len(expansion.end_gradient)
    gradient = -jnp.sum(INWARDS * central_duals(grid, controls, barrier), axis=0)
    # A slack is only as precise as the value that it is taken from.
    rounding = 4 * np.finfo(float).eps * jnp.abs(gradient * controls).sum()
    diagonal = jnp.pad(jnp.sum(duals / _slacks(grid, controls), axis=0), ((0, 0), (0, states)))
    changed: Any = {
        "cost": expansion.cost + barrier_cost(grid, controls, barrier),
        "rounding": expansion.rounding + rounding,
        "jacobians": expansion.jacobians
        + jnp.pad(gradient[:, None], ((0, 0), (states, 0), (0, states))),
        "hessians": expansion.hessians + diagonal[:, :, None] * np.eye(diagonal.shape[1]),
    }
    return expansion._replace(**changed)


def relative_changes(
    grid: Grid, controls: Array, barrier: Any, duals: Array, step: Array
) -> tuple[Array, Array]:
    """Return those of the slacks and of the duals, from z · slack = μw to first order."""
    slack = _slacks(grid, controls)
    of_slacks = INWARDS * step / slack
    of_duals = central_duals(grid, controls, barrier) / duals - 1 - of_slacks
    return of_slacks, jnp.where(slack == jnp.inf, 0.0, of_duals)


def longest_fraction(changes: Array) -> Array:
    """Return how much of these relative changes keeps everything positive."""
    return TO_BOUNDARY / jnp.maximum(-changes.min(), TO_BOUNDARY)


def moved_duals(grid: Grid, controls: Array, barrier: Any, duals: Array, changes: Array) -> Array:
    """Take the duals' step as far as they stay positive, and near those that suit `controls`."""
    central = central_duals(grid, controls, barrier)
    moved = duals * (1 + longest_fraction(changes) * changes)
    return jnp.clip(moved, central / DUAL_SPREAD, central * DUAL_SPREAD)


def _slacks(grid: Grid, controls: Array) -> Array:
    is_used = jnp.arange(len(controls))[:, None] < grid.count
    return jnp.where(is_used, INWARDS * (controls - grid.task.bounds[:, None]), jnp.inf)
