"""Newton's method on the optimality conditions of one grid (sequential quadratic programming).

States and controls are both unknowns. A step is shortened until it lowers the merit
cost + Σ weight·|violation|, and the Hessian is shifted where it is not positive along the
constraint, so that the iteration goes downhill.
"""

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

MAX_SUBSTEPS = 4096
_MAX_STEPS_IN_ALL = 2**21
_MAX_ITERATIONS = 100
_MAX_HALVINGS = 30
_MAX_SHIFTS = 30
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


def _iterate(task: Task, path: Path) -> tuple[Path, Factors, int]:
    expansion = expand(task, path)
    if not expansion.is_finite:
        raise Stalled("the cost, the dynamics or their derivatives are not finite", path)
    shift, previous_size = 0.0, np.inf
    for iteration in range(1, _MAX_ITERATIONS + 1):
        factors = factorise(task, expansion, np.zeros_like(path.controls))
        step = newton_step(expansion, factors)
        size = _relative_size(task, path, step)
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


def _relative_size(task: Task, path: Path, step: Step) -> float:
    levels = np.vstack([task.control_before, path.controls, task.control_after])
    changes = [step.controls / sizes(levels), step.states[1:] / sizes(path.states)]
    return float(np.abs(np.hstack(changes)).max())


def _convexified(
    task: Task, path: Path, expansion: Expansion, last_shift: float
) -> tuple[Factors, float]:
    """Add to the Hessian about the least multiple of ⟨δu²⟩ that makes it positive."""
    metric = np.outer(np.diff(path.times) / task.duration, sizes(path.controls) ** -2)
    shift = last_shift / 4 or 1e-4 * (np.abs(expansion.cost) + expansion.rounding or 1.0)
    for _ in range(_MAX_SHIFTS):
        factors = factorise(task, expansion, shift * metric)
        if factors.is_convex:
            return factorise(task, expansion, 2 * shift * metric), shift
        shift *= 4
    raise Stalled("the controls cannot move each of the final states independently", path)


def _line_search(
    task: Task, path: Path, expansion: Expansion, step: Step, is_local: bool
) -> tuple[Path, Expansion]:
    def violation(at: Expansion) -> float:
        return float(
            np.abs(step.costates * at.defects).sum() + np.abs(step.multiplier * at.miss).sum()
        )

    changes = np.hstack([step.controls, step.states[:-1]])
    slope = np.sum(expansion.jacobians[:, -1] * changes) + expansion.end_gradient @ step.states[-1]
    before = violation(expansion)
    weight = 2 * max(1.0, slope / before) if before > 0 else 2.0
    descent = slope - weight * before
    for halving in range(_MAX_HALVINGS):
        fraction = 0.5**halving
        trial_path = _moved(path, step, fraction)
        trial = expand(task, trial_path)
        rise = trial.cost - expansion.cost + weight * (violation(trial) - before)
        if trial.is_finite and (is_local or rise <= 1e-4 * fraction * descent + expansion.rounding):
            return trial_path, trial
    raise Stalled("Newton's method found no step that goes downhill", path)


def _moved(path: Path, step: Step, fraction: float) -> Path:
    return replace(
        path,
        controls=path.controls + fraction * step.controls,
        states=path.states + fraction * step.states,
        costates=path.costates + fraction * (step.costates - path.costates),
    )
