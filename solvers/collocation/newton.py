"""Damped Newton on the action, for every lane at once.

Each pass looks at one trial curve. A lane that gains from it takes a new step from there, and any
other halves its old step, so no lane waits for another's line search.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ocp.formulas import is_zero
from ocp.solvers.arrays import Array, choose, fold, may_hold, repeat
from ocp.solvers.collocation.action import Action, Point
from ocp.solvers.collocation.curve import Curve
from ocp.solvers.collocation.elimination import solve_bordered

_TRUSTED = 1e-6  # the merit of a step this small drowns in rounding
_ROUNDING = 1e-16
_LEAST_DAMPING = 2.0**-70
_TOWARDS_A_POLE = 0.7  # Newton needs many steps to back away from a pole it came too close to
_MET = 1e-20


class Outcome(NamedTuple):
    curve: Curve
    converged: Array
    iterations: Array
    negatives: Array  # of the Hessian before the last step
    magnitude: Array  # of the action
    roughness: Array  # the cost of bending each unknown by its own size
    miss_scales: Array


class _Step(NamedTuple):
    """A step from an accepted curve, and what a trial along it has to beat."""

    coefficients: Array
    multipliers: Array
    step: Array
    change: Array  # of the multipliers
    damping: Array
    merit: Array
    slope: Array
    weights: Array  # (constraint,), of the squared misses in the merit
    signs: Array  # (barrier,)
    convexify: Array  # whether the next Hessian is to be its positive stand-in
    converged: Array
    iterations: Array
    negatives: Array
    magnitude: Array
    roughness: Array
    miss_scales: Array


class _State(NamedTuple):
    last: _Step
    is_running: Array
    passes: Array


def iterate(
    action: Action,
    start: Curve,
    is_wanted: Array,
    most_passes: int,
    last_step: Array,
    descend: bool = True,
    shift: float = 0.0,
) -> Outcome:
    """Make the action stationary, by lowering it if `descend`, or else its gradient.

    No barrier changes sign on the way, since beyond a pole the action may fall without limit. A
    lane has converged after a full step whose relative size is below `last_step`.
    """
    xp, (x, m) = action.xp, start[2:]
    zero, no, none = xp.zeros(is_wanted.shape), xp.zeros_like(is_wanted), xp.zeros_like(m)
    count = xp.zeros(is_wanted.shape, dtype=int)
    signs = xp.zeros((action.problem.integrand.barrier_count, *zero.shape))
    search = xp.zeros_like(x), none, zero, zero + np.inf, zero, none, signs
    first = _State(_Step(x, m, *search, no, no, count, count, zero, zero, none), is_wanted, count)
    one_pass = partial(_pass, action, most_passes, last_step, descend, shift)
    last = repeat(lambda state: state.is_running, one_pass, first).last
    x, m = _trial(last)
    return Outcome(start._replace(coefficients=x, multipliers=m), *last[-6:])


def _trial(last: _Step) -> tuple[Array, Array]:
    return (
        last.coefficients + last.damping * last.step,
        last.multipliers + last.damping * last.change,
    )


def _pass(
    action: Action, most: int, last_step: Array, descend: bool, shift: float, state: _State
) -> _State:
    xp, old = action.xp, state.last
    x, m = _trial(old)
    here = action.expand(x, m)
    signs, is_admissible = old.signs, xp.isfinite(here.action)
    if here.local.barriers:
        barriers = [barrier for barrier, _ in here.local.barriers]
        if may_hold(signs == 0):
            signs = xp.where(signs == 0, xp.sign(xp.asarray([b[0, 0] for b in barriers])), signs)
        for barrier, sign in zip(barriers, signs, strict=True):
            is_admissible &= fold("minimum", barrier * sign, 0, 1) > 0
    if descend:
        merit = _merit(here, old.change, 1 - old.damping, old.weights)
    else:
        merit = _residual(action, here, old.weights)
    is_better = is_admissible & (merit <= old.merit + 1e-4 * old.damping * old.slope)
    new = old._replace(damping=old.damping / 2)
    if may_hold(is_better):
        arrived = old._replace(coefficients=x, multipliers=m, signs=signs)
        hessians = action.hessians(here.local.second, old.convexify, shift)
        new = choose(is_better, _stepped(action, arrived, here, hessians, last_step, descend), new)
    is_stuck = ~new.convexify & ~(new.damping > _LEAST_DAMPING)
    passes = state.passes + 1
    is_running = state.is_running & ~new.converged & ~is_stuck & (passes < most)
    return _State(choose(state.is_running, new, old), is_running, passes)


def _stepped(
    action: Action, at: _Step, here: Point, hessians: Array, last_step: Array, descend: bool
) -> _Step:
    xp, held = action.xp, (action.mesh.side, action.is_flat, action.held_nodes)
    step, change, negatives = solve_bordered(hessians, here.gradients, here.misses, *held)
    slope = fold("add", here.gradients[:, :, 0] * step, 0, 1, 2)
    sizes, roughness = action.sizes(at.coefficients, here.stiffness)
    # L may be zero all along the curve, and then its magnitude is only the slopes' rounding.
    scale = here.magnitude + _ROUNDING * roughness
    fields = action.fields(step)
    size = _share(fold("maximum", abs(fields[0]), 1, 2), sizes).max(axis=0)
    weights = at.weights
    if len(change):
        slope = slope - (change * here.misses).sum(axis=0)
        size = xp.maximum(size, _share(here.misses, here.miss_scales).max(axis=0))
    size = xp.maximum(size, _share(slope, scale))
    if len(change):
        # A penalty that is heavy enough to make the step point downhill.
        weights = xp.where(here.miss_scales > 0, here.miss_scales, 1.0) ** -2
        missed = (weights * here.misses**2).sum(axis=0)
        penalty = here.magnitude + xp.maximum(xp.where(missed > _MET, 2 * slope / missed, 0), 0)
        weights, slope = penalty * weights, slope - penalty * missed
    merit = _merit(here, change, 1.0, weights) + 1e-14 * here.magnitude
    if not descend:
        weights = _metric(action, hessians, here)
        merit = _residual(action, here, weights)
        slope = -merit
    damping, is_trusted = xp.ones_like(size), size <= _TRUSTED
    if here.local.barriers:
        growth = _barrier_growth(action, here, fields)
        damping = _TOWARDS_A_POLE / xp.maximum(fold("maximum", -growth, 0, 1, 2), _TOWARDS_A_POLE)
        size = xp.maximum(size, fold("maximum", abs(growth), 0, 1, 2) / 10)
    # An indefinite Hessian may point uphill: stay, and use its stand-in on the next pass.
    retry = ~at.convexify & (negatives > 0) & ~is_trusted & descend
    is_usable = size < np.inf
    return at._replace(
        step=choose(is_usable, step, at.step),
        change=choose(is_usable, change, at.change),
        damping=xp.where(retry | ~is_usable, 0.0, damping),
        merit=xp.where(retry | is_trusted, np.inf, merit),
        slope=xp.where(retry, 0.0, slope),
        weights=weights,
        convexify=retry,
        converged=(size <= last_step) & ~at.convexify & ~retry,
        iterations=at.iterations + ~retry,
        negatives=negatives,
        magnitude=here.magnitude,
        roughness=roughness,
        miss_scales=here.miss_scales,
    )


def _share(part: Array, whole: Array) -> Array:
    """|part|/whole, with 0/0 as 0."""
    return abs(part) / (whole + 1e-300)


def _barrier_growth(action: Action, here: Point, fields: Array) -> Array:
    """Return the relative change of each barrier along the step, to first order."""

    def growth(value: Array, first: Array) -> Array:
        pairs = (p for d in (0, 1) for p in zip(first[d], fields[d], strict=True))
        parts = [rate * field for rate, field in pairs if not is_zero(rate)]
        return sum(parts[1:], parts[0]) / value

    return action.xp.asarray([growth(*barrier) for barrier in here.local.barriers])


def _merit(here: Point, change: Array, share: Array, weights: Array) -> Array:
    """The action after a share of the multipliers' `change`, plus a penalty on the misses."""
    if not len(change):
        return here.action
    return here.action + (here.misses * (share * change + weights * here.misses / 2)).sum(axis=0)


def _assembled(action: Action, local: Array) -> Array:
    """Sum what neighbours give to their common node, and drop what is held. For one problem."""
    split, (near, far) = action.mesh.split, local[-2:]
    nodes = np.insert(near, split, 0.0, axis=-2)
    nodes[..., 1 : split + 1, :] += far[..., :split, :]
    nodes[..., split:-1, :] += far[..., split:, :]
    parts = local[0] * ~action.is_flat, local[1:-2], nodes * ~action.held_nodes
    return np.concatenate([part.ravel() for part in parts])


def _metric(action: Action, hessians: Array, here: Point) -> Array:
    """Return weights for the equations, then for the misses, that make their sizes alike."""
    diagonal = _assembled(action, abs(np.einsum("bibiep->biep", hessians)))
    weights = 1 / np.where(diagonal, diagonal, 1.0)
    borders = np.moveaxis(here.gradients, 2, 0)[1:]
    return np.append(weights, [1 / (weights @ _assembled(action, b) ** 2) for b in borders])


def _residual(action: Action, here: Point, weights: Array) -> Array:
    """Return the squared size of the equations, or zero before there are weights for them."""
    equations = np.append(_assembled(action, here.gradients[:, :, 0]), here.misses)
    return np.atleast_1d(weights @ equations**2 if weights.ndim == 1 else 0.0)
