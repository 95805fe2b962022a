"""Derivatives of the optimum, by the implicit function theorem.

At an optimum of the optimality conditions F(z, θ) = 0, dz/dθ = −K⁻¹ ∂F/∂θ with K = ∂F/∂z. That is
the derivative of Newton's step −K⁻¹F(z, θ) in θ alone, so it comes from the same two sweeps. The
numbers θ are few: the whole Jacobian is formed in forward mode, and reverse mode transposes it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ocp.solvers.direct.traced_barrier import central_duals, with_barrier
from ocp.solvers.direct.traced_grid import Grid, Iterate, cost_slope, expand, factorise, newton_step
from ocp.solvers.direct.transcription import Expansion, Task

Numbers = tuple[Array, ...]
"""The duration, the parameters, the first state, the controls before and after, the target, and
the lower and then the upper bounds of the controls, if there are any."""


class Optimal(NamedTuple):
    """What has derivatives."""

    at: Iterate
    cost: Array


def with_numbers(task: Task, numbers: Numbers) -> Task:
    """Fill `task` with `numbers`."""
    names = ("first_state", "control_before", "control_after", "target")
    rest, vectors = list(numbers[1:]), []
    for old in (task.system.params, *(getattr(task, name) for name in names)):
        vectors.append(jnp.array([rest.pop(0) for _ in range(len(old))], dtype=float))
    fields: Any = {"duration": numbers[0], **dict(zip(names, vectors[1:], strict=True))}
    fields["bounds"] = jnp.array(rest, dtype=float).reshape(2, len(rest) // 2)
    return task._replace(system=task.system._replace(params=vectors[0]), **fields)


@jax.custom_jvp
def differentiable(
    numbers: Numbers, found: Optimal, task: Task, penalty: Array, barrier: Array
) -> Optimal:
    """Return `found`, the optimum for `numbers`, as a function of them. NaN stays NaN."""
    return found


@partial(differentiable.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Optimal, Optimal]:
    numbers, _, task, penalty, barrier = primals
    found = differentiable(*primals)  # so that a second derivative sees the optimum move
    moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
    at, count = found.at, len(found.at.controls)

    def expansions(grid: Grid, about: Iterate) -> tuple[Expansion, Expansion]:
        """Without the barrier, and with it."""
        plain = expand(grid, about)
        duals = central_duals(grid, at.controls, barrier) if grid.is_bounded else None
        return plain, with_barrier(grid, at.controls, barrier, duals, plain)

    _, fixed = expansions(Grid(with_numbers(task, numbers), count), at)

    def after_a_step(values: Array) -> Optimal:
        changed = dict(enumerate(numbers)) | dict(zip(moving, values, strict=True))
        grid = Grid(with_numbers(task, tuple(changed.values())), count)
        start = at._replace(states=at.states.at[0].set(grid.task.first_state))
        plain, expansion = expansions(grid, start)
        # The Hessian's own change would only multiply a step that is zero.
        expansion = expansion._replace(hessians=fixed.hessians, end_hessian=fixed.end_hessian)
        factors = factorise(grid, expansion, jnp.zeros(at.controls.shape[1]), penalty, False)
        step = newton_step(grid, expansion, factors, False)
        moved = Iterate(step.controls, start.states + step.states, step.costates)
        return Optimal(moved, plain.cost + cost_slope(grid, plain, step))

    jacobians = jax.jacfwd(after_a_step)(jnp.array([numbers[index] for index in moving]))
    change = jnp.array(list(moving.values()))
    poison = jnp.where(jnp.isnan(found.cost), jnp.nan, 1.0)
    return found, jax.tree.map(lambda part: jnp.sum(poison * part * change, axis=-1), jacobians)
