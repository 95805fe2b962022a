"""Loops under a trace over the first rows of arrays, so that one compilation serves all grids."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

_Tree = TypeVar("_Tree")

_BLOCK = 128
_SMALL_CARRY = 64  # numbers
_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}


def scan_first(
    function: Callable[..., Any],
    shared: Any,
    carry: Array,
    rows: Sequence[Array],
    count: Any,
    reverse: bool = False,
    is_plain: bool = False,
) -> tuple[Array, Any]:
    """Run `carry, results = function(shared, carry, *row)` over `count` rows; the rest get zeros.

    `is_plain` says that `function` is only arithmetic, which lets the loop be a single kernel.
    """
    function = jax.jit(function)  # traced once, for the shapes and for the loop

    def loop(shared: Any, carry: Array, rows: Sequence[Array], count: Any, results: Any) -> Any:
        def step(done: Array, state: Any) -> Any:
            index = count - 1 - done if reverse else done
            new, result = function(shared, state[0], *_taken(rows, index))
            return new, _put(state[1], result, index)

        return jax.lax.fori_loop(0, count, step, (carry, results))

    _, shapes = jax.eval_shape(function, shared, carry, *_taken(rows, 0))
    empty = jax.tree.map(lambda each: jnp.zeros((len(rows[0]), *each.shape)), shapes)
    run = _as_one_kernel(loop) if is_plain and carry.size <= _SMALL_CARRY else loop
    last, results = run(shared, carry, rows, count, empty)
    return last, results


def map_first(function: Callable[..., Any], rows: Sequence[Array], count: Any) -> Any:
    """Stack `function(*row)`, in blocks. Only the first `count` results are meaningful."""
    # With the rows along the last axis, they lie along the vector lanes.
    total, mapped = len(rows[0]), jax.jit(jax.vmap(function, out_axes=-1))
    size = min(total, max(_BLOCK, total // 16))

    def block(start: Any) -> list[Array]:
        return [jax.lax.dynamic_slice_in_dim(array, start, size) for array in rows]

    def step(index: Array, results: Any) -> Any:
        start = jnp.minimum(index * size, total - size)
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=-1)
        return jax.tree.map(put, results, mapped(*block(start)))

    shapes = jax.eval_shape(mapped, *block(0))
    empty = jax.tree.map(lambda each: jnp.zeros((*each.shape[:-1], total)), shapes)
    results = jax.lax.fori_loop(0, (count + size - 1) // size, step, empty)
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), results)


def where(condition: Any, chosen: _Tree, other: _Tree) -> _Tree:
    """Choose between two pytrees."""
    result: _Tree = jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
    return result


def strong(tree: Any) -> Any:
    """Give Python's numbers a firm type, or a loop that starts from them is traced twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=jnp.result_type(leaf)), tree)


def _taken(rows: Sequence[Array], index: Any) -> list[Array]:
    take = partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return [take(array, index) for array in rows]


def _put(arrays: Any, values: Any, index: Array) -> Any:
    put = partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda array, value: put(array, value, index, 0), arrays, values)


def _as_one_kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """On the CPU, launching each tiny kernel of the body costs ten times its arithmetic.

    XLA merges only the very smallest loops by itself; this marks the call as it marks those. A
    batch has work enough in each kernel, and keeps the ordinary loop.
    """
    loop = jax.jit(loop)

    def marked(*arguments: Any) -> Any:
        return set_xla_metadata(loop(*arguments), **_ONE_KERNEL)  # type: ignore[no-untyped-call]

    @jax.custom_batching.custom_vmap
    def run(*arguments: Any) -> Any:
        return jax.lax.platform_dependent(*arguments, cpu=marked, default=loop)

    @run.def_vmap
    def _(size: int, is_batched: Any, *arguments: Any) -> Any:
        axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
        results = jax.vmap(loop, axes, axis_size=size)(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return run
