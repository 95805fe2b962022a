"""What the solvers' traceable forms share: their numbers' checks, and `vmap` along the lanes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from ocp.errors import InputError
from ocp.solvers.arrays import Array


def require_64_bits(caller: str) -> None:
    if jnp.result_type(float) != jnp.float64:
        raise InputError(
            f"{caller} needs 64-bit numbers; call it, and any jit, vmap or grad around it, "
            "inside `with jax.enable_x64(True):`"
        )


def scalar(value: Any, what: str) -> Array:
    """Return one real number, which may be traced."""
    if isinstance(value, sp.Expr) and value.is_real and value.is_number:
        value = float(value)
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.shape or array.dtype.kind not in "iuf":
        raise InputError(f"{what} must be one real number, not {value!r}; use vmap for many")
    if array.dtype.kind == "f" and array.dtype != np.float64:
        # Rounded to 32 bits, a singular end would pass for a regular one.
        raise InputError(f"{what} must have 64 bits; create it inside jax.enable_x64(True)")
    return array


def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` add lanes to a function whose arguments and results all end in that axis.

    By itself `vmap` puts the problems first, which leaves inner loops of a few elements. The
    result has no derivatives.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def _(size: int, is_batched: Sequence[Any], *arguments: Any) -> Any:
        def merged(array: Array, batched: bool) -> Array:
            array = (
                jnp.moveaxis(array, 0, -1) if batched else jnp.repeat(array[..., None], size, -1)
            )
            return array.reshape(*array.shape[:-2], array.shape[-2] * size)

        def split(array: Array) -> Array:
            return jnp.moveaxis(
                array.reshape(*array.shape[:-1], array.shape[-1] // size, size), -1, 0
            )

        results = mapped(*jax.tree.map(merged, arguments, tuple(is_batched)))
        return jax.tree.map(split, results), jax.tree.map(lambda _: True, results)

    return lambda *arguments: mapped(*jax.lax.stop_gradient(arguments))
