"""A grid under a trace: playing the controls, the expansion, and the two Riccati sweeps.

Arrays have the rows of the finest grid. A coarser grid uses the first `count` of them, and the
last state is repeated in the rest.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ocp.solvers.direct import riccati
from ocp.solvers.direct.loops import map_first, scan_first
from ocp.solvers.direct.stepping import advance, energy
from ocp.solvers.direct.transcription import (
    Expansion,
    Simulation,
    Task,
    expand_end,
    expand_interval,
)


class Iterate(NamedTuple):
    """Controls on `count` equal intervals, states at the edges, and each step's multipliers."""

    controls: Array
    states: Array
    costates: Array


class Grid(NamedTuple):
    """A task on `count` equal intervals."""

    task: Task
    count: Any

    @property
    def width(self) -> Any:
        return self.task.duration / self.count

    @property
    def is_bounded(self) -> bool:
        return self.task.bounds.size > 0

    def with_substeps(self, substeps: Any) -> "Grid":
        system = self.task.system._replace(substeps=substeps)
        return self._replace(task=self.task._replace(system=system))

    def used(self, rows: Any, filler: Any = 0.0) -> Array:
        """Put `filler` in the rows beyond the last interval."""
        is_used = jnp.arange(len(rows)) < self.count
        return jnp.where(is_used.reshape(-1, *[1] * (rows.ndim - 1)), rows, filler)

    def starts(self, rows: Any) -> Any:
        return jnp.arange(len(rows)) * self.width


def sizes(values: Any) -> Array:
    """Return the largest size in each column, or 1 for a column of zeros."""
    largest = jnp.abs(values).max(axis=0)
    return jnp.where(largest > 0, largest, 1.0)


def at_end(task: Task, state: Any) -> Array:
    """Pick the states that the end condition fixes."""
    return jnp.sum(task.selector * state, axis=1)


def simulate(grid: Grid, controls: Array) -> Simulation:
    """Play the controls, and add up the work switch by switch."""
    task = grid.task

    def hold(_: None, x: Array, u: Array, t: Array) -> Any:
        after, running = advance(task.system, x, u, t, grid.width)
        return after, (after, running)

    rows = [controls, grid.starts(controls)]
    first = jnp.asarray(task.first_state)
    last, (reached, running) = scan_first(hold, None, first, rows, grid.count)
    states = jnp.vstack([first, grid.used(reached, last)])
    levels: Any = [task.control_before, grid.used(controls, task.control_after), task.control_after]
    energies = partial(jax.vmap(partial(energy, task.system)), states)
    before, after = energies(jnp.vstack(levels[:2])), energies(jnp.vstack(levels[1:]))
    is_switch = jnp.arange(len(states)) <= grid.count
    terms = jnp.append(jnp.where(is_switch, after - before, 0.0), running)
    sums: Any = terms.sum(), jnp.abs(terms).sum(), _rounding(is_switch * after, terms)
    return Simulation(states, *sums)  # type: ignore[arg-type]


def expand(grid: Grid, at: Iterate) -> Expansion:
    """Differentiate every interval twice."""
    one = partial(expand_interval, grid.task.system, h=grid.width)
    rows = [_points(at), at.costates, grid.starts(at.controls)]
    values, jacobians, hessians, energies = map_first(one, rows, grid.count)
    change, gradient, hessian = expand_end(grid.task, at.states[-1])
    costs, defects = grid.used(values[:, -1]), grid.used(values[:, :-1] - at.states[1:])
    rounding = _rounding(grid.used(energies), jnp.append(costs, gradient * at.states[-1]))
    miss = at_end(grid.task, at.states[-1]) - grid.task.target
    parts: Any = costs.sum() + change, rounding, defects, miss
    derivatives: Any = jacobians, hessians, gradient, hessian
    return Expansion(*parts, *derivatives)


def factorise(
    grid: Grid, expansion: Expansion, shift: Any, penalty: Any, is_plain: bool = True
) -> riccati.Factors:
    """Sweep backwards, with `shift` added to the Hessian's diagonal for each control."""
    ends, states = grid.task.selector.shape
    last = riccati.last_value(grid.task, expansion, penalty, jnp.block)
    rows: Any = [expansion.jacobians, expansion.hessians, expansion.defects]
    first, (gains, slopes, pivots) = scan_first(
        _sweep_back, shift, last, rows, grid.count, reverse=True, is_plain=is_plain
    )
    compliance = jnp.abs(jnp.diag(first)[states:-1])
    solved, end_pivots = riccati.eliminated(first[states:, states:], ends)
    is_regular = jnp.all(jnp.abs(end_pivots) > riccati.SINGULAR * compliance)
    is_regular &= jnp.isfinite(first).all()
    negatives = jnp.sum(grid.used(pivots, 1.0) <= 0) + jnp.sum(end_pivots < 0)
    multiplier = -solved[:ends, -1] * jnp.where(is_regular, 1.0, jnp.nan)
    parts: Any = gains, slopes, pivots, multiplier, compliance, is_regular & (negatives == ends)
    return riccati.Factors(*parts)


def newton_step(
    grid: Grid, expansion: Expansion, factors: riccati.Factors, is_plain: bool = True
) -> Iterate:
    """Sweep forwards, for the change of the controls and states, and the new multipliers."""
    rows: Any = [factors.gains, factors.slopes, expansion.jacobians, expansion.defects]
    start, tail = jnp.zeros(len(grid.task.first_state)), jnp.append(factors.multiplier, 1.0)
    last, (controls, states, costates) = scan_first(
        riccati.sweep_forward, tail, start, rows, grid.count, is_plain=is_plain
    )
    return Iterate(controls, jnp.vstack([start, grid.used(states, last)]), costates)


def cost_slope(grid: Grid, expansion: Expansion, step: Iterate) -> Array:
    """Return the change of the cost along the step, to first order."""
    inner = jnp.sum(grid.used(expansion.jacobians[:, -1] * _points(step)))
    return inner + jnp.sum(expansion.end_gradient * step.states[-1])


def _sweep_back(shift: Array, value: Array, jacobian: Array, hessian: Array, defect: Array) -> Any:
    return riccati.sweep_back(None, value, jacobian, hessian, defect, shift)


def _points(at: Iterate) -> Array:
    return jnp.hstack([at.controls, at.states[:-1]])


def _rounding(energies: Array, terms: Array) -> Any:
    return 8 * np.finfo(float).eps * (jnp.linalg.norm(energies) + jnp.abs(terms).sum())
