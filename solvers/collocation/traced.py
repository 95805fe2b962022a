"""`collocate_traced`: the solve on a mesh of fixed size, as a pure JAX function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array
from jax.typing import ArrayLike

from ocp.checks import whole_number
from ocp.errors import InputError
from ocp.expressions import as_expression
from ocp.lagrangian import Lagrangian
from ocp.solvers import tracing
from ocp.solvers.arrays import are_valid
from ocp.solvers.collocation.curve import Curve, from_curve, from_function
from ocp.solvers.collocation.fixed import DEFAULT_ELEMENTS, PLAN, default_start, on_fixed_mesh
from ocp.solvers.collocation.inputs import MAX_ELEMENTS, arguments_of, guessed_at, tolerance_of
from ocp.solvers.collocation.problem import Form, Numbers, Problem
from ocp.solvers.collocation.sensitivity import stationary
from ocp.solvers.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TracedCollocation:
    """An extremal κ(s), as a pytree. Call it with s, a number or an array, to get κ.

    κ is NaN outside the span. For a system it has a first axis with an entry for each unknown.

    Attributes:
        cost: ∫ L ds from span[0] to span[1].
        integrals: the same for each expression asked for.
        multipliers: for each constraint g, the m that makes ∫ (L + Σ m g) ds stationary.
        error_estimate: the greatest relative error in the cost and the integrals, each against
            the integral of its modulus, and in the multipliers. It does not cover κ(s).
        status: a `Status`. With `NOT_CONVERGED`, every value and gradient is NaN.
        iterations: Newton steps.
    """

    cost: Array
    integrals: Array
    multipliers: Array
    error_estimate: Array
    status: Array
    iterations: Array
    _span: Array
    _curve: Curve
    _is_system: bool = field(metadata={"static": True})

    def __call__(self, s: ArrayLike) -> Array:
        if self.cost.ndim:
            raise InputError("this result holds many problems; use jax.vmap(lambda one: one(s))")
        tracing.require_64_bits("the result")
        kappa: Array = _kappa(self._span, self._curve, jnp.asarray(s, dtype=float))
        return kappa if self._is_system else kappa[0]


def collocate_traced(
    lagrangian: Lagrangian,
    span: Sequence[ArrayLike] | Array,
    boundary: Sequence[Any] | Array,
    params: Mapping[Any, ArrayLike] | None = None,
    *,
    integrals: Sequence[sp.Expr] = (),
    constraints: Mapping[sp.Expr, ArrayLike] | None = None,
    elements: int = DEFAULT_ELEMENTS,
    tol: float = 1e-8,
    guess: TracedCollocation | Callable[[Array], Any] | ArrayLike | None = None,
) -> TracedCollocation:
    """`collocate` as a pure function of its numbers, for `jit`, `vmap` and `grad`.

    Call it inside `with jax.enable_x64(True):`. A failure does not raise: read `.status`.

    Args:
        lagrangian, span, boundary, params, constraints: as for `collocate`; numbers may be traced.
            A derivative with respect to a singular end holds only along the pole.
        integrals: expressions to integrate along the solution.
        elements: the size of the mesh, an even number from 4 to 8192. Each compiles anew.
        tol: the greatest `error_estimate` that counts as `Status.OK`, from 1e-12 to 1e-3.
        guess: a number, a JAX function of s or an earlier result. It need not meet the ends.

    Raises:
        InputError: 64-bit numbers are off, or an argument has an unusable form.
    """
    tracing.require_64_bits("collocate_traced")
    if not isinstance(integrals, list | tuple):
        raise InputError(f"integrals must be a list or tuple of expressions, not {integrals!r}")
    extras = tuple(as_expression(expr, "each of the integrals") for expr in integrals)
    given = arguments_of(lagrangian, span, boundary, params, constraints, extras, tracing.scalar)
    if (elements := whole_number(elements, "elements", 4, MAX_ELEMENTS)) % 2:
        raise InputError(f"elements must be even, half for each end, not {elements}")
    form, numbers = given.statement.stated(jnp, *given[1:])
    is_valid = are_valid(given.statement.parameters, numbers.values)
    starts: tuple[Curve, ...] = ()
    if guess is not None:
        start = _default_start(form, elements, numbers)
        starts = start, _guessed(Problem(form, numbers), lagrangian, start, guess)
    results = _solved(form, elements, tolerance_of(tol), numbers, is_valid, *starts)
    fields: Any = (*results, lagrangian.is_system)
    return TracedCollocation(*fields)


@partial(jax.jit, static_argnums=(0, 1))
def _default_start(form: Form, elements: int, numbers: Numbers) -> Any:
    return tracing.over_lanes(partial(default_start, form, elements))(numbers)


def _guessed(problem: Problem, lagrangian: Lagrangian, default: Curve, guess: Any) -> Curve:
    """Only an earlier result brings its own multipliers."""
    if isinstance(guess, TracedCollocation):
        if guess._curve.anchors.shape != problem.anchors.shape:
            raise InputError(
                "the guess must be the result of one problem with as many unknowns as L"
            )
        curve = from_curve(problem, default.mesh, PLAN.lower, guess._curve)
        if guess._curve.multipliers.shape == default.multipliers.shape:
            return curve
    else:

        def at(s: Array) -> Array:
            entries = guessed_at(lagrangian, guess, s, "the guess")
            return jnp.array([tracing.scalar(each, "the guess") for each in entries], dtype=float)

        def values(s: Array) -> Array:
            return jax.vmap(at, out_axes=1)(s.ravel()).reshape(-1, *s.shape)

        curve = from_function(problem, default.mesh, PLAN.lower, values)
    return curve._replace(multipliers=default.multipliers)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solved(form: Form, elements: int, tol: float, numbers: Numbers, *others: Any) -> Any:
    found = tracing.over_lanes(partial(on_fixed_mesh, form, elements, tol))(numbers, *others)
    curve, totals = stationary(form, numbers, jax.lax.stop_gradient((found.curve, found.totals)))
    # A factor reaches the gradients too, where a selection would make them zero.
    spoiled = jnp.where(found.status == Status.NOT_CONVERGED, np.nan, 1.0)
    values = [(spoiled * each)[..., 0] for each in (totals, curve.multipliers, found.error)]
    curve = curve._replace(
        anchors=spoiled * curve.anchors, coefficients=spoiled * curve.coefficients
    )
    counts = found.status[0].astype(jnp.int32), found.iterations[0]
    return values[0][0], values[0][1:], *values[1:], *counts, numbers.span, curve


@jax.jit
def _kappa(span: Array, curve: Curve, s: Array) -> Any:
    side, u, depth = curve.located(span, s)
    slack = 4 * np.finfo(float).eps * jnp.abs(span).max() / jnp.abs(span[1, 0] - span[0, 0])
    return curve.kappa(side, u) * jnp.where(depth >= -slack - 1e-13, 1.0, jnp.nan)
