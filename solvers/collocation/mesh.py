"""Elements on the two halves of the span, each measured from its own end.

A point is (side, u): side 0 is the half next to the start, u runs from 0 at that side's end to
1 in the middle, and s = s_end ± ½ (s₁ − s₀) uᵐ. Points near either end thus keep all their
digits. The power m is 1 at a regular end. At a singular one it is 3, which turns |s − s_end|^⅔
into u², or 2, which turns a square root into u.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

INWARD = np.array([1.0, -1.0])
"""For each side, whether u grows along the span or against it."""

_LEAST_WIDTH = 1e-13  # relative to u; rounding merges the points of a narrower element


@cache
def gauss_rule(points: int, panels: int = 1) -> tuple[Floats, Floats]:
    """Return the nodes and weights on (0, 1) of a Gauss rule repeated on equal panels."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    x = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return x.ravel(), np.tile(weights / (2 * panels), panels)


@dataclass(frozen=True, eq=False)
class Mesh:
    """The edges in u on each side. Elements are numbered along the span."""

    span: tuple[float, float]
    powers: tuple[int, int]
    edges: tuple[Floats, Floats]

    @classmethod
    def uniform(cls, span: tuple[float, float], powers: tuple[int, int], size: int) -> "Mesh":
        edges = np.linspace(0, 1, size // 2 + 1)
        return cls(span, powers, (edges, edges))

    def __len__(self) -> int:
        return len(self.edges[0]) + len(self.edges[1]) - 2

    @cached_property
    def side(self) -> Indices:
        return np.repeat([0, 1], [len(edges) - 1 for edges in self.edges])

    @cached_property
    def near(self) -> Floats:
        """The lesser u of each element."""
        return np.concatenate([self.edges[0][:-1], self.edges[1][-2::-1]])

    @cached_property
    def far(self) -> Floats:
        return np.concatenate([self.edges[0][1:], self.edges[1][:0:-1]])

    @cached_property
    def width(self) -> Floats:
        return self.far - self.near

    @property
    def singular(self) -> tuple[bool, bool]:
        return self.powers[0] > 1, self.powers[1] > 1

    @cached_property
    def at_singular_end(self) -> Flags:
        flags: Flags = (self.near == 0) & np.array(self.singular)[self.side]
        return flags

    @cached_property
    def at_flat_end(self) -> Flags:
        """Whether the element touches an end at which dκ/du = 0."""
        flags: Flags = (self.near == 0) & (np.take(self.powers, self.side) == 3)
        return flags

    @property
    def length(self) -> float:
        """Negative when s falls along the span."""
        return self.span[1] - self.span[0]

    def points(self, x: Floats) -> tuple[Indices, Floats]:
        """Return (side, u) at the local positions x in [0, 1], with a row for each element."""
        return self.side[:, None], self.near[:, None] + self.width[:, None] * x

    def depth(self, side: Indices, u: Floats) -> Floats:
        """Return the distance from the side's end, as a fraction of the span."""
        return u * self._by_power(side, 1.0, u, u * u) / 2

    def u_at(self, side: Indices, depth: Floats) -> Floats:
        return self._by_power(side, 2 * depth, np.sqrt(2 * depth), np.cbrt(2 * depth))

    def s_offset(self, side: Indices, u: Floats) -> Floats:
        return np.asarray(INWARD[side] * self.length * self.depth(side, u))

    def s_at(self, side: Indices, u: Floats) -> Floats:
        return np.asarray(np.take(self.span, side) + self.s_offset(side, u))

    def stretch(self, side: Indices, u: Floats) -> Floats:
        """Return |ds/du| with the sign of the span, as an integral along the span needs it."""
        return self.length / 2 * self._by_power(side, 1.0, 2 * u, 3 * u * u)

    def ds(self, x: Floats, weights: Floats) -> Floats:
        """Return the weight in ∫ ds of each point of a rule on each element."""
        return self.stretch(*self.points(x)) * self.width[:, None] * weights

    def locate(self, s: Floats) -> tuple[Indices, Floats]:
        depths = (s - self.span[0]) / self.length, (self.span[1] - s) / self.length
        side = (depths[1] < depths[0]).astype(int)
        return side, self.u_at(side, np.clip(np.minimum(*depths), 0, 0.5))

    def element_at(self, side: Indices, u: Floats) -> Indices:
        first, second = (np.searchsorted(edges[1:-1], u, side="right") for edges in self.edges)
        return np.where(side == 0, first, len(self) - 1 - second)

    def with_edges(self, side: Indices, u: Floats) -> "Mesh":
        """Return the mesh with more edges, less those that rounding cannot tell from another."""

        def merged(index: int) -> Floats:
            edges = np.union1d(self.edges[index], u[side == index])
            return np.append(edges[:-1][np.diff(edges) > _LEAST_WIDTH * edges[1:]], 1.0)

        return replace(self, edges=(merged(0), merged(1)))

    def bisected(self, marked: Flags) -> "Mesh":
        return self.with_edges(self.side[marked], (self.near + self.width / 2)[marked])

    def thinned(self) -> "Mesh":
        """Return the mesh without every second edge."""
        first, second = (np.append(edges[:-1:2], 1.0) for edges in self.edges)
        return replace(self, edges=(first, second))

    def _by_power(self, side: Indices, *choices: Floats | float) -> Floats:
        return np.asarray(np.choose(np.take(self.powers, side) - 1, np.broadcast_arrays(*choices)))
