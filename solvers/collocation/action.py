"""The action under Gauss quadrature, with its gradient and its Hessian.

Axes: b and c shape, i and j unknown function, k constraint, d and f the pair (value, slope),
q Gauss point, e element, and last the lanes. Assembly is a product with one constant matrix.
"""

from typing import Any, NamedTuple

import numpy as np

from ocp.formulas import Formula, is_zero
from ocp.solvers.arrays import Array, fold, may_hold, numbers
from ocp.solvers.collocation.curve import at_an_end, held_nodes
from ocp.solvers.collocation.integrand import Expansion
from ocp.solvers.collocation.mesh import INWARD, Mesh, by_element, squeeze_at
from ocp.solvers.collocation.problem import Problem
from ocp.solvers.collocation.shapes import Scheme, contract, gauss_products, gauss_rule, gauss_table

LEAST_SHARE = 1e-4
"""An unknown counts as at least this fraction of the largest, so that one may be zero."""


class Point(NamedTuple):
    """The action at one curve."""

    local: Expansion
    action: Array  # with Σ multiplier × miss
    magnitude: Array
    stiffness: Array  # (i,): ∫ |∂²L/∂κ′² ds|
    misses: Array  # (k,), of the constraints
    miss_scales: Array  # (k,)
    gradients: Array  # (b, i, 1 + k, e): of the action, then of each constraint


class Action:
    """A problem on one mesh and in one scheme. With `sense` −1 it is minus the action."""

    def __init__(self, problem: Problem, mesh: Mesh, scheme: Scheme, sense: float = 1.0) -> None:
        self.problem, self.mesh, self.scheme, self.xp = problem, mesh, scheme, problem.xp
        (x, weights), (near, width), side = gauss_rule(scheme), mesh.bounds(), mesh.side
        powers, inward = by_element(mesh.powers, side), INWARD[side, None]
        u, half = near + width * x[:, None, None], inward * problem.length / 2
        squeeze = squeeze_at(powers, u)
        ds_dx = half * powers * width * squeeze
        self.s_offsets = half * squeeze * u
        self.dx_ds = 1 / ds_dx
        self._slope_weights = sense * weights[:, None, None] * inward
        self.weights = self._slope_weights * ds_dx
        self._sizes = abs(self.weights)
        self._ends = by_element(problem.ends, side)
        self.ends = list(self._ends)
        self.targets = sense * problem.targets
        self.is_flat = (powers == 3) & at_an_end(mesh.size)
        """Where dκ/du = 0. Convergence is linear unless such an end holds its own bubble."""
        self.held_nodes = held_nodes(problem.form.given, mesh.size)

    def fields(self, coefficients: Array) -> tuple[Array, Array]:
        """Return κ − anchor and κ′ at the Gauss points, each with axes (i, q, e)."""
        scheme = Scheme(len(coefficients) - 1, *self.scheme[1:])
        offsets, rises = contract(gauss_table(scheme), coefficients).swapaxes(1, 2)
        return offsets, rises * self.dx_ds

    def evaluate(self, formula: Formula, fields: Any, multipliers: Any) -> Any:
        """Return the results of one of the integrand's formulas at the Gauss points."""
        return self.problem.evaluate(formula, fields, self.s_offsets, self.ends, multipliers)

    def expansion(self, fields: Any, multipliers: Any) -> Expansion:
        return Expansion(*self.evaluate(self.problem.integrand.expansion, fields, multipliers))

    def total(self, values: Array) -> Array:
        """Return ∫ values ds."""
        return over_points(self.weights * values)

    def modulus(self, values: Array) -> Array:
        """Return ∫ |values ds|."""
        return over_points(self._sizes * abs(values))

    def expand(self, coefficients: Array, multipliers: Array) -> Point:
        xp = self.xp
        local = self.expansion(self.fields(coefficients), numbers(multipliers))
        firsts = [local.first, *(first for _, _, first in local.constraints)]
        pulls = [[[self._weighted(p, d) for p in first[d]] for first in firsts] for d in (0, 1)]
        flat = xp.concatenate([_points_first(xp, block) for block in pulls]).swapaxes(1, 2)
        table = gauss_table(self.scheme)
        action, misses, miss_scales = self.total(local.value), self.targets, self.targets
        if local.constraints:
            misses = xp.asarray([self.total(g[0]) for g in local.constraints]) - self.targets
            miss_scales = xp.asarray([self.modulus(g[1]) for g in local.constraints]) + abs(
                self.targets
            )
            action = action - (multipliers * self.targets).sum(axis=0)
        stiffness = xp.asarray([self.modulus(row[i]) for i, row in enumerate(local.second[1][1])])
        gradients = contract(table.reshape(-1, table.shape[2]).T, flat)
        magnitude = self.modulus(local.magnitude)
        return Point(local, action, magnitude, stiffness, misses, miss_scales, gradients)

    def hessians(self, second: Any, convexify: Array, shift: float = 0.0) -> Array:
        """Return each element's Hessian (b, i, c, j, e), or a positive stand-in with its scales.

        `shift` adds that fraction of its own scale to ∂²L/∂κ², to probe for a singular Hessian.
        """
        xp, n = self.xp, len(second[0][0])
        # With one unknown, the two mixed derivatives are equal.
        pairs = [(0, 0), (1, 1), (0, 1), *[(1, 0)] * (n > 1)]
        blocks = {
            (d, f): [[self._weighted(entry, d + f) for entry in row] for row in second[d][f]]
            for d, f in pairs
            if d == f or not all(is_zero(entry) for row in second[d][f] for entry in row)
        }
        if shift or may_hold(convexify):
            reach = self.dx_ds * self.problem.length
            for i in range(n):
                stiffness = abs(blocks[1, 1][i][i])
                mass = abs(blocks[0, 0][i][i]) + stiffness / (reach * reach)
                blocks[0, 0][i][i] = blocks[0, 0][i][i] + shift * mass
                for pair, block in blocks.items():
                    own = {(0, 0): mass, (1, 1): stiffness}.get(pair, 0.0)
                    stand_ins = [own if j == i else 0.0 for j in range(n)]
                    block[i] = [
                        xp.where(convexify, *e) for e in zip(stand_ins, block[i], strict=True)
                    ]
        flat = xp.concatenate([_points_first(xp, block) for block in blocks.values()])
        size = self.scheme.degree + 1
        products = contract(gauss_products(self.scheme, tuple(blocks), n == 1), flat)
        return products.reshape(size, size, n, n, *flat.shape[-2:]).swapaxes(1, 2)

    def sizes(self, coefficients: Array, stiffness: Array) -> tuple[Array, Array]:
        """Return the size of each unknown, and the cost of a change of that size over the span."""
        xp, length = self.xp, self.problem.length
        anchors = self._ends[1 : 1 + len(stiffness)]
        # A bubble is at most a seventh of its coefficient.
        sizes = xp.maximum(abs(anchors + coefficients[-2:]), abs(coefficients[:2]) / 7)
        sizes = fold("maximum", sizes, 0, 2)
        if len(sizes) > 1:  # the stiffness compares unknowns of different units
            root = xp.sqrt(xp.where(stiffness > 0, stiffness, 1.0))
            sizes = xp.maximum(sizes, LEAST_SHARE * (sizes * root).max(axis=0) / root)
        return sizes, (stiffness * sizes * sizes).sum(axis=0) / (length * length)

    def _weighted(self, values: Array, slopes: int) -> Array:
        """Weigh a derivative in which κ′ stands `slopes` times, for shapes that are in x."""
        if slopes == 0:
            return values * self.weights
        weighted = values * self._slope_weights
        if slopes == 2:
            return weighted * self.dx_ds
        if weighted.shape == self.weights.shape:
            return weighted
        return self.xp.broadcast_to(weighted, self.weights.shape)


def _points_first(xp: Any, block: list[list[Array]]) -> Array:
    """From a matrix of arrays (q, …) to one array (q, row, column, …)."""
    if len(block) == len(block[0]) == 1:
        return block[0][0][:, None, None]
    return xp.asarray(block).transpose(2, 0, 1, 3, 4)


def over_points(values: Array) -> Array:
    return fold("add", values, -3, -2)


def all_points(flags: Array) -> Array:
    return fold("logical_and", flags, -3, -2) if np.ndim(flags) >= 3 else flags
