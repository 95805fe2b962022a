"""Piecewise polynomials κ on a mesh, stored as offsets from the nearer end's values.

Values at points have a first axis for the unknown functions.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocp.solvers.collocation.mesh import INWARD, Flags, Floats, Indices, Mesh, gauss_rule
from ocp.solvers.collocation.shapes import bubble_fit, mirror, shapes_of

DEGREE = 10
LOWER_DEGREE = 8
GAUSS_POINTS = 14
BUBBLES = DEGREE - 1

Offsets = Callable[[Indices, Floats], Floats]
"""(side, u) ↦ κ − anchor of that side."""


class Samples(NamedTuple):
    """Points of a curve. After any axis of unknowns, the first four broadcast together."""

    side: Indices
    s_offset: Floats
    offset: Floats
    slope: Floats
    multipliers: tuple[float, ...]


def basis(mesh: Mesh, element: Indices, x: Floats) -> tuple[Floats, Floats]:
    """Return each basis function and its d/ds, for rows of local positions x in the elements.

    The last axis holds the bubbles, then the hats of the element's first and second node.
    """
    shape = (len(element), x.shape[-1])
    values, slopes = (
        np.array(np.broadcast_to(t, (*shape, DEGREE + 1))) for t in shapes_of(x, DEGREE)
    )
    side, width = mesh.side[element], mesh.width[element, None]
    for table in (values, slopes):
        table[side == 1] = table[side == 1] @ mirror(DEGREE)
    u = mesh.near[element, None] + width * x
    ds_dx = INWARD[side, None] * mesh.stretch(side[:, None], u) * width
    with np.errstate(all="ignore"):  # ds/du is 0 at a singular end, and tiny next to it
        return values, slopes / ds_dx[..., None]


def free_bubbles(mesh: Mesh) -> Flags:
    """Return which bubbles may move. Convergence is linear unless a flat end holds its own."""
    held: Flags = mesh.at_flat_end[:, None] & (np.arange(BUBBLES) == mesh.side[:, None])
    return ~held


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
        flat, plain = (rest @ bubble_fit(DEGREE, GAUSS_POINTS, f).T for f in (True, False))
        bubbles = np.where(mesh.at_flat_end[:, None], flat, plain)
        bubbles = np.where(side == 0, bubbles, bubbles @ mirror(DEGREE)[:BUBBLES, :BUBBLES])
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
