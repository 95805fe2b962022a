"""When no start converges: how close can the controls come, whatever the cost?

The squared misses of the final state and of the states' bounds are minimised over the controls.
The problem is called infeasible only if the least miss from all starts is clearly above zero, no
change of the controls could halve it to first order, and finer grids do not shrink it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ocp.solvers.direct.blocks import Floats
from ocp.solvers.direct.newton import enough_substeps
from ocp.solvers.direct.transcription import Path, Task, expand, simulate, sizes

REACHED = 1e-7
_STEP_TOLERANCE = 1e-9
_MAX_STEPS = 300
_FINEST = 128
_SETTLED = 0.9  # of the miss must be left after halving the intervals


class Attempt(NamedTuple):
    """The controls that come closest on one grid."""

    times: Floats
    controls: Floats
    states: Floats
    miss: float  # the norm of all relative misses
    is_closest: bool  # whether no change of the controls could halve it, to first order


def closest_attempt(
    task: Task, times: Floats, beginnings: Sequence[Floats], control_scale: Floats
) -> Attempt:
    """Come as close as possible from each beginning, then from the best on finer grids."""
    scale = sizes(np.vstack([task.first_state, task.target @ task.selector]))
    attempts = []
    for controls in beginnings:
        attempts.append(_approach(task, times, controls, control_scale, scale))
        if attempts[-1].miss <= REACHED:
            return attempts[-1]
    best, last_miss = min(attempts, key=lambda attempt: attempt.miss), np.inf
    while best.miss > REACHED and (len(best.controls) < _FINEST or last_miss == np.inf):
        count = len(best.controls)
        times = np.linspace(0, task.duration, 2 * count + 1)
        last_miss, controls = best.miss, np.repeat(best.controls, 2, axis=0)
        best = _approach(task, times, controls, control_scale, scale)
        if not np.isfinite(best.miss):
            break
    is_settled = best.miss > max(REACHED, _SETTLED * last_miss)
    return best._replace(is_closest=best.is_closest and is_settled)


def _approach(
    task: Task, times: Floats, controls: Floats, control_scale: Floats, state_scale: Floats
) -> Attempt:
    substeps, (low, high) = task.system.substeps, task.control_bounds

    def miss_and_gradient(scaled: Floats) -> tuple[float, Floats]:
        levels = scaled.reshape(controls.shape) * control_scale
        _, miss, gradient = _miss(task, times, levels, substeps, state_scale)
        if not np.isfinite(miss + gradient.sum()):
            return np.inf, np.zeros(scaled.size)
        return miss**2 / 2, (miss * gradient * control_scale).ravel()

    box = [np.broadcast_to(side / control_scale, controls.shape).ravel() for side in (low, high)]
    found = scipy.optimize.minimize(
        miss_and_gradient,
        (controls / control_scale).ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(*box),
        options={"maxfun": _MAX_STEPS, "ftol": 1e-18, "gtol": 1e-14},
    )
    levels = np.clip(found.x.reshape(controls.shape) * control_scale, low, high)
    enough = enough_substeps(task, times, levels, substeps, _STEP_TOLERANCE)
    states, miss, gradient = _miss(task, times, levels, enough or substeps, state_scale)
    # Towards an open side, a control may move by its own size.
    room = np.where(gradient > 0, levels - low, high - levels)
    room = np.where(np.isfinite(room), room, np.maximum(sizes(levels), control_scale))
    is_closest = enough is not None and np.sum(np.abs(gradient) * room) < miss / 2
    return Attempt(times, levels, states, miss if np.isfinite(miss) else np.inf, bool(is_closest))


def _miss(
    task: Task, times: Floats, controls: Floats, substeps: int, scale: Floats
) -> tuple[Floats, float, Floats]:
    """Return the states, the norm of the relative misses, and its gradient in the controls."""
    states = simulate(task, times, controls, substeps).states
    wanted = np.clip(states, *task.state_bounds)
    wanted[-1, task.selector.argmax(axis=1)] = task.target
    # The bounds count by their mean square over time, so that grids can be compared.
    weights = np.append(np.diff(times) / task.duration, 1.0)[:, None] / scale**2
    miss = float(np.sqrt(np.sum(weights * (states - wanted) ** 2)))
    pulls = weights * (states - wanted) / (miss or 1.0)
    path = Path(times, controls, states, np.zeros_like(states[1:]), substeps)
    jacobians, count = expand(task, path).jacobians[:, :-1], controls.shape[1]
    adjoint, gradient = pulls[-1], np.empty_like(controls)
    for index in reversed(range(len(controls))):
        row = adjoint @ jacobians[index]
        gradient[index], adjoint = row[:count], row[count:] + pulls[index]
    return states, miss, gradient
