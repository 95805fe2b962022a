"""The result of `collocate_traced`."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ocp.errors import InputError
from ocp.solvers.collocation.shapes import mirror, shapes_of
from ocp.solvers.collocation.traced_grid import u_at


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TracedCollocation:
    """An extremal κ(s), as a pytree. Call it with s, a number or an array, to get κ.

    κ is NaN outside the span. For a system it has a first axis with an entry for each unknown.

    Attributes:
        cost: ∫ L ds from span[0] to span[1].
        integrals: the same for each expression asked for.
        multipliers: for each constraint g, the m that makes ∫ (L + Σ m g) ds stationary.
        error_estimate: the greatest relative error in the cost and the integrals, each against
            the integral of its modulus, and in the multipliers. It does not cover κ(s).
        status: a `Status`. With `NOT_CONVERGED`, every value and gradient is NaN.
        iterations: Newton steps.
    """

    cost: Array
    integrals: Array
    multipliers: Array
    error_estimate: Array
    status: Array
    iterations: Array
    _span: Array
    _anchors: Array
    _powers: Array
    _edges: Array
    _coefficients: Array
    _is_system: bool = field(metadata={"static": True})

    def __call__(self, s: ArrayLike) -> Array:
        if self.cost.ndim:
            raise InputError("this result holds many problems; use jax.vmap(lambda one: one(s))")
        if jnp.result_type(float) != jnp.float64:
            raise InputError("call the result inside `with jax.enable_x64(True):`")
        kappa: Array = _kappa(self, jnp.asarray(s, dtype=float))
        return kappa if self._is_system else kappa[0]

    def _offsets(self, side: Array, depth: Array) -> Array:
        """Return κ − anchor of the side, at a fraction of the span from its end."""
        degree, half = len(self._coefficients) - 1, self._edges.shape[1] - 1
        u = u_at(self._powers[side], depth)
        outward = jnp.sum(u[..., None] >= self._edges[side, 1:-1], axis=-1)
        near, far = self._edges[side, outward], self._edges[side, outward + 1]
        values = shapes_of((u - near) / (far - near), degree)[0]
        values = jnp.where(side[..., None] == 0, values, values @ mirror(degree))
        element = jnp.where(side == 0, outward, 2 * half - 1 - outward)
        return jnp.einsum("...b,bi...->i...", values, self._coefficients[:, :, element])


@jax.jit
def _kappa(solution: TracedCollocation, s: Array) -> Array:
    first, last = solution._span
    depths = (s - first) / (last - first), (last - s) / (last - first)
    side = (depths[1] < depths[0]).astype(int)
    depth = jnp.where(side == 0, *depths)
    slack = 4 * np.finfo(float).eps * jnp.abs(solution._span).max() / jnp.abs(last - first)
    kappa = solution._anchors[:, side] + solution._offsets(side, depth)
    return kappa * jnp.where(depth >= -slack - 1e-13, 1.0, jnp.nan)
