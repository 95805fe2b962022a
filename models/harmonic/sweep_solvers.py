"""Many problems of one direction at once, in reduced units. Every argument is an array."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import sympy as sp

from ocp.control import ControlProblem
from ocp.curve import Array
from ocp.lagrangian import Lagrangian
from ocp.models.harmonic import theory
from ocp.models.harmonic.batches import Collocation, Columns, Staircase
from ocp.models.harmonic.smooth import Goal
from ocp.solvers.arrays import each
from ocp.solvers.status import Status

INFEASIBLE = max(Status) + 1
# Most problems need only the first size.
ELEMENTS = (16, 32, 96, 256)
INTERVALS = (1024, 8192, 65_536)


@dataclass(frozen=True)
class Runner:
    """Where the work is done, and who hears of its progress."""

    device: str | None
    progress: Callable[[str, int, int], None]

    def climb(self, batch_of: Callable[[int], Any], sizes: tuple[int, ...], *given: Any) -> Columns:
        """Solve on the first size, then on each next one those that are not yet good."""
        found: Columns = {}
        inputs, rows = batch_of(sizes[0]).inputs(*given), np.arange(len(given[0]))
        for size in sizes:
            progress = partial(self.progress, "refining" if found else "solving")
            part = batch_of(size).run(each(itemgetter(rows), inputs), self.device, progress)
            for name, column in part.items():
                found[name] = found.get(name, column)
                found[name][rows] = column
            if not len(rows := np.flatnonzero(is_unfinished(found))):
                break
        return found


def is_unfinished(found: Columns) -> Any:
    return (found["status"] == Status.INACCURATE) | (found["status"] == Status.NOT_CONVERGED)


def optimal(compression: bool, ratio: Array, target: str, value: Array) -> Columns:
    """The closed form."""
    at_one = theory.optimal_at_unit_lam(compression)(1 / ratio)
    roots = {"lam": np.sqrt(value), "duration": value / at_one, "excess_work": at_one / value}
    root = roots[target]
    duration, excess = at_one * root, at_one / root
    # In an expansion, κ = 1/s − 1/√(λs) is least where √s = 2√λ.
    turn = np.clip((2 * root - 1) / (ratio**-0.5 - 1), 0, 1)
    kappas = theory.optimal_kappa(compression)(duration * [0 * turn, turn, 1 + 0 * turn], root**2)
    return {
        "lam": root**2,
        "duration": duration,
        "excess_work": excess,
        "cost": 2 * duration + 2 * root**2 * (excess + np.log(ratio) / 2),
        # All that is lost is in 1 − √s_f.
        "error_estimate": np.finfo(float).eps * (1 + 1 / at_one),
        "status": np.full(len(ratio), Status.OK),
        "least": kappas.min(axis=0),
        "most": kappas.max(axis=0),
    }


def smooth(
    run: Runner, compression: bool, ratio: Array, eps: Array, target: str, value: Array, tol: float
) -> Columns:
    """At each λ, or at the λ that meets each duration or excess work."""
    lagrangian = theory.lagrangian(compression, smooth=True)

    def solve(rows: Any, lam: Array) -> Columns:
        params = {theory.lam: lam, theory.eps: eps[rows]}
        return collocated(run, lagrangian, ratio[rows], params, None, tol) | {"lam": lam}

    def measure(rows: Any, lam: Array) -> Array:
        trial = solve(rows, lam)
        miss = np.abs(trial[target] / value[rows] - 1)
        trial["error_estimate"] = np.maximum(trial["error_estimate"], miss)
        for name, column in trial.items():
            found[name][rows] = column
        return np.where(trial["status"] <= Status.INACCURATE, trial[target], np.nan)

    if target == "lam":
        return solve(slice(None), value)
    # Designs that differ only in their target share the solve at λ = 0.
    _, firsts, kinds = np.unique(ratio + 1j * eps, return_index=True, return_inverse=True)
    found = {name: column[kinds] for name, column in solve(firsts, np.zeros(len(firsts))).items()}
    goal = Goal(
        target, value, np.where(found["status"] <= Status.INACCURATE, found[target], np.nan)
    )
    is_met = np.isfinite(goal.meet(measure, goal.first_guess(ratio), (0.0, 0.0), tol / 4))
    failure = np.where(goal.rise(value) == 0, INFEASIBLE, Status.NOT_CONVERGED)
    return found | {"status": np.where(is_met, found["status"], failure)}


def collocated(
    run: Runner,
    lagrangian: Lagrangian,
    ratio: Array,
    params: Mapping[sp.Symbol, Array],
    duration: Array | None,
    tol: float,
) -> Columns:
    """Any second-order Lagrangian between the two equilibria, perhaps at a fixed duration."""
    batch_of = partial(Collocation, lagrangian, duration is not None, tol=tol)
    return run.climb(batch_of, ELEMENTS, ratio, params, duration)


def optimized(
    run: Runner,
    problem: ControlProblem,
    ratio: Array,
    params: Mapping[sp.Symbol, Array],
    duration: Array,
    limits: tuple[float, float],
    tol: float,
) -> Columns:
    """Any cost of a staircase κ(t) between the two equilibria, within these limits."""
    low, high = (np.full(len(ratio), limit) for limit in limits)
    # A plateau may lie on a limit, and a design keeps just inside it.
    sides = np.minimum(low, np.minimum(ratio, 1)), np.maximum(high, np.maximum(ratio, 1))
    batch_of = partial(Staircase, problem, tuple(np.isfinite(limits).tolist()), tol=tol)
    return run.climb(batch_of, INTERVALS, ratio, params, duration, *sides)
