"""Piecewise polynomials κ on a mesh, stored as offsets from the nearer end's values."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from ocp.solvers.arrays import Array, namespace
from ocp.solvers.collocation.mesh import INWARD, Mesh, by_element, depth_at, squeeze_at, u_at
from ocp.solvers.collocation.problem import Problem
from ocp.solvers.collocation.shapes import Scheme, bubble_fits, contract, gauss_rule, shapes_of

Offsets = Callable[[Array, Array], Any]
"""(side, depth) ↦ κ − anchor of that side, for each unknown.

The depth has axes (point, element, lanes), and the side has one entry for each element.
"""


class Curve(NamedTuple):
    """κ = anchors[:, side] + Σ coefficients × shapes, with the multipliers that go with it."""

    mesh: Mesh
    anchors: Array  # (unknown, side, lanes)
    coefficients: Array  # (shape, unknown, element, lanes)
    multipliers: Array  # (constraint, lanes)

    @classmethod
    def fit(cls, problem: Problem, mesh: Mesh, scheme: Scheme, offsets: Offsets) -> Self:
        """Return the curve through `offsets` at the nodes and closest to it between them."""
        xp, side, (near, width) = problem.xp, mesh.side, mesh.bounds()
        powers = by_element(mesh.powers, side)
        depth = depth_at(powers, near + width * _fit_points(scheme))
        values = xp.asarray(offsets(side, depth)).swapaxes(0, 1)
        split, (outer, inner) = mesh.split, values[-2:]
        nodes = xp.concatenate([outer[:, :split], inner[:, split - 1 : split], outer[:, split:]], 1)
        nodes = xp.where(held_nodes(problem.form.given, mesh.size), 0.0, nodes)
        hats = hats_of(nodes, side) + middle_gap(problem.anchors, mesh)
        plain, flat = contract(bubble_fits(scheme), xp.concatenate([values[:-2], hats]))
        bubbles = xp.where((powers == 3) & at_an_end(mesh.size), flat, plain)
        return cls(mesh, problem.anchors, xp.concatenate([bubbles, hats]), 0 * problem.targets)

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def of_degree(self, degree: int) -> Self:
        """Return the curve with its highest bubbles dropped, or with more that are zero."""
        xp, old = namespace(self.coefficients), self.coefficients
        added = xp.zeros((max(degree - self.degree, 0), *old.shape[1:]))
        kept = old[: min(degree, self.degree) - 1]
        return self._replace(coefficients=xp.concatenate([kept, added, old[-2:]]))

    def moved(self, change: Array) -> Self:
        return self._replace(coefficients=self.coefficients + change)

    # The rest is for one problem, and works on points that have no axis of lanes.

    def at(self, side: Array, u: Array) -> tuple[Array, Array]:
        """Return κ − anchor, and dκ/d(depth) along the span, with a first axis for the unknowns."""
        mesh, xp = self.mesh, namespace(self.coefficients)
        element = mesh.element_at(side, u)
        near, width = (part[element, 0] for part in mesh.bounds())
        coefficients = self.coefficients[:, :, element.ravel(), 0]
        offsets, rises = (
            xp.einsum("bm,bim->im", shapes, coefficients).reshape(
                coefficients.shape[1], *near.shape
            )
            for shapes in shapes_of(((u - near) / width).ravel(), self.degree)
        )
        powers = mesh.powers[side, 0]
        return offsets, rises / ((0.5 - side) * powers * squeeze_at(powers, u) * width)

    def kappa(self, side: Array, u: Array) -> Array:
        return self.anchors[:, side, 0] + self.at(side, u)[0]

    def located(self, span: Array, s: Array) -> tuple[Array, Array, Array]:
        """Return the side and the u of each s, and its depth, which is negative beyond the span."""
        (first, last), xp = span[:, 0], namespace(span)
        depths = (s - first) / (last - first), (last - s) / (last - first)
        side = (depths[1] < depths[0]).astype(int)
        depth = xp.where(side == 0, *depths)
        return side, u_at(self.mesh.powers[side, 0], depth), depth


def from_curve(problem: Problem, mesh: Mesh, scheme: Scheme, earlier: Curve) -> Curve:
    """Return an earlier solution on this mesh, stretched to this span and tilted to these ends."""
    moved = problem.anchors - earlier.anchors
    tilt = moved[:, ::-1] - moved

    def offsets(side: Array, depth: Array) -> Array:
        own = earlier.at(side[:, None], u_at(by_element(earlier.mesh.powers, side), depth))[0]
        return _pinned(problem, side, depth, own + by_element(tilt, side)[:, None] * depth)

    curve = Curve.fit(problem, mesh, scheme, offsets)
    is_alike = earlier.multipliers.shape == curve.multipliers.shape
    return curve._replace(multipliers=earlier.multipliers) if is_alike else curve


def from_function(problem: Problem, mesh: Mesh, scheme: Scheme, guess: Callable[..., Any]) -> Curve:
    """Return `guess`, which gives each unknown at an array of s, bent to meet the ends."""

    def offsets(side: Array, depth: Array) -> Array:
        s = by_element(problem.span, side) + INWARD[side, None] * problem.length * depth
        return _pinned(problem, side, depth, guess(s) - by_element(problem.anchors, side)[:, None])

    return Curve.fit(problem, mesh, scheme, offsets)


def _pinned(problem: Problem, side: Array, depth: Array, offsets: Array) -> Array:
    """Take off what misses the fixed ends, fading out towards the middle."""
    miss = offsets[:, -2, :: len(side) - 1] * problem.fixed[..., None]
    return offsets - by_element(miss, side)[:, None] * (1 - 2 * depth) ** 2


def hats_of(nodes: Array, side: Array) -> Array:
    """From values at the nodes (…, node, lanes) to each element's near one and far one."""
    xp = namespace(nodes)
    pairs = xp.asarray([nodes[..., :-1, :], nodes[..., 1:, :]])
    return xp.where(side[:, None] == 0, pairs, pairs[::-1])


def middle_gap(anchors: Array, mesh: Mesh) -> Array:
    """The middle node is stored twice, once from each anchor. Return what the hats then need."""
    return _is_second_middle(mesh.split, mesh.size) * (anchors[:, :1] - anchors[:, 1:])


@cache
def _is_second_middle(split: int, size: int) -> Array:
    return np.outer([0.0, 1.0], np.arange(size) == split)[:, None, :, None]


@cache
def held_nodes(given: tuple[tuple[bool, bool], ...], size: int) -> Array:
    """For each unknown and node, whether its value is given."""
    held = np.zeros((len(given), size + 1, 1), dtype=bool)
    held[:, ::size, 0] = given
    return held


@cache
def at_an_end(size: int) -> Array:
    return (np.arange(size) % (size - 1) == 0)[:, None]


@cache
def _fit_points(scheme: Scheme) -> Array:
    return np.append(gauss_rule(scheme)[0], [0, 1])[:, None, None]
