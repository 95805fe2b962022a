"""A first curve and a mesh that suits it, from L alone.

Where the curve leaves a pole at an end, each point is placed on its own, at the balance between the
pull of L and the stiffness that ties it to the straight line. Any other curve is that line, bent as
far as the domain of L or the constraints need. The mesh is graded by the depth of the end layers.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ocp.solvers.arrays import Array, numbers, replaced
from ocp.solvers.collocation.action import Action, all_points
from ocp.solvers.collocation.curve import Curve
from ocp.solvers.collocation.integrand import Expansion
from ocp.solvers.collocation.mesh import INWARD, Mesh, by_element
from ocp.solvers.collocation.pole import beside_pole
from ocp.solvers.collocation.problem import Problem
from ocp.solvers.collocation.shapes import Scheme

AMPLITUDES = np.outer(4.0 ** np.arange(-15, 11), [1, -1]).ravel()
_FINE = 2.0 ** np.linspace(-1.5, 1.5, 13)
_SCANNED = 8  # elements
_LEAST_LAYER = 1e-12


def first_curve(problem: Problem, elements: int, scheme: Scheme) -> Curve:
    """Return the default start, on a mesh of this many elements."""
    powers = problem.powers()
    bend = partial(_bent_and_graded, problem, powers, elements, scheme)
    if (found := beside_pole(problem, powers, elements, scheme)) is None:
        return bend()
    return replaced(~found[1], bend, found[0])


def straight_line(problem: Problem, side: Array, depth: Array) -> Array:
    rise = problem.anchors[:, 1] - problem.anchors[:, 0]
    return rise[:, None, None] * (INWARD[side, None] * depth)


def bump(problem: Problem, powers: Array, side: Array, depth: Array, order: int = 0) -> Array:
    """Return shapes that vanish at the fixed ends, have `order` zeros between, and suit the mesh.

    Each has the size of its unknown.
    """
    xp = problem.xp
    growth = problem.fixed[..., None] * xp.where(powers == 3, 2 / 3, 1 / powers)
    own, other = (by_element(each, side)[:, None] for each in (growth, growth[:, ::-1]))
    wave = xp.cos(order * xp.arccos(INWARD[side, None] * (1 - 2 * depth))) if order else 1.0
    return problem.scales[:, None, None] * wave * (2 * depth) ** own * (2 - 2 * depth) ** other


def mixtures(count: int) -> Array:
    """Return which unknowns to bend: all together, then each alone."""
    return np.vstack([np.ones(count), np.eye(count)]) if count > 1 else np.ones((1, 1))


def along(action: Action, curve: Curve, change: Array, amounts: Array) -> Expansion:
    """Expand L on curve + amounts × change. Amounts (a, i, lanes) put an axis a in front."""
    amounts = action.xp.moveaxis(amounts, 1, 0)[:, :, None, None]
    pairs = zip(action.fields(curve.coefficients), action.fields(change), strict=True)
    fields = [base[:, None] + amounts * step[:, None] for base, step in pairs]
    return action.expansion(fields, numbers(curve.multipliers))


def is_admissible(action: Action, local: Expansion, signs: Any = None) -> Array:
    """Whether L is finite and each barrier keeps one sign, the given one if any."""
    derivatives = [*local.first[0], *local.first[1], *(g[0] for g in local.constraints)]
    admissible = action.xp.isfinite(action.total(sum(derivatives, local.value)))
    for index, (barrier, _) in enumerate(local.barriers):
        wanted = barrier[..., :1, :1, :] if signs is None else signs[index]
        admissible = admissible & all_points(barrier * wanted > 0)
    return admissible


class Bend(NamedTuple):
    amounts: Array  # (unknown,), of `bump`
    multipliers: Array
    is_found: Array


def best_bend(action: Action, line: Curve, shape: Array, signs: Any = None) -> Bend:
    """Scan the bend's size: first for the side of any pole, then to meet the constraints."""
    count, lanes = line.anchors.shape[::2]
    sizes = np.append(0.0, AMPLITUDES[np.argsort(AMPLITUDES)])
    coarse = (mixtures(count)[:, None] * sizes[:, None]).reshape(-1, count, 1) + np.zeros(lanes)
    bend = _scanned(action, line, shape, action.xp.asarray(coarse), signs)
    if not len(bend.multipliers):
        return bend
    return _scanned(action, line, shape, _FINE[:, None, None] * bend.amounts, signs)


def _scanned(action: Action, line: Curve, shape: Array, amounts: Array, signs: Any) -> Bend:
    xp, problem = action.xp, action.problem
    local, blank = along(action, line, shape, amounts), xp.zeros_like(amounts[:, 0])
    admissible = is_admissible(action, local, signs) & (blank == 0)
    cost, bent = action.total(local.value) + blank, action.fields(shape)
    stiffness = [
        problem.direction * row[i] + 0 * action.weights for i, row in enumerate(local.second[1][1])
    ]

    def slope(first: Any) -> Array:
        pairs = ((i, first[d][i] * bent[d][i]) for d in (0, 1) for i in range(len(first[0])))
        return sum(amounts[:, i] * action.total(pull) for i, pull in pairs)

    multipliers = xp.zeros((len(amounts), *problem.targets.shape))
    if local.constraints:
        totals = xp.asarray([action.total(g[0]) + blank for g in local.constraints])
        floors = xp.asarray([1e-3 * action.modulus(g[1]) + blank for g in local.constraints])
        scales = abs(totals) + abs(problem.targets[:, None]) + floors
        misses = (totals - problem.targets[:, None]) / scales
        slopes = xp.asarray([slope(g[2]) for g in local.constraints]) / scales
        multipliers = (-slope(local.first) * slopes / (slopes**2).sum(0) / scales).swapaxes(0, 1)
        admissible &= xp.isfinite(multipliers).all(axis=1)
        miss = (misses**2).sum(axis=0)
        crosses = admissible[1:] & admissible[:-1] & (misses[0, 1:] * misses[0, :-1] <= 0)
        for barrier, _ in local.barriers:
            crosses &= barrier[1:, 0, 0] * barrier[:-1, 0, 0] > 0
        nearer, pad = miss[:-1] < miss[1:], partial(xp.pad, mode="constant")
        meets = pad(crosses & nearer, ((0, 1), (0, 0))) | pad(crosses & ~nearer, ((1, 0), (0, 0)))
        choices = [(meets, cost), (admissible, miss)]
    else:
        # Newton cannot leave a curve on which L has no stiffness, as κ′⁴ has none at κ′ = 0.
        admissible &= sum(~all_points(entry == 0) for entry in stiffness) == len(stiffness)
        is_straight = (amounts == 0).all(axis=1) & (action.mesh.powers == 1).all(axis=0)
        # A pole repels the curve on its convex side and swallows it on the other. Where the
        # stiffness changes sign with the pole, its far side holds a maximum.
        sense = 1 - 2 * (sum(all_points(entry < 0) for entry in stiffness) == len(stiffness))
        diagonal = (row[i] * problem.scales[i] ** 2 for i, row in enumerate(local.second[0][0]))
        curvature = sum(diagonal) * action.weights * (sense + blank)[:, None, None]
        convex = admissible & all_points(curvature > 0)
        choices = [
            (admissible & is_straight, blank),
            (convex & (sense > 0), cost),
            (convex, -cost),
            (admissible, action.modulus(local.magnitude) + blank),
        ]
    ranked = blank
    for allowed, scores in reversed(choices):
        ranked = xp.where(allowed.any(axis=0), xp.where(allowed, scores, np.inf), ranked)
    best = xp.argmin(ranked, axis=0)[None, None]
    amount, multiplier = (xp.take_along_axis(x, best, axis=0)[0] for x in (amounts, multipliers))
    return Bend(amount, multiplier, admissible.any(axis=0))


def line_and_bump(
    problem: Problem, mesh: Mesh, scheme: Scheme, order: int = 0
) -> tuple[Curve, Array]:
    """Return the straight line, and the coefficients of `bump`."""
    line = Curve.fit(problem, mesh, scheme, partial(straight_line, problem))

    def bent(side: Array, depth: Array) -> Array:
        return straight_line(problem, side, depth) + bump(problem, mesh.powers, side, depth, order)

    return line, Curve.fit(problem, mesh, scheme, bent).coefficients - line.coefficients


def _bent_and_graded(problem: Problem, powers: Array, elements: int, scheme: Scheme) -> Curve:
    xp, action = problem.xp, Action(problem, Mesh.uniform(powers, _SCANNED), scheme)
    line, shape = line_and_bump(problem, action.mesh, scheme)
    amounts, multipliers, _ = best_bend(action, line, shape)
    fields = action.fields(line.coefficients + amounts[:, None] * shape)
    second = action.expansion(fields, numbers(multipliers)).second
    # The layer's depth is √(∂²L/∂κ′² ÷ ∂²L/∂κ²), taken away from the end itself.
    blank = xp.zeros_like(action.weights)
    reach = xp.asarray(
        [(second[1][1][i][i] + blank) / second[0][0][i][i] for i in range(len(amounts))]
    )
    reach = abs(reach).max(axis=1).reshape(len(amounts), 2, _SCANNED // 2, -1)[:, :, 1:-1]
    layers = xp.sqrt(xp.nan_to_num(reach, nan=np.inf).max(axis=2).min(axis=0)) / abs(problem.length)
    mesh = Mesh.graded(powers, xp.clip(layers, _LEAST_LAYER, 1.0), elements)

    def offsets(side: Array, depth: Array) -> Array:
        bent = amounts[:, None, None] * bump(problem, powers, side, depth)
        return straight_line(problem, side, depth) + bent

    return Curve.fit(problem, mesh, scheme, offsets)._replace(multipliers=multipliers)
