"""The harmonic trap as a problem for the direct solver, with its limits, in reduced units."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import sympy as sp

from ocp.control import ControlProblem
from ocp.curve import Array, Curve
from ocp.errors import InfeasibleError, InputError
from ocp.models.harmonic import terms
from ocp.models.harmonic.cost import Cost, speed, velocity
from ocp.models.harmonic.reduced import LimitError, Reduced, Target
from ocp.models.harmonic.terms import kappa, kappa_dot, s
from ocp.models.harmonic.theory import ENERGY, VARIANCE_RATE

if TYPE_CHECKING:
    from ocp.solvers import DirectSolution

_command, _slew, _root, _push = (sp.Dummy(name, real=True) for name in ("u", "slew", "v", "a"))
_lag = sp.Dummy("lag", positive=True)


class Transcription(NamedTuple):
    """The arguments of `optimize`, and the way from its solution to κ(t)."""

    problem: ControlProblem
    initial: dict[sp.Symbol, float]
    final: dict[sp.Symbol, float]
    bounds: dict[sp.Symbol, tuple[float | None, float | None]]
    curve: Callable[["DirectSolution"], Curve]
    guess: Callable[[float], Any] = lambda duration: None

    def solve(
        self, duration: float, values: Mapping[sp.Symbol, float], **options: Any
    ) -> "DirectSolution":
        """Optimise over this duration."""
        from ocp.solvers import optimize

        params = {symbol: values[symbol] for symbol in self.problem.parameters}
        options = {"guess": self.guess(duration)} | options
        if self.bounds:
            options["bounds"] = self.bounds
        elif kappa not in self.problem.controls:
            # κ is then an integral of the control, and far more exact than that.
            options.setdefault("control_tol", 0.1)
        return optimize(self.problem, duration, self.initial, self.final, params, **options)


def solve(
    trap: Reduced,
    cost: Cost,
    values: Mapping[sp.Symbol, float],
    duration: float,
    free_end: bool = False,
    **options: Any,
) -> tuple["DirectSolution", Curve]:
    """The direct optimum, and its κ(t)."""
    stated = transcribe(trap, cost)
    if free_end:
        if kappa in stated.problem.states:
            # The heat stands for the work only between two equilibria.
            stated = transcribe(
                trap, cost.plus(terms.work, -1).plus(terms.duration, s * kappa_dot / 2)
            )
        stated = stated._replace(final={key: end for key, end in stated.final.items() if key != s})
    try:
        solution = stated.solve(duration, {**values, _lag: trap.limits.lag}, **options)
    except InfeasibleError as error:
        allowed = trap.show(Target("duration", duration))
        raise InfeasibleError(
            f"no protocol was found that ends in equilibrium in {allowed} within the limits on "
            "stiffness, slew rate and lag; allow more time, or widen a limit"
        ) from error
    return solution, stated.curve(solution)


def details(solution: "DirectSolution") -> dict[str, float]:
    """What a protocol keeps of the solver's evidence."""
    reached = [cost for cost in solution.start_costs if math.isfinite(cost)]
    return {
        "intervals": len(solution.times) - 1,
        "starts": len(reached),
        "start_spread": max(reached) - min(reached),
        "constraint_residual": solution.constraint_residual,
        "least_curvature": solution.least_curvature,
    }


@lru_cache(maxsize=64)
def transcribe(trap: Reduced, cost: Cost) -> Transcription:
    """Choose as the control whatever may jump."""
    rate = _rate(cost)
    if any(p.base.has(velocity) and p.exp.is_negative for p in rate.atoms(sp.Pow)):
        return _by_speed(trap, cost)
    if trap.limits.forbids_jumps or rate.has(kappa_dot):
        return _continuous(trap, rate.xreplace({velocity: VARIANCE_RATE}))
    return Transcription(
        staircase_problem(cost),
        {s: 1.0, kappa: 1.0},
        {s: 1 / trap.ratio, kappa: trap.ratio},
        _stiffness_bounds(trap, kappa),
        lambda found: Curve.staircase(found.times, found.controls[kappa]),
    )


_rate = lru_cache(maxsize=64)(Cost.rate)


@lru_cache(maxsize=64)
def staircase_problem(cost: Cost) -> ControlProblem:
    """With κ itself as the control, for a cost that lets it jump."""
    work = cost.constant_weight(terms.work)
    running = cost.plus(terms.work, -work).rate().xreplace({velocity: VARIANCE_RATE})
    return ControlProblem({s: VARIANCE_RATE}, [kappa], work * ENERGY, running)


def _stiffness_bounds(trap: Reduced, *symbols: sp.Symbol) -> dict[sp.Symbol, Any]:
    low, high = (edge if math.isfinite(edge) else None for edge in trap.limits.inside)
    # A state has to start and end within its bounds, and a plateau may lie on a limit.
    if trap.limits.forbids_jumps:
        low = None if low is None else min(low, 1.0, trap.ratio)
        high = None if high is None else max(high, 1.0, trap.ratio)
    return {} if low is None and high is None else dict.fromkeys(symbols, (low, high))


def _continuous(trap: Reduced, rate: sp.Expr) -> Transcription:
    """κ is a state. It follows a command through the lag, and that may have a limited slope."""
    lag, slew = trap.limits.lag, trap.limits.slew
    driven = _command if lag else kappa
    dynamics = {s: VARIANCE_RATE} | ({kappa: (_command - kappa) / _lag} if lag else {})
    bounds = _stiffness_bounds(trap, driven)
    if has_slope := slew < math.inf or not lag:
        dynamics[driven] = _slew
        bounds |= {_slew: (-slew, slew)} if slew < math.inf else {}
    elif math.isinf(trap.limits.high - trap.limits.low):
        raise InputError(
            "a lag needs both kappa_min and kappa_max: an unlimited command would undo it"
        )
    running = rate.xreplace({kappa_dot: dynamics[kappa]})
    rest = {_slew: 0.0} if has_slope else {}

    def curve(found: "DirectSolution") -> Curve:
        times, levels = found.times, found.states[kappa]
        if not lag:
            return Curve.through(times, levels)
        commands = found.states[_command] if has_slope else found.controls[_command]
        slopes = found.controls[_slew] if has_slope else np.zeros_like(commands)

        def felt(piece: Any, since: Array) -> Array:
            trailing = commands[piece] - slopes[piece] * lag
            gap = (levels[piece] - trailing) * np.exp(-since / lag)
            return np.asarray(trailing + slopes[piece] * since + gap)

        return _fitted(times, felt)

    return Transcription(
        ControlProblem(dynamics, [_slew if has_slope else _command], running_cost=running),
        {s: 1.0, kappa: 1.0, driven: 1.0} | rest,
        {s: 1 / trap.ratio, kappa: trap.ratio, driven: trap.ratio} | rest,
        bounds,
        curve,
    )


def _by_speed(trap: Reduced, cost: Cost) -> Transcription:
    """For a cost that divides by ds/dt, which vanishes at both ends.

    With |ds/dt| = v² and dv/dt as the control, κ̇²/|ds/dt| is a polynomial in v.
    """
    if trap.limits != type(trap.limits)():
        raise LimitError(
            "the direct route cannot honour limits together with a roughness in s; use "
            "terms.roughness_in_t"
        )
    problem, numeric = _in_the_root(cost)
    direction, distance = (-1 if cost.compression else 1), abs(1 / trap.ratio - 1)

    def curve(found: "DirectSolution") -> Curve:
        def at(piece: Any, since: Array) -> Array:
            v, a = found.states[_root][piece], found.controls[_push][piece]
            moved = since * (v**2 + v * a * since + (a * since) ** 2 / 3)
            return np.asarray(numeric(found.states[s][piece] + direction * moved, v + a * since))

        return _fitted(found.times, at)

    def half_a_sine(duration: float) -> Any:
        peak = math.sqrt(2 * distance / duration) * math.pi / duration
        return {_push: lambda t: peak * np.cos(np.pi * t / duration)}

    return Transcription(
        problem,
        {s: 1.0, _root: 0.0, _push: 0.0},
        {s: 1 / trap.ratio, _root: 0.0, _push: 0.0},
        {},
        curve,
        half_a_sine,
    )


@lru_cache(maxsize=64)
def _in_the_root(cost: Cost) -> tuple[ControlProblem, Callable[[Array, Array], Array]]:
    """The problem in (s, v), and κ as a function of those."""
    stiffness, moving = (cost.by_speed(e).xreplace({speed: _root**2}) for e in (kappa, velocity))
    changing = sp.factor(stiffness.diff(s) * moving + stiffness.diff(_root) * _push)
    rate = cost.by_speed(cost.rate()).xreplace({speed: _root**2, kappa_dot: changing})
    problem = ControlProblem({s: moving, _root: _push}, [_push], running_cost=rate)
    return problem, sp.lambdify((s, _root), stiffness)


def _fitted(times: Array, on_interval: Callable[[Any, Array], Array]) -> Curve:
    def anywhere(t: Array) -> Array:
        piece = np.searchsorted(times[1:-1], t, side="right")
        return on_interval(piece, t - times[piece])

    return Curve.fit(anywhere, times, tol=1e-12, floor=1.0)
