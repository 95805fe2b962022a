"""Damped Newton on the action, as one compiled loop for one problem or many.

The axes are those of `action`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ocp.jax_bridge import JaxFunction
from ocp.solvers.collocation.action import (
    Point,
    Tables,
    expand,
    fields_of,
    greatest,
    hessians_of,
    over_points,
)
from ocp.solvers.collocation.elimination import solve_bordered
from ocp.solvers.collocation.expansion import sizes_with_floor

_CONVERGED = 1e-10  # the step after one of this size is at rounding level
_TRUSTED = 1e-6  # the merit of a step this small drowns in rounding
_ROUNDING = 1e-16
_LEAST_DAMPING = 2.0**-70
_BARRIER_KEPT = 0.1  # Newton needs many steps to back away from a pole it came too close to


class State(NamedTuple):
    coefficients: Array  # (b, i, e)
    multipliers: Array  # (k,)
    iterations: Array
    negatives: Array  # of the Hessian before the last step
    convexify: Array
    converged: Array
    stuck: Array


def _assembled(tables: Tables, local: Array) -> Array:
    """Sum what neighbours give to their common node, and drop what is held."""
    nodes = jnp.pad(local[-2], ((0, 0), (0, 1))) + jnp.pad(local[-1], ((0, 0), (1, 0)))
    bubbles = jnp.where(tables.held_bubbles, 0.0, local[:-2])
    return jnp.concatenate([bubbles.ravel(), jnp.where(tables.held_nodes, 0.0, nodes).ravel()])


def _merit(here: Point, step: Array, change: Array) -> tuple[Callable[[Point], Array], Array]:
    """Return what a descent must lower, and its slope along the step.

    It is the action at the new multipliers, plus a penalty on the misses of the constraints
    that is heavy enough to make the step point downhill.
    """
    slope = over_points((here.gradient * step).swapaxes(0, 1)).sum() - change @ here.misses
    scales = jnp.where(here.miss_scales > 0, here.miss_scales, 1.0)
    missed = jnp.sum((here.misses / scales) ** 2)
    needed = jnp.where(missed > _CONVERGED**2, 2 * slope / missed, 0.0)
    penalty = here.magnitude + jnp.maximum(needed, 0.0)

    def merit(point: Point) -> Array:
        excess = jnp.sum((point.misses / scales) ** 2)
        return point.action + change @ point.misses + penalty * excess / 2

    return merit, slope - penalty * missed


def _residual(tables: Tables, here: Point, hessians: Array) -> Callable[[Point, Array], Array]:
    """Return the squared size of the equations at a point, after a change of the multipliers."""
    diagonal = _assembled(tables, jnp.abs(jnp.einsum("bibie->bie", hessians)))

    def size(gradient: Array) -> Array:
        return jnp.sum(_assembled(tables, gradient) ** 2 / jnp.where(diagonal, diagonal, 1))

    reach = jax.vmap(size, in_axes=2)(here.borders)

    def residual(point: Point, change: Array) -> Array:
        return size(point.gradient + change @ point.borders) + jnp.sum(point.misses**2 / reach)

    return residual


def _iterate(
    expansion: JaxFunction,
    tables: Tables,
    descend: ArrayLike,
    shift: ArrayLike,
    last_step: ArrayLike,
    state: State,
) -> State:
    degree, fields = len(state.coefficients) - 1, fields_of(tables, state.coefficients)
    here = expand(expansion, tables, degree, fields, state.multipliers)
    hessians = hessians_of(tables, degree, here.second, state.convexify, shift)
    held = tables.held_bubbles, tables.held_nodes
    step, change, negatives = solve_bordered(
        hessians, -here.gradient, *held, here.borders, here.misses, tables.spare_node
    )
    step = jnp.where(tables.weights[0] == 0, 0.0, step)
    along = fields_of(tables, step)
    merit, descent = _merit(here, step, change)
    residual = _residual(tables, here, hessians)
    anchors = tables.constants[1 : 1 + step.shape[1], None]
    stiffness = over_points(
        jnp.abs(jnp.stack([row[i] for i, row in enumerate(here.second[1, :, 1])]))
    )
    sizes = greatest(jnp.maximum(jnp.abs(anchors), jnp.abs(anchors + fields[0])))
    scale = sizes_with_floor(sizes, stiffness)
    reach = greatest(jnp.abs(step).swapaxes(0, 1))
    # L may be zero all along the curve, and then its magnitude is only the slopes' rounding.
    rounding = _ROUNDING * jnp.sum(stiffness * sizes**2) / over_points(tables.weights) ** 2

    def is_below(size: ArrayLike) -> Array:
        return (
            jnp.all(reach <= size * scale)
            & (jnp.abs(descent) <= size * (here.magnitude + rounding))
            & jnp.all(jnp.abs(here.misses) <= size * here.miss_scales)
        )

    def halve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping = search[0] / 2
        there = expand(expansion, tables, degree, fields + damping * along, state.multipliers)
        kept = there.barriers / here.barriers
        better = merit(there) <= merit(here) + 1e-4 * damping * descent + 1e-14 * here.magnitude
        if descend is not True:
            before, after = residual(here, 0 * change), residual(there, damping * change)
            better = jnp.where(descend, better, after <= (1 - 1e-4 * damping) * before)
        admissible = jnp.isfinite(there.action) & jnp.all(greatest(-kept) < -_BARRIER_KEPT)
        return (
            damping,
            admissible & (better | is_below(_TRUSTED)),
            greatest(jnp.abs(kept - 1)).max(initial=0.0),
        )

    # An indefinite Hessian may point uphill: stay, and use its stand-in on the next pass.
    retry = ~state.convexify & (negatives > 0) & ~is_below(_TRUSTED) & descend
    damping, accepted, barrier_change = lax.while_loop(
        lambda search: ~retry & ~search[1] & (search[0] > _LEAST_DAMPING),
        halve,
        (jnp.asarray(2.0), jnp.asarray(False), jnp.asarray(0.0)),
    )
    settled = is_below(last_step) & (barrier_change <= 100 * last_step)
    return State(
        coefficients=jnp.where(accepted, state.coefficients + damping * step, state.coefficients),
        multipliers=jnp.where(accepted, state.multipliers + damping * change, state.multipliers),
        iterations=state.iterations + ~retry,
        negatives=negatives,
        convexify=retry,
        converged=accepted & (damping == 1) & settled & ~state.convexify,
        stuck=~accepted & ~retry,
    )


def iterate(
    expansion: JaxFunction,
    tables: Tables,
    coefficients: Array,
    multipliers: Array,
    descend: ArrayLike,
    max_iterations: ArrayLike,
    shift: ArrayLike = 0.0,
    last_step: ArrayLike = _CONVERGED,
) -> State:
    """Make the action stationary, by lowering it if `descend`, or else its gradient.

    No barrier changes sign on the way, since beyond a pole the action may fall without limit.
    `shift` adds that fraction of its own scale to ∂²L/∂κ², to probe for a singular Hessian.
    It has converged after a full step whose relative size is below `last_step`.
    """
    zero, no = jnp.zeros((), dtype=int), jnp.asarray(False)
    return lax.while_loop(
        lambda state: ~state.converged & ~state.stuck & (state.iterations < max_iterations),
        partial(_iterate, expansion, tables, descend, shift, last_step),
        State(coefficients, multipliers, zero, zero, no, no, no),
    )


newton = jax.jit(iterate, static_argnums=0)
