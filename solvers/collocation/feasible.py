"""Starting curves that meet the integral constraints, with multipliers to match.

The straight line seldom serves: a length or a norm is stationary on it, so Newton cannot tell
which way to bend it. Here it is bent each way, by a few smooth shapes, until the constraints hold.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ocp.errors import ConvergenceError, InfeasibleError, InputError
from ocp.solvers.collocation.curve import GAUSS_POINTS, Curve
from ocp.solvers.collocation.mesh import Floats, Mesh, gauss_rule
from ocp.solvers.collocation.problem import Problem
from ocp.solvers.collocation.start import (
    AMPLITUDES,
    NO_START,
    barrier_signs,
    bump,
    expand_along,
    expand_on,
    is_admissible,
    mixtures,
    straight_line,
)

_MET = 1e-11  # relative to the magnitude of the integral
_STEPS = 40
_DAMPINGS = 0.5 ** np.arange(0, 27, 3)
_EXTRA_SHAPES = 3
_INDEPENDENT = 1e-9


class Start(NamedTuple):
    curve: Curve
    miss: float  # zero if the constraints are met
    cost: float
    integrals: Floats
    independent: bool  # whether each constraint can change on its own


class _Linear(NamedTuple):
    """The cost and the constraints on a curve, and their slopes along some shapes."""

    cost: float
    integrals: Floats  # (constraint,)
    scales: Floats  # (constraint,)
    cost_slopes: Floats  # (shape,)
    slopes: Floats  # (constraint, shape)
    slope_scales: Floats  # (constraint,): what the slopes would be if nothing cancelled


def _ds(mesh: Mesh) -> Floats:
    return mesh.ds(*gauss_rule(GAUSS_POINTS))


def _shapes(problem: Problem, mesh: Mesh) -> Floats:
    """Return bumps for each unknown. Wavier ones are smaller, so a least step avoids them."""
    orders = range(len(problem.constraints) + _EXTRA_SHAPES)
    bumps = [bump(problem, mesh, order) / (1 + order) ** 2 for order in orders]
    return np.array([shape * alone for shape in bumps for alone in np.eye(len(problem.anchors))])


def _fields(curve: Curve, shapes: Floats) -> Floats:
    """Return each shape's values and slopes at the Gauss points, times ds."""
    each = (curve.with_coefficients(shape).sample(gauss_rule(GAUSS_POINTS)[0]) for shape in shapes)
    return np.asarray([(samples.offset, samples.slope) for samples in each] * _ds(curve.mesh))


def _linear(problem: Problem, curve: Curve, fields: Floats) -> _Linear:
    local, ds = expand_on(problem, curve.with_multipliers(())), _ds(curve.mesh)
    scales = np.sum(local.constraint_magnitudes * np.abs(ds), axis=(1, 2)) + np.abs(problem.targets)
    uncancelled = np.tensordot(np.abs(local.constraint_first), np.abs(fields).max(axis=0), 4)
    return _Linear(
        cost=float(np.sum(local.value * ds)),
        integrals=np.sum(local.constraints * ds, axis=(1, 2)),
        scales=np.where(scales > 0, scales, 1.0),
        cost_slopes=np.tensordot(fields, local.first, 4),
        slopes=np.einsum("kdieq,adieq->ka", local.constraint_first, fields),
        slope_scales=np.where(uncancelled > 0, uncancelled, 1.0),
    )


def _misses(
    problem: Problem, curve: Curve, change: Floats, amounts: Floats, signs: Floats | None
) -> Floats:
    """Return integral − target for each amount of the change; infinite if not admissible."""
    trials = expand_along(problem, curve, change, amounts)
    integrals = np.sum(trials.constraints * _ds(curve.mesh), axis=(2, 3)).T
    return np.where(is_admissible(trials, signs)[:, None], integrals - problem.targets, np.inf)


def _restored(problem: Problem, curve: Curve, shapes: Floats) -> Curve:
    """Add the shapes, by damped Gauss–Newton, until the constraints hold or come no closer."""
    fields, signs = _fields(curve, shapes), barrier_signs(problem, curve)
    for _ in range(_STEPS):
        here = _linear(problem, curve, fields)
        misses = (here.integrals - problem.targets) / here.scales
        if np.linalg.norm(misses) <= _MET:
            break
        amounts = np.linalg.lstsq(here.slopes / here.scales[:, None], -misses)[0]
        change = np.tensordot(amounts, shapes, 1)
        ahead = _misses(problem, curve, change, _DAMPINGS, signs) / here.scales
        best = np.argmin(np.linalg.norm(ahead, axis=1))
        if not np.linalg.norm(ahead[best]) < 0.999 * np.linalg.norm(misses):
            break
        curve = curve.moved(_DAMPINGS[best] * change)
    return curve


@np.errstate(all="ignore")
def prepared(problem: Problem, curve: Curve) -> Start:
    """Return an admissible curve moved onto the constraints, with the multipliers that fit best."""
    # Scaling the curve's own bend keeps its character, such as its number of zeros.
    bend = (curve.coefficients - straight_line(problem, curve.mesh).coefficients)[None]
    curve = _restored(problem, curve, bend)
    shapes = _shapes(problem, curve.mesh)
    curve = _restored(problem, curve, shapes)
    here = _linear(problem, curve, _fields(curve, shapes))
    slopes = here.slopes.T / here.slope_scales
    scaled = np.linalg.lstsq(slopes, -here.cost_slopes)[0]
    miss = float(np.linalg.norm((here.integrals - problem.targets) / here.scales))
    curve = curve.with_multipliers(scaled / here.slope_scales)
    independent = bool(np.linalg.svdvals(slopes).min() > _INDEPENDENT)
    return Start(curve, miss if miss > _MET else 0.0, here.cost, here.integrals, independent)


def _bent(problem: Problem, line: Curve, shape: Floats) -> Iterator[Start]:
    """Yield a start from the line bent along the shape, and one from the line bent against it."""
    for amounts in (AMPLITUDES[AMPLITUDES > 0], AMPLITUDES[AMPLITUDES < 0]):
        with np.errstate(all="ignore"):
            misses = np.abs(_misses(problem, line, shape, amounts, None))
        if (admissible := np.isfinite(misses).all(axis=1)).any():
            misses, amounts = misses[admissible], amounts[admissible]
            # Ranks need no common unit; a tie goes to the bend nearest the unknown's size.
            ranks = np.sum(misses[:, None] > misses * (1 + 1e-9), axis=(1, 2))
            best = amounts[np.lexsort((np.abs(np.log(np.abs(amounts))), ranks))[0]]
            yield prepared(problem, line.moved(best * shape))


def feasible_starts(problem: Problem, mesh: Mesh) -> list[Start]:
    """Return the line bent each way, those that meet the constraints first and cheapest first."""
    line = straight_line(problem, mesh)
    starts: list[Start] = []
    for order in range(len(problem.constraints) + 1):
        for mixture in mixtures(problem):
            starts += _bent(problem, line, mixture * bump(problem, mesh, order))
        # Each further constraint may rule out one more of the plainest shapes.
        if order + 1 >= len(problem.constraints) and not all(start.miss for start in starts):
            break
    if not starts:
        raise ConvergenceError(NO_START)
    # Rounded, so that of two mirror images the upward bend always comes first.
    return sorted(starts, key=lambda s: (s.miss, not s.independent, float(f"{s.cost:.7g}")))


def refuse_hopeless(problem: Problem, start: Start) -> None:
    """Raise if even this, the best start, misses the constraints or finds them dependent."""
    wanted = " and ".join(
        f"∫ ({expr}) ds = {target:.10g}"
        for expr, target in zip(problem.constraints, problem.targets, strict=True)
    )
    if start.miss:
        reached = " and ".join(f"{value:.7g}" for value in start.integrals)
        raise InfeasibleError(
            f"no curve between these ends was found with {wanted}; the closest gives {reached}. "
            "Change the value asked or, if you know such a curve, pass it as the guess"
        )
    if not start.independent:
        raise InputError(
            f"the multipliers of {wanted} are not determined: a constraint follows from the ends "
            "or from the others, or asks for the extreme value of its integral; leave it out"
        )
