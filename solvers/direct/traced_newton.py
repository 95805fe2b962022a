"""Newton's method of `newton.py` with its decisions made in arrays, so that it can be traced.

Each expensive part appears once, inside a loop, because each appearance is compiled. Every loop
starts from a flag, so that a problem that is done or has failed does not hold up its batch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ocp.solvers.direct.newton import CONVERGED, LOCAL, MAX_SHIFTS, NEGLIGIBLE
from ocp.solvers.direct.riccati import END_STIFFNESS, Factors
from ocp.solvers.direct.traced_grid import (
    Grid,
    Iterate,
    at_end,
    cost_slope,
    expand,
    factorise,
    newton_step,
    simulate,
    sizes,
)
from ocp.solvers.direct.transcription import Expansion

_MAX_ITERATIONS = 100
_SHORTEST = 1e-9
_STATIONARY = 1e-11  # a shifted step is shorter than the way still to go


class Newton(NamedTuple):
    """Where the iteration stands."""

    at: Iterate
    penalty: Array  # on the miss, in the sweep
    is_running: Any
    is_converged: Any = False
    is_convex: Any = False
    iteration: Any = 0
    size: Any = jnp.inf  # of the last step, relatively
    shift: Any = 0.0  # the last one that was needed


def iterate(grid: Grid, start: Newton) -> Newton:
    """Iterate until the step vanishes. The first round only fits the multipliers."""

    def improve(old: Newton) -> Newton:
        at, is_fit = old.at, old.iteration == 0
        expansion = expand(grid, at)
        dropped = ("defects", "miss", "hessians", "end_hessian")
        flat: Any = {name: jnp.where(is_fit, 0.0, getattr(expansion, name)) for name in dropped}
        expansion = expansion._replace(**flat)
        factors, shift, penalty = _convex_factors(grid, expansion, old)
        step = newton_step(grid, expansion, factors)
        size = _relative_size(grid, at, expansion, factors, step)
        # Where the Hessian is ill conditioned, rounding keeps the steps from shrinking further.
        is_small = (size <= CONVERGED) | ((old.size / 2 < size) & (size <= LOCAL / 10))
        is_converged = ~is_fit & jnp.where(shift > 0, size <= _STATIONARY, is_small)
        is_whole = is_converged | ((shift == 0) & (size <= LOCAL))
        is_usable = factors.is_convex & jnp.isfinite(size + expansion.cost)
        must_search = old.is_running & is_usable & ~is_fit & ~is_whole
        fraction, states = _line_search(grid, at, expansion, step, factors.multiplier, must_search)
        is_usable &= fraction >= _SHORTEST
        fitted = at._replace(costates=jnp.where(is_usable, step.costates, 0.0))
        # The first Hessian rests on guessed multipliers.
        is_converged &= is_usable & (old.iteration > 1)
        return Newton(
            at=where(is_fit, fitted, _moved(at, step, fraction)._replace(states=states)),
            penalty=penalty,
            is_running=(is_usable | is_fit) & ~is_converged & (old.iteration < _MAX_ITERATIONS),
            is_converged=is_converged,
            is_convex=shift == 0,
            iteration=old.iteration + 1,
            size=jnp.where(is_fit, jnp.inf, size),
            shift=jnp.where(is_fit | (shift == 0), old.shift, shift),
        )

    return jax.lax.while_loop(lambda state: state.is_running, improve, strong(start))


def where(condition: Any, chosen: Any, other: Any) -> Any:
    """Choose between two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def strong(tree: Any) -> Any:
    """Give Python's numbers a firm type, or a loop that starts from them is traced twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=jnp.result_type(leaf)), tree)


def _moved(at: Iterate, step: Iterate, fraction: Array) -> Iterate:
    return Iterate(
        at.controls + fraction * step.controls,
        at.states + fraction * step.states,
        at.costates + fraction * (step.costates - at.costates),
    )


def _convex_factors(grid: Grid, expansion: Expansion, old: Newton) -> tuple[Factors, Array, Array]:
    """Sweep, with about the least multiple of ⟨δu²⟩ added that makes the Hessian positive."""
    metric = sizes(grid.used(old.at.controls)) ** -2 / grid.count
    scale = jnp.abs(expansion.cost) + expansion.rounding
    least = jnp.where(old.shift > 0, old.shift / 8, 1e-4 * jnp.where(scale > 0, scale, 1.0))

    def attempt(state: Any) -> Any:
        _, tries, was_convex, shift, penalty, _ = state
        factors = factorise(grid, expansion, shift * metric, penalty)
        # Pivots that change sign lose digits; a stiff penalty on the miss keeps them positive.
        stiffen = (grid.used(factors.pivots, 1.0).min() <= 0) & jnp.any(penalty == 0)
        stiffen &= factors.is_convex & jnp.all(factors.compliance > 0)
        # A shift that is barely enough gives a huge step, so it is doubled.
        widen = factors.is_convex & ~was_convex & (shift > 0) & (old.iteration > 0)
        raised = jnp.where(factors.is_convex, jnp.where(widen, 2, 1), 4) * shift
        again = (stiffen | widen | ~factors.is_convex) & (tries < MAX_SHIFTS)
        return (
            again & jnp.isfinite(scale),
            tries + 1,
            factors.is_convex,
            jnp.where(factors.is_convex | (shift > 0), raised, least),
            jnp.where(stiffen, END_STIFFNESS / factors.compliance, penalty),
            factors,
        )

    at, ends = old.at, jnp.zeros_like(old.penalty)
    width = at.states.shape[1] + len(ends) + 1
    gains, slopes = (jnp.zeros((*rows.shape, width)) for rows in (at.controls, at.costates))
    empty: Any = gains, slopes, jnp.zeros_like(at.controls), ends, ends, False
    first = old.is_running, 0, False, jnp.where(old.iteration == 0, 1.0, 0.0), ends, Factors(*empty)
    *_, shift, penalty, factors = jax.lax.while_loop(lambda s: s[0], attempt, strong(first))
    return factors, shift, penalty


def _relative_size(
    grid: Grid, at: Iterate, expansion: Expansion, factors: Factors, step: Iterate
) -> Array:
    """The largest relative change of a control, drift of a state or miss of the end."""
    negligible = NEGLIGIBLE * jnp.abs(expansion.cost) + expansion.rounding
    floor = jnp.sqrt(negligible / jnp.abs(factors.pivots).sum(axis=0))
    size = sizes(at.states)
    change = jnp.abs(step.controls).max(axis=0) / jnp.maximum(sizes(grid.used(at.controls)), floor)
    drift = jnp.abs(expansion.defects).sum(axis=0) / size
    largest = jnp.concatenate([change, drift, jnp.abs(expansion.miss) / at_end(grid.task, size)])
    # A maximum may drop a NaN; a sum does not.
    return largest.max() + 0 * (step.controls.sum() + largest.sum())


def _line_search(
    grid: Grid, at: Iterate, expansion: Expansion, step: Iterate, multiplier: Any, is_needed: Array
) -> Any:
    """Halve the step until it lowers  cost + λ·c + ρ|c|²/2,  with the step's multipliers λ."""
    size = sizes(at.states)
    end_size = at_end(grid.task, size)

    def linear_and_squares(defects: Any, miss: Any) -> tuple[Array, Array]:
        linear = jnp.sum(step.costates * defects) + jnp.sum(multiplier * miss)
        return linear, jnp.sum((defects / size) ** 2) + jnp.sum((miss / end_size) ** 2)

    def search() -> Any:
        linear, squares = linear_and_squares(expansion.defects, expansion.miss)
        slope = cost_slope(grid, expansion, step) - linear
        # Large enough that the step points downhill, and that no violation pays for itself.
        pulls = jnp.append(jnp.abs(step.costates).max(axis=0) * size, multiplier * end_size)
        penalty = jnp.maximum(jnp.abs(pulls).max(), jnp.where(squares > 0, 2 * slope / squares, 0))
        merit = expansion.cost + linear + penalty * squares / 2 + expansion.rounding
        slope -= penalty * squares

        def halve(state: Any) -> Any:
            fraction = state[1] / 2
            played = simulate(grid, at.controls + fraction * step.controls)
            miss = at_end(grid.task, played.states[-1]) - grid.task.target
            linear, squares = linear_and_squares(0.0, miss)
            trial = played.cost + linear + penalty * squares / 2
            is_lower = jnp.isfinite(trial) & (trial <= merit + 1e-4 * fraction * slope)
            return ~is_lower & (fraction >= _SHORTEST), fraction, played.states

        return jax.lax.while_loop(lambda s: s[0], halve, strong((is_needed, 2.0, at.states)))[1:]

    return jax.lax.cond(is_needed, search, lambda: (strong(1.0), at.states + step.states))
