"""The action under Gauss quadrature, with its gradient and its Hessian.

Axes: b and c shape, i and j unknown function, k constraint, d and f the pair (value, slope),
q Gauss point, e element. The elements come last, so that they lie along the vector lanes.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ocp.jax_bridge import JaxFunction
from ocp.solvers.collocation.expansion import unpack
from ocp.solvers.collocation.shapes import gauss_table


class Tables(NamedTuple):
    """The discrete problem. On each element x runs from 0 to 1 along the span."""

    weights: Array  # (q, e); zero on elements that only pad the mesh
    dx_ds: Array  # (q, e)
    s_offsets: Array  # (q, e)
    constants: Array  # (constant, e), of which rows 1 to n are the anchors
    held_bubbles: Array  # (b − 2, i, e)
    held_nodes: Array  # (i, e + 1)
    targets: Array  # (k,), with the sign that the weights give the integrals
    spare_node: Array  # see `solve_bordered`


class Point(NamedTuple):
    action: Array
    magnitude: Array
    gradient: Array  # (b, i, e)
    second: Array  # (d, i, f, j, q, e), weighted
    barriers: Array
    misses: Array  # (k,), of the constraints
    miss_scales: Array  # (k,)
    borders: Array  # (b, i, k, e), the gradients of the constraints


def by_element(values: Array, combine: Callable[[Array, Array], Array] = lax.add) -> Array:
    """Reduce over q. Written out, it runs along the lanes; XLA's own reduction is far slower."""
    return reduce(combine, jnp.unstack(values, axis=-2))


def over_points(values: Array) -> Array:
    return by_element(values).sum(axis=-1)


def greatest(values: Array) -> Array:
    return by_element(values, lax.max).max(axis=-1)


def fields_of(tables: Tables, coefficients: Array) -> Array:
    """Return κ − anchor and κ′ at the Gauss points, with axes (d, i, q, e)."""
    table = gauss_table(len(coefficients) - 1, len(tables.weights))
    offsets, rises = jnp.tensordot(table, coefficients, 1).swapaxes(1, 2)
    return jnp.stack([offsets, rises * tables.dx_ds])


def evaluate(
    function: JaxFunction, tables: Tables, fields: Array, multipliers: Array
) -> tuple[Array, ...]:
    """Return the results of one of the integrand's functions at the Gauss points."""
    return function(tables.s_offsets, *fields[0], *fields[1], *tables.constants, *multipliers)


def expand(
    expansion: JaxFunction, tables: Tables, degree: int, fields: Array, multipliers: Array
) -> Point:
    weights, table = tables.weights, gauss_table(degree, len(tables.weights))
    rows = evaluate(expansion, tables, fields, multipliers)
    local = unpack(rows, fields.shape[1], len(multipliers))

    def tested(first: Array) -> Array:
        """From (d, …, q, e) to (b, …, e)."""
        pulls = jnp.stack([weights * first[0], weights * tables.dx_ds * first[1]])
        return jnp.tensordot(table, pulls, ((0, 1), (0, pulls.ndim - 2)))

    return Point(
        action=over_points(weights * local.value),
        magnitude=over_points(jnp.abs(weights) * local.magnitude),
        gradient=tested(local.first),
        second=weights * local.second,
        barriers=local.barriers,
        misses=over_points(weights * local.constraints) - tables.targets,
        miss_scales=over_points(jnp.abs(weights) * local.constraint_magnitudes)
        + jnp.abs(tables.targets),
        borders=tested(jnp.moveaxis(local.constraint_first, 0, 2)),
    )


def hessians_of(
    tables: Tables, degree: int, second: Array, convexify: ArrayLike, shift: ArrayLike
) -> Array:
    """Return each element's Hessian (b, i, c, j, e), or a positive stand-in with its scales."""
    identity = np.eye(second.shape[1])[..., None, None]
    stiffness = jnp.abs(second[1, :, 1]) * identity
    mass = jnp.abs(second[0, :, 0]) * identity + stiffness / over_points(tables.weights) ** 2
    blocks = [
        jnp.where(convexify, mass, second[0, :, 0] + shift * mass),
        jnp.where(convexify, 0.0, second[0, :, 1]) * tables.dx_ds,
        jnp.where(convexify, 0.0, second[1, :, 0]) * tables.dx_ds,
        jnp.where(convexify, stiffness, second[1, :, 1]) * tables.dx_ds**2,
    ]
    table = gauss_table(degree, len(tables.weights))
    products = np.einsum("dqb,fqc->bcdfq", table, table).reshape(degree + 1, degree + 1, 4, -1)
    if len(identity) == 1:  # the two mixed derivatives are equal
        products[:, :, 1] += products[:, :, 2]
        products = np.delete(products, 2, axis=2)
        del blocks[2]
    return jnp.tensordot(products, jnp.stack(blocks), ((2, 3), (0, 3))).swapaxes(1, 2)
