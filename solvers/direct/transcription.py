"""The problem on a grid: its numbers, a path through it, and the expansion about that path."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ocp.solvers.direct.blocks import Floats, map_rows, scan_rows
from ocp.solvers.direct.stepping import System, advance, energy, stage_parts


class Task(NamedTuple):
    """All that defines one solve. Only the model and the shapes are fixed by compilation."""

    system: System
    duration: float
    first_state: Floats
    control_before: Floats
    control_after: Floats
    selector: Floats  # the end condition is selector @ x = target
    target: Floats
    bounds: Floats  # the lower row and the upper, for (u, x); infinite on an open side
    cost_unit: float = 1.0  # the size of the cost, to which the barrier is scaled
    last_barrier: float = 0.0  # in that unit

    @property
    def control_bounds(self) -> Floats:
        return self.bounds[:, : len(self.control_before)]

    @property
    def state_bounds(self) -> Floats:
        return self.bounds[:, len(self.control_before) :]


@dataclass(frozen=True)
class Path:
    """Controls on n intervals, states at the n + 1 edges, and the multipliers of each step."""

    times: Floats
    controls: Floats
    states: Floats
    costates: Floats
    substeps: int
    barrier: float = 0.0  # its weight μ; zero without bounds
    duals: Any = 0.0  # the multipliers of the bounds


class Expansion(NamedTuple):
    """The problem to second order about a path. Each interval's variables are (u, x)."""

    cost: float
    rounding: float  # of the cost
    defects: Floats  # the state that each step reaches, less the path's
    miss: Floats  # of the end condition
    jacobians: Floats  # of (x′, ℓ)
    hessians: Floats  # of ℓ + costate · x′
    end_gradient: Floats
    end_hessian: Floats

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)


class Simulation(NamedTuple):
    """What the controls do when they are played from the first state."""

    states: Floats
    cost: float
    turnover: float  # the sum of the sizes of the cost's terms
    rounding: float  # of the cost


def expand(task: Task, path: Path) -> Expansion:
    """Differentiate every interval twice."""
    system = task.system._replace(substeps=path.substeps)
    points = np.hstack([path.controls, path.states[:-1]])
    rows = [points, path.costates, path.times[:-1], np.diff(path.times)]
    values, jacobians, hessians, energies = map_rows(expand_interval, system, rows)
    change, gradient, hessian = map(np.asarray, expand_end(task, path.states[-1]))
    return Expansion(
        cost=float(values[:, -1].sum() + change),
        rounding=_rounding(energies, np.append(values[:, -1], gradient * path.states[-1])),
        defects=values[:, :-1] - path.states[1:],
        miss=task.selector @ path.states[-1] - task.target,
        jacobians=jacobians,
        hessians=hessians,
        end_gradient=gradient,
        end_hessian=hessian,
    )


def simulate(task: Task, times: Floats, controls: Floats, substeps: int) -> Simulation:
    """Play the controls, and add up the work switch by switch."""
    # A last interval of no length makes the closing jump a switch like the others.
    levels = np.vstack([task.control_before, controls, task.control_after])
    rows = [levels[:-1], levels[1:], times, np.append(np.diff(times), 0.0)]
    system = task.system._replace(substeps=substeps)
    _, (states, before, after, running) = scan_rows(play_interval, system, task.first_state, rows)
    terms = np.append(after - before, running[:-1])
    return Simulation(
        states, float(terms.sum()), float(np.abs(terms).sum()), _rounding(after, terms)
    )


def sizes(values: Floats) -> Floats:
    """Return the largest size in each column, or 1 for a column of zeros."""
    largest = np.abs(values).max(axis=0)
    return np.where(largest > 0, largest, 1.0)


def relative_miss(task: Task, states: Floats) -> float:
    """Return the largest miss of the end condition, relative to the size of its state."""
    miss = (task.selector @ states[-1] - task.target) / (task.selector @ sizes(states))
    return float(np.abs(miss).max(initial=0.0))


def relative_excess(task: Task, states: Floats) -> float:
    """Return how far the states go beyond their bounds, relative to their sizes."""
    return float(np.max(np.abs(states - np.clip(states, *task.state_bounds)) / sizes(states)))


def midpoints(times: Floats) -> Floats:
    return (times[:-1] + times[1:]) / 2


def _rounding(energies: Floats, terms: Floats) -> float:
    return float(8 * np.finfo(float).eps * (np.linalg.norm(energies) + np.abs(terms).sum()))


def expand_interval(system: System, point: Array, costate: Array, t: Array, h: Array) -> Any:
    """Return (x′, ℓ), their Jacobian, the Hessian of ℓ + costate · x′, and the energy."""
    states = len(costate)

    def parts_twice(at: Array) -> tuple[Any, Any]:
        parts = stage_parts(system, at, t, h, states)
        return parts, parts

    def lagrangian_gradient(at: Array) -> tuple[Array, Any]:
        (of_state, of_cost), parts = jax.jacfwd(parts_twice, has_aux=True)(at)
        return of_cost + jnp.sum(costate[:, None] * of_state, axis=0), (parts, (of_state, of_cost))

    # Joined only at the end: XLA cannot vectorise through a concatenation.
    hessian, (parts, slopes) = jax.jacfwd(lagrangian_gradient, has_aux=True)(point)
    mean_energy = energy(system, point[-states:], point[:-states])
    return jnp.append(*parts), jnp.vstack(slopes), hessian, mean_energy


@jax.jit
def expand_end(task: Task, last_state: Floats) -> tuple[Array, Array, Array]:
    """Return the change of energy from start to finish, with its gradient and Hessian."""

    def change(x: Any) -> Array:
        first = energy(task.system, task.first_state, task.control_before)
        return energy(task.system, x, task.control_after) - first

    return change(last_state), jax.grad(change)(last_state), jax.hessian(change)(last_state)


def play_interval(system: System, x: Array, old: Array, u: Array, t: Array, h: Array) -> Any:
    """Switch from `old` to `u`, and hold it."""
    after, running = advance(system, x, u, t, h)
    return after, (x, energy(system, x, old), energy(system, x, u), running)
