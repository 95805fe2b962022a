"""From sympy expressions to JAX functions, once for each expression."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import sympy as sp
from sympy.printing.numpy import JaxPrinter

from ocp.errors import InputError

JaxFunction = Callable[..., tuple[jax.Array, ...]]

_SPECIAL = {
    "erf": "erf",
    "erfc": "erfc",
    "erfinv": "erfinv",
    "gamma": "gamma",
    "loggamma": "gammaln",
    "polygamma": "polygamma",
    "Ei": "expi",
}


class _Printer(JaxPrinter):  # type: ignore[misc]
    """Mends the cases where sympy's own printer loses digits or writes what JAX cannot run."""

    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    def _print_Integer(self, number: sp.Integer) -> str:
        return str(number) if abs(number) < 2**31 else repr(float(number))

    def _print_Pow(self, power: sp.Pow, rational: bool = False) -> str:
        if power.exp.is_Integer and abs(power.exp) < 2**31:
            return f"(({self._print(power.base)})**({power.exp}))"
        return str(super()._print_Pow(power, rational=rational))

    def _print_Piecewise(self, piecewise: sp.Piecewise) -> str:
        code = "float('nan')"
        for value, condition in reversed(piecewise.args):
            code = f"jax.numpy.where({self._print(condition)}, 1.0*({self._print(value)}), {code})"
        return code

    def _print_And(self, condition: sp.And) -> str:
        return "(" + " & ".join(f"({self._print(part)})" for part in condition.args) + ")"

    def _print_Or(self, condition: sp.Or) -> str:
        return "(" + " | ".join(f"({self._print(part)})" for part in condition.args) + ")"


@functools.lru_cache(maxsize=256)
def to_jax(expressions: tuple[sp.Expr, ...], arguments: tuple[sp.Symbol, ...]) -> JaxFunction:
    """Return `f(*arguments) -> one array for each expression`, all of the broadcast shape.

    Equal expressions give the same function object, so it can be a static argument of `jit`
    and is compiled once. It works in the precision of its caller.
    """
    raw = _lambdify(expressions, arguments)

    def function(*values: Any) -> tuple[jax.Array, ...]:
        arrays = jnp.broadcast_arrays(*(jnp.asarray(value, dtype=float) for value in values))
        shape = arrays[0].shape if arrays else ()
        return tuple(jnp.broadcast_to(jnp.asarray(r, dtype=float), shape) for r in raw(*arrays))

    if any(expression.has(sp.Piecewise) for expression in expressions):
        return _with_forward_derivatives(function)
    return function


def _lambdify(expressions: tuple[sp.Expr, ...], arguments: tuple[sp.Symbol, ...]) -> Any:
    if stray := set().union(*(e.free_symbols for e in expressions)) - set(arguments):
        raise InputError(f"the symbol {', '.join(sorted(map(str, stray)))} has no value")
    try:
        return _traced(expressions, arguments)
    except Exception as error:
        culprit = _first_failure(expressions, arguments)
        raise InputError(
            f"JAX cannot run {culprit}; rewrite it with elementary functions, "
            f"Piecewise, Abs, Min, Max or {', '.join(_SPECIAL)}"
        ) from error


def _traced(expressions: tuple[sp.Expr, ...], arguments: tuple[sp.Symbol, ...]) -> Any:
    """Lambdify, then trace once: `lambdify` accepts much that fails only when called."""
    special = {name: getattr(jax.scipy.special, theirs) for name, theirs in _SPECIAL.items()}
    printer = _Printer({"user_functions": {name: name for name in special}})
    # Plain names keep users' symbol names out of the generated code.
    plain = {symbol: sp.Symbol(f"_x{index}") for index, symbol in enumerate(arguments)}
    raw = sp.lambdify(
        list(plain.values()),
        [expression.xreplace(plain) for expression in expressions],
        modules=[{"jax": jax, "functools": functools, **special}],
        printer=printer,
        docstring_limit=0,
    )
    with jax.enable_x64(True):
        traced = jax.eval_shape(raw, *[np.ones(2)] * len(arguments))
    if any(jnp.issubdtype(result.dtype, jnp.complexfloating) for result in traced):
        raise TypeError("complex result")
    return raw


def _first_failure(expressions: tuple[sp.Expr, ...], arguments: tuple[sp.Symbol, ...]) -> str:
    for part in sp.postorder_traversal(sp.Tuple(*expressions)):
        if isinstance(part, sp.Expr) and part.args and part.free_symbols <= set(arguments):
            try:
                _traced((part,), arguments)
            except Exception:
                return f"{type(part).__name__} in {part}"
    return ", ".join(map(str, expressions))


def _with_forward_derivatives(function: JaxFunction) -> JaxFunction:
    """Reverse mode multiplies the NaN of a branch not taken by zero; forward mode drops it."""
    guarded = jax.custom_jvp(function)

    @guarded.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        results = guarded(*primals)
        totals = [jnp.zeros_like(result) for result in results]
        for index, tangent in enumerate(tangents):
            partials = _partials(function, index)(*primals)
            totals = [total + p * tangent for total, p in zip(totals, partials, strict=True)]
        return results, tuple(totals)

    def with_floats(*values: Any) -> tuple[jax.Array, ...]:
        results: tuple[jax.Array, ...] = guarded(*(jnp.asarray(v, dtype=float) for v in values))
        return results

    return with_floats


def _partials(function: JaxFunction, index: int) -> JaxFunction:
    def partials(*values: Any) -> tuple[jax.Array, ...]:
        def along(value: jax.Array) -> tuple[jax.Array, ...]:
            return function(*values[:index], value, *values[index + 1 :])

        return tuple(jax.jvp(along, (values[index],), (jnp.ones_like(values[index]),))[1])

    return partials
