"""Elements on the two halves of the span, each measured from its own end.

A point is (side, u): side 0 is the half next to the start, u runs from 0 at that side's end to
1 in the middle, and s = s_end ± ½ (s₁ − s₀) uᵐ. Points near either end thus keep all their
digits. The power m is 1 at a regular end. At a singular one it is 3, which turns |s − s_end|^⅔
into u², or 2, which turns a square root into u.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np

from ocp.solvers.arrays import Array, namespace

INWARD = np.array([1.0, -1.0])
"""For each side, whether u grows along the span or against it."""

_GRADING = 2.5  # where even spacing ends, in units of the layer's u
_CROWDING = 0.45  # a purely geometric mesh is too coarse in the middle of the span
_LEAST_WIDTH = 1e-13  # relative to u; rounding merges the points of a narrower element


class Mesh(NamedTuple):
    """The edges in u on each side. Elements are numbered along the span."""

    powers: Array  # (side, lanes)
    first: Array  # (edge, lanes)
    second: Array

    @classmethod
    def uniform(cls, powers: Array, elements: int) -> Self:
        edges = np.linspace(0, 1, elements // 2 + 1)[:, None] + 0.0 * powers[0]
        return cls(powers, edges, edges)

    @classmethod
    def graded(cls, powers: Array, layers: Array, elements: int) -> Self:
        """Even within each end's layer, whose depth is given, and geometric beyond it."""
        xp, half = namespace(layers), elements // 2
        knee = _GRADING * u_at(powers, layers)
        shares = np.arange(half + 1.0)[:, None, None] / half
        shares = shares + _CROWDING * shares * (1 - shares)
        edges = xp.where(shares < 1, knee * (xp.exp(shares * xp.log(1 + 1 / knee)) - 1), 1.0)
        return cls(powers, edges[:, 0], edges[:, 1])

    @property
    def split(self) -> int:
        """The number of elements on side 0."""
        return len(self.first) - 1

    @property
    def size(self) -> int:
        return len(self.first) + len(self.second) - 2

    @property
    def side(self) -> Array:
        return sides(self.split, self.size)

    def bounds(self) -> tuple[Array, Array]:
        """Return the lesser u of each element, and its width."""
        join = namespace(self.first).concatenate
        near = join([self.first[:-1], self.second[-2::-1]])
        return near, join([self.first[1:], self.second[:0:-1]]) - near

    # The rest is for one problem, and works on points that have no axis of lanes.

    def points(self, x: Array) -> tuple[Array, Array]:
        """Return (side, u) at the local positions x in [0, 1], with a row for each element."""
        near, width = self.bounds()
        return self.side[:, None], near + width * x

    def element_at(self, side: Array, u: Array) -> Array:
        xp, edges = namespace(self.first), (self.first[1:-1, 0], self.second[1:-1, 0])
        first, second = (xp.searchsorted(inner, u, side="right") for inner in edges)
        return xp.where(side == 0, first, self.size - 1 - second)

    def with_edges(self, side: Array, u: Array) -> Self:
        """Return the mesh with more edges, less those that rounding cannot tell from another."""

        def merged(old: Array, index: int) -> Array:
            edges = np.union1d(old, u[side == index])
            return np.append(edges[:-1][np.diff(edges) > _LEAST_WIDTH * edges[1:]], 1.0)[:, None]

        return self._replace(first=merged(self.first, 0), second=merged(self.second, 1))

    def bisected(self, marked: Array) -> Self:
        return self.with_edges(self.side[marked], self.points(0.5)[1][marked, 0])

    def thinned(self) -> Self:
        """Return the mesh without every second edge."""
        first, second = (np.vstack([edges[:-1:2], [1.0]]) for edges in self[1:])
        return self._replace(first=first, second=second)


@cache
def sides(split: int, size: int) -> Array:
    return (np.arange(size) >= split).astype(int)


def by_element(by_side: Array, side: Array) -> Array:
    """From (…, side, lanes) to (…, element, lanes)."""
    if namespace(by_side) is np:
        return by_side.take(side, axis=-2)
    return namespace(by_side).where(side[:, None] == 0, by_side[..., :1, :], by_side[..., 1:, :])


def squeeze_at(powers: Array, u: Array) -> Array:
    """Return uᵐ⁻¹."""
    xp = namespace(powers)
    return xp.where(powers == 3, u * u, xp.where(powers == 2, u, 1.0))


def depth_at(powers: Array, u: Array) -> Array:
    """Return the distance from the side's end, as a fraction of the span."""
    return squeeze_at(powers, u) * u / 2


def u_at(powers: Array, depth: Array) -> Array:
    xp = namespace(depth)
    # Guarded so that the derivative at the end itself is zero, where it would be NaN.
    inside = xp.where(depth > 0, 2 * depth, 1.0)
    return xp.where(powers == 1, 2 * depth, xp.where(depth > 0, inside ** (1 / powers), 0.0))
