"""Finer grids, each started from the last, and the error of a grid from its neighbours."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ocp.errors import ConvergenceError
from ocp.solvers.arrays import Array
from ocp.solvers.direct.core import richardson
from ocp.solvers.direct.curvature import Optimum
from ocp.solvers.direct.grids import STEP_TOLERANCE, padded, subdivided, transferred
from ocp.solvers.direct.junctions import aligned
from ocp.solvers.direct.lanes import Stalled, Stated
from ocp.solvers.direct.scales import negligible_controls
from ocp.solvers.direct.transcription import Path, sizes

COARSE_INTERVALS = 32
_FIRST_BARRIER = 1e-5
_SIDE_BY_SIDE = 700  # intervals; up to here a pass costs about the same, however many grids it has
_ALIGNMENTS = 2
_MAX_GROWTH = 8
_MAX_ROUNDS = 12
_NEARLY_SECOND_ORDER = 3.0
_ACCEPTED = 0.8  # of the tolerance, since the errors are only estimates
_AIMED_AT = 0.65
_CONTROL_FLOOR = 1e-2  # of its largest size: a control near zero has no relative error


class Refined(NamedTuple):
    """The optimum on the last grid, the error of its cost, and the Newton steps on the way."""

    optimum: Optimum
    error: float
    iterations: int


class Refiner(NamedTuple):
    """A problem, and the least size that its cost counts as."""

    stated: Stated
    least_unit: float

    def to_tolerance(self, coarse: Optimum, tol: float, control_tol: float, limit: int) -> Refined:
        """Adapt the grid until the cost is good to `tol` and the staircase to `control_tol`.

        Where a bound is active the controls may jump, and no staircase is near a jump in value.
        There it is enough to be near in time, as a share of the duration, with states as good.
        """
        grid, latest, iterations = _foreseen(coarse, tol, control_tol, limit // 4), coarse, 0
        for _ in range(_MAX_ROUNDS):
            trio = self._solve_on(
                latest, [subdivided(grid, m * (len(grid) - 1)) for m in (1, 2, 4)]
            )
            iterations += sum(optimum.iterations for optimum in trio)
            latest, is_held = trio[-1], bool(trio[-1].active.any())
            (error, rate), allowed = _finest_error(trio, is_held), _allowed(latest, tol)
            offsets = _offsets(trio[1], latest, may_jump=is_held)
            cost_excess, control_excess = error / allowed if error else 0.0, offsets / control_tol
            if max(cost_excess, control_excess.max()) <= _ACCEPTED:
                refined = Refined(latest, error, iterations)
                return self._without_ringing(refined) if is_held else refined
            if len(offsets) + 4 > limit:
                break
            if cost_excess > 1 and not is_held and rate < _NEARLY_SECOND_ORDER:
                # Far from converged, the optimum bends to suit the grid, which would mislead.
                grid = subdivided(grid, min(4 * (len(grid) - 1), limit // 4))
            else:
                local_errors = _local_errors(latest).reshape(-1, 4).sum(axis=1)
                for_controls = control_excess.reshape(-1, 4).max(axis=1)
                grid = _adapted(grid, local_errors, cost_excess, for_controls, limit // 4)
        raise ConvergenceError(
            f"on {len(offsets)} intervals (the limit is {limit}) the cost {latest.cost:.9g} is "
            f"still uncertain by {error:.1e} and the controls by {offsets.max():.1e} of their "
            f"size, against {allowed:.1e} and {control_tol:.1e} asked. The optimum may hold "
            "impulses or inner jumps, or the duration be very many relaxation times; raise tol, "
            "or fix the grid with intervals="
        )

    def to_size(self, coarse: Optimum, intervals: int) -> Refined:
        """Solve on `intervals` equal intervals. Grids half or twice as fine give the error."""
        counts = [intervals]
        while counts[0] >= 2 * max(COARSE_INTERVALS, len(coarse.edges) - 1):
            counts.insert(0, (counts[0] + 1) // 2)
        wanted = len(counts) - 1
        while len(counts) < 3:
            counts.append(2 * counts[-1])
        optima = self._solve_on(coarse, [np.linspace(0, 1, count + 1) for count in counts])
        error, _ = _finest_error(optima[-3:], bool(optima[-1].active.any()))
        error += abs(optima[wanted].cost - optima[-1].cost)
        return Refined(optima[wanted], error, sum(optimum.iterations for optimum in optima))

    def _without_ringing(self, refined: Refined) -> Refined:
        """Move edges onto the jumps, as long as that keeps the cost within its error."""
        best, error, iterations = refined
        for _ in range(_ALIGNMENTS):
            is_held = best.of_controls(best.active, False).any(axis=0)
            if (edges := aligned(best.edges, best.path.controls[..., 0], is_held)) is None:
                break
            try:
                (trial,) = self._solve_on(best, [edges])
            except Stalled:
                break
            iterations += trial.iterations
            if not trial.solved.found.is_convex or abs(trial.cost - refined.optimum.cost) > error:
                break
            best = trial
        return Refined(best, error + max(best.cost - refined.optimum.cost, 0.0), iterations)

    def _solve_on(self, start: Optimum, grids: Sequence[Array]) -> list[Optimum]:
        """Solve the small grids together from `start`, and any other from the one before."""
        small = [edges for edges in grids if len(edges) <= _SIDE_BY_SIDE]
        tried, optima = self._attempts(start, small) if len(small) > 1 else [], [start]
        for edges, found in zip_longest(grids, tried):
            if not isinstance(found, Optimum):
                (found,) = self._attempts(optima[-1], [edges])
            if isinstance(found, Stalled):
                raise found
            optima.append(found)
        return optima[1:]

    def _attempts(self, old: Optimum, grids: list[Array]) -> Sequence[Optimum | Stalled]:
        lanes = padded(grids)
        controls, states = (transferred(part, old.edges, lanes) for part in old.path[:2])
        substeps = -(-old.solved.substeps * len(old.edges) // [len(edges) for edges in grids])
        effort = substeps, _FIRST_BARRIER, STEP_TOLERANCE, self.least_unit
        return self.stated.solve(self.stated.grid(lanes), Path(controls, states, None), *effort)


def _allowed(optimum: Optimum, tol: float) -> float:
    return float(tol * optimum.solved.cost_size[0] + 4 * optimum.solved.rounding[0])


def _finest_error(trio: Sequence[Optimum], may_jump: bool) -> tuple[float, float]:
    """Return the error of the finest grid's cost, and the rate at which halving divides it."""
    finest, costs = trio[-1].solved, np.array([optimum.cost for optimum in trio])
    error, rate = richardson(costs, 2.0, finest.rounding[0], may_jump)
    barrier_bias = len(trio[-1].grid.form.closed) * finest.found.barrier[0]
    return float(error + barrier_bias), float(rate)


def _foreseen(coarse: Optimum, tol: float, control_tol: float, limit: int) -> Array:
    """Adapt the coarse grid by the slope of its controls, if those are smooth enough to trust."""
    rises = (
        np.abs(np.gradient(coarse.path.controls[..., 0], axis=1)) if len(coarse.edges) > 2 else None
    )
    if rises is None or coarse.grid.form.closed:
        return coarse.edges
    # After two halvings a staircase is off by an eighth of a rise, and costs 1/16 of what it did.
    offsets = (rises / _control_sizes(coarse)).max(axis=0) / 8
    errors = (np.abs(coarse.solved.found.pivots[..., 0]) * rises**2).sum(axis=0) / 24 / 16
    excess = errors.sum() / _allowed(coarse, tol) if errors.any() else 0.0
    if not max(np.sqrt(excess), offsets.mean() / control_tol) < _MAX_GROWTH:
        return coarse.edges
    return _adapted(coarse.edges, errors, excess, offsets / control_tol, limit)


def _offsets(coarse: Optimum, fine: Optimum, may_jump: bool) -> Array:
    """Halving an interval moves its level by as much as the finer staircase is still off."""
    moves = np.abs(fine.path.controls - coarse.path.controls.repeat(2, axis=1))[..., 0]
    offsets = (moves / _control_sizes(fine)).max(axis=0)
    if not may_jump:
        return offsets
    state_sizes = fine.solved.found.scales.of(fine.path)[1]
    drifts = (np.abs(fine.states[:, ::2] - coarse.states) / state_sizes).max(axis=0)
    drifts = np.maximum(drifts[:-1], drifts[1:]).repeat(2)
    return np.maximum(np.minimum(offsets, np.diff(fine.edges)), drifts)


def _local_errors(optimum: Optimum) -> Array:
    """Estimate each interval's share of the cost's error, from the rise of the controls."""
    rises = room = np.abs(np.diff(optimum.path.controls[..., 0])[:, ::2]).repeat(2, axis=1)
    if optimum.grid.form.closed:
        # At a bound the pivot is the barrier's. Times the slack, it is the slope of the cost.
        room = np.minimum(rises, optimum.of_controls(optimum.slacks, np.inf).min(axis=0))
    return np.sum(np.abs(optimum.solved.found.pivots[..., 0]) * rises * room, axis=0)


def _control_sizes(optimum: Optimum) -> Array:
    controls, found = optimum.path.controls, optimum.solved.found
    negligible = negligible_controls(abs(optimum.cost), 0.0, found.pivots, True)
    floors = np.maximum(_CONTROL_FLOOR * sizes(controls, found.scales.controls), negligible)
    return np.maximum(np.abs(controls[..., 0]), floors)


def _adapted(
    grid: Array, local_errors: Array, cost_excess: float, control_excess: Array, limit: int
) -> Array:
    """Share out new intervals among the old, given the errors on each.

    Cutting an interval in m divides its cost error e by m² and its staircase error by m. The
    fewest intervals for a given Σ e/m² have m ∝ ∛e.
    """
    roots = np.cbrt(local_errors)
    for_cost = roots * np.sqrt(cost_excess / _AIMED_AT * roots.sum() / (np.sum(roots**3) or 1.0))
    for_controls = control_excess / _AIMED_AT
    # No interval grows much, or one where the controls turn would swallow its neighbours.
    pieces = np.maximum(np.maximum(for_cost, for_controls), 0.7)
    total = np.append(0.0, np.cumsum(pieces))
    count = min(int(np.clip(np.ceil(total[-1]), len(pieces) + 1, _MAX_GROWTH * len(pieces))), limit)
    return np.asarray(np.interp(np.linspace(0, total[-1], count + 1), total, grid))
