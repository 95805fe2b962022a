"""A function of time held as Chebyshev polynomials on pieces. It may jump between them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, NDArray

from ocp.errors import InputError

Array = NDArray[np.floating[Any]]

FIT_NODES = 16
MOST_PIECES = 250_000
_NARROWEST = 1e-13
_LAST_STEP = 2e-8  # Newton leaves about its square


class UnresolvedError(InputError):
    """Halving the pieces does not make a function smooth on them."""


@cache
def nodes(count: int) -> Array:
    """Chebyshev points on [−1, 1], the ends among them."""
    return np.asarray(chebyshev.chebpts2(count), dtype=float)


def coefficients_from(values: Array) -> Array:
    """Chebyshev coefficients, a row for each row of values at `nodes`."""
    count = values.shape[-1]
    # Taking out the first value keeps constants exact, and rounding in scale with the variation.
    coefficients: Array = (values - values[:, :1]) @ _analysis_matrix(count).T
    coefficients[:, 0] += values[:, 0]
    return coefficients


@cache
def _analysis_matrix(count: int) -> Any:
    return np.linalg.inv(chebyshev.chebvander(nodes(count), count - 1))


def node_times(starts: Array, ends: Array, count: int) -> Array:
    """The times of `count` nodes on each piece."""
    return starts[:, None] + (ends - starts)[:, None] * (nodes(count) + 1) / 2


def fit_times(starts: Array, ends: Array) -> Array:
    """Where `Curve.fit` looks: just inside each piece, to see a jump on a break from its side."""
    times = node_times(starts, ends, FIT_NODES)
    times[:, 0], times[:, -1] = np.nextafter(starts, ends), np.nextafter(ends, starts)
    return times


def polynomials_at(x: Array, count: int) -> Array:
    """The first `count` Chebyshev polynomials at a row of points, with a row for each point."""
    powers = np.empty((len(x), count), dtype=complex)
    powers[:, 0], powers[:, 1:] = 1, (x + 1j * np.sqrt((1 - x) * (1 + x)))[:, None]
    return np.asarray(np.cumprod(powers, axis=1, out=powers).real)


def root_of_rising(series: Array, slopes: Array, levels: Array, x: Array) -> Array:
    """Where each row's Chebyshev series reaches its level, by Newton's method from `x`.

    `slopes` holds the derivatives' series, and a bracket keeps x between −1 and 1.
    """
    low, high = -np.ones_like(x), np.ones_like(x)
    for _ in range(100):
        polynomials = polynomials_at(x, series.shape[1])
        excess = np.vecdot(series, polynomials) - levels
        with np.errstate(divide="ignore", invalid="ignore"):
            step = np.nan_to_num(excess / np.vecdot(slopes, polynomials[:, :-1]))
        low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
        ahead = np.clip(x - step, -1, 1)
        is_last = np.abs(ahead - x) <= _LAST_STEP
        x = np.where(is_last | ((low < ahead) & (ahead < high)), ahead, (low + high) / 2)
        if is_last.all():
            break
    return x


@dataclass(frozen=True, eq=False)
class Curve:
    """Piece `i` is Σ `coefficients[i, k]` T_k(x), with x from −1 to 1 between two `breaks`."""

    breaks: Array
    coefficients: Array

    def __post_init__(self) -> None:
        for name in ("breaks", "coefficients"):
            array = np.array(getattr(self, name), dtype=float)
            if not np.isfinite(array).all():
                raise InputError("a curve's times and values must all be finite")
            array.flags.writeable = False
            vars(self)[name] = array
        pieces = self.breaks.size - 1
        if self.breaks.ndim != 1 or pieces < 1 or np.any(np.diff(self.breaks) <= 0):
            raise InputError("a curve needs two or more times, each later than the one before")
        shape = self.coefficients.shape
        if len(shape) != 2 or shape[0] != pieces or shape[1] < 1:
            raise InputError(f"a curve of {pieces} pieces cannot have values of shape {shape}")

    @classmethod
    def staircase(cls, breaks: ArrayLike, levels: ArrayLike) -> Self:
        """Constant between the breaks."""
        return cls(np.asarray(breaks, dtype=float), np.asarray(levels, dtype=float)[:, None])

    @classmethod
    def through(cls, times: Array, values: Array) -> Self:
        """Straight lines through samples. A time given twice is a jump."""
        if np.any(np.diff(times) < 0):
            raise InputError("the times of the samples must not decrease")
        kept = np.diff(times) > 0
        first, last = values[:-1][kept], values[1:][kept]
        return cls(np.unique(times), np.column_stack([last + first, last - first]) / 2)

    @classmethod
    def fit(
        cls,
        function: Callable[[Array], Any],
        breaks: ArrayLike,
        tol: float = 1e-13,
        floor: float = 0.0,
        most: int = MOST_PIECES,
    ) -> Self:
        """Halve the pieces until each matches `function` to `tol`, which also finds its jumps.

        `tol` is relative to the function's size, or to `floor` if that is more.
        """
        edges = np.asarray(breaks, dtype=float)
        starts, ends = edges[:-1], edges[1:]
        kept: list[tuple[Array, Array]] = []
        typical = None
        while starts.size:
            if starts.size + sum(len(done) for done, _ in kept) > most:
                raise UnresolvedError(
                    f"the function is not resolved by {most:,} pieces: it is unbounded, "
                    "noisy or in single precision; pass samples of it instead"
                )
            times = fit_times(starts, ends)
            values = function(times.ravel()).reshape(times.shape)
            typical = max(np.median(np.abs(values)), floor) if typical is None else typical
            coefficients = coefficients_from(values)
            scale = np.maximum(np.abs(values).max(axis=1), typical)
            # On a steep piece the rounding of the times limits what can be asked.
            rounding = 4 * np.spacing(ends) * np.ptp(values, axis=1) / (ends - starts)
            allowed = tol * scale + np.minimum(rounding, 1e3 * tol * scale)
            resolved = np.abs(coefficients[:, -3:]).max(axis=1) <= allowed
            holds_jump = ~resolved & (ends - starts < _NARROWEST * (edges[-1] - edges[0]))
            coefficients[holds_jump] = values[holds_jump, :1] * (np.arange(FIT_NODES) == 0)
            done = resolved | holds_jump
            kept.append((starts[done], coefficients[done]))
            middles = (starts + ends)[~done] / 2
            starts, ends = np.append(starts[~done], middles), np.append(middles, ends[~done])
        starts, coefficients = (np.concatenate(part) for part in zip(*kept, strict=True))
        order = np.argsort(starts)
        return cls(np.append(starts[order], edges[-1]), coefficients[order])

    def __call__(self, t: ArrayLike, before: ArrayLike = False) -> Array:
        """The value at `t`: after a jump there, unless `before`. Beyond the ends, the end value."""
        times = np.clip(np.asarray(t, dtype=float), self.breaks[0], self.breaks[-1])
        piece = np.searchsorted(self.breaks, times, side="right") - 1
        piece = piece - (np.asarray(before) & (times == self.breaks[piece]))
        return self.on_pieces(np.clip(piece, 0, len(self.coefficients) - 1), times)

    def on_pieces(self, piece: NDArray[np.intp], times: Array) -> Array:
        """The value of each given piece's polynomial at the matching time."""
        start, end = self.breaks[piece], self.breaks[piece + 1]
        x = 2 * (times - start) / (end - start) - 1
        later, latest = np.zeros_like(x), np.zeros_like(x)
        # Clenshaw's recurrence, a column at a time to keep memory in step with the output.
        for column in self.coefficients.T[:0:-1]:
            later, latest = column[piece] + 2 * x * later - latest, later
        return np.asarray(self.coefficients[piece, 0] + x * later - latest)

    def primitive(self) -> Self:
        """The integral from the first break."""
        integral = chebyshev.chebint(self.coefficients, lbnd=-1, axis=1)
        integral *= np.diff(self.breaks)[:, None] / 2
        integral[1:, 0] += np.cumsum(integral.sum(axis=1))[:-1]
        return type(self)(self.breaks, integral)

    def derivative(self) -> Self:
        """Within each piece; jumps are not in it."""
        slopes = chebyshev.chebder(np.pad(self.coefficients, ((0, 0), (0, 1))), axis=1)
        return type(self)(self.breaks, slopes * 2 / np.diff(self.breaks)[:, None])

    def times_of(self, levels: Array) -> Array:
        """When a curve that only rises reaches each of these levels."""
        starts, ends = self.edge_values()
        piece = np.searchsorted(ends[:-1], levels, side="right")
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.nan_to_num((levels - starts[piece]) / (ends - starts)[piece])
        series = self.coefficients, chebyshev.chebder(self.coefficients, axis=1)
        x = root_of_rising(
            series[0][piece], series[1][piece], levels, np.clip(2 * share - 1, -1, 1)
        )
        return np.asarray(self.breaks[piece] + np.diff(self.breaks)[piece] * (x + 1) / 2)

    def anticipating(self, lag: float) -> Self:
        """The command that makes a first-order lag follow this curve, between its jumps."""
        return type(self)(self.breaks, self.coefficients + lag * self.derivative().coefficients)

    def means(self, edges: Array) -> Array:
        """The mean between each two neighbouring `edges`, which lie within the curve."""
        return np.diff(self.primitive()(edges)) / np.diff(edges)

    def scaled(self, time: float, value: float) -> Self:
        """The same curve in other units."""
        return type(self)(self.breaks * time, self.coefficients * value)

    def edge_values(self) -> tuple[Array, Array]:
        """The values at the start and at the end of each piece."""
        signs = (-1.0) ** np.arange(self.coefficients.shape[1])
        return self.coefficients @ signs, self.coefficients.sum(axis=1)

    def least_possible(self) -> float:
        """A number that the curve is never below. It takes far less time than `extremes`."""
        return float(np.min(self.coefficients[:, 0] - np.abs(self.coefficients[:, 1:]).sum(axis=1)))

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value."""
        candidates = [*self.edge_values()]
        low, high = np.min(candidates), np.max(candidates)
        centre, reach = self.coefficients[:, 0], np.abs(self.coefficients[:, 1:]).sum(axis=1)
        margin = 1e-13 * max(abs(low), abs(high))
        may_exceed = (centre - reach < low - margin) | (centre + reach > high + margin)
        for row in self.coefficients[may_exceed]:
            slope = chebyshev.chebtrim(chebyshev.chebder(row), 1e-15 * np.abs(row).max())
            turning = np.clip(chebyshev.chebroots(slope).real, -1, 1)
            candidates.append(np.asarray(chebyshev.chebval(turning, row)))
        values = np.concatenate(candidates)
        return float(values.min()), float(values.max())

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Curve)
            and np.array_equal(self.breaks, other.breaks)
            and np.array_equal(self.coefficients, other.coefficients)
        )

    def __hash__(self) -> int:
        return hash((self.coefficients.shape, float(self.breaks[-1])))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that a copy is read-only too.
        return type(self), (self.breaks, self.coefficients)
