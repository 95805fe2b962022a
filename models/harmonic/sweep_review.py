"""The designs of a sweep that the batch cannot settle, each made as a single call would make it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from ocp.curve import Array
from ocp.errors import ConvergenceError, InfeasibleError, OcpError, quietly
from ocp.models.harmonic.batches import Columns
from ocp.models.harmonic.reduced import Limits
from ocp.models.harmonic.sweep_solvers import INFEASIBLE, is_unfinished
from ocp.models.harmonic.trap import HarmonicTrap
from ocp.solvers.status import Status

# For a single call that makes no estimate of its own, the tolerance that it keeps.
_TOLERANCES = {"optimal": 1e-11, "euler-lagrange": 1e-9, "direct": 1e-6}
_DOUBT = 2e-3  # of κ's range: a batch knows the extremes of a smooth κ only from samples


@np.errstate(invalid="ignore")
def review(
    found: Columns,
    limits: Limits,
    method: str | sp.Expr,
    is_sampled: bool,
    ratio: Array,
    tol: float | None,
    arguments: Callable[[int], Mapping[str, Any]],
    progress: Callable[[str, int, int], None],
) -> None:
    """Mend `found`. `arguments(row)` gives the keywords of that row's own call."""
    least, most = found["least"], found["most"]
    doubt = _DOUBT * (most - least) if is_sampled else 0.0
    # An extreme that is a plateau is known exactly.
    dips, peaks = least < np.minimum(ratio, 1), most > np.maximum(ratio, 1)
    excess = np.maximum(
        np.where(dips, limits.low - least, -np.inf), np.where(peaks, most - limits.high, -np.inf)
    )
    is_answer = found["status"] <= Status.INACCURATE
    if method == "smooth":  # which has no way to bend to a limit
        found["status"][is_answer & (excess > doubt)] = INFEASIBLE
    is_doubtful = (excess > -doubt) | (dips & (np.abs(least) < doubt)) | limits.forbids_jumps
    is_open = (found["status"] != INFEASIBLE) & (is_doubtful | (is_sampled & is_unfinished(found)))
    named = zip(("kappa_min", "kappa_max", "slew_rate", "lag"), limits, Limits(), strict=True)
    given = {name: limit for name, limit, absent in named if limit != absent}
    for done, row in enumerate(rows := np.flatnonzero(is_open).tolist(), 1):
        try:
            trap = HarmonicTrap.in_reduced_units(1, ratio[row]).limited(**given)
            with quietly():
                results = _designed(trap, method, arguments(row))
            results["status"] = Status(int(results["error_estimate"] > (tol or np.inf)))
        except OcpError as error:
            is_kept = found["status"][row] == Status.INACCURATE and not is_doubtful[row]
            failure = INFEASIBLE if isinstance(error, InfeasibleError) else Status.NOT_CONVERGED
            results = {} if is_kept else {"status": failure}
        for name in results.keys() & found.keys():
            found[name][row] = results[name]
        progress("solving one by one", done, len(rows))


def _designed(trap: HarmonicTrap, method: Any, arguments: Mapping[str, Any]) -> dict[str, float]:
    if isinstance(method, str):
        protocol = getattr(trap, method)(**arguments)
        lam = protocol.details.get("lam", np.nan)
        costs = {
            "optimal": 2 * protocol.duration + 2 * lam * protocol.work,
            "direct": protocol.work,
        }
        cost = costs.get(method, protocol.details.get("cost"))
        error = _TOLERANCES.get(method) or protocol.details["error_estimate"]
    else:
        try:
            solution = trap.minimize(method, **arguments, route="euler-lagrange")
        except (InfeasibleError, ConvergenceError):
            solution = trap.minimize(method, **arguments, route="direct")
        protocol, cost, lam = solution.protocol, solution.cost, np.nan
        error = _TOLERANCES[protocol.name]
    return {
        "duration": protocol.duration,
        "excess_work": protocol.excess_work,
        "lam": lam,
        "cost": cost,
        "error_estimate": error,
        "least": protocol.kappa_min,
    }
