"""The result of direct optimisation."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
import sympy as sp
from jax import Array

from ocp.curve import Array as Floats


class Columns(Mapping[sp.Symbol, Floats]):
    """Read-only arrays by symbol. Unlike a mapping proxy, it can be pickled."""

    def __init__(self, symbols: Sequence[sp.Symbol], values: Floats) -> None:
        self._columns = dict(zip(symbols, map(read_only, values), strict=True))

    def __getitem__(self, symbol: sp.Symbol) -> Floats:
        return self._columns[symbol]

    def __iter__(self) -> Iterator[sp.Symbol]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return repr(self._columns)


@dataclass(frozen=True, eq=False, repr=False)
class DirectSolution:
    """The best staircase of controls on a grid of n intervals.

    Attributes:
        times: the n + 1 edges of the intervals, from 0 to the duration.
        controls: for each control, its n values, each held for one interval.
        states: for each state, its n + 1 values at `times`.
        cost: that of this very staircase, with the jumps at both ends.
        error_estimate: how far `cost` lies from that of an infinitely fine grid, in its units.
        constraint_residual: the largest miss of a final state, in that state's units.
        least_curvature: the least second derivative of the Lagrangian along the constraint, for
            a change of the controls whose mean square over time is 1. The change keeps the active
            bounds too, and the curvature is infinite if that leaves no freedom.
        start_costs: the cost that each start reached on the coarse grid: the ramp, the random
            starts, then the guess. It is infinite for a start that did not converge.
        iterations: steps of the optimiser and of Newton's method, over all starts and grids.
    """

    times: Floats
    controls: Mapping[sp.Symbol, Floats]
    states: Mapping[sp.Symbol, Floats]
    cost: float
    error_estimate: float
    constraint_residual: float
    least_curvature: float
    start_costs: tuple[float, ...]
    iterations: int

    @property
    def is_minimum(self) -> bool:
        """Whether every small change that keeps the final state and the bounds costs more."""
        return self.least_curvature > 0

    def __repr__(self) -> str:
        return (
            f"DirectSolution(cost={self.cost:.9g} ± {self.error_estimate:.1e}, "
            f"intervals={len(self.times) - 1}, constraint_residual={self.constraint_residual:.1e}, "
            f"least_curvature={self.least_curvature:.3g}, is_minimum={self.is_minimum})"
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TracedDirect:
    """The best staircase on n equal intervals, as a pytree. Without convergence it holds NaN.

    Attributes:
        times, controls, states, cost, constraint_residual: as in `DirectSolution`.
        error_estimate: how far `cost` lies from that of an infinitely fine grid, in its units.
        status: an integer to compare with `ocp.solvers.Status`.
    """

    times: Array
    controls: Mapping[sp.Symbol, Array]
    states: Mapping[sp.Symbol, Array]
    cost: Array
    error_estimate: Array
    constraint_residual: Array
    status: Array


def read_only(values: Floats) -> Floats:
    copy = np.array(values)
    copy.flags.writeable = False
    return copy
