"""Other starts for one problem: a curve that is admissible, or pushed off a saddle."""

import numpy as np

from ocp.errors import ConvergenceError
from ocp.solvers.arrays import Array, numbers
from ocp.solvers.collocation.action import Action
from ocp.solvers.collocation.curve import Curve
from ocp.solvers.collocation.integrand import Expansion
from ocp.solvers.collocation.mesh import Mesh
from ocp.solvers.collocation.problem import Problem
from ocp.solvers.collocation.shapes import Scheme
from ocp.solvers.collocation.start import along, best_bend, is_admissible, line_and_bump

LOWER, UPPER = Scheme(8, 12), Scheme(10, 14)
"""The schemes of an adaptive solve. Every start is in the first."""

NO_START = (
    "L is infinite, not real or crosses a pole on every starting curve tried; "
    "check that both ends lie in its domain and on one side of each pole, or pass a guess"
)
_BLENDS = 4.0 ** np.arange(-15, 1)


def expand_on(action: Action, curve: Curve) -> Expansion:
    return action.expansion(action.fields(curve.coefficients), numbers(curve.multipliers))


def barrier_signs(action: Action, curve: Curve) -> list[Array]:
    return [np.sign(barrier[0, 0]) for barrier, _ in expand_on(action, curve).barriers]


def middles(curve: Curve) -> Array:
    """Return each unknown in the middle of each element."""
    return curve.kappa(*curve.mesh.points(0.5))[..., 0]


def bent_line(problem: Problem, mesh: Mesh, signs: list[Array] | None = None) -> Curve:
    """Return the straight line, bent if a pole, the domain of L or a constraint requires it."""
    line, shape = line_and_bump(problem, mesh, LOWER)
    amounts, multipliers, is_found = best_bend(Action(problem, mesh, LOWER), line, shape, signs)
    if problem.straddles_a_pole() or not is_found:
        raise ConvergenceError(NO_START)
    return line.moved(amounts[:, None] * shape)._replace(multipliers=multipliers)


def mended(problem: Problem, curve: Curve, signs: list[Array] | None = None) -> Curve:
    """Return the curve, moved towards the bent line as far as it takes to be admissible."""
    action, curve = Action(problem, curve.mesh, LOWER), curve.of_degree(LOWER.degree)
    if is_admissible(action, expand_on(action, curve), signs):
        return curve
    haven = bent_line(problem, curve.mesh, signs)._replace(multipliers=curve.multipliers)
    change = haven.coefficients - curve.coefficients
    trials = along(action, curve, change, _BLENDS[:, None, None])
    admissible = is_admissible(action, trials, barrier_signs(action, haven))[:, 0]
    # The first admissible blend may graze the pole; the next one is clear of it.
    clear = _BLENDS[1:][admissible[1:] & admissible[:-1]]
    return curve.moved(clear[0] * change) if len(clear) else haven


def pushed(problem: Problem, curve: Curve) -> Curve:
    """Return the curve with a lopsided bump added, which no symmetry can hold on a saddle."""
    sizes = np.abs(middles(curve)).max(axis=1, keepdims=True) / problem.scales
    sizes = np.where(sizes > 0, sizes, 1.0) / np.sqrt(1 + np.arange(len(sizes)))[:, None]
    even, odd = (line_and_bump(problem, curve.mesh, LOWER, order)[1] for order in (0, 1))
    push = 0.01 * sizes[:, None] * (even + odd / 2)
    return mended(problem, curve.of_degree(LOWER.degree).moved(push))
