"""A protocol given as the variance's speed |ds/dt| at each s, in reduced units."""

import math
from collections.abc import Callable

import numpy as np

from ocp.curve import Array, Curve, UnresolvedError, fit_times
from ocp.errors import ConvergenceError

_MOST_PIECES = 2000
_BREAKS = np.linspace(0, 1, 9)


class Path:
    """From s = 1 to `s_f`. It is held against x = ln s / ln s_f, which runs from 0 to 1."""

    def __init__(self, speed: Callable[[Array], Array], s_f: float, tol: float = 1e-12) -> None:
        self._speed_at, self._log_s_f, self._tol = speed, math.log(s_f), tol
        self._speeds: dict[bytes, Array] = {}
        self._time = self._accumulated(lambda s, speed: np.ones_like(s))

    @property
    def duration(self) -> float:
        """Δt."""
        return float(self._time(1.0))

    @property
    def excess_work(self) -> float:
        """∫(d√s/dt)² dt."""
        return self.total(lambda s, speed: speed**2 / (4 * s))

    def total(self, rate: Callable[[Array, Array], Array]) -> float:
        """∫ rate(s, speed) dt."""
        # A rate that is zero to rounding over most of the path still has a scale: its largest.
        s = np.exp(self._log_s_f * fit_times(_BREAKS[:-1], _BREAKS[1:]).ravel())
        speed = self._speed(s)
        largest = np.abs(rate(s, speed) * s * self._log_s_f / speed).max()
        return float(self._accumulated(rate, 1e-2 * largest)(1.0))

    def curve(self) -> Curve:
        """κ(t), from ds/dt = 2(1 − κs)."""
        time = self._time
        breaks = np.maximum.accumulate(np.append(0.0, time.edge_values()[1]))

        def kappa(t: Array) -> Array:
            s = np.exp(self._log_s_f * time.times_of(t))
            return np.asarray((1 - math.copysign(0.5, self._log_s_f) * self._speed(s)) / s)

        return self._fit(kappa, np.unique(breaks), floor=1.0)

    def _speed(self, s: Array) -> Array:
        """Every integral asks at the same points, and the speed may be dear to find."""
        if (key := s.tobytes()) not in self._speeds:
            self._speeds[key] = self._speed_at(s)
        return self._speeds[key]

    def _accumulated(self, rate: Callable[[Array, Array], Array], floor: float = 0.0) -> Curve:
        def density(x: Array) -> Array:
            s = np.exp(self._log_s_f * x)
            speed = self._speed(s)
            return np.asarray(rate(s, speed) * s * abs(self._log_s_f) / speed)

        return self._fit(density, _BREAKS, floor).primitive()

    def _fit(self, function: Callable[[Array], Array], breaks: Array, floor: float) -> Curve:
        try:
            return Curve.fit(function, breaks, self._tol, floor, _MOST_PIECES)
        except UnresolvedError:
            raise ConvergenceError(
                "the optimum's speed is not resolved: it nearly stops somewhere, or the cost is "
                "too flat or too rough there to fix it; use the direct route"
            ) from None


def top_speed(s: Array, limits: tuple[float, float], compression: bool) -> Array:
    """The speed with κ held at the limit that drives it."""
    return np.asarray(2 * (s * limits[1] - 1) if compression else 2 * (1 - s * limits[0]))
