"""The designs of a sweep that the batch cannot settle, each made as a single call would make it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ocp.curve import Array
from ocp.errors import InfeasibleError, OcpError, quietly
from ocp.models.harmonic.batches import Columns
from ocp.models.harmonic.reduced import Limits
from ocp.models.harmonic.sweep_solvers import INFEASIBLE, is_unfinished
from ocp.models.harmonic.trap import HarmonicTrap
from ocp.solvers.status import Status

_DOUBT = 2e-3  # of κ's range: a batch knows the extremes of a smooth κ only from samples


@np.errstate(invalid="ignore")
def review(
    found: Columns,
    limits: Limits,
    method: str | sp.Expr,
    is_sampled: bool,
    ratio: Array,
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
    for done, row in enumerate(rows := np.flatnonzero(is_open).tolist(), 1):
        trap = HarmonicTrap.in_reduced_units(1, ratio[row])
        vars(trap)["_model"] = replace(trap._model, limits=limits)
        try:
            with quietly():
                results = _designed(trap, method, arguments(row))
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
        error = protocol.details.get("error_estimate", 1e-11 if method == "optimal" else 1e-6)
    else:
        solution = trap.minimize(method, **arguments)
        protocol, cost, lam = solution.protocol, solution.cost, np.nan
        error = solution.cost_difference or 1e-6
    return {
        "duration": protocol.duration,
        "excess_work": protocol.excess_work,
        "lam": lam,
        "cost": cost,
        "error_estimate": error,
        "status": Status.OK,
        "least": protocol.kappa_min,
    }
