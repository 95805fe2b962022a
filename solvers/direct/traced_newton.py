"""Newton's method of `newton.py` with its decisions made in arrays, so that it can be traced.

Each expensive part appears once, inside a loop, because each appearance is compiled. Every loop
starts from a flag, so that a problem that is done or has failed does not hold up its batch.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ocp.solvers.direct import newton, traced_barrier
from ocp.solvers.direct.line_search import SHORTEST
from ocp.solvers.direct.loops import strong, where
from ocp.solvers.direct.riccati import END_STIFFNESS, Factors
from ocp.solvers.direct.traced_grid import (
    Grid,
    Iterate,
    at_end,
    expand,
    factorise,
    newton_step,
    sizes,
)
from ocp.solvers.direct.traced_line_search import lagrangian_slope, line_search
from ocp.solvers.direct.transcription import Expansion

_STATIONARY = 1e-11  # a shifted step is shorter than the way still to go


class Newton(NamedTuple):
    """Where the iteration stands."""

    at: Iterate
    penalty: Array  # on the miss, in the sweep
    barrier: Any  # its weight μ
    is_running: Any
    is_converged: Any = False
    is_convex: Any = False
    iteration: Any = 0
    size: Any = jnp.inf  # of the last step, relatively
    shift: Any = 0.0  # the last one that was needed
    duals: Any = None
    jammed: Any = 0  # steps in a row that the bounds have blocked


def iterate(grid: Grid, start: Newton) -> Newton:
    """Iterate until the step vanishes. The first round only fits the multipliers."""
    if grid.is_bounded:
        start = start._replace(
            duals=traced_barrier.central_duals(grid, start.at.controls, start.barrier)
        )
    last: Newton = jax.lax.while_loop(
        lambda state: state.is_running, partial(_improved, grid), strong(start)
    )
    return last


def _improved(grid: Grid, old: Newton) -> Newton:
    at, is_fit = old.at, old.iteration == 0
    plain = expand(grid, at)
    dropped = ("defects", "miss", "hessians", "end_hessian")
    flat: Any = {name: jnp.where(is_fit, 0.0, getattr(plain, name)) for name in dropped}
    interior = grid, at.controls, old.barrier, old.duals
    expansion = traced_barrier.with_barrier(*interior, plain._replace(**flat))
    factors, shift, penalty = _convex_factors(grid, expansion, old)
    step = newton_step(grid, expansion, factors)
    size = _relative_size(grid, at, expansion, factors, step)
    longest: Any = 1.0
    if grid.is_bounded:
        changes = traced_barrier.relative_changes(*interior, step.controls)
        size = jnp.maximum(size, newton.CENTRING * jnp.abs(jnp.stack(changes)).max())
        longest = traced_barrier.longest_fraction(changes[0])

    # Where the Hessian is ill conditioned, rounding keeps the steps from shrinking further.
    is_slow = old.size / 2 < size
    is_small = (size <= newton.CONVERGED) | (is_slow & (size <= newton.LOCAL / 10))
    is_settled = jnp.where(shift > 0, size <= _STATIONARY, is_small)
    is_whole = is_settled | ((shift == 0) & (size <= newton.LOCAL))
    is_usable = factors.is_convex & jnp.isfinite(size + expansion.cost)
    must_search = old.is_running & is_usable & ~is_fit & ~is_whole
    fraction, states = line_search(
        grid, at, expansion, step, factors.multiplier, old.barrier, longest, must_search
    )
    is_usable &= is_fit | (fraction >= SHORTEST)
    costates = at.costates + fraction * (step.costates - at.costates)
    moved = Iterate(at.controls + fraction * step.controls, states, costates)
    new = old._replace(
        at=moved,
        penalty=penalty,
        # The first Hessian rests on guessed multipliers.
        is_converged=is_usable & is_settled & (old.iteration > 1),
        is_convex=shift == 0,
        size=size,
        shift=jnp.where(shift == 0, old.shift, shift),
    )
    if grid.is_bounded:
        slope = lagrangian_slope(grid, expansion, step, factors.multiplier)
        is_centred = is_settled | ((shift == 0) & (fraction == 1) & (-slope <= 10 * old.barrier))
        # On a singular arc the cost can be too flat to fix the controls any better.
        is_flat = is_slow & (size <= newton.NOISE) & (jnp.abs(slope) <= plain.rounding)
        new = new._replace(is_converged=new.is_converged | (is_usable & is_centred & is_flat))
        new = _with_next_barrier(grid, new, changes[1], fraction, is_centred)
    fitted = old._replace(at=at._replace(costates=jnp.where(is_usable, step.costates, 0.0)))
    new = where(is_fit, fitted, new)
    limit = newton.MAX_ITERATIONS_WITH_BOUNDS if grid.is_bounded else newton.MAX_ITERATIONS
    may_go_on = (is_usable | is_fit) & (old.iteration < limit) & (new.jammed < newton.JAMMED_STEPS)
    return new._replace(is_running=may_go_on & ~new.is_converged, iteration=old.iteration + 1)


def _with_next_barrier(
    grid: Grid, new: Newton, dual_changes: Array, fraction: Array, is_centred: Array
) -> Newton:
    """Move the duals, and lower the barrier once the iterate has caught up with it."""
    last = grid.task.last_barrier * grid.task.cost_unit
    is_last = new.barrier <= last
    lowered = jnp.maximum(newton.BARRIER_DROP * new.barrier, last)
    return new._replace(
        barrier=jnp.where(is_centred, lowered, new.barrier),
        is_converged=new.is_converged & is_last,
        size=jnp.where(is_centred & ~is_last, jnp.inf, new.size),
        duals=traced_barrier.moved_duals(
            grid, new.at.controls, new.barrier, new.duals, dual_changes
        ),
        jammed=jnp.where(fraction < newton.JAMMED_FRACTION, new.jammed + 1, 0),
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
        again = (stiffen | widen | ~factors.is_convex) & (tries < newton.MAX_SHIFTS)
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
    # Against this metric, the barrier's curvature takes the controls at a bound out of the fit.
    for_fit = old.barrier if grid.is_bounded else 1.0
    shift = jnp.where(old.iteration == 0, for_fit, 0.0)
    first = old.is_running, 0, False, shift, ends, Factors(*empty)
    *_, shift, penalty, factors = jax.lax.while_loop(lambda s: s[0], attempt, strong(first))
    return factors, shift, penalty


def _relative_size(
    grid: Grid, at: Iterate, expansion: Expansion, factors: Factors, step: Iterate
) -> Array:
    """The largest relative change of a control, drift of a state or miss of the end."""
    negligible = newton.NEGLIGIBLE * jnp.abs(expansion.cost) + expansion.rounding
    floor = jnp.sqrt(negligible / jnp.abs(factors.pivots).sum(axis=0))
    size = sizes(at.states)
    change = jnp.abs(step.controls).max(axis=0) / jnp.maximum(sizes(grid.used(at.controls)), floor)
    drift = jnp.abs(expansion.defects).sum(axis=0) / size
    largest = jnp.concatenate([change, drift, jnp.abs(expansion.miss) / at_end(grid.task, size)])
    # A maximum may drop a NaN; a sum does not.
    return largest.max() + 0 * (step.controls.sum() + largest.sum())
