"""Derivatives of a converged solution, by the implicit function theorem.

The gradient of the action and the misses of the constraints, F(z, θ), stay zero as θ moves,
so dz = −(∂F/∂z)⁻¹ (∂F/∂θ) dθ. That is one more solve with Newton's own matrix.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ocp.jax_bridge import JaxFunction
from ocp.solvers.collocation.action import Point, Tables, expand, fields_of, hessians_of
from ocp.solvers.collocation.elimination import solve_bordered

Unknowns = tuple[Array, Array]
"""The coefficients and the multipliers."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def stationary(expansion: JaxFunction, tables: Tables, found: Unknowns) -> Unknowns:
    """Return `found`, which makes the action stationary, as a function of the tables."""
    return found


@stationary.defjvp
def _moved(
    expansion: JaxFunction, primals: tuple[Tables, Unknowns], tangents: tuple[Tables, Any]
) -> tuple[Unknowns, Unknowns]:
    tables = primals[0]
    coefficients, multipliers = found = stationary(expansion, *primals)
    degree = len(coefficients) - 1

    def at(tables: Tables, coefficients: Array) -> Point:
        return expand(expansion, tables, degree, fields_of(tables, coefficients), multipliers)

    # The middle node is stored twice, once from each anchor, so the anchors move the two apart.
    anchors = tangents[0].constants[1 : 1 + coefficients.shape[1]]
    apart = jnp.zeros_like(coefficients).at[-2, :, 1:].set(-jnp.diff(anchors))
    here, change = jax.jvp(at, (tables, coefficients), (tangents[0], apart))
    hessians = hessians_of(tables, degree, here.second, False, 0.0)

    # As one vector, since JAX cannot transpose a solve of which a part is known to be zero.
    right, split = ravel_pytree((-change.gradient, -change.misses))

    def multiply(z: Array) -> Array:
        x, m = split(z)
        loads = jnp.einsum("bicje,cje->bie", hessians, x) + m @ here.borders
        return jnp.append(loads, jnp.einsum("bike,bie->k", here.borders, x))

    def solve(_: Any, z: Array) -> Array:
        (loads, wanted), held = split(z), (tables.held_bubbles, tables.held_nodes)
        x, m, _ = solve_bordered(hessians, loads, *held, here.borders, -wanted, tables.spare_node)
        return jnp.append(x, m)

    moved, shifts = split(lax.custom_linear_solve(multiply, right, solve, symmetric=True))
    return found, (moved + apart, shifts)
