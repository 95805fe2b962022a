"""An integrand with numbers for its parameters and ends, evaluated on the host."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from ocp.jax_bridge import JaxFunction
from ocp.lagrangian import Lagrangian
from ocp.solvers.collocation.curve import Samples
from ocp.solvers.collocation.integrand import Integrand, integrand_of
from ocp.solvers.collocation.mesh import Flags, Floats

_CHUNK = 2048
_ROUNDING = 8 * np.finfo(float).eps


@partial(jax.jit, static_argnums=0)
def _stacked(function: JaxFunction, arguments: jax.Array) -> jax.Array:
    return jnp.stack(function(*arguments))


def _evaluate(function: JaxFunction, arguments: Floats) -> Floats:
    """Apply `function` to each column, in chunks of one size so that it compiles once."""
    count = arguments.shape[1]
    padded = np.ones((len(arguments), count + -count % _CHUNK))
    padded[:, :count] = arguments
    with jax.enable_x64(True):
        chunks = [_stacked(function, c) for c in np.hsplit(padded, padded.shape[1] // _CHUNK)]
    return np.concatenate(chunks, axis=1)[:, :count]


class Expansion(NamedTuple):
    """L and its derivatives at points of a curve."""

    value: Floats
    magnitude: Floats
    by_kappa: Floats
    by_slope: Floats
    by_kappa_twice: Floats
    by_slope_twice: Floats
    barriers: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """∫ expr ds over the span, in the symbols of the Lagrangian, between the boundary values."""

    lagrangian: Lagrangian
    expr: sp.Expr
    span: tuple[float, float]
    boundary: tuple[float | None, float | None]
    values: tuple[float, ...]

    @cached_property
    def integrand(self) -> Integrand:
        symbols = self.lagrangian
        return integrand_of(
            self.expr, symbols.variable, symbols.unknowns, symbols.slopes, symbols.parameters
        )

    @property
    def direction(self) -> float:
        return 1.0 if self.span[1] > self.span[0] else -1.0

    @property
    def fixed(self) -> Flags:
        return np.array([value is not None for value in self.boundary])

    @cached_property
    def anchors(self) -> tuple[float, float]:
        """The values that κ is measured from. A free end borrows the other's."""
        given = [value for value in self.boundary if value is not None] or [0.0]
        return given[0], given[-1]

    @cached_property
    def singular(self) -> tuple[bool, bool]:
        return bool(self._vanishing[:, 0].any()), bool(self._vanishing[:, 1].any())

    @cached_property
    def constants(self) -> Floats:
        """The integrand's arguments after (δs, δκ, κ′), with a column for each side."""
        return np.vstack([self._ends, self._vanishing])

    def evaluate(self, function: JaxFunction, samples: Samples) -> Floats:
        """Return the results of one of the integrand's functions, along a new first axis."""
        side, *varying = np.broadcast_arrays(*samples)
        arguments = np.vstack([*(v.ravel() for v in varying), self.constants[:, side.ravel()]])
        return _evaluate(function, arguments).reshape(-1, *side.shape)

    def expand(self, samples: Samples) -> Expansion:
        r = self.evaluate(self.integrand.expansion, samples)
        return Expansion(r[0], r[1], r[2], r[3], r[4], r[7], r[8:])

    @property
    def _ends(self) -> Floats:
        return np.array([self.span, self.anchors, *((value, value) for value in self.values)])

    @cached_property
    def _vanishing(self) -> Flags:
        """For each base and side, whether the base is zero at that end, to rounding."""
        bases = self.integrand.bases
        if not bases:
            return np.zeros((0, 2), dtype=bool)
        value, size = np.split(_evaluate(self.integrand.bases_at_end, self._ends), 2)
        needs_kappa = np.array([[base.has(*self.lagrangian.unknowns)] for base in bases])
        known = self.fixed | ~needs_kappa
        vanishing: Flags = known & np.isfinite(value) & (np.abs(value) <= _ROUNDING * size)
        return vanishing
