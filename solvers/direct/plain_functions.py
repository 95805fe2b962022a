"""Costs that the user wrote in JAX instead of sympy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from ocp.errors import InputError


@dataclass(frozen=True)
class Traced:
    """A function as it stood when it was traced. Equal programs share their compiled code.

    The function's identity would not do as the key: after a change to a variable that it reads,
    the old code would run, and give the old answer.
    """

    program: str
    function: Callable[..., Any] = field(compare=False)

    def __call__(self, *arguments: Any) -> Array:
        return jnp.asarray(self.function(*(jnp.asarray(a, dtype=float) for a in arguments))[0])


def traced(
    function: Callable[..., Any], what: str, shapes: Mapping[str, tuple[int, ...]]
) -> Traced:
    """Trace `function` on arguments of these names and shapes, and check that it suits."""
    call = f"{what}({', '.join(shapes)})"
    with jax.enable_x64(True):
        arguments = [np.ones(shape) for shape in shapes.values()]
        try:
            # A new function each time, since JAX remembers what it traced by identity.
            fresh = jax.jit(lambda *values: jnp.asarray(function(*values)) * 1.0)
            program = fresh.trace(*arguments)
        except Exception as error:
            reason = str(error).partition("\n")[0].rstrip(".")
            raise InputError(
                f"JAX cannot trace {call}: {reason}. "
                "Write it with jax.numpy, and jnp.where in place of if"
            ) from error
        if len(program.jaxpr.in_avals) > len(arguments):
            raise InputError(
                f"{call} reads a value that JAX is tracing; write that cost in sympy, and pass "
                "the value in params"
            )
        (result,) = program.jaxpr.out_avals
        if result.shape != () or result.dtype != np.float64:
            raise InputError(f"{call} must return one real 64-bit number, not {result.str_short()}")
        _check_indices(function, call, arguments)
        return Traced(program.lower().as_text(), jaxpr_as_fun(program.jaxpr))


def _check_indices(function: Callable[..., Any], call: str, arguments: list[Any]) -> None:
    """JAX takes an index past the end for the last one, silently. NumPy does not."""
    try:
        with np.errstate(all="ignore"):
            function(*arguments)
    except IndexError as error:
        raise InputError(f"{call} reads a state or a control that is not there: {error}") from None
    except (AttributeError, TypeError):
        return  # it uses what only JAX's arrays have
