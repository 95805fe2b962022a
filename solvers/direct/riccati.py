"""Newton's step from a Riccati sweep, whose cost is linear in the grid.

The cost still to come is ½ δxᵀP δx + pᵀδx. One interval back, with the linearised step
δx′ = J (δu, δx) + defect, Q = H + JᵀPJ, and eliminating δu from Q leaves the earlier P. Given the
gains of that elimination, p and then δx follow from two linear recurrences. p has one more column
for each multiplier ν of the end condition, and any other condition on the whole path would add one.

This is an LDLᵀ factorisation of the optimality system, so by Sylvester's law the Hessian is
positive along the constraint if there are just as many negative pivots as end conditions.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ocp.solvers.arrays import Array, choose, eliminate, may_hold, product, repeat
from ocp.solvers.direct.sweeps import later, propagate, values_to_go
from ocp.solvers.direct.transcription import Expansion, Grid, Path

_END_STIFFNESS = 100.0
_SINGULAR = 1e-13
_MAX_SHIFTS = 30


class Step(NamedTuple):
    """A solution of the linearised optimality system."""

    change: Path  # of the controls and the states, with the new costates themselves
    multiplier: Array  # NaN if the controls cannot move the end state
    pivots: Array
    compliance: Array  # how far each final state moves for a unit of its multiplier
    is_convex: Array


class _Factors(NamedTuple):
    values: Array  # P after each interval
    gains: Array  # δu = −gains @ δx, beside what the gradient asks for
    inverses: Array  # of Q's block for the controls
    closed: Array  # δx′ = closed @ δx under those gains
    pivots: Array


def newton_step(grid: Grid, at: Expansion) -> Step:
    """Solve with the Hessian as it is."""
    none, no = grid.xp.zeros_like(at.gradients[: grid.m]), grid.xp.zeros(at.cost.shape, dtype=bool)
    return convex_step(grid, at, none, none, at.cost, no)[0]


def convex_step(
    grid: Grid, at: Expansion, shifts: Array, metric: Array, last_shift: Array, may_shift: Array
) -> tuple[Step, Array]:
    """Solve with `shifts` added to the Hessian's diagonal for each control.

    Where `may_shift`, about the least multiple of `metric` is added too that makes the Hessian
    positive along the constraint. That multiple is returned. One loop holds every reason to sweep
    again, so that the sweep is compiled once.
    """
    xp, scale = grid.xp, abs(at.cost) + at.rounding

    def attempt(state: Any) -> Any:
        is_running, tries, shift, penalty, was_convex, old = state
        step = _sweep(grid, at, shifts + shift * metric, penalty)
        # Pivots that change sign can pass close to zero and lose digits. A stiff penalty on the
        # miss keeps them positive at a minimum, and changes nothing along the constraint.
        is_weak = (step.pivots.min(axis=(0, 1)) <= 0) & (penalty == 0).any(axis=0)
        is_weak &= (step.compliance > 0).all(axis=0)
        # A shift that is barely enough gives a huge step, so it is doubled.
        must_shift = may_shift & ~is_weak & (~step.is_convex | (~was_convex & (shift > 0)))
        is_going = is_running & (is_weak | must_shift) & (tries < _MAX_SHIFTS)
        if may_hold(is_going):
            least = xp.where(last_shift > 0, last_shift / 8, 1e-4 * xp.where(scale > 0, scale, 1.0))
            raised = xp.where(shift > 0, shift * xp.where(step.is_convex, 2, 4), least)
            shift = xp.where(is_going & must_shift, raised, shift)
            penalty = xp.where(is_weak, _END_STIFFNESS / step.compliance, penalty)
        kept = step if old is None else choose(is_running, step, old)
        return is_going, tries + 1, shift, penalty, step.is_convex & ~is_weak, kept

    zero, yes, ends = xp.zeros_like(scale), xp.ones_like(may_shift), xp.zeros_like(at.miss)
    controls, states = xp.zeros_like(at.gradients[: grid.m]), xp.zeros_like(at.defects)
    blank: Any = (
        None if xp is np else Step(Path(controls, states, states), ends, controls, ends, yes)
    )
    _, _, shift, _, _, step = repeat(lambda s: s[0], attempt, (yes, 0, zero, ends, yes, blank))
    return step, shift


def stiffened(grid: Grid, at: Expansion) -> Expansion:
    """Return the expansion with the penalty on the miss that `convex_step` would add, if any."""
    step = _sweep(grid, at, 0 * at.gradients[: grid.m], 0 * at.miss)
    if step.pivots.min() > 0 or not np.all(step.compliance > 0):
        return at
    hessian = at.end_hessian.copy()
    hessian[grid.ends, grid.ends] += _END_STIFFNESS / step.compliance
    return at._replace(end_hessian=hessian)


def is_convex(grid: Grid, at: Expansion, shifts: Array) -> tuple[Array, Array]:
    """Return whether the shifted Hessian is positive along the constraint, and the pivots."""
    factors = _factorised(grid, at, shifts, 0 * at.miss)
    negatives = (~(factors.pivots > 0)).sum(axis=(0, 1))
    if len(grid.ends) and may_hold(negatives > 0):
        slopes = propagate(later(factors.closed), end_pulls(grid) + 0 * at.cost, backwards=True)
        pulls = product(at.jacobians[:, : grid.m].swapaxes(0, 1), slopes)
        reach = product(pulls.swapaxes(0, 1), product(factors.inverses, pulls)).sum(axis=2)
        negatives -= (eliminate(reach, len(reach))[2] < 0).sum(axis=0)
    return negatives == 0, factors.pivots


def end_pulls(grid: Grid) -> Array:
    """Return the gradient of each miss in the states, with axes (state, miss, interval, 1)."""
    is_last = np.arange(len(grid.shares)) == len(grid.shares) - 1
    return _patterns(grid.m, grid.n, grid.form.fixed)[0][..., None] * is_last[:, None]


def _factorised(grid: Grid, at: Expansion, shifts: Array, penalty: Array) -> _Factors:
    xp, m, n = grid.xp, grid.m, grid.n
    select, on_controls, identity = _patterns(m, n, grid.form.fixed)
    # An interval of no length has nothing to fix its controls, so it gets a pivot of 1.
    hessians = at.hessians + (on_controls * (shifts + ~grid.is_used)).sum(axis=2)
    last = at.end_hessian + np.eye(n)[..., None] * (select * penalty).sum(axis=1)
    values, pushes = values_to_go(at.jacobians, hessians, last), at.jacobians[:, :m]
    rows = hessians[:m] + product(product(pushes.swapaxes(0, 1), values), at.jacobians)
    identities = xp.broadcast_to(identity, (m, m, *rows.shape[2:]))
    solved, _, pivots = eliminate(xp.concatenate([rows, identities], axis=1), m)
    gains, inverses = solved[:, :n], solved[:, n:]
    return _Factors(values, gains, inverses, at.jacobians[:, m:] - product(pushes, gains), pivots)


def _sweep(grid: Grid, at: Expansion, shifts: Array, penalty: Array) -> Step:
    """Sweep backwards and forwards, with `penalty` on the squared miss."""
    xp, m, ends, pushes = grid.xp, grid.m, len(grid.ends), at.jacobians[:, : grid.m]
    values, gains, inverses, closed, pivots = _factorised(grid, at, shifts, penalty)

    # Backwards, for the slope of the cost still to come where each step would land.
    gradients, defects = at.gradients[:, None], at.defects[:, None]
    own = gradients[m:] - product(gains.swapaxes(0, 1), gradients[:m])
    select = _patterns(m, grid.n, grid.form.fixed)[0]
    end = at.end_gradient + (select * (penalty * at.miss)).sum(axis=1)
    sources = xp.concatenate([own[:, :, 1:], end[:, None, None]], axis=2) + product(values, defects)
    sources = xp.concatenate([sources, end_pulls(grid) + xp.zeros_like(at.cost)], axis=1)
    slopes = propagate(later(closed), sources, backwards=True)
    pulls = product(pushes.swapaxes(0, 1), slopes)
    pulls = xp.concatenate([pulls[:, :1] + gradients[:m], pulls[:, 1:]], axis=1)
    moves = product(inverses, pulls)

    negatives, is_regular = (
        (~(pivots > 0)).sum(axis=(0, 1)),
        xp.isfinite(values).all(axis=(0, 1, 2)),
    )
    multiplier = compliance = at.miss
    free, slope = moves[:, :1], slopes[:, :1]
    if ends:
        terms = product(pulls[:, 1:].swapaxes(0, 1), moves)
        reach, own = terms.sum(axis=2), terms[np.arange(ends), 1 + np.arange(ends)]
        miss = at.miss + (slopes[:, 1:] * defects).sum(axis=(0, 2)) - reach[:, 0]
        solved, _, end_pivots = eliminate(xp.concatenate([reach[:, 1:], miss[:, None]], 1), ends)
        # Beside a pivot near zero, as in the middle of a symmetric optimum, huge terms cancel.
        compliance = abs(own.sum(axis=1)) + np.finfo(float).eps * abs(own).sum(axis=1)
        is_regular &= (abs(end_pivots) > _SINGULAR * compliance).all(axis=0)
        negatives += (end_pivots > 0).sum(axis=0) - ends
        multiplier = xp.where(is_regular, solved[:, 0], np.nan)
        free = free + (moves[:, 1:] * multiplier[:, None]).sum(axis=1, keepdims=True)
        slope = slope + (slopes[:, 1:] * multiplier[:, None]).sum(axis=1, keepdims=True)

    # Forwards, from δx = 0.
    states = propagate(closed, defects - product(pushes, free))
    controls = -free - product(gains, grid.before(states[:, 0], 0.0)[:, None])
    costates = slope + product(values, states - defects)
    change = Path(controls[:, 0], states[:, 0], costates[:, 0])
    return Step(change, multiplier, pivots, compliance, is_regular & (negatives == 0))


@cache
def _patterns(m: int, n: int, fixed: tuple[int, ...]) -> tuple[Array, Array, Array]:
    unit = np.eye(m + n, m)
    on_controls = unit[:, None] * unit
    return np.eye(n)[:, list(fixed), None], on_controls[..., None, None], np.eye(m)[..., None, None]
