"""The error of a solution, from a second one of lower degree and a much finer quadrature."""

from typing import NamedTuple

import numpy as np

from ocp.solvers.collocation.curve import BUBBLES, GAUSS_POINTS, Curve, free_bubbles
from ocp.solvers.collocation.expansion import LEAST_SHARE, Expansion, sizes_with_floor
from ocp.solvers.collocation.mesh import Floats, gauss_rule
from ocp.solvers.collocation.problem import Problem

PANELS = 6
_ROUNDING = 1e-14
_SLOPE_ROUNDING = 1e-12


class Estimate(NamedTuple):
    error: float
    by_element: Floats
    cost: float
    magnitude: float  # what multiplier × constraint is judged against
    constraint_sizes: Floats


def _ratio(error: Floats, scale: Floats | float) -> Floats:
    """Return |error|/scale, with 0/0 as 0 and anything not finite as infinite."""
    ratio = np.where(error == 0, 0.0, np.abs(error) / scale)
    return np.where(np.isfinite(ratio), ratio, np.inf)


def _forces(curve: Curve, expansion: Expansion[Floats], panels: int) -> tuple[Floats, Floats]:
    """Return the weak Euler–Lagrange residual of one bubble in each element, and its scale."""
    x, weights = gauss_rule(GAUSS_POINTS, panels)
    coefficients = np.zeros_like(curve.coefficients)
    coefficients[:, :2] = free_bubbles(curve.mesh)[:, :2, None]
    bubble, ds = curve.with_coefficients(coefficients).sample(x), curve.mesh.ds(x, weights)
    parts = expansion.first * np.array([bubble.offset, bubble.slope]) * ds
    return parts.sum(axis=(0, 3)), np.abs(parts).sum(axis=(0, 2, 3))[:, None]


@np.errstate(all="ignore")
def estimate(problem: Problem, curve: Curve, lower: Curve, tol: float) -> Estimate:
    """Return the greatest relative error in κ, the multipliers, the cost and its terms."""
    x, weights = gauss_rule(GAUSS_POINTS, PANELS)
    own_x, own_weights = gauss_rule(GAUSS_POINTS)
    ds = curve.mesh.ds(x, weights)
    fine, fine_lower, own = curve.sample(x), lower.sample(x), curve.sample(own_x)
    expansion = problem.expand(fine)
    # An integral that cancels to nothing is known only to the rounding of its parts.
    magnitude = float(np.nansum(expansion.magnitude * np.abs(ds)))
    constraint_sizes = np.nansum(expansion.constraint_magnitudes * np.abs(ds), axis=(1, 2))
    stiffness = np.einsum("iieq->i", np.abs(expansion.second[1, :, 1] * ds))
    size = sizes_with_floor(np.abs(curve.kappa(fine)).max(axis=(1, 2)), stiffness)[:, None]
    roughness = float(stiffness @ size[:, 0] ** 2) / curve.mesh.length**2
    # On a level curve κ′² is nothing but the square of a rounding error.
    floor = (_ROUNDING * magnitude + _SLOPE_ROUNDING**2 * roughness) / tol
    terms, lower_terms, own_terms = (
        problem.evaluate(problem.integrand.terms, samples) for samples in (fine, fine_lower, own)
    )
    floors = np.full(len(terms), floor)
    floors[len(terms) - len(constraint_sizes) :] = _ROUNDING / tol * constraint_sizes
    scales = (np.nansum(np.abs(terms * ds), axis=(1, 2)) + floors)[:, None]
    running = np.cumsum((terms - lower_terms) * ds, axis=2)[..., GAUSS_POINTS - 1 :: GAUSS_POINTS]
    missed = (terms * ds).sum(axis=2) - (own_terms * curve.mesh.ds(own_x, own_weights)).sum(axis=2)
    whole = _ratio(np.abs(running[..., -1]) + np.abs(missed), scales)
    partway = _ratio(np.abs(running).max(axis=2), scales).max(axis=0)

    # A narrow force where κ = 0 shows in no term of L, only in its gradient.
    force, force_scale = _forces(curve, expansion, PANELS)
    own_force, _ = _forces(curve, problem.expand(own), 1)
    force_scale += np.where(size > 0, floor * len(ds) / size, 0.0)
    unfelt = _ratio(force - own_force, force_scale).max(axis=0)
    # Beside a singular end the residual need not shrink with the element, but its effect does.
    mesh = curve.mesh
    unfelt *= np.where(mesh.at_singular_end, mesh.depth(mesh.side, mesh.far), 1.0)

    # The nodes' error comes from other elements, so only the bubbles' says where to refine.
    change = curve.coefficients - lower.coefficients
    change[:, BUBBLES:] = 0
    local = _ratio(curve.with_coefficients(change).sample(own_x).offset, size[..., None]).max(
        axis=(0, 2)
    )
    by_element = np.max([local, whole.max(axis=0), partway, unfelt], axis=0)
    pointwise = _ratio(fine.offset - fine_lower.offset, size[..., None]).max()
    # A multiplier may be zero, so its term counts against the whole of L, which may be zero too.
    magnitude += LEAST_SHARE * roughness
    shifts = np.subtract(curve.multipliers, lower.multipliers) * constraint_sizes
    error = max(by_element.max(), pointwise, whole.sum(axis=1).max(), *_ratio(shifts, magnitude))
    cost = float(np.sum(terms[0] * ds))
    return Estimate(float(error), by_element, cost, magnitude, constraint_sizes)
