"""Damped Newton on the action under Gauss quadrature, as one compiled loop.

Axes: e element, q Gauss point, b and c basis function, i and j unknown function, and d and f
for the pair (value, slope).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ocp.jax_bridge import JaxFunction
from ocp.solvers.collocation.elimination import solve_elements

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


class State(NamedTuple):
    coefficients: Array  # (e, b, i)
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


def _expand(expansion: JaxFunction, tables: Tables, coefficients: Array) -> _Point:
    n = coefficients.shape[-1]
    grid = tables.weights.shape
    fields = jnp.sum(tables.basis[..., None] * coefficients[:, None, None], axis=3)
    arguments = jnp.moveaxis(fields.reshape(*grid, 2 * n), -1, 0)
    value, magnitude, *rest = expansion(tables.s_offsets, *arguments, *tables.constants)
    weighted = tables.weights[..., None] * jnp.stack(rest[: 2 * n + 4 * n * n], axis=-1)
    first = weighted[..., : 2 * n].reshape(*grid, 2, 1, n)
    return _Point(
        action=jnp.sum(tables.weights * value),
        magnitude=jnp.sum(jnp.abs(tables.weights) * magnitude),
        gradient=jnp.sum(tables.basis[..., None] * first, axis=(1, 2)),
        second=weighted[..., 2 * n :].reshape(*grid, 2, n, 2, n),
        barriers=jnp.stack([jnp.ones(grid), *rest[2 * n + 4 * n * n :]]),
        offsets=fields[:, :, 0],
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


def _iterate(
    expansion: JaxFunction, tables: Tables, descend: ArrayLike, shift: ArrayLike, state: State
) -> State:
    here = _expand(expansion, tables, state.coefficients)
    hessians = _hessians(tables, here.second, state.convexify, shift)
    step, negatives = solve_elements(
        hessians, -here.gradient, tables.held_bubbles, tables.held_nodes
    )
    step = jnp.where(tables.weights[:, :1, None] == 0, 0.0, step)
    descent = jnp.sum(here.gradient * step)
    anchors = jnp.moveaxis(tables.constants[1 : 1 + step.shape[-1]], 0, -1)
    scale = jnp.maximum(jnp.abs(anchors), jnp.abs(anchors + here.offsets)).max(axis=(0, 1))

    def is_below(size: float) -> Array:
        return jnp.all(jnp.abs(step) <= size * scale) & (jnp.abs(descent) <= size * here.magnitude)

    diagonal = _assembled(tables, jnp.abs(jnp.einsum("ebibi->ebi", hessians)))

    def residual(point: _Point) -> Array:
        return jnp.sum(_assembled(tables, point.gradient) ** 2 / jnp.where(diagonal, diagonal, 1))

    def halve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping = search[0] / 2
        there = _expand(expansion, tables, state.coefficients + damping * step)
        kept = there.barriers / here.barriers
        better = jnp.where(
            descend,
            there.action <= here.action + 1e-4 * damping * descent + 1e-14 * here.magnitude,
            residual(there) <= (1 - 1e-4 * damping) * residual(here),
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
        State(coefficients, zero, zero, no, no, no),
    )
