"""`collocate_traced`: Newton at a low degree, then at a higher one, which measures the error."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array, lax
from jax.typing import ArrayLike

from ocp.checks import whole_number
from ocp.errors import InputError
from ocp.lagrangian import Lagrangian
from ocp.solvers.collocation.action import Tables, expand, fields_of
from ocp.solvers.collocation.inputs import tolerance_of
from ocp.solvers.collocation.newton import iterate
from ocp.solvers.collocation.traced_estimate import error_of, integrals_by_element
from ocp.solvers.collocation.traced_grid import Grid
from ocp.solvers.collocation.traced_guess import guessed
from ocp.solvers.collocation.traced_implicit import stationary
from ocp.solvers.collocation.traced_setting import Setting, setting_of
from ocp.solvers.collocation.traced_solution import TracedCollocation
from ocp.solvers.collocation.traced_start import default_start
from ocp.solvers.status import Status

DEFAULT_ELEMENTS = 16
LOWER = (6, 8)
UPPER = (8, 10)
"""The degree and the number of Gauss points of each stage."""

_ELEMENTS = (4, 8192)
_MOST_STEPS = (40, 8)  # a batch waits for its slowest problem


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
    setting = setting_of(lagrangian, span, boundary, params, integrals, constraints)
    if (elements := whole_number(elements, "elements", *_ELEMENTS)) % 2:
        raise InputError(f"elements must be even, half for each end, not {elements}")
    tol = tolerance_of(tol)
    grid, first = prepare(lax.stop_gradient(setting), elements)
    if guess is not None:
        first = lax.stop_gradient(
            _usable(setting, grid, guessed(setting, grid, guess, first, *LOWER), first)
        )
    result: TracedCollocation = _solve(setting, grid, first, tol)
    return result


@partial(jax.jit, static_argnums=1)
def prepare(setting: Setting, elements: int) -> tuple[Grid, tuple[Array, Array]]:
    vanishing = setting.vanishing()
    powers = setting.powers(vanishing)
    start = default_start(setting, vanishing, powers)
    grid = Grid.graded(vanishing, powers, start.layers, elements)
    return grid, (
        grid.fit(setting, partial(start.offsets, setting, powers), *LOWER),
        start.multipliers,
    )


@jax.jit
def _usable(
    setting: Setting, grid: Grid, guess: tuple[Array, Array], default: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return the guess, unless L is not finite on it or it crosses a pole."""
    usable = _is_admissible(setting, grid.tables(setting, *LOWER), *guess)
    return jnp.where(usable, guess[0], default[0]), jnp.where(usable, guess[1], default[1])


def _is_admissible(
    setting: Setting, tables: Tables, coefficients: Array, multipliers: Array
) -> Array:
    fields, degree = fields_of(tables, coefficients), len(coefficients) - 1
    point = expand(setting.form.integrand.expansion, tables, degree, fields, multipliers)
    signs = jnp.sign(point.barriers)
    return jnp.isfinite(point.action) & jnp.all(signs * signs[:, :1, :1] > 0)


@jax.jit
def _solve(
    setting: Setting, grid: Grid, first: tuple[Array, Array], tol: float
) -> TracedCollocation:
    integrand, frozen = setting.form.integrand, lax.stop_gradient(setting)
    coarse, fine = grid.tables(frozen, *LOWER), grid.tables(frozen, *UPPER)
    # Newton squares its last step. The rest enters the estimate, so a finer mesh must leave less.
    share = 0.1 if first[0].shape[-1] <= DEFAULT_ELEMENTS else 0.01
    last_step = share * jnp.sqrt(jnp.minimum(tol, 1e-8))
    newton = partial(iterate, integrand.expansion, descend=True, last_step=last_step)
    lower = newton(coarse, *first, max_iterations=_MOST_STEPS[0] * frozen.is_valid())
    added = jnp.zeros((UPPER[0] - LOWER[0], *lower.coefficients.shape[1:]))
    raised = jnp.concatenate([lower.coefficients[:-2], added, lower.coefficients[-2:]])
    upper = newton(fine, raised, lower.multipliers, max_iterations=_MOST_STEPS[1] * lower.converged)
    found = upper.coefficients, upper.multipliers
    converged = upper.converged & _is_admissible(frozen, fine, *found)
    error = error_of(frozen, (coarse, fine), (lower, upper))

    tables = grid.tables(setting, *UPPER)
    coefficients, multipliers = stationary(integrand.expansion, tables, found)
    totals = integrals_by_element(integrand, tables, coefficients, multipliers)[0].sum(axis=1)
    status = jnp.select(
        [~converged, upper.negatives > 0, ~(error <= tol)],
        [Status.NOT_CONVERGED, Status.NO_MINIMUM, Status.INACCURATE],
        Status.OK,
    )
    # A factor reaches the gradients too, where a selection would make them zero.
    spoiled = jnp.where(converged, 1.0, np.nan)
    return TracedCollocation(
        cost=spoiled * totals[0],
        integrals=spoiled * totals[1:],
        multipliers=spoiled * multipliers,
        error_estimate=spoiled * error,
        status=status.astype(jnp.int32),
        iterations=lower.iterations + upper.iterations,
        _span=setting.span,
        _anchors=spoiled * setting.anchors,
        _powers=grid.powers,
        _edges=grid.edges,
        _coefficients=spoiled * coefficients,
        _is_system=setting.form.lagrangian.is_system,
    )
