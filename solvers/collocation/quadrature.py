"""Integrals along a solved curve, and the curve as a function of such an integral."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from ocp.curve import root_of_rising
from ocp.errors import ConvergenceError, InputError
from ocp.formulas import Formula
from ocp.solvers.arrays import Array, numbers
from ocp.solvers.collocation.curve import Curve
from ocp.solvers.collocation.inputs import MAX_ELEMENTS
from ocp.solvers.collocation.mesh import Mesh, squeeze_at
from ocp.solvers.collocation.problem import Problem

_TERMS = 32
_NODES = chebyshev.chebpts1(_TERMS)  # all interior, so a singular end is never evaluated
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1)).T
_TO_PRIMITIVE = chebyshev.chebint(np.eye(_TERMS), lbnd=-1, scl=0.5).T
_ACCURACY = 1e-14
_MAX_ROUNDS = 200
_MAX_PIECES = 4 * MAX_ELEMENTS
_SCAN = np.concatenate([[1e-14], np.linspace(0, 1, 65)[1:-1], [1 - 1e-14]])


def evaluate_along(
    problem: Problem, formula: Formula, curve: Curve, side: Array, u: Array
) -> Array:
    """Return a formula's results at points of one curve, along a new first axis."""
    offsets, rises = curve.at(side, u)
    place = problem.s_offset(curve.mesh, side, u), problem.ends[:, side, 0]
    fields = offsets, rises / problem.length[0]
    results = problem.evaluate(formula, fields, *place, numbers(curve.multipliers))
    return np.array(np.broadcast_arrays(u, *results)[1:])


def with_switches(problem: Problem, switches: Formula | None, curve: Curve) -> Mesh:
    """Return the curve's mesh with an edge wherever a switch changes sign along the curve."""
    mesh = curve.mesh
    if switches is None:
        return mesh
    # A second pass finds a narrow window, such as |s − a| < b, around an edge from the first.
    for _ in range(2):
        sides, u = mesh.points(_SCAN)
        signs = evaluate_along(problem, switches, curve, sides, u) > 0
        switch, element, point = np.nonzero(signs[..., 1:] != signs[..., :-1])
        if not len(switch):
            break
        side, low, high = mesh.side[element], u[element, point], u[element, point + 1]
        for _ in range(52):
            middle = (low + high) / 2
            values = evaluate_along(problem, switches, curve, side, middle)
            before = (values[switch, np.arange(len(switch))] > 0) == signs[switch, element, point]
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        mesh = mesh.with_edges(side, high)
    return mesh


def within(points: ArrayLike, ends: tuple[float, float], name: str) -> Array:
    """Return `points` as floats, after checking that they lie between the ends, to rounding."""
    try:
        array = np.asarray(points)
        array = array.astype(float, casting="unsafe" if array.dtype == object else "same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a real number or an array, not {points!r}") from error
    low, high = sorted(ends)
    slack = 4 * np.spacing(max(abs(low), abs(high))) + 1e-13 * (high - low)
    if (outside := ~((array >= low - slack) & (array <= high + slack))).any():
        raise InputError(
            f"{name} = {array[outside].flat[0]} is outside the span, {ends[0]} to {ends[1]}"
        )
    return np.asarray(np.clip(array, low, high))


@dataclass(frozen=True, eq=False)
class RunningIntegral:
    """∫ expr ds along a curve, with the integrand as a Chebyshev series on each piece."""

    curve: Curve
    pieces: Mesh
    rates: Array  # d(integral)/dx at the nodes of each piece
    magnitude: float

    @classmethod
    def along(cls, problem: Problem, curve: Curve, name: object) -> "RunningIntegral":
        pieces = with_switches(problem, problem.integrand.switches, curve)
        x = (_NODES + 1) / 2
        for _ in range(_MAX_ROUNDS):
            side, u = pieces.points(x)
            values = evaluate_along(problem, problem.integrand.value, curve, side, u)
            if not np.isfinite(values).all():
                break
            powers, width = pieces.powers[side, 0], pieces.bounds()[1]
            rates, sizes = values * (problem.length / 2 * powers * width * squeeze_at(powers, u))
            magnitude = float(np.abs(sizes).mean(axis=1).sum())
            rough = np.abs(rates @ _TO_SERIES[:, -4:]).max(axis=1) > _ACCURACY * magnitude
            if not rough.any():
                return cls(curve, pieces, rates, magnitude)
            count, pieces = pieces.size, pieces.bisected(rough)
            if not count < pieces.size <= _MAX_PIECES:
                break
        raise ConvergenceError(
            f"the integral of {name} does not converge: "
            "it is infinite or not real somewhere along the solution"
        )

    @cached_property
    def edges(self) -> Array:
        """The integral from the start of the span to each edge."""
        return np.append(0.0, np.cumsum(self._primitives.sum(axis=1)))

    @property
    def total(self) -> float:
        return float(self.edges[-1])

    @property
    def modulus(self) -> float:
        """∫ |expr ds|, roughly."""
        return float(np.abs(self.rates).mean(axis=1).sum())

    @np.errstate(all="ignore")
    def kappa(self, t: ArrayLike) -> Array:
        """Return κ where the integral, which must be increasing, reaches t."""
        times = within(t, (0.0, self.total), "t")
        flat = times.ravel()
        piece = np.searchsorted(self.edges[1:-1], flat, side="right")
        side = self.pieces.side[piece]
        gone = np.where(side == 0, flat - self.edges[piece], self.edges[piece + 1] - flat)
        near, width = (part[piece, 0] for part in self.pieces.bounds())
        u = near + width * self._invert(piece, gone)
        return self.curve.kappa(side.reshape(times.shape), u.reshape(times.shape))

    @cached_property
    def _series(self) -> Array:
        return self.rates @ _TO_SERIES

    @cached_property
    def _primitives(self) -> Array:
        return self._series @ _TO_PRIMITIVE

    def _invert(self, piece: Array, gone: Array) -> Array:
        """Return the x at which each piece's primitive equals `gone`."""
        primitives = self._primitives[piece]
        whole = primitives.sum(axis=1)
        share = np.clip(gone / whole, 0, 1)
        x = root_of_rising(primitives, self._series[piece] / 2, share * whole, 2 * share - 1)
        return (x + 1) / 2
