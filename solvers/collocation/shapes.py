"""The polynomials on one element, 0 ≤ x ≤ 1: the bubbles, then the hats of its two nodes.

Only bubble 0 has a slope at x = 0, and only bubble 1 at x = 1. To hold one at zero therefore
makes the curve flat at that end, and every element can share the same tables.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ocp.solvers.collocation.mesh import Floats, gauss_rule


@cache
def _legendre_derivatives(degree: int) -> tuple[Floats, Floats]:
    """d/dx [x²y² P″ₖ] = −(k − 1)(k + 2) xy P′ₖ/2, with y = 1 − x and P of x − y."""
    k, series = np.arange(2, degree - 1), np.eye(degree - 1)[:, 2:]
    curvatures = legendre.legder(series, 2) * 4 / ((k - 1) * k * (k + 2))
    return curvatures, legendre.legder(series) * -2 / k


def shapes_of(x: Any, degree: int) -> tuple[Any, Any]:
    """Return the polynomials and their d/dx, along a new last axis, for NumPy or JAX."""
    xp, (curvatures, slopes) = x.__array_namespace__(), _legendre_derivatives(degree)
    terms = [xp.ones_like(x), 2 * x - 1]
    for k in range(1, degree - 3):
        terms.append(((2 * k + 1) * terms[1] * terms[k] - k * terms[k - 1]) / (k + 1))
    polynomials = xp.stack(terms, axis=-1)
    x = x[..., None]
    y = 1 - x
    inner = (x * y) ** 2 * (polynomials[..., :-1] @ curvatures)
    values = [x * y * y, x * x * y, inner, y * y * (1 + 2 * x), x * x * (1 + 2 * y)]
    rates = [
        y * (y - 2 * x),
        x * (2 * y - x),
        x * y * (polynomials @ slopes),
        -6 * x * y,
        6 * x * y,
    ]
    return xp.concatenate(values, axis=-1), xp.concatenate(rates, axis=-1)


@cache
def mirror(degree: int) -> Floats:
    """The matrix that turns the shapes, or their coefficients, into those of 1 − x."""
    signs = np.concatenate([[1, 1], (-1.0) ** np.arange(degree - 3), [1, 1]])
    return np.diag(signs)[[1, 0, *range(2, degree - 1), degree, degree - 1]]


@cache
def gauss_table(degree: int, points: int) -> Floats:
    """The shapes at the Gauss points, with axes (value or slope, point, shape)."""
    return np.stack(shapes_of(gauss_rule(points)[0], degree))


@cache
def bubble_fit(degree: int, points: int, flat: bool) -> Floats:
    """The matrix from values at the Gauss points to the closest bubbles, `flat` at x = 0 or not."""
    x, weights = gauss_rule(points)
    # Weighted so that the fit is good relative to a curve that vanishes at the end.
    scale = np.sqrt(weights) / (x * x if flat else 1.0)
    bubbles = gauss_table(degree, points)[0, :, int(flat) : -2]
    return np.pad(np.linalg.pinv(scale[:, None] * bubbles) * scale, ((int(flat), 0), (0, 0)))
