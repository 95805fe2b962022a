"""Piecewise polynomials κ on a mesh, stored as offsets from the nearer end's values.

Values at points have a first axis for the unknown functions.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ocp.solvers.collocation.mesh import INWARD, Floats, Indices, Mesh, gauss_rule

DEGREE = 10
LOWER_DEGREE = 8
GAUSS_POINTS = 14
BUBBLES = DEGREE - 1

Offsets = Callable[[Indices, Floats], Floats]
"""(side, u) ↦ κ − anchor of that side."""

# Bubble k is x(1 − x) P′ₖ(2x − 1), whose derivative is −k(k + 1) Pₖ(2x − 1)/2.
_ORDERS = np.arange(1, BUBBLES + 1)
_LEGENDRE_SLOPES = legendre.legder(np.eye(DEGREE))[:, 1:] * 2 / (_ORDERS * (_ORDERS + 1))


class Samples(NamedTuple):
    """Points of a curve. After any axis of unknowns, the first four broadcast together."""

    side: Indices
    s_offset: Floats
    offset: Floats
    slope: Floats
    multipliers: tuple[float, ...]


def _shapes(x: Floats) -> tuple[Floats, Floats]:
    """Return the bubbles, 1 − x and x along a new last axis, and their derivatives."""
    polynomials = legendre.legvander(2 * x - 1, BUBBLES)
    x = x[..., None]
    bubbles = x * (1 - x) * (polynomials[..., :-1] @ _LEGENDRE_SLOPES)
    one = np.ones_like(x)
    return (
        np.concatenate([bubbles, 1 - x, x], axis=-1),
        np.concatenate([-polynomials[..., 1:], -one, one], axis=-1),
    )


def _singular_shapes(x: Floats) -> tuple[Floats, Floats]:
    """Return shapes that all have dκ/du = 0 at the end; without that, convergence is linear."""
    values, slopes = _shapes(x)
    values, slopes = x[..., None] * values, values + x[..., None] * slopes
    values[..., -2], slopes[..., -2] = 1 - values[..., -1], -slopes[..., -1]
    return values, slopes


def basis(mesh: Mesh, element: Indices, x: Floats) -> tuple[Floats, Floats]:
    """Return each basis function and its d/ds, for rows of local positions x in the elements.

    The last axis holds the bubbles, then the hats of the element's first and second node.
    """
    shape = (len(element), x.shape[-1])
    values, slopes = (np.array(np.broadcast_to(t, (*shape, DEGREE + 1))) for t in _shapes(x))
    x = np.broadcast_to(x, shape)
    if (singular := mesh.at_flat_end[element]).any():
        values[singular], slopes[singular] = _singular_shapes(x[singular])
    side, width = mesh.side[element], mesh.width[element, None]
    for table in (values, slopes):
        table[side == 1, :, -2:] = table[side == 1, :, :-3:-1]
    u = mesh.near[element, None] + width * x
    ds_dx = INWARD[side, None] * mesh.stretch(side[:, None], u) * width
    with np.errstate(all="ignore"):  # ds/du is 0 at a singular end, and tiny next to it
        return values, slopes / ds_dx[..., None]


@cache
def _bubble_fit(singular: bool) -> Floats:
    x, weights = gauss_rule(GAUSS_POINTS)
    bubbles = (_singular_shapes if singular else _shapes)(x)[0][:, :BUBBLES]
    # Weighted so that the fit is good relative to a curve that vanishes at the end.
    scale = np.sqrt(weights) / (x * x if singular else 1.0)
    fit: Floats = np.linalg.pinv(scale[:, None] * bubbles) * scale
    return fit


@dataclass(frozen=True, eq=False)
class Curve:
    """κ = anchors[:, side] + Σ coefficients × basis, with the multipliers that go with it."""

    mesh: Mesh
    anchors: Floats  # (unknown, side)
    coefficients: Floats  # (element, basis function, unknown)
    multipliers: tuple[float, ...] = ()

    @classmethod
    def fit(cls, mesh: Mesh, anchors: Floats, offsets: Offsets) -> "Curve":
        """Return the curve through `offsets` at the nodes and closest to it between them."""
        x, _ = gauss_rule(GAUSS_POINTS)
        side = mesh.side[:, None]
        ends = np.stack([mesh.near, mesh.far], axis=1)
        nodes = offsets(side, np.where(side == 0, ends, ends[:, ::-1]))
        nodes = np.array(np.broadcast_to(nodes, (len(anchors), *ends.shape)))
        middle = len(mesh.edges[0]) - 1
        nodes[:, middle, 0] = nodes[:, middle - 1, 1] + (anchors[:, 0] - anchors[:, 1])
        hats = basis(mesh, np.arange(len(mesh)), x)[0][..., BUBBLES:]
        rest = offsets(*mesh.points(x)) - np.einsum("eqb,ieb->ieq", hats, nodes)
        bubbles = np.where(
            mesh.at_flat_end[:, None], rest @ _bubble_fit(True).T, rest @ _bubble_fit(False).T
        )
        return cls(mesh, anchors, np.moveaxis(np.concatenate([bubbles, nodes], axis=2), 0, 2))

    def on(self, mesh: Mesh) -> "Curve":
        fitted = Curve.fit(mesh, self.anchors, lambda side, u: self.at(side, u).offset)
        return fitted.with_multipliers(self.multipliers)

    def with_multipliers(self, multipliers: Iterable[float]) -> "Curve":
        return replace(self, multipliers=tuple(map(float, multipliers)))

    def moved(self, change: Floats) -> "Curve":
        return self.with_coefficients(self.coefficients + change)

    def with_coefficients(self, coefficients: Floats) -> "Curve":
        return replace(self, coefficients=coefficients)

    def lowered(self) -> "Curve":
        """Return the curve without its bubbles above the lower degree."""
        coefficients = self.coefficients.copy()
        coefficients[:, LOWER_DEGREE - 1 : BUBBLES] = 0
        return self.with_coefficients(coefficients)

    def sample(self, x: Floats) -> Samples:
        """Return the curve at the same local positions in every element."""
        side, u = self.mesh.points(x)
        offset, slope = self._within(np.arange(len(self.mesh)), x)
        return Samples(side, self.mesh.s_offset(side, u), offset, slope, self.multipliers)

    def at(self, side: Indices, u: Floats) -> Samples:
        side, u = np.broadcast_arrays(side, u)
        element = self.mesh.element_at(side.ravel(), u.ravel())
        x = (u.ravel() - self.mesh.near[element]) / self.mesh.width[element]
        shape = (len(self.anchors), *u.shape)
        offset, slope = (values.reshape(shape) for values in self._within(element, x[:, None]))
        return Samples(side, self.mesh.s_offset(side, u), offset, slope, self.multipliers)

    def kappa(self, samples: Samples) -> Floats:
        return np.asarray(self.anchors[:, samples.side] + samples.offset)

    def _within(self, element: Indices, x: Floats) -> tuple[Floats, Floats]:
        values, slopes = basis(self.mesh, element, x)
        coefficients = self.coefficients[element]
        # The hats' slopes are opposite; subtracting first keeps the digits on a short element.
        rises = coefficients.copy()
        rises[:, BUBBLES:] -= coefficients[:, BUBBLES, None]
        with np.errstate(invalid="ignore"):  # the slope is infinite at a singular end
            return np.moveaxis(values @ coefficients, 2, 0), np.moveaxis(slopes @ rises, 2, 0)
