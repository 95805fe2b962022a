"""From sympy expressions to JAX functions, once for each expression."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import sympy as sp

from ocp.formulas import Formula

JaxFunction = Callable[..., tuple[jax.Array, ...]]


@functools.lru_cache(maxsize=256)
def to_jax(expressions: tuple[sp.Expr, ...], arguments: tuple[sp.Symbol, ...]) -> JaxFunction:
    """Return `f(*arguments) -> one array for each expression`, all of the broadcast shape.

    Equal expressions give the same function object, so it can be a static argument of `jit`
    and is compiled once. It works in the precision of its caller.
    """
    formula = Formula(expressions, arguments)

    def function(*values: Any) -> tuple[jax.Array, ...]:
        arrays = jnp.broadcast_arrays(*(jnp.asarray(value, dtype=float) for value in values))
        shape = arrays[0].shape if arrays else ()
        results = formula(jnp, *arrays)
        return tuple(jnp.broadcast_to(jnp.asarray(r, dtype=float), shape) for r in results)

    return function
