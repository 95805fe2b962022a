"""Integrals along a solved curve, and the curve as a function of such an integral."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from ocp.errors import ConvergenceError, InputError
from ocp.jax_bridge import JaxFunction
from ocp.solvers.collocation.curve import Curve
from ocp.solvers.collocation.discrete import CAPACITIES
from ocp.solvers.collocation.mesh import Floats, Indices, Mesh
from ocp.solvers.collocation.problem import Problem

_TERMS = 32
_NODES = chebyshev.chebpts1(_TERMS)  # all interior, so a singular end is never evaluated
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1)).T
_TO_PRIMITIVE = chebyshev.chebint(np.eye(_TERMS), lbnd=-1, scl=0.5).T
_ACCURACY = 1e-14
_MAX_ROUNDS = 200
_MAX_PIECES = 4 * CAPACITIES[-1]
_SCAN = np.concatenate([[1e-14], np.linspace(0, 1, 65)[1:-1], [1 - 1e-14]])


def with_switches(problem: Problem, switches: JaxFunction | None, curve: Curve) -> Mesh:
    """Return the curve's mesh with an edge wherever a switch changes sign along the curve."""
    mesh = curve.mesh
    if switches is None:
        return mesh
    # A second pass finds a narrow window, such as |s − a| < b, around an edge from the first.
    for _ in range(2):
        sides, u = mesh.points(_SCAN)
        signs = problem.evaluate(switches, curve.at(sides, u)) > 0
        switch, element, point = np.nonzero(signs[..., 1:] != signs[..., :-1])
        if not len(switch):
            break
        side, low, high = mesh.side[element], u[element, point], u[element, point + 1]
        for _ in range(52):
            middle = (low + high) / 2
            values = problem.evaluate(switches, curve.at(side, middle))
            before = (values[switch, np.arange(len(switch))] > 0) == signs[switch, element, point]
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        mesh = mesh.with_edges(side, high)
    return mesh


def within(points: ArrayLike, ends: tuple[float, float], name: str) -> Floats:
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
    rates: Floats  # d(integral)/dx at the nodes of each piece
    magnitude: float

    @classmethod
    def along(cls, problem: Problem, curve: Curve) -> "RunningIntegral":
        pieces = with_switches(problem, problem.integrand.switches, curve)
        x = (_NODES + 1) / 2
        for _ in range(_MAX_ROUNDS):
            values = problem.evaluate(problem.integrand.value, curve.at(*pieces.points(x)))
            if not np.isfinite(values).all():
                break
            rates, sizes = values * pieces.ds(x, np.ones(1))
            magnitude = float(np.abs(sizes).mean(axis=1).sum())
            rough = np.abs(rates @ _TO_SERIES[:, -4:]).max(axis=1) > _ACCURACY * magnitude
            if not rough.any():
                return cls(curve, pieces, rates, magnitude)
            count, pieces = len(pieces), pieces.bisected(rough)
            if not count < len(pieces) <= _MAX_PIECES:
                break
        raise ConvergenceError(
            f"the integral of {problem.expr} does not converge: "
            "it is infinite or not real somewhere along the solution"
        )

    @cached_property
    def edges(self) -> Floats:
        """The integral from the start of the span to each edge."""
        return np.append(0.0, np.cumsum(self._primitives.sum(axis=1)))

    @property
    def total(self) -> float:
        return float(self.edges[-1])

    @property
    def modulus(self) -> float:
        """∫ |expr ds|, roughly."""
        return float(np.abs(self.rates).mean(axis=1).sum())

    def kappa(self, t: ArrayLike) -> Floats:
        """Return κ where the integral, which must be increasing, reaches t."""
        times = within(t, (0.0, self.total), "t")
        flat = times.ravel()
        piece = np.searchsorted(self.edges[1:-1], flat, side="right")
        side = self.pieces.side[piece]
        gone = np.where(side == 0, flat - self.edges[piece], self.edges[piece + 1] - flat)
        u = self.pieces.near[piece] + self.pieces.width[piece] * self._invert(piece, gone)
        return self.curve.kappa(self.curve.at(side.reshape(times.shape), u.reshape(times.shape)))

    @cached_property
    def _series(self) -> Floats:
        return self.rates @ _TO_SERIES

    @cached_property
    def _primitives(self) -> Floats:
        return self._series @ _TO_PRIMITIVE

    def _invert(self, piece: Indices, gone: Floats) -> Floats:
        """Return the x at which each piece's primitive equals `gone`: Newton within a bracket."""
        series, primitives = self._series[piece], self._primitives[piece]
        whole = primitives.sum(axis=1)
        x: Floats = np.clip(gone / whole, 0, 1)
        low, high = np.zeros_like(x), np.ones_like(x)
        gone = x * whole
        for _ in range(100):
            polynomials = np.cos(np.arccos(2 * x - 1)[:, None] * np.arange(_TERMS + 1))
            excess = np.vecdot(primitives, polynomials) - gone
            done = np.abs(excess) <= 4e-15 * whole
            if done.all():
                break
            low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
            with np.errstate(divide="ignore", invalid="ignore"):
                ahead = x - excess / np.vecdot(series, polynomials[:, :-1])
            x = np.where(done, x, np.where((low < ahead) & (ahead < high), ahead, (low + high) / 2))
        return x
