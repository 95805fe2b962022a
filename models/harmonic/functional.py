"""A user's own cost, solved by two independent routes and compared."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from ocp.curve import Curve
from ocp.errors import ConvergenceError, InfeasibleError, InputError, quietly, warn
from ocp.expressions import Params, bind
from ocp.lagrangian import Lagrangian
from ocp.models.harmonic import direct_route, terms, variational_route
from ocp.models.harmonic.cost import Cost
from ocp.models.harmonic.optimum import check_reachable, shortest_duration
from ocp.models.harmonic.pointwise import NoMinimumError
from ocp.models.harmonic.reduced import Reduced, Target
from ocp.protocol import Protocol
from ocp.tables import Table, Tabulated
from ocp.units import display_units

if TYPE_CHECKING:
    from ocp.solvers import DirectSolution

ROUTES = ("euler-lagrange", "direct")
_AGREEMENT = 1e-4
_BESIDE = 0.02
_FAILED = 1e100


@dataclass(frozen=True, eq=False, repr=False)
class CostSolution(Tabulated):
    """The minimum of a cost. Costs and the multiplier are in reduced units.

    Attributes:
        protocols: by route, "euler-lagrange" and "direct". A route that failed is left out.
        costs: by route.
        lagrangian: the integrand over s, for its equation and its closed forms.
        multiplier: the weight added to the duration or the work, if one was fixed and the
            Euler–Lagrange route found it.
    """

    protocols: Mapping[str, Protocol]
    costs: Mapping[str, float]
    lagrangian: Lagrangian
    multiplier: float | None

    @property
    def protocol(self) -> Protocol:
        """That of the Euler–Lagrange route, which is the more exact, or else the direct one."""
        return next(iter(self.protocols.values()))

    @property
    def cost(self) -> float:
        """Of `protocol`."""
        return next(iter(self.costs.values()))

    @property
    def cost_difference(self) -> float | None:
        """Between the two routes, relative to the cost."""
        if len(self.costs) < 2:
            return None
        return abs(self.costs["direct"] - self.cost) / (abs(self.cost) or 1.0)

    @property
    def kappa_difference(self) -> float | None:
        """The root mean square difference of κ(t/Δt) between the routes, over the largest |κ|."""
        if len(self.protocols) < 2:
            return None
        shares = (np.arange(2000) + 0.5) / 2000
        exact, direct = (p.kappa(shares * p.duration) for p in self.protocols.values())
        return float(np.sqrt(np.mean((exact - direct) ** 2)) / np.abs(exact).max())

    def _table(self) -> Table:
        size, symbol = display_units(self.protocol.duration, self.protocol.reduced).time
        rows = [
            (name, f"{self.costs[name]:.9g}", f"{p.duration / size:.6g}", f"{p.work / p.kT:.6f}")
            for name, p in self.protocols.items()
        ]
        notes = [] if self.multiplier is None else [f"The multiplier is {self.multiplier:.6g}."]
        if self.cost_difference is not None:
            notes.append(
                f"The routes differ by {self.cost_difference:.1e} in cost and "
                f"{self.kappa_difference:.1e} in κ(t), both relative."
            )
        header = [("route", "cost", "duration", "work"), ("", "reduced", symbol, "kT")]
        return Table("", header, rows, notes)


def minimize(
    trap: Reduced, expr: sp.Expr, target: Target | None, params: Params | None, route: str
) -> CostSolution:
    """See `HarmonicTrap.minimize`."""
    if route not in (*ROUTES, "both"):
        raise InputError(f"the route must be {', '.join(ROUTES)} or both, not {route!r}")
    written = Cost.of(expr, trap.ratio > 1)
    cost, values = written.lifted()
    values |= zip(written.parameters, bind(written.parameters, params), strict=True)
    check_reachable(trap, target or Target("lam", 1))
    fixes_work = target is not None and target.name != "duration"
    protocols, costs, failures = {}, {}, {}
    found = weight = None
    # The direct route cannot hold the work fixed, so it borrows the multiplier.
    if route != "direct" or fixes_work:
        try:
            if target is None:
                found = variational_route.extremal(trap, cost, values)
            else:
                found, weight = variational_route.meeting(trap, cost, values, target)
            protocols[ROUTES[0]] = trap.design(ROUTES[0], found.curve())
            costs[ROUTES[0]] = found.cost()
        except (InfeasibleError, ConvergenceError) as error:
            if route == ROUTES[0] or fixes_work or isinstance(error, NoMinimumError):
                raise
            failures[ROUTES[0]] = error
    if route != ROUTES[0]:
        try:
            start = found.duration if found else None
            solution, curve, costs["direct"] = _direct(trap, cost, values, target, weight, start)
            stepped = curve.coefficients.shape[1] == 1
            evidence = direct_route.details(solution)
            protocols["direct"] = trap.design("direct", curve, staircase=stepped, **evidence)
        except (InfeasibleError, ConvergenceError) as error:
            if route == "direct" or not protocols:
                raise
            failures["direct"] = error
    for name, failure in failures.items():
        warn(f"only one route gave an answer, so nothing confirms it; {name}: {failure}")
    kept = [name for name in protocols if route in (name, "both")]
    result = CostSolution(
        {name: protocols[name] for name in kept},
        {name: costs[name] for name in kept},
        written.lagrangian(),
        weight if ROUTES[0] in protocols else None,
    )
    if (result.cost_difference or 0) > _AGREEMENT:
        warn(
            f"the two routes disagree by {result.cost_difference:.1e} of the cost: the optimum "
            "may rest or turn back in s, which only the direct route can, or be only local"
        )
    return result


def _direct(
    trap: Reduced,
    cost: Cost,
    values: Mapping[sp.Symbol, float],
    target: Target | None,
    weight: float | None,
    start: float | None,
) -> tuple["DirectSolution", Curve, float]:
    added = 0.0
    if target and target.name == "duration":
        duration = target.value
    else:
        if target and weight is not None:
            cost = cost.plus(terms.work, variational_route.multiplier)
            values = {**values, variational_route.multiplier: weight}
            added = weight * (target.value + trap.free_energy)
        duration = _best_duration(trap, cost, values, start)
    solution, curve = direct_route.solve(trap, cost, values, duration)
    return solution, curve, solution.cost - added


def _best_duration(
    trap: Reduced, cost: Cost, values: Mapping[sp.Symbol, float], start: float | None
) -> float:
    """Search over the logarithm of the time to spare beyond the shortest duration."""
    from scipy.optimize import minimize_scalar

    shortest = shortest_duration(trap)
    scale = max((start or abs(1 - trap.ratio**-0.5) + shortest) - shortest, 1e-3 * shortest)
    errors: list[Any] = []
    # The cost is far better than this tolerance, which mostly sizes the grid for the controls.
    quick: dict[str, Any] = {"starts": 1, "tol": 1e-5}

    def at(x: float) -> float:
        if abs(x) > 7:
            raise InfeasibleError(
                "the cost has no minimum: it goes on falling as the duration "
                f"{'grows' if x > 0 else 'shrinks'}; fix the duration"
            )
        try:
            with quietly():
                duration = shortest + scale * math.exp(x - 1)
                found = direct_route.solve(trap, cost, values, duration, **quick)[0]
            # A duration close by has nearly the same optimum.
            quick.update(starts=0, guess=found)
            return found.cost
        except (InfeasibleError, ConvergenceError) as error:
            quick.pop("guess", None)
            quick["starts"] = 1
            errors.append(error)
            if len(errors) > 3:
                raise
            return _FAILED

    if start:  # the other route's duration is confirmed if both its neighbours cost more
        shorter, middle, longer = (at(1 + step) for step in (-_BESIDE, 0, _BESIDE))
        if middle < min(shorter, longer) <= max(shorter, longer) < _FAILED:
            vertex = _BESIDE / 2 * (shorter - longer) / (shorter - 2 * middle + longer)
            return float(shortest + scale * math.exp(vertex))
    # About x = 1, since Brent's tolerance is relative.
    best = minimize_scalar(at, bracket=(1.15, 0.9), tol=2e-3, options={"maxiter": 25})
    if not best.success:
        raise ConvergenceError(
            f"the search over durations failed: {errors[0] if errors else best.message}"
        )
    return float(shortest + scale * math.exp(best.x - 1))
