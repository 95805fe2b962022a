"""Newton's step and the curvature, from a Riccati sweep whose cost is linear in the grid.

The cost still to come is a quadratic form ½ zᵀVz in z = (δx, ν, 1), where ν is the multiplier of
the end condition. One interval back, with y = (δu, z) and the linearised step z′ = Ty,

    Q = TᵀVT + (the interval's own Hessian and gradient),

and eliminating δu from Q leaves the earlier V. This is an LDLᵀ factorisation of the optimality
system, so by Sylvester's law the signs of its pivots tell whether the Hessian is positive along
the constraint: it is if there are just as many negative pivots as end conditions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ocp.solvers.direct.blocks import Floats, product, scan_rows
from ocp.solvers.direct.transcription import Expansion, Task

END_STIFFNESS = 100.0
SINGULAR = 1e-13
_CURVATURE_ACCURACY = 1e-5
_MAX_BISECTIONS = 200


class Factors(NamedTuple):
    """The result of the backward sweep."""

    gains: Floats  # δu = −gains @ z
    slopes: Floats  # the costate after each interval is slopes @ z′
    pivots: Floats
    multiplier: Floats  # NaN if the controls cannot move the end state
    compliance: Floats  # how far each final state moves for a unit of its multiplier
    is_convex: bool


class Step(NamedTuple):
    """The change of the controls and states, and the new multipliers."""

    controls: Floats
    states: Floats
    costates: Floats
    multiplier: Floats


def factorise(task: Task, expansion: Expansion, shifts: Floats) -> Factors:
    """Sweep backwards, with `shifts` added to the Hessian's diagonal for each control."""
    factors = _sweep(task, expansion, shifts, np.zeros(len(task.target)))
    if task.target.size and factors.pivots.min() <= 0 and factors.compliance.min() > 0:
        # Pivots that change sign can pass close to zero and lose digits. A stiff penalty on the
        # miss keeps them positive at a minimum, and changes nothing along the constraint.
        return _sweep(task, expansion, shifts, END_STIFFNESS / factors.compliance)
    return factors


def newton_step(expansion: Expansion, factors: Factors) -> Step:
    """Sweep forwards from δx = 0."""
    rows = [factors.gains, factors.slopes, expansion.jacobians, expansion.defects]
    start = np.zeros(expansion.defects.shape[1])
    tail = np.append(factors.multiplier, 1.0)
    _, (controls, states, costates) = scan_rows(sweep_forward, tail, start, rows, is_plain=True)
    return Step(controls, np.vstack([start, states]), costates, factors.multiplier)


def least_curvature(task: Task, expansion: Expansion, times: Floats) -> float:
    """Return the least δ²(Lagrangian)/⟨|δu|²⟩ along the constraint; ⟨·⟩ is the mean over time.

    It is the σ at which Hessian − σ⟨|δu|²⟩ stops being positive, found by bisection.
    """
    ends, states = task.selector.shape
    controls = expansion.hessians.shape[1] - states
    weights = np.outer(np.diff(times) / task.duration, np.ones(controls))
    unshifted = factorise(task, expansion, 0 * weights)
    sign = 1.0 if unshifted.is_convex else -1.0
    # The factor keeps trials off the pivots themselves, where the sweep would divide by zero.
    trial = 0.9 * float(np.abs(unshifted.pivots / weights).min())
    low, high = 0.0, np.inf
    for _ in range(_MAX_BISECTIONS):
        shifted = _sweep(task, expansion, -sign * trial * weights, np.zeros(ends))
        if shifted.is_convex == unshifted.is_convex:
            low = trial
        else:
            high = trial
        if high - low <= _CURVATURE_ACCURACY * low:
            break
        trial = min(2 * low, (low + high) / 2) if low else high / 2
    return sign * low


def last_value(task: Task, expansion: Expansion, penalty: Any, block: Callable[..., Any]) -> Any:
    """Return V at the end, with `penalty` on the squared miss. `block` is NumPy's or JAX's."""
    ends = len(task.selector)
    miss, pull = expansion.miss[:, None], task.selector.T * penalty
    gradient = expansion.end_gradient[:, None] + pull @ miss
    return block(
        [
            [expansion.end_hessian + pull @ task.selector, task.selector.T, gradient],
            [task.selector, np.zeros((ends, ends)), miss],
            [gradient.T, miss.T, np.zeros((1, 1))],
        ]
    )


def _sweep(task: Task, expansion: Expansion, shifts: Floats, penalty: Floats) -> Factors:
    ends, states = task.selector.shape
    last = last_value(task, expansion, penalty, np.block)
    rows = [expansion.jacobians, expansion.hessians, expansion.defects, shifts]
    first, results = scan_rows(sweep_back, None, last, [row[::-1] for row in rows], is_plain=True)
    gains, slopes, pivots = (result[::-1] for result in results)
    multiplier, negatives = _solve_end(first[states:-1, states:-1], first[states:-1, -1])
    is_regular = np.isfinite(first).all() and np.isfinite(multiplier).all()
    is_convex = bool(is_regular and np.count_nonzero(pivots <= 0) + negatives == ends)
    return Factors(gains, slopes, pivots, multiplier, np.abs(np.diag(first)[states:-1]), is_convex)


def _solve_end(matrix: Floats, miss: Floats) -> tuple[Floats, int]:
    """Return ν with matrix @ ν + miss = 0, and the number of negative eigenvalues."""
    # Scaling to a unit diagonal makes the test for singularity independent of the states' units.
    scale = np.sqrt(np.abs(np.diag(matrix)))
    balanced = matrix / np.outer(scale, scale)
    if np.isfinite(balanced).all():
        values, vectors = np.linalg.eigh(balanced)
        if np.all(np.abs(values) > SINGULAR):
            multiplier = -vectors @ (vectors.T @ (miss / scale) / values) / scale
            return multiplier, int(np.count_nonzero(values < 0))
    return np.full(len(miss), np.nan), 0


def sweep_back(
    _: None, value: Array, jacobian: Array, hessian: Array, defect: Array, shift: Array
) -> Any:
    """Carry V back over one interval."""
    states, controls = len(defect), len(shift)
    ends = len(value) - states - 1
    transition = jnp.block(
        [
            [jacobian[:-1], jnp.zeros((states, ends)), defect[:, None]],
            [jnp.zeros((ends + 1, controls + states)), jnp.eye(ends + 1)],
        ]
    )
    gradient = jnp.pad(jacobian[-1], (0, ends + 1))
    constant = np.eye(len(gradient))[-1]
    own = jnp.pad(hessian + jnp.diag(jnp.pad(shift, (0, states))), (0, ends + 1))
    own += jnp.outer(gradient, constant) + jnp.outer(constant, gradient)
    q = own + product(transition.T, product(value, transition))
    q, pivots = eliminated(q, controls)
    earlier = q[controls:, controls:]
    return (earlier + earlier.T) / 2, (q[:controls, controls:], value[:states], pivots)


def eliminated(q: Array, count: int) -> tuple[Array, Array]:
    """Gauss–Jordan on the first `count` unknowns, which leaves their gains in the first rows."""
    pivots = []
    for index in range(count):
        pivots.append(q[index, index])
        row = q[index] / q[index, index]
        q = jnp.where(np.arange(len(q))[:, None] == index, row, q - jnp.outer(q[:, index], row))
    return q, jnp.array(pivots)


def sweep_forward(
    tail: Array, x: Array, gain: Array, slope: Array, jacobian: Array, defect: Array
) -> Any:
    """Carry δx over one interval."""
    u = -jnp.sum(gain * jnp.append(x, tail), axis=1)
    after = jnp.sum(jacobian[:-1] * jnp.append(u, x), axis=1) + defect
    return after, (u, after, jnp.sum(slope * jnp.append(after, tail), axis=1))
