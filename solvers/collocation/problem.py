"""A problem's form, which decides the code, and its numbers, which are given at run time."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ocp.formulas import Formula, Symbols
from ocp.lagrangian import Lagrangian
from ocp.lifting import lift
from ocp.solvers.arrays import Array, as_lanes, namespace, numbers
from ocp.solvers.collocation.integrand import Integrand, integrand_of
from ocp.solvers.collocation.mesh import INWARD, Mesh, depth_at

_PROBES = np.outer([1e-30, 1e-6, 2e-6], [1, -1])[..., None, None]
_ROUNDING = 8 * np.finfo(float).eps

Given = tuple[tuple[bool, bool], ...]
"""For each unknown and side, whether its value is given."""


class Form(NamedTuple):
    """Problems of one form share their formulas and any compiled code."""

    integrand: Integrand
    given: Given


class Numbers(NamedTuple):
    """Each has a last axis of lanes."""

    span: Array  # (side,)
    anchors: Array  # (unknown, side): what each is measured from. A free end borrows the other's
    values: Array  # (parameter,), with the numbers lifted from the expressions last
    targets: Array  # (constraint,)


class Problem:
    """∫ L ds over the span, between the boundary values, with ∫ constraint ds = target."""

    def __init__(self, form: Form, given: Numbers) -> None:
        self.form, self.numbers, self.integrand = form, given, form.integrand
        self.span, self.anchors, self.values, self.targets = given
        self.xp = xp = namespace(self.span)
        self.fixed, known = _flags(form)
        self.length = self.span[1] - self.span[0]
        self.direction = xp.sign(self.length)
        sizes = abs(self.anchors).max(axis=1)
        self.scales = xp.where(sizes > 0, sizes, 1.0)
        """A size for each unknown, before anything is solved."""
        self._parameters = numbers(self.values)
        formula, blank = self.integrand.bases_at_end, xp.zeros_like(self.span)
        results = formula(xp, self.span, *self.anchors, *self._parameters)
        bases, sizes = xp.asarray([[blank + r for r in part] for part in results]).reshape(
            2, len(known), *blank.shape
        )
        self.vanishing = known & (abs(bases) <= _ROUNDING * sizes) & (sizes < np.inf)
        """For each base and side, whether the base is zero at that end, to rounding."""
        residues = xp.where(self.vanishing, 0.0, bases)
        self._known_residues = known * residues
        self.ends = xp.concatenate([self.span[None], self.anchors, residues])
        """The formulas' arguments that depend on the side, with axes (…, side, lanes)."""

    def evaluate(
        self, formula: Formula, fields: Any, s_offsets: Array, ends: Any, multipliers: Any
    ) -> Any:
        """Apply one of the integrand's formulas. `fields` holds the offsets, then the slopes."""
        varied = (*fields[0], *fields[1], s_offsets)
        return formula(self.xp, *varied, *ends, *multipliers, *self._parameters)

    def straddles_a_pole(self) -> Array:
        """Whether the two ends lie on opposite sides of a barrier."""
        signs = self.xp.sign(self._known_residues).prod(axis=1)
        return (signs[np.array(self.integrand.is_barrier, dtype=bool)] < 0).any(axis=0)

    def s_offset(self, mesh: Mesh, side: Array, u: Array) -> Array:
        """For one problem, at points that have no axis of lanes."""
        return INWARD[side] * self.length[0] * depth_at(mesh.powers[side, 0], u)

    def s_at(self, mesh: Mesh, side: Array, u: Array) -> Array:
        return self.span[side, 0] + self.s_offset(mesh, side, u)

    def powers(self) -> Array:
        """Return the power of the mesh at each end.

        Beside a simple pole b, the balance bʳ κ′² ~ 1/b makes b grow as |δs|^(2/(3 + r)). r is 0
        for roughness in s and 1 for roughness in time. It depends on the values of the parameters,
        so it is measured. A wrong power costs elements, not accuracy.
        """
        xp, count = self.xp, len(self.anchors)
        is_singular = self.vanishing.any(axis=0)
        if not len(self.vanishing):
            return 1 + is_singular
        uneven = self.fixed[..., None] / np.sqrt(1 + np.arange(count))[:, None, None]
        offsets = [_PROBES * size for size in self.scales[:, None] * uneven]
        probe = (offsets, [1.0] * count), 0.0, self.ends, [1.0] * len(self.targets)
        is_linear = xp.zeros_like(is_singular)
        for stiffness in self.evaluate(self.integrand.stiffness, *probe):
            if np.ndim(stiffness) == _PROBES.ndim:
                at_end, near, twice = stiffness
                grows = (abs(at_end / near) < 1e-8) & (abs(twice / near - 2) < 1e-2)
                is_linear = is_linear | grows.any(axis=0)
        return xp.where(is_singular, 3 - is_linear, 1)


@cache
def _flags(form: Form) -> tuple[Array, Array]:
    """Return which values are given, and which bases that determines at each end."""
    fixed = np.array(form.given)
    needs = np.array(form.integrand.needs, dtype=bool).reshape(-1, len(fixed))
    return fixed, ~(needs @ ~fixed)[..., None]


class Statement(NamedTuple):
    """A problem as the user wrote it, but for its numbers."""

    lagrangian: Lagrangian
    constraints: tuple[sp.Expr, ...]
    extras: tuple[sp.Expr, ...] | None
    parameters: Symbols
    given: Given

    def stated(
        self, xp: Any, span: Any, anchors: Any, values: Sequence[Any], targets: Sequence[Any]
    ) -> tuple[Form, Numbers]:
        """Gather numbers, or arrays of one length, into a problem with that many lanes."""
        form, lifted = _form_of(self)
        groups = [span, [end for pair in anchors for end in pair], [*values, *lifted], targets]
        flat = [number for group in groups for number in group]
        rows = as_lanes(xp, flat)
        ends, last = 2 + 2 * len(anchors), len(flat) - len(targets)
        pairs = rows[2:ends].reshape(len(anchors), 2, -1)
        return form, Numbers(rows[:2], pairs, rows[ends:last], rows[last:])


@lru_cache(maxsize=256)
def _form_of(statement: Statement) -> tuple[Form, tuple[float, ...]]:
    given, constraints, extras = statement[:3]
    (expr, *others), symbols, values = lift((given.expr, *constraints, *(extras or ())))
    count = len(constraints)
    parts = tuple(others[:count]), None if extras is None else tuple(others[count:])
    variables = given.variable, given.unknowns, given.slopes, (*statement.parameters, *symbols)
    return Form(integrand_of(expr, *parts, *variables), statement.given), values
