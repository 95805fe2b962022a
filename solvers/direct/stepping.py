"""One interval with the controls held: the next state, the cost, and their derivatives."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array

from ocp.control import ControlProblem
from ocp.jax_bridge import JaxFunction, to_jax
from ocp.solvers.direct.blocks import product
from ocp.solvers.direct.plain_functions import Traced, traced

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
_TAYLOR_TERMS = 12  # the next term is below rounding for arguments up to _TAYLOR_RADIUS
_TAYLOR_RADIUS = 0.25
_MAX_SQUARINGS = 100
_NO_TIME = sp.Dummy("t")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Model:
    """A problem's formulas in JAX. Equal models share their compiled code."""

    rates: JaxFunction  # of the states, then of the running cost
    energy: JaxFunction
    is_linear: bool  # the dynamics are affine in the states and free of time
    is_steady: bool  # the running cost is constant while the controls are
    plain_energy: Traced | None = None  # these two stand in for a formula, which is then zero
    plain_running_cost: Traced | None = None

    @property
    def is_exact(self) -> bool:
        return self.is_linear and self.is_steady


class System(NamedTuple):
    """A model with the numbers that it takes at run time."""

    model: Model
    params: Any
    substeps: int


def model_of(problem: ControlProblem) -> Model:
    """Translate `problem`, and find which of its steps can be exact."""
    model = _formulas_of(problem)
    shapes = {"states": (len(problem.states),), "controls": (len(problem.controls),)}
    if not isinstance(problem.energy, sp.Expr):
        model = replace(model, plain_energy=traced(problem.energy, "energy", shapes))
    if not isinstance(problem.running_cost, sp.Expr):
        running = traced(problem.running_cost, "running_cost", {**shapes, "t": ()})
        model = replace(model, plain_running_cost=running, is_steady=False)
    return model


@lru_cache(maxsize=64)
def _formulas_of(problem: ControlProblem) -> Model:
    states, rates = problem.states, tuple(problem.dynamics.values())
    mean_energy, running = (
        cost if isinstance(cost, sp.Expr) else sp.S.Zero
        for cost in (problem.energy, problem.running_cost)
    )
    time = _NO_TIME if problem.time is None else problem.time
    variables = (*states, *problem.controls, *problem.parameters)
    return Model(
        rates=to_jax((*rates, running), (*variables, time)),
        energy=to_jax((mean_energy,), variables),
        is_linear=all(
            not rate.has(time)
            and rate.is_polynomial(*states)
            and not any(rate.diff(state).has(*states) for state in states)
            for rate in rates
        ),
        is_steady=not running.has(*states, time),
    )


def energy(system: System, x: Any, u: Any) -> Array:
    """Return E(x, u)."""
    if system.model.plain_energy is not None:
        return system.model.plain_energy(x, u)
    return system.model.energy(*x, *u, *system.params)[0]


def stage(system: System, point: Array, t: Array, h: Array, states: int) -> Array:
    """Return (x′, ℓ) for `point` = (u, x), where ℓ = E(x, u) − E(x′, u) + ∫L dt.

    By the first law the work is Σℓ plus the change of energy from start to finish. In this form
    each term holds the controls of one interval only.
    """
    return jnp.append(*stage_parts(system, point, t, h, states))


def stage_parts(system: System, point: Array, t: Array, h: Array, states: int) -> Any:
    """Return x′ and ℓ apart."""
    u, x = point[:-states], point[-states:]
    after, running = advance(system, x, u, t, h)
    return after, energy(system, x, u) - energy(system, after, u) + running


def advance(system: System, x: Array, u: Array, t: Array, h: Array) -> tuple[Array, Array]:
    """Return the state at t + h, and ∫L dt from t to t + h."""
    model = system.model

    def rates(state: Array, time: Array) -> Array:
        *drift, running = model.rates(*state, *u, *system.params, time)
        if model.plain_running_cost is not None:
            running = model.plain_running_cost(state, u, time)
        return jnp.stack([*drift, running])

    if model.is_exact:
        return _linear_flow(rates, x, h), h * rates(x, t)[-1]

    substep = partial(_gauss_change if model.is_linear else _runge_kutta_change, rates)
    width = h / system.substeps

    def add_substep(index: Array, change: Array) -> Array:
        return change + substep(x + change[:-1], t + index * width, width)

    change = jax.lax.fori_loop(0, system.substeps, add_substep, jnp.zeros(len(x) + 1))
    return x + change[:-1], change[-1]


def _runge_kutta_change(rates: Any, x: Array, t: Array, h: Array) -> Array:
    """The classical fourth-order step, as a loop so that the rates are compiled once."""

    def slope(previous: Array, node: Array) -> tuple[Array, Array]:
        current = rates(x + node * h * previous[:-1], t + node * h)
        return current, current

    _, k = jax.lax.scan(slope, jnp.zeros(len(x) + 1), jnp.array([0, 0.5, 0.5, 1]))
    return h * (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6


def _gauss_change(rates: Any, x: Array, t: Array, h: Array) -> Array:
    """The exact change of the state, and Gauss quadrature of L along the exact path."""
    offsets = h * np.append((1 + _GAUSS_NODES) / 2, 1)
    states = jax.vmap(partial(_linear_flow, rates, x))(offsets)
    running = jax.vmap(rates)(states[:-1], t + offsets[:-1])[:, -1]
    return jnp.append(states[-1] - x, h * jnp.sum(running * _GAUSS_WEIGHTS) / 2)


def _linear_flow(rates: Any, x: Array, h: Array) -> Array:
    """x(h) = x + φ(hA) h f(x) for f = Ax + b, where φ(z) = (exp z − 1)/z."""

    def drift(state: Array) -> Any:
        return h * rates(state, 0.0)[:-1]

    matrix = jax.jacfwd(drift)(x)
    if len(x) > 1:
        return x + jnp.sum(_matrix_phi(matrix) * drift(x), axis=1)
    # The same, in a form that does not cancel when a large state collapses.
    return jnp.asarray(jnp.exp(matrix[0]) * x + _phi(matrix[0], 0) * drift(jnp.zeros(1)))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _phi(z: Array, order: int) -> Array:
    """The derivative of φ of this order, which is ∫₀¹ tᵒʳᵈᵉʳ exp(zt) dt."""
    # Near zero the quotients lose all their digits.
    is_small = jnp.abs(z) < _TAYLOR_RADIUS
    large, series = jnp.where(is_small, 1.0, z), jnp.zeros_like(z)
    for power in reversed(range(_TAYLOR_TERMS)):
        series = series * z + 1 / (math.factorial(power) * (power + order + 1))
    # At this distance from zero, exp z − 1 is good to a few ulp.
    top = jnp.exp(z) - (order * _phi(z, order - 1) if order else 1)
    return jnp.where(is_small, series, top / large)


@_phi.defjvp
def _(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiating the series term by term would compile and run far longer."""
    return _phi(*primals, order), _phi(*primals, order + 1) * tangents[0]


def _matrix_phi(z: Array) -> Array:
    """Taylor's series at Z/2ⁿ, then n times φ(2Z) = φ(Z) + φ(Z) Z φ(Z)/2."""
    norm = jnp.max(jnp.sum(jnp.abs(jax.lax.stop_gradient(z)), axis=1))
    halvings = jnp.clip(jnp.ceil(jnp.log2(norm / _TAYLOR_RADIUS)), 0, _MAX_SQUARINGS)
    small, identity = z / 2**halvings, jnp.eye(len(z))

    def add_term(index: Array, series: Array) -> Array:
        return identity + product(small, series) / (_TAYLOR_TERMS - index)

    def double(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        phi, expm1 = pair
        return phi + product(phi, expm1) / 2, 2 * expm1 + product(expm1, expm1)

    series = jax.lax.fori_loop(0, _TAYLOR_TERMS - 1, add_term, identity)
    phi, _ = jax.lax.fori_loop(0, halvings.astype(int), double, (series, product(small, series)))
    return jnp.where(halvings < _MAX_SQUARINGS, phi, jnp.nan)
