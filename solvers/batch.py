"""One traceable function over many problems: compiled once, in chunks, over all devices."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ocp.checks import whole_number
from ocp.errors import InputError
from ocp.solvers.compiling import cpu_options

MOST_PROBLEMS = 10**7
_SPLIT = PartitionSpec(None, "problems")  # type: ignore[no-untyped-call]
_SHARED = PartitionSpec()  # type: ignore[no-untyped-call]
_CHUNKS_IN_A_CALL = 8  # a call from Python costs as much as several small solves


def devices_of(device: str | None = None) -> tuple[jax.Device, ...]:
    """All devices of one kind, "cpu" or "gpu", on every machine; JAX's default kind for `None`."""
    if device not in (None, "cpu", "gpu"):
        raise InputError(f"the device must be cpu or gpu, not {device!r}")
    try:
        return tuple(jax.devices(device))
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {str(device).upper()} on this machine; use the CPU, or install JAX's "
            'CUDA build with pip install ".[cuda]" in the project\'s folder'
        ) from error


def map_batch(
    function: Callable[[Any], Any],
    inputs: Any,
    *,
    chunk: int = 256,
    device: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Any:
    """Apply `function` to each problem, in 64-bit, and return NumPy arrays.

    Args:
        function: traceable, from one problem's numbers to its results. It is compiled once for
            each chunk size, so pass the same function object again.
        inputs: arrays (or any pytree of them) with one entry for each problem along the first axis.
        chunk: problems on one device at a time, which bounds the memory.
        device: "cpu" or "gpu". After `jax.distributed.initialize`, every process makes the same
            call, does its share, and gets all the results.
        progress: called with the problems done and the problems in all.
    """
    return in_chunks(_vectorised(function), inputs, chunk, device, progress)


_vectorised = lru_cache(maxsize=64)(jax.vmap)


def in_chunks(
    function: Callable[[Any], Any],
    inputs: Any,
    chunk: int,
    device: str | None,
    progress: Callable[[int, int], None] | None,
) -> Any:
    """As `map_batch`, for a function that takes a whole chunk."""
    inputs = jax.tree.map(np.asarray, inputs)
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(inputs)}
    if len(counts) != 1 or () in counts:
        raise InputError("the inputs must be arrays of one length, with an entry for each problem")
    count = whole_number(counts.pop()[0], "the number of problems", 1, MOST_PROBLEMS)
    devices = devices_of(device)
    size = whole_number(chunk, "chunk", 1, 2**20) * len(devices)
    mapped, sharding = _mapped(function, devices)
    starts = range(0, count, _CHUNKS_IN_A_CALL * size)

    def call(start: int) -> Any:
        # The last problem fills up the last call, so that all calls have one shape.
        rows = start + np.arange(_CHUNKS_IN_A_CALL * size).reshape(-1, size)
        needed, rows = np.sum(rows[:, 0] < count), np.minimum(rows, count - 1)
        with jax.enable_x64(True):
            chunks = jax.tree.map(lambda x: _spread(x[rows], sharding), inputs)
            return _gathered(mapped(chunks, needed))

    # The first call compiles. The rest overlap, so that no core or device idles.
    results, pool = [call(0)], ThreadPoolExecutor(_calls_at_once(devices))
    try:
        for start, result in zip(starts[1:], pool.map(call, starts[1:]), strict=True):
            results.append(result)
            if progress:
                progress(start, count)
    finally:
        pool.shutdown(cancel_futures=True)
    if progress:
        progress(count, count)

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([chunk for part in parts for chunk in part])[:count]

    return jax.tree.map(joined, *results)


def _calls_at_once(devices: tuple[jax.Device, ...]) -> int:
    if jax.process_count() > 1:  # the processes gather their results in step
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # One more than can run, so that a call is waiting whenever another ends.
    return 1 + (max(1, (cores or 1) // len(devices)) if devices[0].platform == "cpu" else 1)


@lru_cache(maxsize=64)
def _mapped(function: Callable[[Any], Any], devices: tuple[jax.Device, ...]) -> tuple[Any, Any]:
    solve = jax.jit(lambda chunk: function(chunk))  # traced once, for the shapes and for the loop

    def in_turn(chunks: Any, needed: jax.Array) -> Any:
        def solved(index: Any) -> Any:
            return solve(jax.tree.map(lambda x: x[index], chunks))

        def step(index: jax.Array, results: Any) -> Any:
            return jax.tree.map(lambda all_, new: all_.at[index].set(new), results, solved(index))

        shapes = jax.eval_shape(solved, needed)
        empty = jax.tree.map(lambda x: jnp.zeros((_CHUNKS_IN_A_CALL, *x.shape), x.dtype), shapes)
        return jax.lax.fori_loop(0, needed, step, empty)

    mesh = Mesh(np.array(devices), ("problems",))
    # Each device runs its own loops: none waits for another's slowest Newton iteration.
    shares = jax.shard_map(
        in_turn, mesh=mesh, in_specs=(_SPLIT, _SHARED), out_specs=_SPLIT, check_vma=False
    )
    options = cpu_options() if devices[0].platform == "cpu" else None
    return jax.jit(shares, compiler_options=options), NamedSharding(mesh, _SPLIT)


def _spread(values: np.ndarray, sharding: Any) -> jax.Array:
    return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)


def _gathered(result: Any) -> Any:
    if jax.process_count() > 1:
        return multihost_utils.process_allgather(result, tiled=True)
    return jax.device_get(result)
