"""From sympy expressions to plain arithmetic, which runs on NumPy's arrays and on JAX's alike."""

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import sympy as sp
from sympy.printing.numpy import NumPyPrinter

from ocp.errors import InputError

Symbols = tuple[sp.Symbol, ...]

_SPECIAL = {
    "erf": "erf",
    "erfc": "erfc",
    "erfinv": "erfinv",
    "gamma": "gamma",
    "loggamma": "gammaln",
    "polygamma": "polygamma",
    "Ei": "expi",
}
_LONGEST_PRODUCT = 64


class Formula:
    """Expressions, in nested tuples, as a function of `arguments`.

    `formula(xp, *values)` gives the results in the same nesting, with `xp` as NumPy or jax.numpy.
    Each has the shape of the values that it holds, so a constant is a plain number. Put the
    largest arrays first: the factors that hold only later arguments are multiplied first.
    """

    def __init__(self, expressions: Any, arguments: Symbols) -> None:
        leaves = sp.Tuple(*_leaves(expressions))
        if stray := leaves.free_symbols - set(arguments):
            raise InputError(f"the symbol {', '.join(sorted(map(str, stray)))} has no value")
        self._branches = leaves.has(sp.Piecewise)
        try:
            self._source = _checked_source(expressions, arguments)
        except Exception as error:
            raise InputError(
                f"JAX cannot run {_first_failure(leaves, arguments)}; rewrite it with elementary "
                f"functions, Piecewise, Abs, Min, Max or {', '.join(_SPECIAL)}"
            ) from error
        self._functions: dict[ModuleType, Callable[..., Any]] = {}

    def __call__(self, xp: ModuleType, *values: Any) -> Any:
        if xp not in self._functions:
            function = _defined(self._source, xp)
            guarded = self._branches and xp is not np
            self._functions[xp] = _with_forward_derivatives(function) if guarded else function
        return self._functions[xp](*values)


def derivative(expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The derivative away from any jump."""
    if not expr.has_free(symbol):
        return sp.S.Zero
    slope = expr.diff(symbol)
    return slope.replace(sp.DiracDelta, lambda *_: sp.S.Zero) if slope.has(sp.DiracDelta) else slope


def is_zero(result: Any) -> bool:
    """Whether a formula's result is zero whatever its arguments, so that it can be skipped."""
    return type(result) is int and result == 0


@functools.cache
def real_symbols(name: str, count: int) -> Symbols:
    """Stand-ins for users' symbols, which sympy takes for complex. Equal calls give equal ones."""
    return tuple(sp.Dummy(f"{name}{index}", real=True) for index in range(count))


class _Printer(NumPyPrinter):  # type: ignore[misc]
    """Writes one line for each operation, and each only once. Users' names are never written."""

    def __init__(self, arguments: Symbols) -> None:
        special = {name: f"special().{theirs}" for name, theirs in _SPECIAL.items()}
        super().__init__({"user_functions": special, "strict": True})
        self.lines: dict[str, str] = {}
        self._names = {symbol: f"a{index}" for index, symbol in enumerate(arguments)}
        self._ranks = {name: index for index, name in enumerate(self._names.values())}

    def nested(self, item: Any) -> str:
        if isinstance(item, tuple | list):
            return "(" + "".join(f"{self.nested(part)}, " for part in item) + ")"
        return self._print(sp.S(item))

    def _print(self, expr: Any, **settings: Any) -> str:
        if not isinstance(expr, sp.Basic):
            return str(super()._print(expr, **settings))
        if expr not in self._names:
            if expr.is_Integer and abs(expr) < 2**31:
                self._names[expr] = f"({expr})"
            elif isinstance(expr, sp.Expr) and expr.is_number and expr.is_real:
                self._names[expr] = f"({float(expr)!r})"
            else:
                code = str(super()._print(expr, **settings))
                held = (self._names[symbol] for symbol in expr.free_symbols)
                self._names[expr] = code if code in self._ranks else self._line(code, *held)
        return self._names[expr]

    def _module_format(self, name: str, register: bool = True) -> str:
        return name

    def _line(self, code: str, *operands: str) -> str:
        name = self.lines.setdefault(code, f"v{len(self.lines)}")
        self._ranks[name] = min(map(self._rank, operands), default=len(self._ranks))
        return name

    def _rank(self, name: str) -> int:
        return self._ranks.get(name, 2**31)

    def _folded(self, operator: str, parts: Any) -> str:
        def join(left: str, right: str) -> str:
            return self._line(f"{left} {operator} {right}", left, right)

        return functools.reduce(join, sorted(map(self._print, parts), key=self._rank, reverse=True))

    def _print_Add(self, total: sp.Add) -> str:
        return self._folded("+", total.args)

    def _print_Mul(self, product: sp.Mul) -> str:
        return self._folded("*", product.args)

    def _print_Pow(self, power: sp.Pow, rational: bool = False) -> str:
        base, exponent = power.args
        if exponent == -1:
            return f"1.0 / {self._print(base)}"
        if exponent == sp.S.Half:
            return f"numpy.sqrt({self._print(base)})"
        if not (exponent.is_Rational and exponent.q <= 2 and abs(exponent) <= _LONGEST_PRODUCT):
            return f"{self._print(base)} ** {self._print(exponent)}"
        # Products and roots are many times quicker than a general power.
        if exponent == -sp.S.Half:
            return f"1.0 / {self._print(sp.Pow(base, -exponent, evaluate=False))}"
        first = sp.sign(exponent) * sp.ceiling(abs(exponent.p) / sp.S(2)) / exponent.q
        parts = (first, exponent - first)
        return self._folded(
            "*", [sp.Pow(base, e, evaluate=False) if e != 1 else base for e in parts]
        )

    def _print_Piecewise(self, piecewise: sp.Piecewise) -> str:
        code = "numpy.nan"
        for value, condition in reversed(piecewise.args):
            code = f"numpy.where({self._print(condition)}, 1.0 * {self._print(value)}, {code})"
        return code

    def _print_And(self, condition: sp.And) -> str:
        return self._folded("&", condition.args)

    def _print_Or(self, condition: sp.Or) -> str:
        return self._folded("|", condition.args)

    def _print_Sum(self, total: sp.Sum) -> str:
        if (written_out := total.doit()).has(sp.Sum):
            raise NotImplementedError
        return self._print(written_out)


def _leaves(item: Any) -> list[Any]:
    if isinstance(item, tuple | list):
        return [leaf for part in item for leaf in _leaves(part)]
    return [item]


def _checked_source(expressions: Any, arguments: Symbols) -> str:
    """Write the function, and run it once: the printer accepts much that fails only when called."""
    printer = _Printer(arguments)
    results = printer.nested(expressions)
    body = "".join(f"    {name} = {code}\n" for code, name in printer.lines.items())
    names = ", ".join(f"a{index}" for index in range(len(arguments)))
    source = f"def formula({names}):\n{body}    return {results}\n"
    with np.errstate(all="ignore"):
        trial = _defined(source, np)(*[np.ones(2)] * len(arguments))
    if any(map(np.iscomplexobj, _leaves(trial))):
        raise TypeError("complex result")
    return source


def _defined(source: str, xp: ModuleType) -> Callable[..., Any]:
    library = "scipy.special" if xp is np else "jax.scipy.special"
    special = functools.partial(importlib.import_module, library)
    names: dict[str, Any] = {"numpy": xp, "functools": functools, "special": special}
    exec(compile(source, "<formula>", "exec"), names | {"inf": np.inf}, names)
    function: Callable[..., Any] = names["formula"]
    return function


def _first_failure(leaves: sp.Tuple, arguments: Symbols) -> str:
    for part in sp.postorder_traversal(leaves):
        if isinstance(part, sp.Expr) and part.args and part.free_symbols <= set(arguments):
            try:
                _checked_source(part, arguments)
            except Exception:
                return f"{type(part).__name__} in {part}"
    return ", ".join(map(str, leaves))


def _with_forward_derivatives(function: Callable[..., Any]) -> Callable[..., Any]:
    """Reverse mode multiplies the NaN of a branch not taken by zero; forward mode drops it."""
    import jax
    import jax.numpy as jnp

    def floats(values: Any) -> Any:
        return jax.tree.map(lambda value: jnp.asarray(value, dtype=float), values)

    guarded = jax.custom_jvp(lambda *values: floats(function(*values)))

    @guarded.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        results = guarded(*primals)
        totals = jax.tree.map(jnp.zeros_like, results)
        for index, tangent in enumerate(tangents):

            def along(value: Any, index: int = index) -> Any:
                return floats(function(*primals[:index], value, *primals[index + 1 :]))

            def added(total: Any, slope: Any, tangent: Any = tangent) -> Any:
                # A result that is smaller than this argument does not hold it.
                holds = jnp.broadcast_shapes(total.shape, tangent.shape) == total.shape
                return total + slope * tangent if holds else total

            slopes = jax.jvp(along, (primals[index],), (jnp.ones_like(primals[index]),))[1]
            totals = jax.tree.map(added, totals, slopes)
        return results, totals

    return lambda *values: guarded(*floats(values))
