"""Curves for Newton to start from, on which L is finite and no pole is crossed."""

from collections.abc import Callable

import numpy as np

from ocp.errors import ConvergenceError
from ocp.solvers.collocation.curve import GAUSS_POINTS, Curve, Offsets
from ocp.solvers.collocation.expansion import Expansion, stiffnesses
from ocp.solvers.collocation.mesh import INWARD, Flags, Floats, Indices, Mesh, gauss_rule
from ocp.solvers.collocation.problem import Problem

AMPLITUDES = np.outer(4.0 ** np.arange(-15, 11), [1, -1]).ravel()
_BLENDS = 4.0 ** np.arange(-15, 1)
_GROWTH = {1: 1.0, 2: 1 / 2, 3: 2 / 3}  # of κ with the distance from an end, by the mesh's power

NO_START = (
    "L is infinite, not real or crosses a pole on every starting curve tried; "
    "check that both ends lie in its domain and on one side of each pole, or pass a guess"
)


def straight_line(problem: Problem, mesh: Mesh) -> Curve:
    rise = np.diff(problem.anchors)[..., None]
    return Curve.fit(
        mesh, problem.anchors, lambda side, u: INWARD[side] * rise * mesh.depth(side, u)
    )


def bump(problem: Problem, mesh: Mesh, order: int = 0) -> Floats:
    """Return the coefficients of shapes that vanish at the fixed ends, with `order` zeros between.

    Each has the size of its unknown.
    """
    growth = problem.fixed * np.array([_GROWTH[power] for power in mesh.powers])

    def shape(side: Indices, u: Floats) -> Floats:
        depth = mesh.depth(side, u)
        wave = np.cos(order * np.arccos(INWARD[side] * (1 - 2 * depth)))
        near, far = (2 * depth) ** growth[:, side], (2 - 2 * depth) ** growth[:, 1 - side]
        return np.asarray(wave * near * far)

    return Curve.fit(mesh, 0 * problem.anchors, shape).coefficients * problem.scales


def mixtures(problem: Problem) -> Floats:
    """Return which unknowns to bend: all together, then each alone."""
    count = len(problem.anchors)
    return np.vstack([np.ones(count), np.eye(count)]) if count > 1 else np.ones((1, 1))


def expand_along(
    problem: Problem, curve: Curve, change: Floats, amounts: Floats
) -> Expansion[Floats]:
    """Expand L on curve + amount × change, with an axis for the amounts before (e, q)."""
    x, _ = gauss_rule(GAUSS_POINTS)
    base, step = curve.sample(x), curve.with_coefficients(change).sample(x)
    amounts = amounts[:, None, None]
    offset = base.offset[:, None] + amounts * step.offset[:, None]
    slope = base.slope[:, None] + amounts * step.slope[:, None]
    return problem.expand(base._replace(offset=offset, slope=slope))


def expand_on(problem: Problem, curve: Curve) -> Expansion[Floats]:
    return problem.expand(curve.sample(gauss_rule(GAUSS_POINTS)[0]))


def is_admissible(expansion: Expansion[Floats], signs: Floats | None) -> Flags:
    """Whether L is finite and each barrier keeps one sign, the given one if any."""
    barriers = np.moveaxis(np.sign(expansion.barriers), 0, -1)
    wanted = barriers[..., :1, :1, :] if signs is None else signs
    rows = [part.reshape(-1, *expansion.value.shape) for part in expansion[:-1]]
    finite = np.isfinite(np.concatenate(rows)).all(axis=0)
    return np.asarray(np.all(finite & (barriers * wanted > 0).all(axis=-1), axis=(-2, -1)))


def _is_stiff(expansion: Expansion[Floats]) -> Flags:
    """Newton cannot leave a curve on which L has no stiffness, as κ′⁴ has none at κ′ = 0."""
    return np.asarray(np.any(np.all(stiffnesses(expansion), axis=0), axis=(-2, -1)))


def _senses(problem: Problem, expansion: Expansion[Floats]) -> Floats:
    wrong_way = (problem.direction * stiffnesses(expansion) < 0).all(axis=(0, -2, -1))
    return np.where(wrong_way, -1.0, 1.0)


def sense_of(problem: Problem, curve: Curve) -> float:
    """Return −1 if roughness lowers the action everywhere, so that a maximum is to be sought."""
    return float(_senses(problem, expand_on(problem, curve)))


def barrier_signs(problem: Problem, curve: Curve) -> Floats:
    return np.sign(expand_on(problem, curve).barriers[:, 0, 0])


def default_start(problem: Problem, mesh: Mesh, signs: Floats | None = None) -> Curve:
    """Return the straight line, bent if a pole or the domain of L requires it."""
    line = straight_line(problem, mesh)
    on_line = expand_on(problem, line)
    if not any(mesh.singular) and is_admissible(on_line, signs) and _is_stiff(on_line):
        return line
    amounts, shape, fallbacks = np.append(0.0, AMPLITUDES), bump(problem, mesh), []
    for mixture in mixtures(problem):
        trials = expand_along(problem, line, mixture * shape, amounts)
        # With constraints, the stiffness may come with multipliers that are not yet known.
        admissible = is_admissible(trials, signs) & (_is_stiff(trials) | bool(problem.constraints))
        sense = _senses(problem, trials)
        # A pole repels the curve on its convex side and swallows it on the other.
        sizes = mixture * problem.scales
        with np.errstate(all="ignore"):
            curvature = np.einsum("i,j,ijaeq->eqa", sizes, sizes, trials.second[0, :, 0])
            costs = sense * np.sum(trials.value * mesh.ds(*gauss_rule(GAUSS_POINTS)), axis=(1, 2))
        convex = admissible & (sense * problem.direction * curvature > 0).all(axis=(0, 1))
        # Where the stiffness changes sign with the pole, its far side holds a maximum.
        for chosen in (convex & (sense > 0), convex):
            if chosen.any():
                return line.moved(amounts[chosen][np.argmin(costs[chosen])] * mixture * shape)
        if admissible.any():
            mildest = np.argmin(trials.magnitude[admissible].max(axis=(1, 2)))
            fallbacks.append(line.moved(amounts[admissible][mildest] * mixture * shape))
    if not fallbacks:
        raise ConvergenceError(NO_START)
    return fallbacks[0]


def mended(problem: Problem, curve: Curve, signs: Floats | None = None) -> Curve:
    """Return the curve, moved towards the default start as far as it takes to be admissible."""
    if is_admissible(expand_on(problem, curve), signs):
        return curve
    haven = default_start(problem, curve.mesh, signs)
    change = haven.coefficients - curve.coefficients
    trials = expand_along(problem, curve, change, _BLENDS)
    admissible = is_admissible(trials, barrier_signs(problem, haven))
    # The first admissible blend may graze the pole; the next one is clear of it.
    clear = _BLENDS[1:][admissible[1:] & admissible[:-1]]
    if not len(clear):
        return haven.with_multipliers(curve.multipliers)
    return curve.moved(clear[0] * change)


def pushed(problem: Problem, curve: Curve) -> Curve:
    """Return the curve with a lopsided bump added, which no symmetry can hold on a saddle."""
    sizes = np.abs(curve.kappa(curve.sample(np.array([0.5])))).max(axis=(1, 2))
    sizes = np.where(sizes > 0, sizes / problem.scales, 1.0) / np.sqrt(1 + np.arange(len(sizes)))
    push = bump(problem, curve.mesh) + bump(problem, curve.mesh, order=1) / 2
    return mended(problem, curve.moved(0.01 * sizes * push))


def from_function(problem: Problem, mesh: Mesh, guess: Callable[[Floats], Floats]) -> Curve:
    def offsets(side: Indices, u: Floats) -> Floats:
        return np.asarray(guess(mesh.s_at(side, u)) - problem.anchors[:, side])

    return _pinned(problem, mesh, offsets)


def from_curve(problem: Problem, mesh: Mesh, earlier: Curve) -> Curve:
    """Return an earlier solution, stretched to this span and tilted to these ends."""
    moved = problem.anchors - earlier.anchors

    def offsets(side: Indices, u: Floats) -> Floats:
        depth = mesh.depth(side, u)
        tilt: Floats = (moved[:, 1 - side] - moved[:, side]) * depth
        return earlier.at(side, earlier.mesh.u_at(side, depth)).offset + tilt

    return _pinned(problem, mesh, offsets).with_multipliers(earlier.multipliers)


def _pinned(problem: Problem, mesh: Mesh, offsets: Offsets) -> Curve:
    """Fit `offsets`, bent on each half so as to meet the boundary value."""
    miss = problem.fixed * offsets(np.arange(2), np.zeros(2))

    def bent(side: Indices, u: Floats) -> Floats:
        return np.asarray(offsets(side, u) - miss[:, side] * (1 - 2 * mesh.depth(side, u)) ** 2)

    return Curve.fit(mesh, problem.anchors, bent)
