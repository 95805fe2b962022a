"""The arguments of `collocate_traced`: checked where they are static, else turned into arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from ocp.errors import InputError
from ocp.expressions import as_expression, bind
from ocp.lagrangian import Lagrangian
from ocp.solvers.collocation.expansion import unpack
from ocp.solvers.collocation.inputs import checked_expressions, for_each_unknown, pair_of
from ocp.solvers.collocation.integrand import Integrand, integrand_of
from ocp.solvers.collocation.mesh import Flags
from ocp.solvers.collocation.problem import PROBES, ROUNDING, grows_linearly


@dataclass(frozen=True)
class Form:
    """All that decides the compiled code, but for the size of the mesh."""

    integrand: Integrand
    lagrangian: Lagrangian
    parameters: tuple[sp.Symbol, ...]
    given: tuple[tuple[bool, bool], ...]

    @property
    def fixed(self) -> Flags:
        """For each unknown and side, whether its value is given."""
        return np.array(self.given)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setting:
    """The counterpart of `Problem` whose numbers may be traced."""

    form: Form = field(metadata={"static": True})
    span: Array  # (side,)
    anchors: Array  # (unknown, side); a free end borrows the other's
    values: Array  # (parameter,)
    targets: Array  # (constraint,)

    @property
    def length(self) -> Array:
        return self.span[1] - self.span[0]

    @property
    def scales(self) -> Array:
        sizes = jnp.abs(self.anchors).max(axis=1)
        return jnp.where(sizes > 0, sizes, 1.0)

    def constants(self, vanishing: Array) -> Array:
        """The integrand's arguments between κ′ and the multipliers, with a column for each side."""
        return jnp.concatenate([self._ends(), vanishing.astype(float)])

    def vanishing(self) -> Array:
        """For each base and side, whether the base is zero at that end, to rounding."""
        bases, unknowns = self.form.integrand.bases, self.form.lagrangian.unknowns
        if not bases:
            return jnp.zeros((0, 2), dtype=bool)
        value, size = jnp.split(jnp.stack(self.form.integrand.bases_at_end(*self._ends())), 2)
        known = ~(np.array([[base.has(y) for y in unknowns] for base in bases]) @ ~self.form.fixed)
        return jnp.logical_and(known, jnp.isfinite(value) & (jnp.abs(value) <= ROUNDING * size))

    def powers(self, vanishing: Array) -> Array:
        """The power of the mesh at each end, found as `Problem.powers` finds it."""
        n, ones = len(self.anchors), [1.0] * len(self.targets)
        uneven = self.scales / np.sqrt(1 + np.arange(n))
        offsets = uneven[:, None, None, None] * self.form.fixed[:, None, None] * PROBES.T[..., None]
        constants = self.constants(vanishing)
        rows = self.form.integrand.expansion(0.0, *offsets, *[1.0] * n, *constants, *ones)
        second = unpack(rows, n, len(ones)).second
        linear = grows_linearly(*jnp.stack([second[1, i, 1, i] for i in range(n)], axis=1))
        return jnp.where(vanishing.any(axis=0), jnp.where(linear.any(axis=(0, 1)), 2, 3), 1)

    def is_valid(self) -> Array:
        """Whether the numbers are finite and keep to what sympy assumed of their symbols."""
        valid = jnp.isfinite(self._ends()).all() & jnp.isfinite(self.targets).all()
        for symbol, value in zip(self.form.parameters, self.values, strict=True):
            signs = {
                "positive": value > 0,
                "negative": value < 0,
                "nonnegative": value >= 0,
                "nonpositive": value <= 0,
                "integer": value == jnp.round(value),
            }
            for assumption, holds in signs.items():
                valid &= holds if symbol.assumptions0.get(assumption) else True
        return valid & (self.length != 0)

    def _ends(self) -> Array:
        return jnp.concatenate([self.span[None], self.anchors, jnp.stack([self.values] * 2, 1)])


def setting_of(
    lagrangian: Lagrangian, span: Any, boundary: Any, params: Any, integrals: Any, constraints: Any
) -> Setting:
    if jnp.result_type(float) != jnp.float64:
        raise InputError(
            "collocate_traced needs 64-bit numbers; call it, and any jit, vmap or grad around it, "
            "inside `with jax.enable_x64(True):`"
        )
    if not isinstance(integrals, list | tuple):
        raise InputError(f"integrals must be a list or tuple of expressions, not {integrals!r}")
    extras = tuple(as_expression(expr, "each of the integrals") for expr in integrals)
    integrands, parameters = checked_expressions(lagrangian, constraints, extras)
    symbols = (lagrangian.variable, lagrangian.unknowns, lagrangian.slopes, parameters)
    ends = [
        [None] * len(lagrangian.unknowns)
        if end is None
        else for_each_unknown(lagrangian, end, "each end of the boundary")
        for end in pair_of(boundary, "boundary")
    ]
    pairs = list(zip(*ends, strict=True))
    given = tuple((first is not None, last is not None) for first, last in pairs)
    known = [[value for value in pair if value is not None] or [0.0] for pair in pairs]
    integrand = integrand_of(lagrangian.expr, integrands, *symbols, extras)
    return Setting(
        Form(integrand, lagrangian, parameters, given),
        numbers_of(pair_of(span, "span"), "each end of the span"),
        jnp.stack([numbers_of((v[0], v[-1]), "a boundary value other than None") for v in known]),
        numbers_of(_in_order(parameters, params), "each parameter"),
        numbers_of((constraints or {}).values(), "the value of each constraint"),
    )


def _in_order(parameters: tuple[sp.Symbol, ...], params: Any) -> list[Any]:
    """Return the parameters' values. `bind` checks the names, on numbers that it cannot refuse."""
    if not isinstance(params, Mapping):
        return list(bind(parameters, params))
    harmless = {str(symbol): -1.0 if symbol.is_nonpositive else 1.0 for symbol in parameters}
    bind(parameters, {key: harmless.get(str(key), 1.0) for key in params})
    by_name = {str(key): value for key, value in params.items()}
    return [by_name[str(symbol)] for symbol in parameters]


def numbers_of(values: Any, what: str) -> Array:
    arrays = []
    for value in values:
        array = value if isinstance(value, jax.Array) else _plain(value)
        if array.shape or not jnp.isdtype(array.dtype, ("integral", "real floating")):
            raise InputError(f"{what} must be one real number, not {value!r}; use vmap for many")
        if jnp.isdtype(array.dtype, "real floating") and array.dtype != jnp.float64:
            # Rounded to 32 bits, a singular end would pass for a regular one.
            raise InputError(f"{what} must have 64 bits; create it inside jax.enable_x64(True)")
        arrays.append(array)
    return jnp.array(arrays, dtype=float)


def _plain(value: Any) -> Any:
    array = np.asarray(
        float(value) if isinstance(value, sp.Expr) and value.is_real and value.is_number else value
    )
    return array if array.dtype.kind in "iuf" else np.asarray(False)
