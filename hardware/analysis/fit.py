"""Solving the equations of a calibration, with only the terms that the record needs."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.errors import InputError, warn
from ocp.estimate import Estimate, jackknifed
from ocp.hardware.analysis.drive import Drive, Transfer
from ocp.hardware.analysis.equations import Equations, Seen
from ocp.hardware.analysis.lags import Fluid
from ocp.hardware.analysis.moments import Moments, Sums
from ocp.hardware.analysis.motion import Memory
from ocp.hardware.analysis.trap import Trap, with_bend
from ocp.models.ornstein_uhlenbeck import constant_steps

_BEND, _CURVATURE, _MEMORY, _DELAY = range(6, 10)
_UNIT = np.eye(10)
_NUDGE = 1e-5
_CREEPING = 4.5
_SIGNIFICANT, _NEGLIGIBLE = 3.0, 2e-3
_MOST_MEMORY = 0.15
"""Of ε√κ. The second order, which is left out, is about its square."""
_NO_BEAD = (
    "the detector's signal is not that of a trapped, diffusing bead; check the column, the bead "
    "and the sample rate"
)


class Calibration(NamedTuple):
    """The trap, and the same without each block of cycles in turn.

    Attributes:
        drive: with the delay in it.
        slowing: the share by which the bead relaxes more slowly at long lags than at short ones.
    """

    trap: Trap
    rests: list[Trap]
    drive: Drive
    memory: Memory | None
    slowing: Estimate

    def estimate(self, field: str) -> Estimate:
        """One of the trap's single numbers."""
        return jackknifed(getattr(self.trap, field), [getattr(rest, field) for rest in self.rests])


class _Unsolved(InputError):
    pass


class _Solution(NamedTuple):
    values: Array
    rests: Array

    def estimate(self, weights: Array) -> Estimate:
        return jackknifed(float(self.values @ weights), self.rests @ weights)


def calibrate_record(moments: Moments, drive: Drive, fluid: Fluid) -> Calibration:
    """Raises if the record cannot be corrected for its detector or its fluid."""
    equations, blocks = Equations(moments, drive), moments.blocks
    total = blocks.total()
    whole = equations.seen(total)
    parts = Seen.stacked(
        [equations.seen(total.without(blocks, index)) for index in range(len(blocks.cycles))]
    )

    def solve(start: Array, directions: list[Array]) -> _Solution:
        return _solved(equations, whole, parts, start, np.array(directions))

    steady = np.ptp(drive.cycle.values) == 0
    free = [_UNIT[j] + _UNIT[j + 1] for j in (0, 2, 4)] if steady else list(_UNIT[:6])
    found = solve(_first_guess(equations, whole), free)
    equations.expect(_trap(found.values), float(total.cycles))
    optional = []
    # Plateaus show neither the delay nor the levels between them.
    if not (steady or isinstance(drive, Transfer)):
        free.append(_UNIT[_DELAY])
        optional += [_BEND, _CURVATURE] * _visits_the_middle(equations)
        found = solve(found.values, free)
        equations.expect(_trap(found.values), float(total.cycles))
    start = found.values.copy()
    if fluid.corrected and fluid.sized:
        start[_MEMORY] = fluid.expected
    elif fluid.corrected is not False and moments.lags.middle < moments.lags.long:
        optional.append(_MEMORY)
    elif fluid.corrected:
        raise InputError("the samples are too far apart to show the fluid's memory; give --radius")
    needed, creep = [], Estimate(0.0, 0.0)
    for term in optional:
        try:
            estimate = solve(start, [*free, _UNIT[term]]).estimate(_UNIT[term])
        except _Unsolved:
            continue  # the record says next to nothing of this term
        size = abs(estimate.value)
        if term == _MEMORY:
            # The same term picks up any other slow departure from diffusion, of either sign.
            roots = math.sqrt(moments.lags.near) + math.sqrt(moments.lags.long)
            creep = estimate.over(-roots * math.sqrt(math.pi) / 2)
            size = math.inf if moments.lags.memory else estimate.value
        if size > max(_SIGNIFICANT * estimate.error, _NEGLIGIBLE):
            needed.append(_UNIT[term])
    if needed or start[_MEMORY]:
        free += needed
        found = solve(start, free)
    if drive.stiffness is not None:
        found = solve(*_tied_to_monitor(found, free, drive.stiffness))
    trap, traps = _trap(found.values), [_trap(values) for values in found.rests]
    _check(trap, drive)
    if isinstance(drive, Transfer):
        trap, traps = _through_protocol(equations, moments, trap, traps, parts)
    slowing = _slowing(equations, whole, parts, found)
    if creep.value > max(_CREEPING * creep.error, abs(slowing.value)):
        slowing = creep
    return Calibration(trap, traps, replace(drive, delay=trap.delay), equations.memory, slowing)


def _slowing(equations: Equations, whole: Seen, parts: Seen, found: _Solution) -> Estimate:
    def at(values: Array, seen: Seen = whole) -> Array:
        return equations.slowing(_trap(values), seen)

    here, nudges = at(found.values), _nudges(found.values)
    slopes = np.array([at(found.values + nudge) - here for nudge in np.diag(nudges)]) / nudges
    rests = at(found.values, parts) + found.rests @ slopes
    return jackknifed(float(here), rests)


def _through_protocol(
    equations: Equations, moments: Moments, trap: Trap, traps: list[Trap], parts: Seen
) -> tuple[Trap, list[Trap]]:
    """Add what only the protocol shows: β beyond the plateaus, and a smoothing detector's delay."""
    drive, blocks = equations.drive, moments.blocks
    total = blocks.total()
    whole = equations.seen(total)

    def miss(trap: Trap, seen: Seen) -> float:
        return float(equations.delay_miss(trap, trap.motion(drive, equations.memory), seen))

    trap, slope = with_bend(trap, total, moments, drive), math.inf
    for _ in range(4 * bool(drive.reach)):
        later, earlier = (miss(trap._replace(delay=trap.delay + d), whole) for d in (0.1, -0.1))
        slope = max((later - earlier) / 0.2, equations.prior)
        delay = np.clip(trap.delay - miss(trap, whole) / slope, -drive.lookahead, drive.reach)
        drive = replace(drive, delay=float(delay))
        trap = with_bend(trap._replace(delay=drive.delay), total, moments, drive)
    left = miss(trap, whole) if drive.reach else 0.0
    rests = []
    for index, rest in enumerate(traps):
        sums: Sums = total.without(blocks, index)
        rest = with_bend(rest._replace(delay=trap.delay), sums, moments, drive)
        if drive.reach:
            moved = miss(rest, Seen._make(part[index] for part in parts)) - left
            rest = rest._replace(delay=trap.delay - moved / slope)
        rests.append(rest)
    return trap, rests


def _trap(values: Array) -> Trap:
    return Trap(values[:2], values[2:4], values[4:6], values[6:7], *values[7:].tolist())


def _first_guess(equations: Equations, seen: Seen) -> Array:
    """As if κ and β were constant over the low levels, and again over the high ones."""
    sides = equations.sides.clip(0)
    if sides.sum(axis=0).min() < 1e-4:
        raise InputError(
            "the stiffness stays at one level, but for moments too brief to calibrate on; sample "
            "faster, or lengthen the other levels"
        )
    variance, covariance = (sides.T @ part / sides.sum(axis=0)[:, None] for part in seen[:2])
    short, long = equations.lags.short, equations.lags.long
    at_short, at_long = covariance[:, equations.short], covariance[:, 3]
    if not np.all((at_long > 0) & (at_long < at_short)):
        raise InputError(_NO_BEAD)
    kappa = np.log(at_short / at_long) / (long - short)
    signal = at_short * np.exp(kappa * short)
    noise = variance[:, 0] - signal
    decay, exposure = constant_steps(kappa, float(long))
    fresh = variance[:, 3] - noise - decay**2 * signal
    if not np.all(fresh > 0):
        raise InputError(_NO_BEAD)
    return np.concatenate([kappa, np.sqrt(2 * exposure / fresh), noise, np.zeros(4)])


def _solved(
    equations: Equations, whole: Seen, parts: Seen, values: Array, directions: Array
) -> _Solution:
    """Newton's method along these directions, and one more step for each part."""
    nudges = _nudges(values)
    # Neither the noise, which enters linearly, nor a small delay limits a step.
    weights = np.array([1, 1, 1, 1, 0, 0, 1, 1, 1, 0]) * _NUDGE / nudges
    weights[_DELAY] = np.abs(values[:2]).mean()

    def misses(values: Array, seen: Seen = whole) -> Array:
        return equations.misses(_trap(values), seen) @ directions.T

    change, inverse = np.array([np.inf]), np.zeros(0)
    for count in range(40):
        here = misses(values)
        # Near the solution the slopes no longer change.
        if change.max() > 0.02 or count > 12:
            slopes = np.array([misses(values + nudges * way) - here for way in directions])
            if not abs(np.linalg.det(slopes / np.abs(slopes).max(axis=0))) > 0:
                break
            inverse = np.linalg.inv(slopes) @ (directions * nudges)
        step = here @ inverse
        change = np.abs(step) * weights
        values = values - step / max(1.0, change.max() / 0.4)
        if change.max() < 1e-5:
            return _Solution(values, values - (misses(values, parts) - misses(values)) @ inverse)
    raise _Unsolved(
        "no trap that follows the monitor explains the detector's signal; check the columns, or "
        "record more cycles"
    )


def _nudges(values: Array) -> Array:
    """For the slopes. That of the delay spans the steps of the drive."""
    kappa, beta = np.abs(values[:2]).mean(), values[2:4].mean()
    return np.append(
        _NUDGE * np.array([*[kappa] * 2, *[beta] * 2, *[beta**-2] * 2, beta, 1, 1]), 0.1
    )


def _visits_the_middle(equations: Equations) -> bool:
    """Whether the levels are many enough to show a bend."""
    terms = np.vander(equations.level, 3) * np.sqrt(equations.shares)[:, None]
    return bool(np.linalg.svd(terms, compute_uv=False)[-1] > 0.015)


def _tied_to_monitor(
    found: _Solution, free: list[Array], stiffness: Array
) -> tuple[Array, list[Array]]:
    """The monitor gives κ, which leaves only the friction to find."""
    ratio = stiffness / np.abs(stiffness).sum()
    along = ratio[0] * _UNIT[0] + ratio[1] * _UNIT[1]
    size = float(found.values[:2] @ ratio / (ratio @ ratio))
    gap = found.estimate(ratio[1] * _UNIT[0] - ratio[0] * _UNIT[1]).over(
        abs(size * ratio.prod()) or size
    )
    curved = abs(float(found.values[_CURVATURE])) > 0.03
    if size <= 0:
        raise InputError(
            "the monitor is in units of stiffness, but is negative; check --monitor-unit"
        )
    if curved or abs(gap.value) > max(4 * gap.error, 0.02):
        warn(
            f"the monitor's stiffness changes by a factor of {stiffness[1] / stiffness[0]:.3g}, "
            f"but the bead's by {found.values[1] / found.values[0]:.3g}"
            f"{', and not in proportion' * curved}. The monitor's values are used; if they are "
            "only nominal, give --monitor-unit V to measure the stiffness from the bead"
        )
    start = found.values.copy()
    start[:2], start[_CURVATURE] = size * ratio, 0
    return start, [along, *(way for way in free[2:] if not way[_CURVATURE])]


def _check(trap: Trap, drive: Drive) -> None:
    kappa = trap.stiffness(drive.cycle.values)
    usual = float(np.average(kappa, weights=np.diff(drive.cycle.edges)))
    lowest = trap.kappa.min() if isinstance(drive, Transfer) else usual
    if not (lowest > 0 and trap.sensitivity.min() > 0):
        raise InputError(_NO_BEAD)
    if (size := trap.memory * math.sqrt(usual)) > _MOST_MEMORY:
        raise InputError(
            f"the fluid's memory, or a slow filter, changes the friction by {size:.0%} at the "
            f"trap's own frequency. Only {_MOST_MEMORY:.0%} can be corrected, so there is no work "
            "to give; use a smaller bead, a softer trap or a faster detector"
        )
