"""The polynomials on one element: the bubbles, then the hats of its near and its far node.

x runs from 0 to 1 away from the element's own end of the span. Only bubble 0 has a slope at
x = 0. To hold it at zero therefore makes the curve flat there, and every element can share the
same tables.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ocp.solvers.arrays import Array, namespace


class Scheme(NamedTuple):
    """The degree of the polynomials, and a Gauss rule that is repeated on equal panels."""

    degree: int
    points: int
    panels: int = 1


@cache
def gauss_rule(scheme: Scheme) -> tuple[Array, Array]:
    """Return the nodes and the weights on (0, 1)."""
    nodes, weights = legendre.leggauss(scheme.points)
    x = (np.arange(scheme.panels)[:, None] + (nodes + 1) / 2) / scheme.panels
    return x.ravel(), np.tile(weights / (2 * scheme.panels), scheme.panels)


@cache
def _inner_factors(degree: int) -> tuple[Array, Array]:
    """d/dx [x²y² P″ₖ] = −(k − 1)(k + 2) xy P′ₖ/2, with y = 1 − x, in powers of x − y."""
    k, series = np.arange(2, degree - 1), np.eye(degree - 1)[:, 2:]
    powers = np.array(
        [np.pad(legendre.leg2poly(row), (0, degree))[: degree - 2] for row in np.eye(degree - 2)]
    )
    curvatures = legendre.legder(series, 2) * 4 / ((k - 1) * k * (k + 2))
    return curvatures.T @ powers[:-1], (legendre.legder(series) * -2 / k).T @ powers


def shapes_of(x: Array, degree: int) -> tuple[Array, Array]:
    """Return the polynomials and their d/dx at a row of points, along a new first axis."""
    xp, (curvatures, slopes) = namespace(x), _inner_factors(degree)
    y = 1 - x
    powers, xy = xp.vander(x - y, degree - 2, increasing=True).T, x * y
    values = [xp.asarray([xy * y, xy * x]), xy * xy * (curvatures @ powers)]
    rates = [xp.asarray([y * (y - 2 * x), x * (2 * y - x)]), xy * (slopes @ powers)]
    values.append(xp.asarray([y * y * (1 + 2 * x), x * x * (1 + 2 * y)]))
    return xp.concatenate(values), xp.concatenate([*rates, np.array([[-6], [6]]) * xy])


@cache
def gauss_table(scheme: Scheme) -> Array:
    """The shapes at the Gauss points, with axes (value or slope, point, shape)."""
    return np.stack(shapes_of(gauss_rule(scheme)[0], scheme.degree)).swapaxes(1, 2).copy()


@cache
def gauss_products(scheme: Scheme, blocks: tuple[tuple[int, int], ...], mirrored: bool) -> Array:
    """The matrix from second derivatives of L at the Gauss points to an element's Hessian.

    Each block pairs the value (0) or the slope (1) of one shape with that of another. If
    `mirrored`, the block (0, 1) stands for (1, 0) as well.
    """
    table = gauss_table(scheme)
    products = np.einsum("dqb,fqc->dfbcq", table, table)
    products[0, 1] += mirrored * products[1, 0]
    return np.hstack([products[block].reshape(-1, table.shape[1]) for block in blocks])


@cache
def bubble_fits(scheme: Scheme) -> Array:
    """The matrices from values at the Gauss points and both nodes to the closest bubbles.

    The second keeps the curve flat at x = 0, and is good relative to a curve that vanishes there.
    """
    (x, weights), shapes = gauss_rule(scheme), gauss_table(scheme)[0]
    fits = []
    for flat in (0, 1):
        scale = np.sqrt(weights) / x ** (2 * flat)
        fit = np.linalg.pinv(scale[:, None] * shapes[:, flat:-2]) * scale
        fits.append(np.pad(np.hstack([fit, -fit @ shapes[:, -2:]]), ((flat, 0), (0, 0))))
    return np.array(fits)


def contract(matrix: Array, array: Array) -> Array:
    """Apply a constant matrix (…, k) to the first axis of `array`, as one long product."""
    flat = namespace(array).matmul(matrix.reshape(-1, len(array)), array.reshape(len(array), -1))
    return flat.reshape(matrix.shape[:-1] + array.shape[1:])
