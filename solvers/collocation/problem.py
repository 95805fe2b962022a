"""An integrand with numbers for its parameters and ends, evaluated on the host."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from ocp.jax_bridge import JaxFunction
from ocp.lagrangian import Lagrangian
from ocp.solvers.collocation.curve import Samples
from ocp.solvers.collocation.expansion import Expansion, unpack
from ocp.solvers.collocation.integrand import Integrand, integrand_of
from ocp.solvers.collocation.mesh import Flags, Floats

_CHUNK = 2048
PROBES = np.outer([1, -1], [1e-30, 1e-6, 2e-6])
ROUNDING = 8 * np.finfo(float).eps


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


def grows_linearly(at_end: Any, near: Any, twice: Any) -> Any:
    """Whether values at the three `PROBES` are in proportion to the distance from the end."""
    return (abs(at_end / near) < 1e-8) & (abs(twice / near - 2) < 1e-2)


Ends = tuple[float | None, ...]
"""The value of each unknown at one end; None where it is free."""


@dataclass(frozen=True, eq=False)
class Problem:
    """∫ expr ds over the span, between the boundary values, with ∫ constraint ds = target."""

    lagrangian: Lagrangian
    expr: sp.Expr
    span: tuple[float, float]
    boundary: tuple[Ends, Ends]
    parameters: tuple[sp.Symbol, ...]
    values: tuple[float, ...]
    constraints: tuple[sp.Expr, ...] = ()
    targets: tuple[float, ...] = ()

    @cached_property
    def integrand(self) -> Integrand:
        given = self.lagrangian
        symbols = (given.variable, given.unknowns, given.slopes, self.parameters)
        return integrand_of(self.expr, self.constraints, *symbols)

    @property
    def direction(self) -> float:
        return 1.0 if self.span[1] > self.span[0] else -1.0

    @cached_property
    def fixed(self) -> Flags:
        """For each unknown and side, whether its value is given."""
        return np.array([[value is not None for value in end] for end in self.boundary]).T

    @cached_property
    def anchors(self) -> Floats:
        """For each unknown and side, what it is measured from. A free end borrows the other's."""
        pairs = zip(*self.boundary, strict=True)
        given = ([value for value in pair if value is not None] or [0.0] for pair in pairs)
        return np.array([(values[0], values[-1]) for values in given])

    @cached_property
    def scales(self) -> Floats:
        """A size for each unknown, before anything is solved."""
        sizes = np.abs(self.anchors).max(axis=1)
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def powers(self) -> tuple[int, int]:
        """The power of the mesh at each end."""
        return self._power(0), self._power(1)

    @cached_property
    def constants(self) -> Floats:
        """The integrand's arguments between κ′ and the multipliers, with a column for each side."""
        return np.vstack([self._ends, self._vanishing])

    def evaluate(self, function: JaxFunction, samples: Samples) -> Floats:
        """Return the results of one of the integrand's functions, along a new first axis."""
        side, *varying = np.broadcast_arrays(
            samples.side, samples.s_offset, *samples.offset, *samples.slope
        )
        multipliers = samples.multipliers or (0.0,) * len(self.constraints)
        rows = [
            *(values.ravel() for values in varying),
            self.constants[:, side.ravel()],
            *(np.full(side.size, value) for value in multipliers[: len(self.constraints)]),
        ]
        return _evaluate(function, np.vstack(rows)).reshape(-1, *side.shape)

    def expand(self, samples: Samples) -> Expansion[Floats]:
        rows = self.evaluate(self.integrand.expansion, samples)
        return unpack(rows, len(self.anchors), len(self.constraints))

    def _power(self, side: int) -> int:
        """Beside a simple pole b, the balance bʳ κ′² ~ 1/b makes b grow as |δs|^(2/(3 + r)).

        r is 0 for roughness in s and 1 for roughness in time. It depends on the values of the
        parameters, so it is measured. A wrong power costs elements, not accuracy.
        """
        if not self._vanishing[:, side].any():
            return 1
        uneven = self.scales / np.sqrt(1 + np.arange(len(self.scales)))
        offset = (uneven * self.fixed[:, side])[:, None, None] * PROBES
        ones = (1.0,) * len(self.constraints)
        probe = Samples(np.array(side), np.zeros(()), offset, np.ones_like(offset), ones)
        with np.errstate(all="ignore"):
            linear = grows_linearly(*np.einsum("iisp->pis", self.expand(probe).second[1, :, 1]))
        return 2 if linear.any() else 3

    @property
    def _ends(self) -> Floats:
        return np.array([self.span, *self.anchors, *((value, value) for value in self.values)])

    @cached_property
    def _vanishing(self) -> Flags:
        """For each base and side, whether the base is zero at that end, to rounding."""
        bases = self.integrand.bases
        if not bases:
            return np.zeros((0, 2), dtype=bool)
        value, size = np.split(_evaluate(self.integrand.bases_at_end, self._ends), 2)
        needs = np.array([[base.has(y) for y in self.lagrangian.unknowns] for base in bases])
        known = ~(needs @ ~self.fixed)
        vanishing: Flags = known & np.isfinite(value) & (np.abs(value) <= ROUNDING * size)
        return vanishing
