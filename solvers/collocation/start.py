"""Curves for Newton to start from, on which L is finite and no pole is crossed."""

from collections.abc import Callable

import numpy as np

from ocp.errors import ConvergenceError
from ocp.solvers.collocation.curve import GAUSS_POINTS, Curve, Offsets, Samples
from ocp.solvers.collocation.mesh import INWARD, Flags, Floats, Indices, Mesh, gauss_rule
from ocp.solvers.collocation.problem import Expansion, Problem

_AMPLITUDES = np.outer(4.0 ** np.arange(-15, 11), [1, -1]).ravel()
_BLENDS = 4.0 ** np.arange(-15, 1)


def _line(problem: Problem, mesh: Mesh) -> Curve:
    rise = problem.anchors[1] - problem.anchors[0]
    return Curve.fit(
        mesh, problem.anchors, lambda side, u: INWARD[side] * rise * mesh.depth(side, u)
    )


def _bump(problem: Problem, mesh: Mesh, skew: float = 0.0) -> Floats:
    """Return the coefficients of a positive shape that vanishes at the fixed ends."""
    powers = problem.fixed * np.where(mesh.singular, 2 / 3, 1.0)

    def shape(side: Indices, u: Floats) -> Floats:
        depth = mesh.depth(side, u)
        tilt = 1 + skew * INWARD[side] * (0.5 - depth)
        return np.asarray(tilt * (2 * depth) ** powers[side] * (2 - 2 * depth) ** powers[1 - side])

    return Curve.fit(mesh, (0.0, 0.0), shape).coefficients


def _along(problem: Problem, curve: Curve, change: Floats, amounts: Floats) -> Expansion:
    """Expand L on curve + amount × change, with an axis for the amounts before (e, q)."""
    x, _ = gauss_rule(GAUSS_POINTS)
    base, step = curve.sample(x), curve.with_coefficients(change).sample(x)
    amounts = amounts[:, None, None]
    offset, slope = base.offset + amounts * step.offset, base.slope + amounts * step.slope
    return problem.expand(Samples(base.side, base.s_offset, offset, slope))


def _expand(problem: Problem, curve: Curve) -> Expansion:
    return problem.expand(curve.sample(gauss_rule(GAUSS_POINTS)[0]))


def _admissible(expansion: Expansion, signs: Floats | None) -> Flags:
    """Whether L is finite and each barrier keeps one sign, the given one if any."""
    barriers = np.moveaxis(np.sign(expansion.barriers), 0, -1)
    wanted = barriers[..., :1, :1, :] if signs is None else signs
    finite = np.isfinite(expansion[:-1]).all(axis=0)
    return np.asarray(np.all(finite & (barriers * wanted > 0).all(axis=-1), axis=(-2, -1)))


def _senses(problem: Problem, expansion: Expansion) -> Floats:
    wrong_way = (problem.direction * expansion.by_slope_twice < 0).all(axis=(-2, -1))
    return np.where(wrong_way, -1.0, 1.0)


def sense_of(problem: Problem, curve: Curve) -> float:
    """Return −1 if roughness lowers the action everywhere, so that a maximum is to be sought."""
    return float(_senses(problem, _expand(problem, curve)))


def barrier_signs(problem: Problem, curve: Curve) -> Floats:
    return np.sign(_expand(problem, curve).barriers[:, 0, 0])


def default_start(problem: Problem, mesh: Mesh, signs: Floats | None = None) -> Curve:
    """Return the straight line, bent if a pole or the domain of L requires it."""
    line = _line(problem, mesh)
    on_line = _expand(problem, line)
    if not any(mesh.singular) and _admissible(on_line, signs) and on_line.by_slope_twice.any():
        return line
    bump = _bump(problem, mesh)
    amounts = np.append(0.0, _AMPLITUDES * (max(map(abs, problem.anchors)) or 1.0))
    trials = _along(problem, line, bump, amounts)
    # Newton cannot leave a curve on which L has no stiffness, as κ′⁴ has none at κ′ = 0.
    admissible = _admissible(trials, signs) & trials.by_slope_twice.any(axis=(1, 2))
    if not admissible.any():
        raise ConvergenceError(
            "L is infinite, not real or crosses a pole on every starting curve tried; "
            "check that both ends lie in its domain and on one side of each pole, or pass a guess"
        )
    sense = _senses(problem, trials)[:, None, None]
    # A pole repels the curve on its convex side and swallows it on the other.
    convex = admissible & (sense * problem.direction * trials.by_kappa_twice > 0).all(axis=(1, 2))
    if convex.any():
        with np.errstate(over="ignore"):
            weighted = (sense * trials.value)[convex] * mesh.ds(*gauss_rule(GAUSS_POINTS))
            amount = amounts[convex][np.argmin(weighted.sum(axis=(1, 2)))]
    else:
        amount = amounts[admissible][np.argmin(trials.magnitude[admissible].max(axis=(1, 2)))]
    return line.with_coefficients(line.coefficients + amount * bump)


def mended(problem: Problem, curve: Curve, signs: Floats | None = None) -> Curve:
    """Return the curve, moved towards the default start as far as it takes to be admissible."""
    if _admissible(_expand(problem, curve), signs):
        return curve
    haven = default_start(problem, curve.mesh, signs)
    change = haven.coefficients - curve.coefficients
    admissible = _admissible(_along(problem, curve, change, _BLENDS), barrier_signs(problem, haven))
    # The first admissible blend may graze the pole; the next one is clear of it.
    clear = _BLENDS[1:][admissible[1:] & admissible[:-1]]
    return curve.with_coefficients(curve.coefficients + clear[0] * change) if len(clear) else haven


def pushed(problem: Problem, curve: Curve) -> Curve:
    """Return the curve with a lopsided bump added, which no symmetry can hold on a saddle."""
    size = np.abs(curve.kappa(curve.sample(np.array([0.5])))).max() or 1.0
    push = 0.01 * size * _bump(problem, curve.mesh, skew=1.0)
    return mended(problem, curve.with_coefficients(curve.coefficients + push))


def from_function(problem: Problem, mesh: Mesh, guess: Callable[[Floats], Floats]) -> Curve:
    def offsets(side: Indices, u: Floats) -> Floats:
        return np.asarray(guess(mesh.s_at(side, u)) - np.take(problem.anchors, side))

    return _pinned(problem, mesh, offsets)


def from_curve(problem: Problem, mesh: Mesh, earlier: Curve) -> Curve:
    """Return an earlier solution, stretched to this span and tilted to these ends."""
    moved = np.subtract(problem.anchors, earlier.anchors)

    def offsets(side: Indices, u: Floats) -> Floats:
        depth = mesh.depth(side, u)
        tilt: Floats = (moved[1 - side] - moved[side]) * depth
        return earlier.at(side, earlier.mesh.u_at(side, depth)).offset + tilt

    return _pinned(problem, mesh, offsets)


def _pinned(problem: Problem, mesh: Mesh, offsets: Offsets) -> Curve:
    """Fit `offsets`, bent on each half so as to meet the boundary value."""
    miss = problem.fixed * offsets(np.arange(2), np.zeros(2))

    def bent(side: Indices, u: Floats) -> Floats:
        return np.asarray(offsets(side, u) - miss[side] * (1 - 2 * mesh.depth(side, u)) ** 2)

    return Curve.fit(mesh, problem.anchors, bent)
