"""Derivatives of a converged solution, by the implicit function theorem.

The gradient of the action and the misses of the constraints, F(z, θ), stay zero as θ moves,
so dz = −(∂F/∂z)⁻¹ (∂F/∂θ) dθ. That is one more solve with Newton's own matrix.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ocp.solvers.arrays import Array
from ocp.solvers.collocation.action import Action
from ocp.solvers.collocation.core import integrals
from ocp.solvers.collocation.curve import Curve, middle_gap
from ocp.solvers.collocation.elimination import solve_bordered
from ocp.solvers.collocation.fixed import PLAN
from ocp.solvers.collocation.problem import Form, Numbers, Problem

Solved = tuple[Curve, Array]
"""The curve, and the integrals along it."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def stationary(form: Form, numbers: Numbers, found: Solved) -> Solved:
    """Return `found`, which makes the action stationary, as a function of the numbers."""
    return found


@stationary.defjvp
def _moved(form: Form, primals: Any, tangents: Any) -> tuple[Solved, Solved]:
    numbers, change = primals[0], tangents[0]
    curve, _ = found = stationary(form, *primals)
    mesh, _, coefficients, multipliers = curve

    def action_at(numbers: Numbers) -> Action:
        return Action(Problem(form, numbers), mesh, PLAN.upper)

    def equations(numbers: Numbers, coefficients: Array) -> tuple[Array, Array]:
        point = action_at(numbers).expand(coefficients, multipliers)
        return point.gradients[:, :, 0], point.misses

    def totals(numbers: Numbers, coefficients: Array) -> Array:
        moved = curve._replace(coefficients=coefficients)
        return integrals(action_at(numbers), moved)[0].sum(axis=1)

    apart = jnp.zeros_like(coefficients).at[-2:].set(middle_gap(change.anchors, mesh))
    action = action_at(numbers)
    here = action.expand(coefficients, multipliers)
    hessians, borders = action.hessians(here.local.second, np.False_), here.gradients[:, :, 1:]
    # As one vector, since JAX cannot transpose a solve of which a part is known to be zero.
    right, split = ravel_pytree(jax.jvp(equations, (numbers, coefficients), (change, apart))[1])

    def multiply(z: Array) -> Array:
        x, m = split(z)
        loads = jnp.einsum("bicjep,cjep->biep", hessians, x) + (m[:, None] * borders).sum(axis=2)
        return jnp.append(loads, jnp.einsum("bikep,biep->kp", borders, x))

    def solve(_: Any, z: Array) -> Array:
        (loads, wanted), held = split(z), (mesh.side, action.is_flat, action.held_nodes)
        columns = jnp.concatenate([-loads[:, :, None], borders], axis=2)
        return jnp.append(*solve_bordered(hessians, columns, -wanted, *held)[:2])

    step, shifts = split(jax.lax.custom_linear_solve(multiply, -right, solve, symmetric=True))
    moved = Curve(tangents[1][0].mesh, change.anchors, step + apart, shifts)
    return found, (moved, jax.jvp(totals, (numbers, coefficients), (change, step + apart))[1])
