"""How much of Newton's step to take, under a trace."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ocp.solvers.direct.line_search import SHORTEST
from ocp.solvers.direct.loops import strong
from ocp.solvers.direct.traced_barrier import barrier_cost
from ocp.solvers.direct.traced_grid import Grid, Iterate, at_end, cost_slope, simulate, sizes
from ocp.solvers.direct.transcription import Expansion


def lagrangian_slope(grid: Grid, expansion: Expansion, step: Iterate, multiplier: Any) -> Array:
    """Return the change of  cost + λ·c  along the step, to first order."""
    return cost_slope(grid, expansion, step) - _pulled(expansion, step, multiplier)


def line_search(
    grid: Grid,
    at: Iterate,
    expansion: Expansion,
    step: Iterate,
    multiplier: Any,
    barrier: Any,
    longest: Any,
    is_needed: Array,
) -> tuple[Array, Array]:
    """Halve the step until it lowers  cost + λ·c + ρ|c|²/2;  return that fraction and its states.

    Each trial is played, which removes the second-order defects that can spoil a good step.
    """

    def search() -> Any:
        size = sizes(at.states)
        end_size = at_end(grid.task, size)
        squares = jnp.sum((expansion.defects / size) ** 2)
        squares += jnp.sum((expansion.miss / end_size) ** 2)
        slope = lagrangian_slope(grid, expansion, step, multiplier)
        # Large enough that the step points downhill, and that no violation pays for itself.
        pulls = jnp.append(jnp.abs(step.costates).max(axis=0) * size, multiplier * end_size)
        penalty = jnp.maximum(jnp.abs(pulls).max(), jnp.where(squares > 0, 2 * slope / squares, 0))
        merit = expansion.cost + _pulled(expansion, step, multiplier) + penalty * squares / 2
        slope -= penalty * squares

        def halve(state: Any) -> Any:
            fraction = state[1] / 2
            controls = at.controls + fraction * step.controls
            played = simulate(grid, controls)
            miss = at_end(grid.task, played.states[-1]) - grid.task.target
            trial = played.cost + barrier_cost(grid, controls, barrier)
            trial += jnp.sum(multiplier * miss + penalty * (miss / end_size) ** 2 / 2)
            ceiling = merit + 1e-4 * fraction * slope + expansion.rounding + played.rounding
            is_lower = jnp.isfinite(trial) & (trial <= ceiling)
            return ~is_lower & (fraction >= SHORTEST), fraction, played.states

        first = strong((is_needed, 2 * longest, at.states))
        return jax.lax.while_loop(lambda state: state[0], halve, first)[1:]

    def whole() -> Any:
        return strong(longest), at.states + longest * step.states

    fraction, states = jax.lax.cond(is_needed, search, whole)
    return fraction, states


def _pulled(expansion: Expansion, step: Iterate, multiplier: Any) -> Array:
    """λ·c, with the step's multipliers."""
    return jnp.sum(step.costates * expansion.defects) + jnp.sum(multiplier * expansion.miss)
