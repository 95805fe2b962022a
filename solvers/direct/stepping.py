"""Every interval at once, with the controls held: the next state, the cost and their jets."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ocp.solvers.arrays import Array, may_hold, namespace, repeat
from ocp.solvers.direct.jets import Jets
from ocp.solvers.direct.model import Model

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_SHARES = np.append((1 + _NODES) / 2, 1.0)[:, None, None]
_TAYLOR_RADIUS, _TAYLOR_TERMS = 0.25, 12  # the next term is below rounding
_MATRIX_RADIUS, _MATRIX_TERMS = 1 / 32, 8
_MAX_SQUARINGS = 100
# Butcher's explicit method of sixth order. The last row gives the step.
_TABLEAU = [
    [],
    [1 / 3],
    [0, 2 / 3],
    [1 / 12, 1 / 3, -1 / 12],
    [-1 / 16, 9 / 8, -3 / 16, -3 / 8],
    [0, 9 / 8, -3 / 8, -3 / 4, 1 / 2],
    [9 / 44, -9 / 11, 63 / 44, 18 / 11, 0, -16 / 11],
    [11 / 120, 0, 27 / 40, 27 / 40, -4 / 15, -4 / 15, 11 / 120],
]


class Intervals(NamedTuple):
    """A model on intervals that start at `t` and last `h`."""

    model: Model
    kind: Jets
    parameters: Sequence[Any]
    t: Array
    h: Array
    substeps: Array

    def stage(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the jets of x′ and ℓ = E(x, u) − E(x′, u) + ∫L dt, and those two energies.

        `points` holds (u, x). By the first law the work is Σℓ plus the change of energy from start
        to finish. In this form each term holds the controls of one interval only.
        """
        xp, model, seeds = namespace(points), self.model, self.kind.seeds(points)
        u, x = seeds[: model.controls], seeds[model.controls :]
        if model.affine is None:
            after, running = self._in_substeps(self._runge_kutta, u, x)
        elif not model.is_steady:
            after, running = self._in_substeps(self._gauss, u, x)
        else:
            after = self._flow(u, x, self.h)
            running = 0.0
            if not model.running_cost.is_zero:
                running = self.h * self._apply(model.running_cost, u, x, self.t)[0]
        if model.energy.is_zero:
            return after, running, xp.zeros((2, *self.h.shape))
        first, last = (self._apply(model.energy, u, at, self.t)[0] for at in (x, after))
        return after, first - last + running, xp.asarray([first[0], last[0]])

    def stiffness(self, points: Array) -> Array:
        """Return the most relaxation times that an interval spans, by each state's own rate."""
        xp, m = namespace(points), self.model.controls
        rates = self.model.rates(xp, 1, *points, self.t, *self.parameters)
        own = [abs(gradient[m + i]) * self.h for i, (_, gradient, _) in enumerate(rates)]
        return xp.asarray(own).max(axis=(0, 1))

    def _apply(self, function: Any, u: Array, x: Array, t: Array) -> list[Array]:
        inputs = [*u, *x]
        values = (jet[0] for jet in inputs)
        partials = function(namespace(x), self.kind.order, *values, t, *self.parameters)
        return [self.kind.composed(each, inputs, x.shape[2:]) for each in partials]

    def _in_substeps(self, substep: Callable[..., Any], u: Array, x: Array) -> tuple[Array, Array]:
        xp = namespace(x)

        def advance(state: Any) -> Any:
            done, start, cost = state
            width = xp.where(done < self.substeps, self.h / self.substeps, 0.0)
            end, spent = substep(u, start, self.t + done * width, width)
            return done + 1, end, cost + spent

        first = xp.zeros_like(self.substeps), x, xp.zeros_like(x[0])
        return repeat(lambda state: state[0] < self.substeps, advance, first)[1:]

    def _runge_kutta(self, u: Array, x: Array, t: Array, h: Array) -> tuple[Array, Array]:
        xp, model, slopes, cost = namespace(x), self.model, list[Array](), 0.0

        def moved(row: list[float]) -> Array:
            terms = [(a * h) * slope for a, slope in zip(row, slopes, strict=True) if a]
            return x + sum(terms[1:], terms[0]) if terms else x

        for row, weight in zip(_TABLEAU, _TABLEAU[-1], strict=False):
            at = u, moved(row), t + sum(row) * h
            slopes.append(xp.asarray(self._apply(model.rates, *at)))
            if weight and not model.running_cost.is_zero:
                cost = cost + (weight * h) * self._apply(model.running_cost, *at)[0]
        return moved(_TABLEAU[-1]), cost

    def _gauss(self, u: Array, x: Array, t: Array, h: Array) -> tuple[Array, Array]:
        """The exact state, and Gauss quadrature of L along the exact path."""
        u, offsets = u[:, :, None], _SHARES * h
        states = self._flow(u, x[:, :, None], offsets)
        (running,) = self._apply(self.model.running_cost, u, states[:, :, :-1], t + offsets[:-1])
        return states[:, :, -1], h / 2 * (_WEIGHTS[:, None, None] * running).sum(axis=1)

    def _flow(self, u: Array, x: Array, h: Array) -> Array:
        """Return the jets of x after a time h, for rates that are Ax + b."""
        xp, model, n, kind = namespace(x), self.model, len(x), self.kind
        assert model.affine is not None
        values = (jet[0] for jet in (*u, *x))
        entries = model.affine(xp, kind.order, *values, 0.0, *self.parameters)
        if n == 1:
            z, c = (h * kind.composed(each, u, u.shape[2:]) for each in entries)
            # In this form a large state may collapse without cancellation.
            growth, phi = _phis(z[0], kind.order)
            value, *slopes = (growth * x[0, 0] + each * c[0] for each in phi)
            gradient = [slopes[0], phi[0], growth] if slopes else []
            hessian = [[slopes[1]], [phi[1], 0], [growth, 0, 0]] if kind.order > 1 else []
            return kind.composed((value, gradient, hessian), [z, c, x[0]], h.shape)[None]
        # The exponential depends on the controls alone, so its own jets are short.
        short = Jets(len(u), kind.order)
        seeds = short.seeds(u[:, 0])
        matrix = xp.stack([short.composed(each, seeds, u.shape[2:]) for each in entries], axis=1)
        change = _expm1(short, h * matrix.reshape(len(matrix), n, n + 1, *u.shape[2:]))
        m, order = len(u), kind.order
        applied = (change[:, :, :n] * x[:, 0]).sum(axis=2) + change[:, :, n]

        def partials(i: int) -> Any:
            gradient = [*applied[1 : 1 + m, i], *change[0, i, :n]] if order else []
            hessian = []
            if order > 1:
                hessian = [applied[1 + m * (a + 1) :, i][: a + 1] for a in range(m)]
                hessian += [change[1 : 1 + m, i, j] for j in range(n)]
            return applied[0, i], gradient, hessian

        return x + xp.asarray([kind.composed(partials(i), [*u, *x], h.shape) for i in range(n)])


def _phis(z: Array, order: int) -> tuple[Array, list[Array]]:
    """Return exp z, and φ = (exp z − 1)/z with its derivatives, which are ∫₀¹ tᵏ exp(zt) dt."""
    xp = namespace(z)
    growth, is_large = xp.exp(z), abs(z) >= _TAYLOR_RADIUS
    # Near zero the quotients lose all their digits, but the recurrence is stable downwards.
    series: Any = 0.0
    for power in reversed(range(_TAYLOR_TERMS)):
        series = series * z + 1 / (math.factorial(power) * (power + order + 1))
    phis = [series]
    for k in range(order, 0, -1):
        phis.insert(0, (growth - z * phis[0]) / k)
    if may_hold(is_large):
        inverse, quotient = 1 / xp.where(is_large, z, 1.0), 1.0
        for k in range(order + 1):
            quotient = (growth - max(k, 1) * quotient) * inverse
            phis[k] = xp.where(is_large, quotient, phis[k])
    return growth, phis


def _expm1(kind: Jets, z: Array) -> Array:
    """Return the jet of exp Z − 1 for Z = [[A b], [0 0]], by Taylor's series and squaring."""
    xp, n = namespace(z), z.shape[1]
    norm = abs(z[0, :, :n]).sum(axis=1).max(axis=0)
    halvings = xp.ceil(xp.log2(xp.maximum(norm, _MATRIX_RADIUS) / _MATRIX_RADIUS))
    is_usable = halvings < _MAX_SQUARINGS
    halvings = xp.where(is_usable, halvings, 0.0)
    small = z * xp.where(is_usable, 0.5**halvings, np.nan)

    def add_term(state: Any) -> Any:
        term, series = state
        return term - 1, small + kind.times(small[:, :, :n], series) / term

    def square(state: Any) -> Any:
        left, change = state
        return left - 1, change + (left > 0) * (change + kind.times(change[:, :, :n], change))

    _, series = repeat(lambda s: s[0] > 1, add_term, (xp.asarray(_MATRIX_TERMS), small))
    return repeat(lambda state: state[0] > 0, square, (halvings, series))[1]
