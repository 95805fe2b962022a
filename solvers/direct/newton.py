"""Newton's method on the optimality conditions of one grid (sequential quadratic programming).

States and controls are both unknowns. A step is shortened until it lowers an augmented
Lagrangian, and the Hessian is shifted where it is not positive along the constraint, so that the
iteration goes downhill.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import ConvergenceError
from ocp.solvers.direct.blocks import Floats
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

_MAX_SUBSTEPS = 4096
_MAX_STEPS_IN_ALL = 2**21
_MAX_ITERATIONS = 100
_MAX_HALVINGS = 30
_MAX_SHIFTS = 30
_NEGLIGIBLE = 1e-10  # of the cost
_CONVERGED = 1e-7  # relative size of a step; the error after it is about its square
_LOCAL = 1e-4  # steps this small are taken whole, since rounding blinds the merit to them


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


def starting_path(task: Task, times: Floats, controls: Floats, substeps: int) -> Path:
    """Play the controls, and take the multipliers that fit the gradient best, in least squares.

    Interpolated states and multipliers would not do: in a slow process their errors outweigh the
    small dissipation that gives the problem its curvature.
    """
    states = simulate(task, times, controls, substeps).states
    path = Path(times, controls, states, np.zeros_like(states[1:]), substeps)
    expansion = expand(task, path)
    dropped = ("defects", "miss", "hessians", "end_hessian")
    flat = expansion._replace(**{name: 0 * getattr(expansion, name) for name in dropped})
    costates = newton_step(flat, factorise(task, flat, _metric(task, path))).costates
    return replace(path, costates=costates) if np.isfinite(costates).all() else path


def enough_substeps(
    task: Task, times: Floats, controls: Floats, substeps: int, tolerance: float
) -> int | None:
    """Double `substeps` until doubling changes neither states nor cost; None if it always does."""
    if task.system.model.is_exact:
        return substeps
    rough = simulate(task, times, controls, substeps)
    while substeps <= min(_MAX_SUBSTEPS, _MAX_STEPS_IN_ALL // len(controls)):
        fine = simulate(task, times, controls, 2 * substeps)
        states_agree = np.all(np.abs(fine.states - rough.states) <= tolerance * sizes(fine.states))
        allowed = tolerance * fine.turnover + fine.rounding
        if states_agree and abs(fine.cost - rough.cost) <= allowed < np.inf:
            return substeps
        rough, substeps = fine, 2 * substeps
    return None


def negligible_controls(cost: float, pivots: Floats) -> Floats:
    """Return the size below which a control barely matters to the cost, and so counts as zero."""
    return np.asarray(np.sqrt(_NEGLIGIBLE * abs(cost) / np.abs(pivots).sum(axis=0)))


def _iterate(task: Task, path: Path) -> tuple[Path, Factors, int]:
    expansion = expand(task, path)
    if not expansion.is_finite:
        raise Stalled("the cost, the dynamics or their derivatives are not finite", path)
    shift, previous_size = 0.0, np.inf
    for iteration in range(1, _MAX_ITERATIONS + 1):
        factors = factorise(task, expansion, np.zeros_like(path.controls))
        step = newton_step(expansion, factors)
        size = _relative_size(task, path, expansion, factors, step)
        # Where the Hessian is ill conditioned, rounding keeps the steps from shrinking further.
        if size <= _CONVERGED or previous_size / 2 < size <= _LOCAL / 10:
            path = _moved(path, step, 1.0)
            if iteration > 1:  # the first Hessian rests on guessed multipliers
                return path, factors, iteration
            expansion = expand(task, path)
            continue
        previous_size = size
        if not factors.is_convex:
            factors, shift = _convexified(task, path, expansion, shift)
            step, size = newton_step(expansion, factors), np.inf
        path, expansion = _line_search(task, path, expansion, step, is_local=size <= _LOCAL)
    raise Stalled(f"Newton's method had not settled after {_MAX_ITERATIONS} steps", path)


def _relative_size(
    task: Task, path: Path, expansion: Expansion, factors: Factors, step: Step
) -> float:
    """The largest relative change of a control, drift of a state or miss of the end."""
    floor = negligible_controls(expansion.cost, factors.pivots)
    change = np.abs(step.controls) / np.maximum(sizes(path.controls), floor)
    drift = np.abs(expansion.defects).sum(axis=0) / sizes(path.states)
    return float(np.append(change, [*drift, relative_miss(task, path.states)]).max())


def _metric(task: Task, path: Path) -> Floats:
    """The weights of ⟨δu²⟩, the mean square over time of the controls' relative change."""
    return np.outer(np.diff(path.times) / task.duration, sizes(path.controls) ** -2)


def _convexified(
    task: Task, path: Path, expansion: Expansion, last_shift: float
) -> tuple[Factors, float]:
    """Add to the Hessian about the least multiple of ⟨δu²⟩ that makes it positive."""
    metric = _metric(task, path)
    shift = last_shift / 4 or 1e-4 * (abs(expansion.cost) + expansion.rounding or 1.0)
    for _ in range(_MAX_SHIFTS):
        factors = factorise(task, expansion, shift * metric)
        if factors.is_convex:
            return factorise(task, expansion, 2 * shift * metric), shift
        shift *= 4
    raise Stalled("the controls cannot move each of the final states independently", path)


def _line_search(
    task: Task, path: Path, expansion: Expansion, step: Step, is_local: bool
) -> tuple[Path, Expansion]:
    """Halve the step until it lowers  cost + λ·c + ρ|c|²/2,  with the step's multipliers λ."""
    multipliers = np.append(step.costates, step.multiplier)
    size = sizes(path.states)
    scales = np.append(np.broadcast_to(size, step.costates.shape), task.selector @ size)

    def violations(at: Expansion) -> Floats:
        return np.append(at.defects, at.miss)

    def merit(at: Expansion) -> float:
        c = violations(at)
        return float(at.cost + multipliers @ c + penalty * np.sum((c / scales) ** 2) / 2)

    changes = np.hstack([step.controls, step.states[:-1]])
    slope = np.sum(expansion.jacobians[:, -1] * changes) + expansion.end_gradient @ step.states[-1]
    slope -= multipliers @ violations(expansion)
    squares = np.sum((violations(expansion) / scales) ** 2)
    # Large enough that the step points downhill, and that no violation pays for itself.
    penalty = max(np.abs(multipliers * scales).max(), 2 * slope / squares if squares else 0.0)
    slope -= penalty * squares
    for halving in range(_MAX_HALVINGS):
        fraction = 0.5**halving
        ceiling = merit(expansion) + 1e-4 * fraction * slope + expansion.rounding
        for trial_path in _as_is_and_played(task, _moved(path, step, fraction)):
            trial = expand(task, trial_path)
            if trial.is_finite and (is_local or merit(trial) <= ceiling):
                return trial_path, trial
    raise Stalled("Newton's method found no step that goes downhill", path)


def _as_is_and_played(task: Task, path: Path) -> Iterator[Path]:
    """Playing the controls removes the second-order defects that can spoil a good step."""
    yield path
    yield replace(path, states=simulate(task, path.times, path.controls, path.substeps).states)


def _moved(path: Path, step: Step, fraction: float) -> Path:
    return replace(
        path,
        controls=path.controls + fraction * step.controls,
        states=path.states + fraction * step.states,
        costates=path.costates + fraction * (step.costates - path.costates),
    )
