"""Bounds, by a primal-dual interior point method.

Each bound adds −μ w log(slack) to the cost, where w is the interval's share of the duration. That
raises the least cost by at most μ for each bound, on any grid. Its multiplier z, the dual, is an
unknown of its own, with z · slack = μw at the solution, and adds z/slack to the Hessian's diagonal.
So the Riccati sweep is the same as without bounds.

Arrays here have the shape (2, n + 1, controls + states): the lower and the upper side, for (u, x)
at each edge of the grid. A slack is infinite, and its dual zero, where there is no bound.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ocp.solvers.direct.blocks import Floats
from ocp.solvers.direct.riccati import Step, factorise, least_curvature, newton_step
from ocp.solvers.direct.transcription import Expansion, Path, Task, expand, sizes

INWARDS = np.array([1.0, -1.0])[:, None, None]
TO_BOUNDARY = 0.995
DUAL_SPREAD = 1e8  # how far z · slack may stray from μw
_PINNED = 1e6
_BARRIER_SHARE = 3e-3  # of the tolerance
_LEAST_BARRIER = 1e-12  # slacks any smaller are lost in rounding


def last_barrier(tol: float) -> float:
    """Return the μ to end on, in units of the cost."""
    return max(_BARRIER_SHARE * min(tol, 1e-6), _LEAST_BARRIER)


def bound_count(task: Task) -> int:
    """Return the number of closed sides."""
    return int(np.isfinite(task.bounds).sum())


def slacks(task: Task, path: Path) -> Floats:
    """Return the distance to each bound. Values that are given have none."""
    controls = path.controls.shape[1]
    distance = INWARDS * (_side_by_side(path.controls, path.states) - task.bounds[:, None])
    distance[:, 0, controls:] = np.inf
    distance[:, -1, np.append(np.ones(controls), task.selector.sum(axis=0)) > 0] = np.inf
    return np.asarray(distance)


def inside(bounds: Floats, values: Floats, margin: float) -> Floats:
    """Move each column away from its bounds by `margin` of its size, and by one ulp at least."""
    low, high = bounds
    room = margin * np.minimum(high - low, sizes(np.clip(values, low, high)))
    return np.clip(values, np.nextafter(low + room, high), np.nextafter(high - room, low))


def centred(task: Task, path: Path, barrier: float) -> Path:
    """Give `path` the weight μ = `barrier`, and the duals that go with it."""
    path = replace(path, barrier=barrier)
    return replace(path, duals=_weights(path) / slacks(task, path))


def with_barrier(task: Task, path: Path, expansion: Expansion) -> Expansion:
    """Add the barrier to the expansion. Outside the bounds the result is not finite."""
    if not path.barrier:
        return expansion
    slack, weights = slacks(task, path), _weights(path)
    is_closed = slack != np.inf
    cost = -np.sum(weights * np.log(slack, where=is_closed, out=np.zeros_like(slack)))
    gradient = -np.sum(INWARDS * weights / slack, axis=0)
    # A slack is only as precise as the value that it is taken from.
    values = _side_by_side(path.controls, path.states)
    rounding = 4 * np.finfo(float).eps * np.abs(gradient * values).sum()
    return _added(expansion, gradient, np.sum(path.duals / slack, axis=0))._replace(
        cost=expansion.cost + float(cost), rounding=expansion.rounding + float(rounding)
    )


def longest_fraction(task: Task, path: Path, step: Step) -> float:
    """Return how much of the step can be taken without touching a bound."""
    return _fraction(_relative_changes(task, path, step)) if path.barrier else 1.0


def off_centre(task: Task, path: Path, step: Step) -> float:
    """Return the largest relative change of a slack or a dual that the step asks for."""
    if not path.barrier:
        return 0.0
    changes = [_relative_changes(task, path, step), _relative_dual_changes(task, path, step)]
    return float(np.abs(changes).max())


def moved_duals(task: Task, path: Path, step: Step, moved: Path) -> Path:
    """Give `moved` the duals of Newton's step from `path`, as far as they stay positive."""
    if not path.barrier:
        return moved
    change = _relative_dual_changes(task, path, step)
    duals = path.duals * (1 + _fraction(change) * change)
    central = _weights(path) / slacks(task, moved)
    return replace(moved, duals=np.clip(duals, central / DUAL_SPREAD, central * DUAL_SPREAD))


def active_bounds(task: Task, path: Path) -> NDArray[np.bool_]:
    """Tell which bounds hold the optimum back: those whose slack would vanish along with μ."""
    slack = slacks(task, path)
    if not path.barrier:
        return np.zeros(slack.shape, dtype=bool)
    stiffness = np.sum(path.duals / slack, axis=0)
    expansion = _added(expand(task, path), 0 * stiffness, stiffness)
    step = newton_step(expansion, factorise(task, expansion, 0 * path.controls))
    return _relative_changes(task, path, step) < -0.5


def free_curvature(task: Task, path: Path) -> float:
    """Return the least curvature over the changes that keep the final state and active bounds.

    The barrier of the other bounds is left out, or it would lend curvature to a flat cost.
    """
    is_active, controls = active_bounds(task, path), path.controls.shape[1]
    if path.controls.size - np.count_nonzero(is_active[..., :controls]) <= len(task.target):
        return np.inf
    stiffness = np.sum(np.where(is_active, path.duals / slacks(task, path), 0.0), axis=0)
    stiffness[:, :controls] *= _PINNED  # for a state this would cost the sweep its digits
    return least_curvature(task, _added(expand(task, path), 0 * stiffness, stiffness), path.times)


def _side_by_side(controls: Floats, states: Floats) -> Floats:
    return np.hstack([np.vstack([controls, controls[-1]]), states])


def _weights(path: Path) -> Floats:
    shares = np.diff(path.times) / path.times[-1]
    return np.asarray(path.barrier * np.append(shares, shares[-1])[:, None])


def _relative_changes(task: Task, path: Path, step: Step) -> Floats:
    return np.asarray(INWARDS * _side_by_side(step.controls, step.states) / slacks(task, path))


def _relative_dual_changes(task: Task, path: Path, step: Step) -> Floats:
    """From z · slack = μw, to first order."""
    slack = slacks(task, path)
    change = _weights(path) / (path.duals * slack) - 1 - _relative_changes(task, path, step)
    return np.where(slack != np.inf, change, 0.0)


def _fraction(relative_changes: Floats) -> float:
    return float(TO_BOUNDARY / max(-relative_changes.min(), TO_BOUNDARY))


def _added(expansion: Expansion, gradient: Floats, diagonal: Floats) -> Expansion:
    states = len(expansion.end_gradient)
    jacobians = expansion.jacobians.copy()
    jacobians[:, -1] += gradient[:-1]
    return expansion._replace(
        jacobians=jacobians,
        hessians=expansion.hessians + diagonal[:-1, :, None] * np.eye(diagonal.shape[1]),
        end_gradient=expansion.end_gradient + gradient[-1, -states:],
        end_hessian=expansion.end_hessian + np.diag(diagonal[-1, -states:]),
    )
