"""The action under Gauss quadrature, with its gradient and its Hessian.

Axes: b and c shape, i and j unknown function, k constraint, d and f the pair (value, slope),
q Gauss point, e element. The elements come last, so that they lie along the vector lanes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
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


def fields_of(tables: Tables, coefficients: Array) -> Array:
    """Return κ − anchor and κ′ at the Gauss points, with axes (d, i, q, e)."""
    table = gauss_table(len(coefficients) - 1, len(tables.weights))
    return jnp.einsum("dqb,bie->diqe", table, coefficients) * _chain(tables)[:, None]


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
    pull = (weights * _chain(tables))[:, None]
    return Point(
        action=jnp.sum(weights * local.value),
        magnitude=jnp.sum(jnp.abs(weights) * local.magnitude),
        gradient=jnp.einsum("dqb,diqe->bie", table, pull * local.first),
        second=weights * local.second,
        barriers=local.barriers,
        misses=jnp.sum(weights * local.constraints, axis=(1, 2)) - tables.targets,
        miss_scales=jnp.sum(jnp.abs(weights) * local.constraint_magnitudes, axis=(1, 2))
        + jnp.abs(tables.targets),
        borders=jnp.einsum("dqb,kdiqe->bike", table, pull * local.constraint_first),
    )


def hessians_of(
    tables: Tables, degree: int, second: Array, convexify: ArrayLike, shift: ArrayLike
) -> Array:
    """Return each element's Hessian (b, i, c, j, e), or a positive stand-in with its scales."""
    identity = np.eye(second.shape[1])[..., None, None]
    stiffness = jnp.abs(second[1, :, 1]) * identity
    mass = jnp.abs(second[0, :, 0]) * identity + stiffness / jnp.sum(tables.weights) ** 2
    blocks = [
        jnp.where(convexify, mass, second[0, :, 0] + shift * mass),
        jnp.where(convexify, 0.0, second[0, :, 1]) * tables.dx_ds,
        jnp.where(convexify, 0.0, second[1, :, 0]) * tables.dx_ds,
        jnp.where(convexify, stiffness, second[1, :, 1]) * tables.dx_ds**2,
    ]
    table = gauss_table(degree, len(tables.weights))
    products = np.einsum("dqb,fqc->bcdfq", table, table).reshape(degree + 1, degree + 1, 4, -1)
    return jnp.einsum("bcpq,pijqe->bicje", products, jnp.stack(blocks))


def _chain(tables: Tables) -> Array:
    return jnp.stack([jnp.ones_like(tables.dx_ds), tables.dx_ds])
