"""The search on the coarse grid, from a straight ramp, random starts and the user's guess."""

from typing import Any, NamedTuple

import numpy as np

from ocp.errors import ConvergenceError
from ocp.solvers.direct.barrier import bound_count
from ocp.solvers.direct.blocks import Floats
from ocp.solvers.direct.descent import Landscape, descend
from ocp.solvers.direct.feasibility import REACHED, Attempt, closest_attempt
from ocp.solvers.direct.newton import Optimum, Stalled, converge, enough_substeps, starting_path
from ocp.solvers.direct.transcription import (
    Task,
    expand,
    midpoints,
    relative_excess,
    relative_miss,
    simulate,
    sizes,
)

_STEP_TOLERANCE = 1e-6
_FIRST_BARRIER = 1e-3
_RANDOM_MODES = 6
_FEASIBLE = 1e-4
_RUNAWAY = 1e6  # times the cost of the ramp
_FEASIBILITY_STARTS = 3
_STEPS_IN_ROUND = 200
_STEPS_IN_BOUNDED_ROUND = 30  # gradients crawl along singular arcs, and Newton's method does not


class OutOfReach(ConvergenceError):
    """No controls meet the constraints; `attempt` came closest."""

    def __init__(self, attempt: Attempt) -> None:
        super().__init__("the final state is out of reach")
        self.attempt = attempt


class Search(NamedTuple):
    """The best coarse optimum, the cost that each start reached, and the steps taken by all."""

    task: Task  # with the unit of its cost
    best: Optimum
    costs: tuple[float, ...]
    iterations: int


def search(
    task: Task, times: Floats, optimizer: Any, starts: int, seed: int, guess: Floats | None
) -> Search:
    """Descend from every start, let Newton's method settle each, and keep the lowest."""
    fraction = midpoints(times)[:, None] / task.duration
    ramp = task.control_before + fraction * (task.control_after - task.control_before)
    landscape = _landscape(task, times, ramp, guess)
    task = landscape.task
    random = np.random.default_rng(seed)
    beginnings = [ramp, *(_random_start(landscape, random) for _ in range(starts - 1))]
    beginnings = beginnings[:starts] + ([] if guess is None else [guess])
    outcomes, iterations = [], 0
    for beginning in beginnings:
        controls, steps = descend(landscape, beginning, optimizer)
        outcomes.append(_settled(task, times, controls))
        iterations += steps
    costs = tuple(each.cost if isinstance(each, Optimum) else np.inf for each in outcomes)
    best = _best(landscape, outcomes)
    if best is None:
        beginnings += [_random_start(landscape, random) for _ in range(_FEASIBILITY_STARTS)]
        best = _rescued(landscape, beginnings, outcomes[-1])
        outcomes.append(best)
    iterations += sum(each.iterations for each in outcomes if isinstance(each, Optimum))
    return Search(task, best, costs, iterations)


def _settled(task: Task, times: Floats, controls: Floats) -> Optimum | Stalled:
    path = starting_path(task, times, controls, task.system.substeps, _FIRST_BARRIER)
    try:
        return converge(task, path, _STEP_TOLERANCE)
    except Stalled as failure:
        return failure


def _rescued(landscape: Landscape, beginnings: list[Floats], failure: object) -> Optimum:
    """Start once more from controls that meet the constraints, or show that there are none."""
    task = landscape.task
    attempt = closest_attempt(task, landscape.times, beginnings, landscape.control_scale)
    if attempt.is_closest:
        raise OutOfReach(attempt)
    # States that relax within one interval cannot be steered apart, so finer grids get a try.
    for pieces in (1, 4, 16) if attempt.miss <= _FEASIBLE else (1,):
        controls = np.repeat(attempt.controls, pieces, axis=0)
        outcome = _settled(task, np.linspace(0, task.duration, len(controls) + 1), controls)
        if (best := _best(landscape, [outcome])) is not None:
            return best
    if attempt.miss <= REACHED:
        raise ConvergenceError(
            f"no minimum found, though the constraints can be met: {failure}. The cost may be "
            "unbounded below, or the duration barely enough; if neither, pass a guess"
        )
    raise ConvergenceError(
        f"no start met the end condition: {failure}. The best attempt missed by "
        f"{attempt.miss:.1e} of the states' size, so the final state may be out of reach in this "
        "duration; if it is not, pass a guess"
    )


def _landscape(task: Task, times: Floats, ramp: Floats, guess: Floats | None) -> Landscape:
    """Take the scales from the first of ramp and guess that can be played."""
    for reference in [ramp] if guess is None else [ramp, guess]:
        substeps = enough_substeps(task, times, reference, 1, _STEP_TOLERANCE)
        path = starting_path(task, times, reference, substeps or 1)
        expansion = expand(task, path)
        if substeps and expansion.is_finite:
            break
    else:
        raise ConvergenceError(
            "on the straight ramp between the end controls"
            f"{'' if guess is None else ', and on the guess,'} the dynamics or the cost are not "
            "finite, not smooth or too stiff to integrate; check them, or pass another guess"
        )
    change = np.abs(task.control_after - task.control_before)
    reach = _reach(task, expansion.jacobians, expansion.miss, sizes(reference))
    scale = np.maximum(change, reach)
    scale = np.where(scale > 1e-9 * sizes(reference), scale, sizes(reference))
    scale = np.minimum(scale, np.diff(task.control_bounds, axis=0)[0])
    span = np.maximum(np.ptp(path.states, axis=0) @ task.selector.T, np.abs(expansion.miss))
    size = task.selector @ sizes(path.states)
    # The cost of the ramp can vanish; that of moving the controls by their scale seldom does.
    curvatures = np.abs(np.einsum("kii->i", expansion.hessians)[: len(scale)])
    turnover = simulate(task, times, reference, substeps).turnover
    cost_scale = float(turnover or curvatures @ scale**2) or 1.0
    return Landscape(
        task=task._replace(system=task.system._replace(substeps=substeps), cost_unit=cost_scale),
        times=times,
        ramp=reference,
        control_scale=scale,
        cost_scale=cost_scale,
        miss_scale=np.where(span > 1e-9 * size, span, size),
        state_scale=sizes(path.states),
        steps_in_round=_STEPS_IN_BOUNDED_ROUND if bound_count(task) else _STEPS_IN_ROUND,
    )


def _reach(task: Task, jacobians: Floats, miss: Floats, size: Floats) -> Floats:
    """Return the typical change of each control that meets the end condition to first order."""
    controls, adjoint, columns = len(size), task.selector, []
    for jacobian in jacobians[::-1, :-1]:
        columns.append(adjoint @ jacobian[:, :controls] * size)
        adjoint = adjoint @ jacobian[:, controls:]
    sensitivity = np.hstack(columns)
    if not miss.size or not np.isfinite(sensitivity).all():
        return np.zeros(controls)
    norms = sizes(sensitivity.T)
    change = np.linalg.lstsq(sensitivity / norms[:, None], miss / norms, rcond=1e-6)[0]
    return np.asarray(size * np.abs(change.reshape(-1, controls)).mean(axis=0))


def _random_start(landscape: Landscape, random: np.random.Generator) -> Floats:
    """Add random cosines to the ramp, halved until the states stay within reason."""
    task, times, ramp = landscape.task, landscape.times, landscape.ramp
    orders = np.arange(_RANDOM_MODES)
    modes = np.cos(np.pi * np.outer(midpoints(times) / task.duration, orders)) / (1 + orders)
    change = modes @ random.normal(size=(_RANDOM_MODES, ramp.shape[1])) * landscape.control_scale
    usual = simulate(task, times, ramp, task.system.substeps).states
    limit = 10 * sizes(np.vstack([usual, task.target @ task.selector]))
    for _ in range(30):
        controls = np.clip(ramp + change, *task.control_bounds)
        played = simulate(task, times, controls, task.system.substeps)
        if np.isfinite(played.cost) and np.all(np.abs(played.states) <= limit):
            break
        change /= 2
    return np.asarray(controls)


def _best(landscape: Landscape, outcomes: list[Optimum | Stalled]) -> Optimum | None:
    """Return the lowest optimum, unless a start that failed shows that it is no answer."""
    task = landscape.task
    optima = [each for each in outcomes if isinstance(each, Optimum)]
    failures = [each for each in outcomes if isinstance(each, Stalled)]
    best = min(optima, key=lambda optimum: optimum.cost, default=None)
    bar = np.inf if best is None else best.cost - 1e-2 * best.played.turnover
    for failure in failures:
        path = failure.path
        played = simulate(task, path.times, path.controls, path.substeps)
        miss = relative_miss(task, played.states) + relative_excess(task, played.states)
        if not (miss <= _FEASIBLE and played.cost + played.rounding < bar):
            continue
        where = f"{played.cost:.6g} with controls as large as {np.abs(path.controls).max():.3g}"
        is_open = np.isinf(task.control_bounds).any()
        if is_open and played.cost + played.rounding < -_RUNAWAY * landscape.cost_scale:
            raise ConvergenceError(
                f"the cost is unbounded below: it fell to {where}, and did not settle. "
                "Check its signs, or limit the controls with bounds="
            )
        # Within bounds, a near miss may be all that is possible.
        if best is not None or not bound_count(task):
            raise ConvergenceError(
                f"no minimum found: {failure}, at a cost of {where}. The cost may be unbounded "
                "below, its minimum not unique or not smooth, or the final state only just out "
                "of reach"
            )
    if best is not None and failures and not best.is_convex:
        raise ConvergenceError(f"no minimum found: {failures[0]}. The cost may be unbounded below")
    return best
