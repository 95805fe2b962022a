"""The only loops over the intervals. They depend on the numbers of states and controls alone.

Arrays end in the axes (interval, lanes). On the host the lanes are laid end to end, so that one
routine, compiled once, serves every grid and every number of problems.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg.lapack import dtbtrs

from ocp.solvers.arrays import Array, namespace, product
from ocp.solvers.compiling import quick_jit

_BLOCK = 1024


def propagate(matrices: Array, sources: Array, backwards: bool = False) -> Array:
    """Return every yₖ₊₁ = Mₖ yₖ + sourceₖ from y₀ = 0, or else yₖ = Mₖᵀ yₖ₊₁ + sourceₖ.

    `matrices` is (n, n, …). `sources` and the result are (n, columns, …).
    """
    if namespace(matrices) is not np or namespace(sources) is not np:

        def step(y: Array, row: Any) -> Any:
            matrix = row[0].swapaxes(0, 1) if backwards else row[0]
            y = product(matrix, y) + row[1]
            return y, y

        rows = jnp.moveaxis(matrices, 2, 0), jnp.moveaxis(sources, 2, 0)
        _, results = jax.lax.scan(step, jnp.zeros_like(rows[1][0]), rows, reverse=backwards)
        return jnp.moveaxis(results, 0, 2)
    # It is a triangular system with a band, for which LAPACK needs no compiling.
    n, columns, count, lanes = sources.shape
    links = matrices[:, :, :-1] if backwards else matrices[:, :, 1:]
    bands = np.zeros((lanes, count, n, 2 * n))
    for j in range(n):
        bands[:, :-1, j, n - j : 2 * n - j] = -links[:, j].T
    results = np.ascontiguousarray(sources.transpose(3, 1, 2, 0))
    options = {"uplo": "L", "trans": "T" if backwards else "N", "diag": "U", "overwrite_b": True}
    for band, result in zip(
        bands.reshape(lanes, -1, 2 * n), results.reshape(lanes, columns, -1), strict=True
    ):
        result[:] = dtbtrs(band.T, result.T, **options)[0].T
    return np.ascontiguousarray(results.transpose(3, 1, 2, 0))


def later(matrices: Array) -> Array:
    """Give each interval the matrix of the next."""
    return namespace(matrices).concatenate([matrices[:, :, 1:], 0 * matrices[:, :, :1]], axis=2)


def values_to_go(jacobians: Array, hessians: Array, last: Array) -> Array:
    """Return the Hessian P of the cost still to come, after each interval.

    `jacobians` (n, d, …) and `hessians` (d, d, …) are in (u, x), and `last` is P at the end.
    """
    (n, d), (count, lanes) = jacobians.shape[:2], hessians.shape[2:]
    if namespace(hessians) is not np:

        def step(value: Array, row: Any) -> Any:
            return _earlier(value, *row), value

        in_turn = jnp.moveaxis(jacobians, 2, 0), jnp.moveaxis(hessians, 2, 0)
        return jnp.moveaxis(jax.lax.scan(step, last, in_turn, reverse=True)[1], 0, 2)
    # Each lane opens with a row that has no dynamics, and whose Hessian sets P.
    total = lanes * (count + 1)
    table = np.zeros((total + -total % _BLOCK, n + d, d))
    rows = table[:total].reshape(lanes, count + 1, n + d, d)
    rows[:, 1:, :n] = jacobians.transpose(3, 2, 0, 1)[:, ::-1]
    rows[:, 1:, n:] = hessians.transpose(3, 2, 0, 1)[:, ::-1]
    rows[:, 0, n:], rows[:, 0, d:, d - n :] = np.eye(d), last.transpose(2, 0, 1)
    results, value = [], np.zeros((n, n))
    with jax.enable_x64(True), jax.core.eval_context():
        for start in range(0, total, _BLOCK):
            results.append(np.asarray(_block(table[start : start + _BLOCK], value, total - start)))
            value = results[-1][-1]
    values = np.concatenate(results)[:total].reshape(lanes, count + 1, n, n)
    return np.ascontiguousarray(values[:, -2::-1].transpose(2, 3, 1, 0))


@quick_jit
def _block(rows: Array, value: Array, count: Array) -> Any:
    n, take = len(value), partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)

    def step(index: Array, state: Any) -> Any:
        row = take(rows, index, keepdims=False)
        # A failure in one lane must not reach the next.
        value = _earlier(jnp.where(jnp.isfinite(state[0]), state[0], 0.0), row[:n], row[n:])
        put = jax.lax.dynamic_update_index_in_dim
        return value, put(state[1], value, index, 0, allow_negative_indices=False)

    first = value, jnp.zeros((len(rows), n, n))
    return jax.lax.fori_loop(0, jnp.minimum(count, len(rows)), step, first)[1]


def _earlier(value: Array, jacobian: Array, hessian: Array) -> Array:
    """Carry P back over one interval: form Q = H + JᵀPJ, and eliminate the controls."""
    n = len(value)
    q = hessian + product(jacobian.swapaxes(0, 1), product(value, jacobian))
    while len(q) > n:
        q = q[1:, 1:] - q[1:, :1] * q[:1, 1:] / q[0, 0]
    return (q + q.swapaxes(0, 1)) / 2 if n > 1 else q
