"""An optax optimiser inside an augmented Lagrangian, on a coarse grid.

Each round minimises  cost + ν·c + ρ|c|²/2  over the controls, where c is the miss of the end
condition. Then ν ← ν + ρc, and ρ grows if c has not shrunk enough. Controls, cost and miss are
scaled to be of order one, so that ordinary learning rates suit any units.

The optimiser's variables are folded into the bounds of the controls, so that any optimiser keeps
them. States beyond their bounds are only penalised; Newton's method brings them in.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ocp.solvers.direct.blocks import Floats
from ocp.solvers.direct.stepping import energy, stage
from ocp.solvers.direct.transcription import Task

DEFAULT_OPTIMIZER = optax.lbfgs()

_MAX_ROUNDS = 12
_FIRST_PENALTY = 10.0
_GRADIENT_DROP = 1e-3
_CORNER = 0.25
_FLAT = 1e-7
_ROUNDING = 1e-13
_MISS = 1e-4  # near enough for Newton's method to take over


class Landscape(NamedTuple):
    """The coarse problem, in variables v with controls = folded(ramp + control_scale · v)."""

    task: Task
    times: Floats
    ramp: Floats
    control_scale: Floats
    cost_scale: float
    miss_scale: Floats
    state_scale: Floats
    steps_in_round: int


def descend(landscape: Landscape, controls: Floats, optimizer: Any) -> tuple[Floats, int]:
    """Return the controls that `optimizer` reaches from `controls`, and its number of steps."""
    v = (_unfolded(landscape, controls) - landscape.ramp) / landscape.control_scale
    multiplier = np.zeros_like(landscape.miss_scale)
    penalty, last_miss, steps = _FIRST_PENALTY, np.inf, 0
    for _ in range(_MAX_ROUNDS):
        found, miss, first_miss, count = map(
            np.asarray, _minimise(optimizer, landscape, v, multiplier, penalty)
        )
        steps += int(count)
        size = np.abs(miss).max(initial=0.0)
        # Too weak a penalty lets the cost run away from the end condition: try that round again.
        if size <= 10 * max(1.0, np.abs(first_miss).max(initial=0.0)):
            v, multiplier = found, multiplier + penalty * miss
        if size <= _MISS:
            break
        if not size <= last_miss / 4:
            penalty *= 10
        last_miss = size
    return np.asarray(_controls(landscape, v)), steps


def _corner(landscape: Landscape) -> Any:
    low, high = landscape.task.control_bounds
    return _CORNER * jnp.minimum(high - low, landscape.control_scale)


@jax.jit
def _controls(landscape: Landscape, v: Any) -> Array:
    """Reflect at the bounds, with corners rounded by parabolas: a clip would have no gradient."""
    (low, high), corner = landscape.task.control_bounds, _corner(landscape)
    y = landscape.ramp + landscape.control_scale * v
    y = jnp.where(y < low - corner, 2 * (low - corner) - y, y)
    y = jnp.where(y > high + corner, 2 * (high + corner) - y, y)
    below, above = jnp.maximum(low + corner - y, 0), jnp.maximum(y - high + corner, 0)
    folded = jnp.where(y < low - corner, low, y + (below**2 - above**2) / (4 * corner))
    return jnp.clip(folded, low, high)


def _unfolded(landscape: Landscape, controls: Floats) -> Floats:
    (low, high), corner = landscape.task.control_bounds, np.asarray(_corner(landscape))
    # On the bound itself the gradient vanishes, and the optimiser could never leave it.
    u = np.clip(controls, low + corner / 100, high - corner / 100)
    y = np.where(u < low + corner, low - corner + 2 * np.sqrt(corner * (u - low)), u)
    return np.where(u > high - corner, high + corner - 2 * np.sqrt(corner * (high - u)), y)


def cost_and_miss(task: Task, times: Any, controls: Any) -> tuple[Array, Array, Array]:
    """Play the controls, for the cost, the miss and the states. Differentiable in both modes."""
    system, states = task.system, len(task.first_state)

    def step(x: Any, row: Any) -> tuple[Array, Array]:
        u, t, h = row
        point = jnp.append(u, x)
        fixed = jax.lax.stop_gradient(point)

        def value_twice(at: Array) -> tuple[Array, Array]:
            value = stage(system, at, t, h, states)
            return value, value

        # Reverse mode cannot pass the stage's loops of variable length, so it gets their tangent.
        jacobian, value = jax.jacfwd(value_twice, has_aux=True)(fixed)
        value += jnp.sum(jacobian * (point - fixed), axis=1)
        return value[:-1], value

    rows = (controls, times[:-1], jnp.diff(times))
    last, values = jax.lax.scan(step, jnp.asarray(task.first_state), rows)
    costs = values[:, -1]
    first_energy = energy(system, task.first_state, task.control_before)
    cost = costs.sum() + energy(system, last, task.control_after) - first_energy
    # Where huge terms cancel, rounding alone could pass for a low cost.
    cost += _ROUNDING * jax.lax.stop_gradient(jnp.abs(costs).sum())
    return cost, jnp.sum(task.selector * last, axis=1) - task.target, values[:, :-1]


class _Progress(NamedTuple):
    count: Any
    v: Any
    state: Any
    is_running: Any
    first_slope: Any
    first_miss: Any
    best: Any  # (merit, v, miss): an optimiser with a fixed rate need not end at its best


# On so coarse a grid, optimising the machine code takes far longer than it saves.
@partial(jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0})
def _minimise(
    optimizer: Any, landscape: Landscape, start: Floats, multiplier: Floats, penalty: float
) -> tuple[Array, Array, Array, Array]:
    optimizer = optax.with_extra_args_support(optimizer)

    def merit_and_miss(v: Array) -> tuple[Array, Array]:
        task = landscape.task
        cost, miss, states = cost_and_miss(task, landscape.times, _controls(landscape, v))
        c = miss / landscape.miss_scale
        beyond = (states - jnp.clip(states, *task.state_bounds)) / landscape.state_scale
        squares = jnp.sum(c**2) + jnp.sum(beyond**2)
        return cost / landscape.cost_scale + jnp.sum(multiplier * c) + penalty * squares / 2, c

    def step(old: _Progress) -> _Progress:
        (merit, miss), gradient = jax.value_and_grad(merit_and_miss, has_aux=True)(old.v)
        updates, state = optimizer.update(
            gradient,
            old.state,
            old.v,
            value=merit,
            grad=gradient,
            value_fn=lambda v: merit_and_miss(v)[0],
        )
        slope = jnp.abs(gradient).sum()
        is_finite = jnp.isfinite(merit + slope)
        is_best = is_finite & (merit < old.best[0])
        first_slope = jnp.where(old.count == 0, slope, old.first_slope)
        is_steep = slope > jnp.maximum(_GRADIENT_DROP * jnp.minimum(first_slope, 1.0), _FLAT)
        return _Progress(
            count=old.count + 1,
            v=optax.apply_updates(old.v, updates),
            state=state,
            is_running=is_finite & is_steep & (old.count + 1 < landscape.steps_in_round),
            first_slope=first_slope,
            first_miss=jnp.where(old.count == 0, miss, old.first_miss),
            best=jax.tree.map(partial(jnp.where, is_best), (merit, old.v, miss), old.best),
        )

    unknown = jnp.full_like(multiplier, jnp.inf)
    infinity = jnp.array(np.float64(np.inf))
    first = _Progress(
        np.int64(0),
        start,
        optimizer.init(start),
        True,
        infinity,
        unknown,
        (infinity, start, unknown),
    )
    last = jax.lax.while_loop(lambda progress: progress.is_running, step, first)
    return last.best[1], last.best[2], last.first_miss, last.count
