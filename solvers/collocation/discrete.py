"""The problem on one mesh: builds the tables of the compiled loop and runs it."""

from typing import NamedTuple

import jax
import numpy as np

from ocp.solvers.collocation.action import Tables
from ocp.solvers.collocation.curve import BUBBLES, DEGREE, GAUSS_POINTS, Curve, free_bubbles
from ocp.solvers.collocation.mesh import Flags, Floats, Mesh, gauss_rule
from ocp.solvers.collocation.newton import newton
from ocp.solvers.collocation.problem import Problem

CAPACITIES = (128, 512, 2048, 8192)
"""A mesh is padded to the next of these sizes, so that refining it rarely recompiles."""

MAX_ITERATIONS = 200
_SINGULAR_SHIFT = 1e-8
_SPARE_DEPTH = 0.375  # off the middle, where no low mode has a node


class Outcome(NamedTuple):
    curve: Curve
    converged: bool
    iterations: int
    negatives: int


class Discrete:
    """`sense` × the action, as a function of the coefficients on one mesh."""

    def __init__(self, problem: Problem, mesh: Mesh, sense: float) -> None:
        x, weights = gauss_rule(GAUSS_POINTS)
        capacity = next(size for size in CAPACITIES if size >= len(mesh))
        self._expansion = problem.integrand.expansion
        # The padding repeats the last element, so L is finite there.
        self._rows = np.minimum(np.arange(capacity), len(mesh) - 1)
        self._padding = np.arange(capacity) >= len(mesh)
        held_nodes = np.zeros((capacity + 1, len(problem.fixed)), dtype=bool)
        held_nodes[len(mesh) :] = True
        held_nodes[[0, len(mesh)]] = problem.fixed.T
        self._targets = sense * np.array(problem.targets, dtype=float)
        self._unknowns = len(problem.fixed)
        depths = mesh.depth(np.array(0), mesh.edges[0][1:])
        self._free = free_bubbles(mesh)[self._rows] & ~self._padding[:, None]
        # The mesh measures x from the nearer end, and the tables measure it along the span.
        x = np.where(mesh.side[:, None] == 0, x, x[::-1])
        arrays = (
            sense * mesh.ds(x, weights)[self._rows].T * ~self._padding,
            1 / mesh.ds(x, np.ones(1))[self._rows].T,
            mesh.s_offset(*mesh.points(x))[self._rows].T,
            problem.constants[:, mesh.side[self._rows]],
            self._held_bubbles(DEGREE),
            held_nodes.T,
            self._targets,
            1 + np.argmin(np.abs(depths - _SPARE_DEPTH)),
        )
        with jax.enable_x64(True):
            self._tables = Tables(*jax.device_put(arrays))

    def solve(
        self,
        start: Curve,
        *,
        descend: bool,
        degree: int = DEGREE,
        max_iterations: int = MAX_ITERATIONS,
        shift: float = 0.0,
        nudge: Floats | float = 0.0,
    ) -> Outcome:
        with jax.enable_x64(True):
            held, targets = jax.device_put((self._held_bubbles(degree), self._targets + nudge))
            tables = self._tables._replace(held_bubbles=held, targets=targets)
            coefficients = np.moveaxis(start.coefficients[self._rows], 0, -1)
            first = coefficients, np.array(start.multipliers, dtype=float)
            state = newton(self._expansion, tables, *first, descend, max_iterations, shift)
        coefficients = np.moveaxis(np.array(state.coefficients), -1, 0)
        curve = start.with_coefficients(coefficients[: len(start.mesh)])
        curve = curve.with_multipliers(np.array(state.multipliers))
        return Outcome(curve, bool(state.converged), int(state.iterations), int(state.negatives))

    def is_degenerate(self, curve: Curve) -> bool:
        """Whether the Hessian has an eigenvalue so near zero that a slight shift flips it."""
        below, above = (
            self.solve(curve, descend=False, max_iterations=1, shift=shift).negatives
            for shift in (-_SINGULAR_SHIFT, _SINGULAR_SHIFT)
        )
        return below != above

    def _held_bubbles(self, degree: int) -> Flags:
        held = ~self._free | (np.arange(BUBBLES) >= degree - 1)
        return np.repeat(held.T[:, None], self._unknowns, axis=1)
