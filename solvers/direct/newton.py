"""Newton's method on the optimality conditions of one grid (sequential quadratic programming).

States and controls are both unknowns. A step is shortened until it lowers an augmented
Lagrangian, and the Hessian is shifted where it is not positive along the constraint, so that the
iteration goes downhill. With bounds, the barrier is lowered whenever a whole step is taken.
"""

from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import ConvergenceError
from ocp.solvers.direct.barrier import bound_count, centred, inside, off_centre, with_barrier
from ocp.solvers.direct.blocks import Floats
from ocp.solvers.direct.line_search import line_search, moved
from ocp.solvers.direct.riccati import Factors, Step, factorise, newton_step
from ocp.solvers.direct.transcription import (
    Expansion,
    Path,
    Simulation,
    Task,
    expand,
    relative_miss,
    simulate,
    sizes,
)

MAX_SUBSTEPS = 4096
_MAX_STEPS_IN_ALL = 2**21
MAX_ITERATIONS = 100
MAX_ITERATIONS_WITH_BOUNDS = 300
JAMMED_FRACTION, JAMMED_STEPS = 1e-3, 10
BARRIER_DROP = 0.15
MARGIN = 10  # a start keeps this many times the relative barrier from its bounds
CENTRING = 1e-4  # slacks and duals need fewer digits than controls do
MAX_SHIFTS = 30
NEGLIGIBLE = 1e-10  # of the cost
CONVERGED = 1e-7  # relative size of a step; the error after it is about its square
NOISE = 1e-2  # the largest step that may be put down to rounding, where the cost is flat
LOCAL = 1e-4  # steps this small are taken whole, since rounding blinds the merit to them


class Stalled(ConvergenceError):
    """Newton's method gave up; `path` is where."""

    def __init__(self, reason: str, path: Path) -> None:
        super().__init__(f"on {len(path.controls)} intervals, {reason}")
        self.path = path


@dataclass(frozen=True)
class Optimum:
    """A stationary path on one grid."""

    path: Path
    played: Simulation
    pivots: Floats
    is_convex: bool
    iterations: int

    @property
    def cost(self) -> float:
        return self.played.cost


def converge(task: Task, path: Path, step_tolerance: float) -> Optimum:
    """Solve on the grid of `path`, with substeps enough to integrate to `step_tolerance`."""
    iterations = 0
    while True:
        path, factors, count = _iterate(task, path)
        iterations += count
        substeps = enough_substeps(task, path.times, path.controls, path.substeps, step_tolerance)
        if substeps is None:
            raise Stalled(
                f"the dynamics and the running cost cannot be integrated to {step_tolerance:g}: "
                "they are too stiff, too unstable or not smooth",
                path,
            )
        if substeps == path.substeps:
            played = simulate(task, path.times, path.controls, substeps)
            if not np.isfinite(played.cost + relative_miss(task, played.states)):
                raise Stalled("the dynamics are too unstable to play the controls", path)
            return Optimum(path, played, factors.pivots, factors.is_convex, iterations)
        path = replace(path, substeps=substeps)


def starting_path(
    task: Task, times: Floats, controls: Floats, substeps: int, barrier: float = 0.0
) -> Path:
    """Play the controls, and take the multipliers that fit the gradient best, in least squares.

    Interpolated states and multipliers would not do: in a slow process their errors outweigh the
    small dissipation that gives the problem its curvature. `barrier` is the first weight of the
    bounds, in units of the cost.
    """
    barrier = max(barrier, task.last_barrier) if barrier and bound_count(task) else 0.0
    if barrier:
        controls = inside(task.control_bounds, controls, MARGIN * barrier)
    states = simulate(task, times, controls, substeps).states
    if barrier:
        states[1:] = inside(task.state_bounds, states, MARGIN * barrier)[1:]
    path = Path(times, controls, states, np.zeros_like(states[1:]), substeps)
    path = centred(task, path, barrier * task.cost_unit) if barrier else path
    expansion = expand(task, path)
    dropped = ("defects", "miss", "hessians", "end_hessian")
    flat = expansion._replace(**{name: 0 * getattr(expansion, name) for name in dropped})
    # The barrier's curvature takes the controls that lie at a bound out of the fit.
    flat, metric = with_barrier(task, path, flat), (path.barrier or 1.0) * _metric(task, path)
    costates = newton_step(flat, factorise(task, flat, metric)).costates
    return replace(path, costates=costates) if np.isfinite(costates).all() else path


def enough_substeps(
    task: Task, times: Floats, controls: Floats, substeps: int, tolerance: float
) -> int | None:
    """Double `substeps` until doubling changes neither states nor cost; None if it always does."""
    if task.system.model.is_exact:
        return substeps
    rough = simulate(task, times, controls, substeps)
    while substeps <= min(MAX_SUBSTEPS, _MAX_STEPS_IN_ALL // len(controls)):
        fine = simulate(task, times, controls, 2 * substeps)
        states_agree = np.all(np.abs(fine.states - rough.states) <= tolerance * sizes(fine.states))
        allowed = tolerance * fine.turnover + fine.rounding
        if states_agree and abs(fine.cost - rough.cost) <= allowed < np.inf:
            return substeps
        rough, substeps = fine, 2 * substeps
    return None


def negligible_controls(cost: float, pivots: Floats) -> Floats:
    """Return the size below which a control barely matters to the cost, and so counts as zero."""
    return np.asarray(np.sqrt(NEGLIGIBLE * abs(cost) / np.abs(pivots).sum(axis=0)))


def _iterate(task: Task, path: Path) -> tuple[Path, Factors, int]:
    plain = expand(task, path)
    if not with_barrier(task, path, plain).is_finite:
        raise Stalled("the cost, the dynamics or their derivatives are not finite", path)
    shift, previous_size, last_barrier = 0.0, np.inf, task.last_barrier * task.cost_unit
    jammed = 0
    limit = MAX_ITERATIONS_WITH_BOUNDS if path.barrier else MAX_ITERATIONS
    for iteration in range(1, limit + 1):
        expansion = with_barrier(task, path, plain)
        factors = factorise(task, expansion, np.zeros_like(path.controls))
        step = newton_step(expansion, factors)
        size = _relative_size(task, path, expansion, factors, step)
        # Where the Hessian is ill conditioned, rounding keeps the steps from shrinking further.
        if size <= CONVERGED or previous_size / 2 < size <= LOCAL / 10:
            path = moved(task, path, step, 1.0)
            # The first Hessian rests on guessed multipliers.
            if iteration > 1 and path.barrier <= last_barrier:
                return path, factors, iteration
            plain, is_centred = expand(task, path), True
        else:
            is_stuck = previous_size / 2 < size <= NOISE and 0 < path.barrier <= last_barrier
            previous_size, is_convex = size, factors.is_convex
            if not is_convex:
                factors, shift = _convexified(task, path, expansion, shift)
                step, size = newton_step(expansion, factors), np.inf
            move = line_search(task, path, expansion, step, is_local=size <= LOCAL)
            if move is None:
                raise Stalled("Newton's method found no step that goes downhill", path)
            path, plain = move.path, move.expansion
            jammed = jammed + 1 if path.barrier and move.fraction < JAMMED_FRACTION else 0
            if jammed == JAMMED_STEPS:
                raise Stalled("the bounds block Newton's steps", path)
            is_centred = is_convex and move.fraction == 1 and -move.slope <= 10 * path.barrier
            # On a singular arc the cost can be too flat to fix the controls any better.
            if is_stuck and is_centred and abs(move.slope) <= plain.rounding:
                return path, factors, iteration
        if is_centred and path.barrier > last_barrier:
            path = replace(path, barrier=max(BARRIER_DROP * path.barrier, last_barrier))
            previous_size = np.inf
    raise Stalled(f"Newton's method had not settled after {limit} steps", path)


def _relative_size(
    task: Task, path: Path, expansion: Expansion, factors: Factors, step: Step
) -> float:
    """The largest relative change of a control, drift of a state or miss of the end."""
    floor = negligible_controls(
        abs(expansion.cost) + expansion.rounding / NEGLIGIBLE, factors.pivots
    )
    change = np.abs(step.controls) / np.maximum(sizes(path.controls), floor)
    drift = np.abs(expansion.defects).sum(axis=0) / sizes(path.states)
    others = [*drift, relative_miss(task, path.states), CENTRING * off_centre(task, path, step)]
    return float(np.append(change, others).max())


def _metric(task: Task, path: Path) -> Floats:
    """The weights of ⟨δu²⟩, the mean square over time of the controls' relative change."""
    return np.outer(np.diff(path.times) / task.duration, sizes(path.controls) ** -2)


def _convexified(
    task: Task, path: Path, expansion: Expansion, last_shift: float
) -> tuple[Factors, float]:
    """Add to the Hessian about the least multiple of ⟨δu²⟩ that makes it positive."""
    metric = _metric(task, path)
    shift = last_shift / 4 or 1e-4 * (abs(expansion.cost) + expansion.rounding or 1.0)
    for _ in range(MAX_SHIFTS):
        factors = factorise(task, expansion, shift * metric)
        if factors.is_convex:
            return factorise(task, expansion, 2 * shift * metric), shift
        shift *= 4
    raise Stalled("the controls cannot move each of the final states independently", path)
