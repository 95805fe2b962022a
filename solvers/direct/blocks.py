"""Loops over the intervals in blocks of one size, so that one compilation serves every grid."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ocp.solvers.direct.loops import scan_first

Floats = NDArray[np.float64]

BLOCK = 256


def map_rows(function: Callable[..., Any], shared: Any, rows: Sequence[Floats]) -> list[Floats]:
    """Stack the results of `function(shared, *row)` over the rows."""
    results = [_map_block(function, shared, block) for _, block in _blocks(rows)]
    return _joined(results, len(rows[0]))


def scan_rows(
    function: Callable[..., Any],
    shared: Any,
    carry: Floats,
    rows: Sequence[Floats],
    is_plain: bool = False,
) -> tuple[Floats, list[Floats]]:
    """Run `carry, results = function(shared, carry, *row)` down the rows, as in `scan_first`."""
    results = []
    for count, block in _blocks(rows):
        carry, result = _scan_block(function, shared, carry, block, count, is_plain=is_plain)
        results.append(result)
    return np.asarray(carry), _joined(results, len(rows[0]))


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Multiply small matrices in a form that XLA fuses; `@` costs a library call each time."""
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


@partial(jax.jit, static_argnums=0)
def _map_block(function: Callable[..., Any], shared: Any, block: list[Floats]) -> Any:
    return jax.vmap(partial(function, shared))(*block)


_scan_block = jax.jit(scan_first, static_argnums=0, static_argnames="is_plain")


def _blocks(rows: Sequence[Floats]) -> Iterator[tuple[int, list[Floats]]]:
    """Yield the number of real rows and the block; the last row is repeated to fill it."""
    total = len(rows[0])
    for start in range(0, total, BLOCK):
        chosen = np.minimum(np.arange(start, start + BLOCK), total - 1)
        yield min(BLOCK, total - start), [array[chosen] for array in rows]


def _joined(results: list[Any], total: int) -> list[Floats]:
    return [np.concatenate(parts)[:total] for parts in zip(*results, strict=True)]
