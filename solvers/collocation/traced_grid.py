"""A mesh of fixed size whose edges are traced: `Mesh` for compiled code."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ocp.solvers.collocation.action import Tables
from ocp.solvers.collocation.mesh import INWARD, Floats, gauss_rule
from ocp.solvers.collocation.shapes import bubble_fit, gauss_table, mirror
from ocp.solvers.collocation.traced_setting import Setting

Offsets = Callable[[Array], Array]
"""Depth (…, side, point) ↦ κ − anchor of that side, with a first axis for the unknowns."""

_GRADING = 2.5  # where even spacing ends, in units of the layer's u


class Grid(NamedTuple):
    """Both halves have the same number of elements."""

    vanishing: Array  # (base, side)
    powers: Array  # (side,)
    edges: Array  # (side, edge), in u

    @classmethod
    def graded(cls, vanishing: Array, powers: Array, layers: Array, elements: int) -> "Grid":
        """Even within each end's layer, whose depth is given, and geometric beyond it."""
        knee = _GRADING * u_at(powers, layers)[:, None]
        inner = knee * jnp.expm1(np.linspace(0, 1, elements // 2 + 1)[:-1] * jnp.log1p(1 / knee))
        return cls(vanishing, powers, jnp.pad(inner, ((0, 0), (0, 1)), constant_values=1.0))

    def tables(self, setting: Setting, degree: int, points: int) -> Tables:
        x, weights = gauss_rule(points)
        half, n = self.edges.shape[1] - 1, len(setting.anchors)
        side = np.repeat([0, 1], half)
        nodes = _along_span(self.edges[:, :-1]), _along_span(self.edges[:, 1:])
        width, powers = nodes[1] - nodes[0], _both(self.powers, half)
        u = nodes[0] + width * np.where(side == 0, x[:, None], x[::-1, None])
        ds_dx = setting.length / 2 * powers * _lower_power(powers, u) * width
        at_end = np.zeros((degree - 1, n, 2 * half), dtype=bool)
        at_end[0, :, 0] = at_end[1, :, -1] = True
        held_nodes = np.zeros((n, 2 * half + 1), dtype=bool)
        held_nodes[:, [0, -1]] = setting.form.fixed
        return Tables(
            weights=ds_dx * weights[:, None],
            dx_ds=1 / ds_dx,
            s_offsets=INWARD[side] * setting.length * depth_at(powers, u),
            constants=_both(setting.constants(self.vanishing), half),
            held_bubbles=(powers == 3) & at_end,
            held_nodes=jnp.asarray(held_nodes),
            targets=setting.targets,
            spare_node=jnp.asarray(half - 1),
        )

    def fit(self, setting: Setting, offsets: Offsets, degree: int, points: int) -> Array:
        """Return the coefficients of a curve through `offsets` at the nodes, and close between."""
        x, half = np.concatenate([gauss_rule(points)[0], [0, 1]]), self.edges.shape[1] - 1
        u = self.edges[:, :-1] + jnp.diff(self.edges) * x[:, None, None]
        values = offsets(depth_at(self.powers[:, None], u))  # (i, x, side, element)
        flat, plain = (
            jnp.tensordot(_projection(degree, points, f), values, (1, 1)) for f in (True, False)
        )
        outward = jnp.where((self.powers[:, None] == 3) & (np.arange(half) == 0), flat, plain)
        second = jnp.tensordot(mirror(degree), outward[:, :, 1, ::-1], 1)
        middle = outward[-1, :, 0, -1] + (setting.anchors[:, 0] - setting.anchors[:, 1])
        return jnp.concatenate([outward[:, :, 0], second.at[-2, :, 0].set(middle)], axis=2)


def _projection(degree: int, points: int, flat: bool) -> Floats:
    """The matrix from the values at the Gauss points and the two nodes to the coefficients."""
    fit, hats = bubble_fit(degree, points, flat), gauss_table(degree, points)[0, :, -2:]
    return np.block([[fit, -fit @ hats], [np.zeros((2, points)), np.eye(2)]])


def _along_span(by_side: Array) -> Array:
    return jnp.concatenate([by_side[0], by_side[1, ::-1]])


def _both(by_side: Array, half: int) -> Array:
    return jnp.where(np.arange(2 * half) < half, by_side[..., :1], by_side[..., 1:])


def _lower_power(powers: Array, u: ArrayLike) -> Array:
    return jnp.where(powers == 3, u * u, jnp.where(powers == 2, u, 1.0))


def depth_at(powers: Array, u: ArrayLike) -> Array:
    """The distance from the side's end, as a fraction of the span."""
    return _lower_power(powers, u) * u / 2


def u_at(powers: Array, depth: Array) -> Array:
    # Guarded so that the derivative at the end itself is zero, where it would be NaN.
    inside = jnp.where(depth > 0, 2 * depth, 1.0)
    return jnp.where(powers == 1, 2 * depth, jnp.where(depth > 0, inside ** (1 / powers), 0.0))
