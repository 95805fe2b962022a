"""Many problems of one direction at once, in reduced units. Every argument is an array."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any

import numpy as np
import sympy as sp

from ocp.control import ControlProblem
from ocp.curve import Array
from ocp.errors import InfeasibleError, OcpError, quietly
from ocp.lagrangian import Lagrangian
from ocp.models import harmonic_theory as theory
from ocp.solvers.status import Status

Columns = dict[str, Any]
"""Arrays by name: "duration", "excess_work", "cost", "error_estimate", "status", perhaps "lam"."""

INFEASIBLE = max(Status) + 1
# Most problems need only the first size. Each size is compiled once, when it is first needed.
ELEMENTS = (16, 32)
INTERVALS = (1024, 8192, 65_536)
# On a CPU a small chunk stays in the cache, and waits for fewer slow problems. A GPU needs width.
_CPU_CHUNK, _GPU_CHUNK = 16, 1024
# So few are solved one by one in less time than another size takes to compile.
_FEW = 100
_MOST_SECANT_STEPS = 30


@dataclass(frozen=True)
class Runner:
    """Where the work is done, and who hears of its progress."""

    device: str | None
    progress: Callable[[str, int, int], None]

    def climb(
        self, solver_of: Callable[[int], Any], sizes: tuple[int, ...], inputs: Any, few: int = 0
    ) -> Columns:
        """Solve on the first size, then on the next those not yet good, until `few` are left."""
        import jax

        from ocp.solvers.batch import devices_of, map_batch

        chunk = _CPU_CHUNK if devices_of(self.device)[0].platform == "cpu" else _GPU_CHUNK
        found: Columns = {}
        rows = np.arange(len(jax.tree.leaves(inputs)[0]))
        for size in sizes:
            part = map_batch(
                solver_of(size),
                jax.tree.map(itemgetter(rows), inputs),
                chunk=max(1, chunk * sizes[0] // size),
                device=self.device,
                progress=partial(self.progress, "refining" if found else "solving"),
            )
            for name, column in part.items():
                found[name] = found.get(name, column)
                found[name][rows] = column
            if len(rows := _unfinished(found)) <= few:
                break
        return found


def _unfinished(found: Columns) -> Any:
    return np.flatnonzero(np.isin(found["status"], [Status.INACCURATE, Status.NOT_CONVERGED]))


def optimal(compression: bool, ratio: Array, target: str, value: Array) -> Columns:
    """The closed form."""
    at_one = theory.optimal_at_unit_lam(compression)(1 / ratio)
    root = {"lam": np.sqrt(value), "duration": value / at_one, "excess_work": at_one / value}[
        target
    ]
    duration, excess = at_one * root, at_one / root
    return {
        "lam": root**2,
        "duration": duration,
        "excess_work": excess,
        "cost": 2 * duration + 2 * root**2 * (excess + np.log(ratio) / 2),
        # All that is lost is in 1 − √s_f.
        "error_estimate": np.finfo(float).eps * (1 + 1 / at_one),
        "status": np.full(len(ratio), Status.OK),
    }


def smooth(
    run: Runner, compression: bool, ratio: Array, eps: Array, target: str, value: Array, tol: float
) -> Columns:
    """At each λ, or at the λ that meets each duration or excess work."""
    lagrangian = theory.lagrangian(compression, smooth=True)

    def solve(rows: Any, lam: Array) -> Columns:
        params = {theory.lam: lam, theory.eps: eps[rows]}
        return collocated(run, lagrangian, ratio[rows], params, None, tol) | {"lam": lam}

    if target == "lam":
        return solve(slice(None), value)
    # At λ = 0 no smooth protocol is faster or costs more. From there, √(Δt² − floor²) is close to
    # proportional to √λ, and so is the like for 1/ΔW: a secant converges in a few steps.
    power = 2 if target == "duration" else -2
    found = solve(slice(None), np.zeros_like(value))
    floor = found[target] ** power
    usable = found["status"] <= Status.INACCURATE
    found["status"] = np.where(usable & (value**power <= floor), INFEASIBLE, Status.NOT_CONVERGED)
    rows = np.flatnonzero(usable & (value**power > floor))
    wanted = np.sqrt(value[rows] ** power - floor[rows])
    x, old_x, old_y = (
        wanted * np.abs(1 - ratio[rows] ** -0.5) ** (-power / 2),
        0 * wanted,
        0 * wanted,
    )
    for _ in range(_MOST_SECANT_STEPS):
        if not rows.size:
            break
        trial = solve(rows, x**2)
        miss = np.abs(trial[target] / value[rows] - 1)
        done = ~(miss > tol / 4) | (trial["status"] > Status.INACCURATE)
        trial["error_estimate"] = np.maximum(trial["error_estimate"], miss)
        for name, column in trial.items():
            found[name][rows[done]] = column[done]
        y = np.sqrt(np.maximum(trial[target] ** power - floor[rows], 0))
        with np.errstate(all="ignore"):
            new_x = np.clip(
                np.nan_to_num(x + (wanted - y) * (x - old_x) / (y - old_y)), x / 4, 4 * x
            )
        rows, wanted, x, old_x, old_y = (a[~done] for a in (rows, wanted, new_x, x, y))
    return found


def collocated(
    run: Runner,
    lagrangian: Lagrangian,
    ratio: Array,
    params: Mapping[sp.Symbol, Array],
    duration: Array | None,
    tol: float,
) -> Columns:
    """Any second-order Lagrangian between the two equilibria, perhaps at a fixed duration."""
    inputs = (ratio, [params[symbol] for symbol in lagrangian.parameters], duration)
    found = run.climb(lambda size: _collocation(lagrangian, size, tol), ELEMENTS, inputs, _FEW)
    hard = _unfinished(found)
    for done, row in enumerate(hard, 1):
        values = {symbol: params[symbol][row] for symbol in lagrangian.parameters}
        fixed = None if duration is None else {theory.TIME_DENSITY: duration[row]}
        for name, value in _adaptively(lagrangian, ratio[row], values, fixed, tol).items():
            found[name][row] = value
        run.progress("solving the hardest", done, len(hard))
    # Beyond the pole at sκ = 1 lies an extremal on which time runs backwards.
    found["status"] = np.where(found["duration"] <= 0, Status.NO_MINIMUM, found["status"])
    return found


def optimized(
    run: Runner,
    problem: ControlProblem,
    ratio: Array,
    params: Mapping[sp.Symbol, Array],
    duration: Array,
    tol: float,
) -> Columns:
    """Any cost of a staircase κ(t) between the two equilibria."""
    inputs = (ratio, [params[symbol] for symbol in problem.parameters], duration)
    return run.climb(lambda size: _optimization(problem, size, tol), INTERVALS, inputs)


def _adaptively(
    lagrangian: Lagrangian, ratio: float, values: Any, constraints: Any, tol: float
) -> dict[str, float]:
    """One problem by the adaptive solver, or nothing if that fails too."""
    from ocp.solvers import collocate

    ends = (1.0, 1 / ratio), (1.0, ratio)
    try:
        with quietly():
            found = collocate(
                lagrangian, *ends, values, constraints=constraints, tol=min(tol, 1e-3)
            )
            return {
                "duration": found.integral(theory.TIME_DENSITY),
                "excess_work": found.integral(theory.EXCESS_DENSITY),
                "cost": found.cost,
                "error_estimate": found.error_estimate,
                "status": Status.OK if found.is_minimum else Status.NO_MINIMUM,
            }
    except InfeasibleError:
        return {"status": INFEASIBLE}
    except OcpError:
        return {}


@lru_cache(maxsize=32)
def _collocation(lagrangian: Lagrangian, elements: int, tol: float) -> Callable[[Any], Columns]:
    from ocp.solvers import collocate_traced

    def solve(inputs: Any) -> Columns:
        ratio, values, duration = inputs
        found = collocate_traced(
            lagrangian,
            (1.0, 1 / ratio),
            (1.0, ratio),
            dict(zip(lagrangian.parameters, values, strict=True)),
            integrals=(theory.TIME_DENSITY, theory.EXCESS_DENSITY),
            constraints=None if duration is None else {theory.TIME_DENSITY: duration},
            elements=elements,
            tol=tol,
        )
        return {
            "duration": found.integrals[0],
            "excess_work": found.integrals[1],
            **{name: getattr(found, name) for name in ("cost", "error_estimate", "status")},
        }

    return solve


@lru_cache(maxsize=32)
def _optimization(problem: ControlProblem, intervals: int, tol: float) -> Callable[[Any], Columns]:
    import jax.numpy as jnp

    from ocp.solvers import optimize_traced

    s, kappa = theory.s, theory.kappa

    def solve(inputs: Any) -> Columns:
        ratio, values, duration = inputs
        found = optimize_traced(
            problem,
            duration,
            {s: 1.0, kappa: 1.0},
            {s: 1 / ratio, kappa: ratio},
            dict(zip(problem.parameters, values, strict=True)),
            intervals=intervals,
            tol=tol,
        )
        heat = -found.controls[kappa] @ jnp.diff(found.states[s]) / 2
        return {
            "duration": duration,
            "excess_work": heat - jnp.log(ratio) / 2,
            "cost": found.cost,
            "error_estimate": found.error_estimate / jnp.maximum(jnp.abs(found.cost), math.ulp(1)),
            "status": found.status,
        }

    return solve
