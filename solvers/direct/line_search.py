"""How much of Newton's step to take."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.solvers.direct.barrier import longest_fraction, moved_duals, with_barrier
from ocp.solvers.direct.blocks import Floats
from ocp.solvers.direct.riccati import Step
from ocp.solvers.direct.transcription import Expansion, Path, Task, expand, simulate, sizes

SHORTEST = 1e-9


class Move(NamedTuple):
    """An accepted step."""

    path: Path
    expansion: Expansion  # without the barrier
    fraction: float
    slope: float  # of the merit, along the whole step


def line_search(
    task: Task, path: Path, expansion: Expansion, step: Step, is_local: bool
) -> Move | None:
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
    fraction = longest_fraction(task, path, step)
    while fraction >= SHORTEST:
        ceiling = merit(expansion) + 1e-4 * fraction * slope + expansion.rounding
        for trial_path in _as_is_and_played(task, moved(task, path, step, fraction)):
            plain = expand(task, trial_path)
            trial = with_barrier(task, trial_path, plain)
            if trial.is_finite and (is_local or merit(trial) <= ceiling):
                return Move(trial_path, plain, fraction, float(slope))
        fraction /= 2
    return None


def moved(task: Task, path: Path, step: Step, fraction: float) -> Path:
    """Return the path after `fraction` of the step."""
    after = replace(
        path,
        controls=path.controls + fraction * step.controls,
        states=path.states + fraction * step.states,
        costates=path.costates + fraction * (step.costates - path.costates),
    )
    return moved_duals(task, path, step, after)


def _as_is_and_played(task: Task, path: Path) -> Iterator[Path]:
    """Playing the controls removes the second-order defects that can spoil a good step."""
    yield path
    yield replace(path, states=simulate(task, path.times, path.controls, path.substeps).states)
