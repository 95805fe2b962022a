"""Damped Newton on the action under Gauss quadrature, as one compiled loop.

Axes: e element, q Gauss point, b and c basis function, i and j unknown function, k constraint,
and d and f for the pair (value, slope).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ocp.jax_bridge import JaxFunction
from ocp.solvers.collocation.elimination import solve_bordered
from ocp.solvers.collocation.expansion import sizes_with_floor, unpack

_CONVERGED = 1e-10  # the step after one of this size is at rounding level
_TRUSTED = 1e-6  # the merit of a step this small drowns in rounding
_LEAST_DAMPING = 2.0**-70
_BARRIER_KEPT = 0.1  # Newton needs many steps to back away from a pole it came too close to


class Tables(NamedTuple):
    """The discrete problem. Elements of zero weight pad it to a size already compiled."""

    basis: Array  # (e, q, d, b)
    weights: Array  # (e, q)
    s_offsets: Array  # (e, q)
    constants: Array  # (constant, e, 1), of which rows 1 to n are the anchors
    held_bubbles: Array  # (e, b − 2, i)
    held_nodes: Array  # (e + 1, i)
    targets: Array  # (k,), with the sign that the weights give the integrals
    spare_node: Array  # see `solve_bordered`


class State(NamedTuple):
    coefficients: Array  # (e, b, i)
    multipliers: Array  # (k,)
    iterations: Array
    negatives: Array  # of the Hessian before the last step
    convexify: Array
    converged: Array
    stuck: Array


class _Point(NamedTuple):
    action: Array
    magnitude: Array
    gradient: Array  # (e, b, i)
    second: Array  # (e, q, d, i, f, j), weighted
    barriers: Array
    offsets: Array  # (e, q, i)
    misses: Array  # (k,), of the constraints
    miss_scales: Array  # (k,)
    borders: Array  # (e, b, i, k), the gradients of the constraints


def _expand(
    expansion: JaxFunction, tables: Tables, coefficients: Array, multipliers: Array
) -> _Point:
    n = coefficients.shape[-1]
    weights, grid = tables.weights, tables.weights.shape
    fields = jnp.sum(tables.basis[..., None] * coefficients[:, None, None], axis=3)
    arguments = jnp.moveaxis(fields.reshape(*grid, 2 * n), -1, 0)
    rows = expansion(tables.s_offsets, *arguments, *tables.constants, *multipliers)
    local = unpack(jnp.stack(rows), n, len(multipliers))

    def weighted(values: Array) -> Array:
        return jnp.moveaxis(weights * values, (-2, -1), (0, 1))

    return _Point(
        action=jnp.sum(weights * local.value),
        magnitude=jnp.sum(jnp.abs(weights) * local.magnitude),
        gradient=jnp.sum(tables.basis[..., None] * weighted(local.first)[:, :, :, None], (1, 2)),
        second=weighted(local.second),
        barriers=jnp.concatenate([jnp.ones((1, *grid)), local.barriers]),
        offsets=fields[:, :, 0],
        misses=jnp.sum(weights * local.constraints, axis=(1, 2)) - tables.targets,
        miss_scales=jnp.sum(jnp.abs(weights) * local.constraint_magnitudes, axis=(1, 2))
        + jnp.abs(tables.targets),
        borders=jnp.einsum("eqdb,eqkdi->ebik", tables.basis, weighted(local.constraint_first)),
    )


def _hessians(tables: Tables, second: Array, convexify: Array, shift: ArrayLike) -> Array:
    """Return each element's Hessian, or a positive stand-in with the same scales."""
    n = second.shape[-1]
    diagonal = jnp.abs(jnp.einsum("eqdidi->eqdi", second))
    stiffness = diagonal[:, :, 1]
    mass = diagonal[:, :, 0] + stiffness / jnp.sum(tables.weights) ** 2
    added = jnp.where(
        convexify,
        jnp.stack([mass, stiffness], axis=2),
        jnp.stack([shift * mass, jnp.zeros_like(mass)], axis=2),
    )
    identity = jnp.eye(2 * n).reshape(2, n, 2, n)
    second = jnp.where(convexify, 0.0, second) + added[..., None, None] * identity
    half = jnp.sum(second[..., None, :] * tables.basis[:, :, None, None, :, :, None], axis=4)
    return jnp.einsum("eqdb,eqdicj->ebicj", tables.basis, half)


def _assembled(tables: Tables, local: Array) -> Array:
    """Sum what neighbours give to their common node, and drop what is held."""
    nodes = jnp.pad(local[:, -2], ((0, 1), (0, 0))) + jnp.pad(local[:, -1], ((1, 0), (0, 0)))
    bubbles = jnp.where(tables.held_bubbles, 0.0, local[:, :-2])
    return jnp.concatenate([bubbles.ravel(), jnp.where(tables.held_nodes, 0.0, nodes).ravel()])


def _merit(here: _Point, step: Array, change: Array) -> tuple[Callable[[_Point], Array], Array]:
    """Return what a descent must lower, and its slope along the step.

    It is the action at the new multipliers, plus a penalty on the misses of the constraints
    that is heavy enough to make the step point downhill.
    """
    slope = jnp.sum(here.gradient * step) - change @ here.misses
    scales = jnp.where(here.miss_scales > 0, here.miss_scales, 1.0)
    missed = jnp.sum((here.misses / scales) ** 2)
    needed = jnp.where(missed > _CONVERGED**2, 2 * slope / missed, 0.0)
    penalty = here.magnitude + jnp.maximum(needed, 0.0)

    def merit(point: _Point) -> Array:
        excess = jnp.sum((point.misses / scales) ** 2)
        return point.action + change @ point.misses + penalty * excess / 2

    return merit, slope - penalty * missed


def _residual(tables: Tables, here: _Point, hessians: Array) -> Callable[[_Point, Array], Array]:
    """Return the squared size of the equations at a point, after a change of the multipliers."""
    diagonal = _assembled(tables, jnp.abs(jnp.einsum("ebibi->ebi", hessians)))

    def size(gradient: Array) -> Array:
        return jnp.sum(_assembled(tables, gradient) ** 2 / jnp.where(diagonal, diagonal, 1))

    reach = jax.vmap(size, in_axes=3)(here.borders)

    def residual(point: _Point, change: Array) -> Array:
        return size(point.gradient + point.borders @ change) + jnp.sum(point.misses**2 / reach)

    return residual


def _iterate(
    expansion: JaxFunction, tables: Tables, descend: ArrayLike, shift: ArrayLike, state: State
) -> State:
    here = _expand(expansion, tables, state.coefficients, state.multipliers)
    hessians = _hessians(tables, here.second, state.convexify, shift)
    held = tables.held_bubbles, tables.held_nodes
    step, change, negatives = solve_bordered(
        hessians, -here.gradient, *held, here.borders, here.misses, tables.spare_node
    )
    step = jnp.where(tables.weights[:, :1, None] == 0, 0.0, step)
    merit, descent = _merit(here, step, change)
    residual = _residual(tables, here, hessians)
    anchors = jnp.moveaxis(tables.constants[1 : 1 + step.shape[-1]], 0, -1)
    scale = sizes_with_floor(
        jnp.maximum(jnp.abs(anchors), jnp.abs(anchors + here.offsets)).max(axis=(0, 1)),
        jnp.einsum("eqii->i", jnp.abs(here.second[:, :, 1, :, 1])),
    )

    def is_below(size: float) -> Array:
        return (
            jnp.all(jnp.abs(step) <= size * scale)
            & (jnp.abs(descent) <= size * here.magnitude)
            & jnp.all(jnp.abs(here.misses) <= size * here.miss_scales)
        )

    def halve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping = search[0] / 2
        there = _expand(expansion, tables, state.coefficients + damping * step, state.multipliers)
        kept = there.barriers / here.barriers
        better = jnp.where(
            descend,
            merit(there) <= merit(here) + 1e-4 * damping * descent + 1e-14 * here.magnitude,
            residual(there, damping * change) <= (1 - 1e-4 * damping) * residual(here, 0 * change),
        )
        admissible = jnp.isfinite(there.action) & jnp.all(kept > _BARRIER_KEPT)
        return damping, admissible & (better | is_below(_TRUSTED)), jnp.abs(kept - 1).max()

    # An indefinite Hessian may point uphill: stay, and use its stand-in on the next pass.
    retry = ~state.convexify & (negatives > 0) & ~is_below(_TRUSTED) & descend
    damping, accepted, barrier_change = lax.while_loop(
        lambda search: ~retry & ~search[1] & (search[0] > _LEAST_DAMPING),
        halve,
        (jnp.asarray(2.0), jnp.asarray(False), jnp.asarray(0.0)),
    )
    settled = is_below(_CONVERGED) & (barrier_change <= 100 * _CONVERGED)
    return State(
        coefficients=jnp.where(accepted, state.coefficients + damping * step, state.coefficients),
        multipliers=jnp.where(accepted, state.multipliers + damping * change, state.multipliers),
        iterations=state.iterations + ~retry,
        negatives=negatives,
        convexify=retry,
        converged=accepted & (damping == 1) & settled & ~state.convexify,
        stuck=~accepted & ~retry,
    )


@partial(jax.jit, static_argnums=0)
def newton(
    expansion: JaxFunction,
    tables: Tables,
    coefficients: Array,
    multipliers: Array,
    descend: ArrayLike,
    max_iterations: ArrayLike,
    shift: ArrayLike,
) -> State:
    """Make the action stationary, by lowering it if `descend`, or else its gradient.

    No barrier changes sign on the way, since beyond a pole the action may fall without limit.
    `shift` adds that fraction of its own scale to ∂²L/∂κ², to probe for a singular Hessian.
    """
    zero, no = jnp.zeros((), dtype=int), jnp.asarray(False)
    return lax.while_loop(
        lambda state: ~state.converged & ~state.stuck & (state.iterations < max_iterations),
        partial(_iterate, expansion, tables, descend, shift),
        State(coefficients, multipliers, zero, zero, no, no, no),
    )
