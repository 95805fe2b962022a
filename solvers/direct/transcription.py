"""The problem on a grid: its numbers, a path through it, and the expansion about that path.

Arrays end in the axes (interval, lanes). Lanes may have grids of different sizes: a shorter one
starts with intervals of no length.
"""

from typing import Any, NamedTuple

import numpy as np

from ocp.solvers.arrays import Array, choose, may_hold, namespace, numbers, repeat
from ocp.solvers.direct.model import Model
from ocp.solvers.direct.stepping import Intervals
from ocp.solvers.direct.sweeps import propagate

_ROUNDING = 8 * np.finfo(float).eps
_MAX_PLAYS = 40
_MAX_SUBSTEPS = 4096
_PATIENCE = 16
_NOISE = 1e-10
_MAX_STEPS_IN_ALL = 2**20


class Form(NamedTuple):
    """Problems of one form share any compiled code."""

    model: Model
    fixed: tuple[int, ...]  # the states that have a target
    closed: tuple[tuple[int, int], ...]  # each bound, as its side and its place in (u, x)


class Numbers(NamedTuple):
    """Each has a last axis of lanes, which may be 1 long for all."""

    duration: Array
    values: Array  # (parameter,), with the numbers lifted from the expressions last
    first_state: Array
    control_before: Array
    control_after: Array
    target: Array
    bounds: Array  # (side, u and x); infinite on an open side


class Path(NamedTuple):
    """Controls on each interval, the states after it, and the multipliers of that step."""

    controls: Array
    states: Array
    costates: Array


class Expansion(NamedTuple):
    """The problem about a path, to first or second order. Each interval's variables are (u, x)."""

    cost: Array
    turnover: Array  # the sum of the sizes of the cost's terms
    rounding: Array  # of the cost
    defects: Array  # the state that each step reaches, less the path's
    miss: Array  # of the end condition
    jacobians: Array  # (x′, u and x, …)
    gradients: Array  # (u and x, …), of ℓ
    hessians: Array  # of ℓ + costate · x′
    end_gradient: Array
    end_hessian: Array

    def state_gradients(self) -> Array:
        """Return the gradient of the cost in the states after each interval."""
        inner = self.gradients[-len(self.end_gradient) :, 1:]
        return namespace(inner).concatenate([inner, self.end_gradient[:, None]], axis=1)

    def slope(self, controls: Array, states: Array) -> Array:
        """Return the change of the cost for these changes of a path, to first order."""
        total = (self.state_gradients() * states).sum(axis=(0, 1))
        if controls is None:
            return total
        return total + (self.gradients[: len(controls)] * controls).sum(axis=(0, 1))


class Played(NamedTuple):
    """What the controls do when they are played from the first state."""

    states: Array
    at: Expansion  # to first order, and with the cost of `states`


class Grid:
    """A problem on intervals whose `edges` are shares of the duration."""

    def __init__(self, form: Form, given: Numbers, edges: Array) -> None:
        self.form, self.numbers, self.edges, self.xp = form, given, edges, namespace(edges)
        self.m, self.n, self.ends = (
            form.model.controls,
            form.model.states,
            np.array(form.fixed, int),
        )
        self.bounds_states = any(place >= self.m for _, place in form.closed)
        self.shares = edges[1:] - edges[:-1]
        self.is_used = self.shares > 0
        self._times = given.duration * edges[:-1], given.duration * self.shares
        self._parameters = numbers(given.values)
        self._first = self.xp.broadcast_to(given.first_state[:, None], (self.n, 1, edges.shape[1]))
        self._first_energy = self._energy(given.control_before, given.first_state, 0)[0]

    def before(self, states: Array, first: Any = None) -> Array:
        """From the states after each interval to those before it."""
        first = self._first if first is None else first + 0 * self._first
        return self.xp.concatenate([first, states[:, :-1]], axis=1)

    def expand(self, path: Path, substeps: Array, order: int = 2) -> Expansion:
        """Differentiate every interval."""
        xp, m, d = self.xp, self.m, self.m + self.n
        steps = self._intervals(order, substeps)
        after, cost, entered, left = steps.stage(path.controls, self.before(path.states))
        last, zero = path.states[:, -1], xp.zeros(self.edges.shape[1])
        final, gradient, lower = self._energy(self.numbers.control_after, last, order)
        end_gradient = xp.asarray([zero + entry for entry in gradient[m:]])
        hessians = end_hessian = None
        if order > 1:
            pulls = (
                costate * jet.second for costate, jet in zip(path.costates, after, strict=True)
            )
            hessians, states = sum(pulls, cost.second), range(m, d)
            end_hessian = xp.asarray(
                [[zero + lower[max(a, b)][min(a, b)] for a in states] for b in states]
            )
        # The work is that of the switches, so those are the terms that count.
        opening, closing = entered[0] - self._first_energy, final - left[-1]
        terms = abs(entered[1:] - left[:-1]).sum(axis=0) + abs(cost.value - entered + left).sum(
            axis=0
        )
        turnover = terms + abs(opening) + abs(closing)
        sizes = xp.sqrt((entered * entered).sum(axis=0)) + abs(cost.value).sum(axis=0) + abs(final)
        return Expansion(
            cost=cost.value.sum(axis=0) + (final - self._first_energy),
            turnover=turnover,
            rounding=_ROUNDING * (sizes + turnover),
            defects=_stacked([jet.value for jet in after]) - path.states,
            miss=last[self.ends] - self.numbers.target,
            jacobians=_stacked([jet.first for jet in after]) if order else None,
            gradients=cost.first,
            hessians=hessians,
            end_gradient=end_gradient,
            end_hessian=end_hessian,
        )

    def drift(self, at: Expansion, defects: Array) -> Array:
        """Return the change of the states that removes these defects, to first order."""
        return propagate(at.jacobians[:, self.m :], defects[:, None])[:, 0]

    def play(self, controls: Array, guess: Array, substeps: Array, settled: float = 1e-8) -> Played:
        """Play the controls, on all intervals at once: by Newton's method from guessed states.

        Linear dynamics take one step, and any others at most one for each interval.
        """
        xp = self.xp

        def improve(state: Any) -> Any:
            old, is_running, count = state
            start = xp.where(xp.isfinite(old.states), old.states, self._first)
            at = self.expand(Path(controls, start, None), substeps, order=1)
            change = self.drift(at, at.defects)
            states, cost = start + change, at.cost + at.slope(None, change)
            is_settled = (abs(change).max(axis=1) - settled * sizes(states) <= 0).all(axis=0)
            is_lost = count == _MAX_PLAYS
            if may_hold(~is_settled):
                # What is not finite will stay so, once all before it has settled.
                moves = xp.where(xp.isfinite(change), abs(change), 0.0)
                is_still = (moves <= settled * (abs(start) + moves)).all(axis=(0, 1))
                is_lost = is_lost | (is_still & ~xp.isfinite(change).all(axis=(0, 1)))
            miss = states[self.ends, -1] - self.numbers.target
            new = Played(states, at._replace(cost=xp.where(is_settled, cost, np.nan), miss=miss))
            is_going = is_running & ~is_settled & ~is_lost
            return new if old.at is None else choose(is_running, new, old), is_going, count + 1

        first = Played(guess, self._blank()), xp.ones(self.edges.shape[1], dtype=bool), 0
        return repeat(lambda state: state[1], improve, first)[0]

    def play_accurately(
        self, controls: Array, guess: Array, substeps: Array, tolerance: float, is_wanted: Array
    ) -> tuple[Played, Array, Array]:
        """Double `substeps` until doubling changes neither the states nor the cost.

        Returns the play, the substeps, and whether those were enough.
        """
        xp = self.xp
        if self.form.model.is_exact:
            played = self.play(controls, guess, substeps)
            return played, substeps, xp.isfinite(played.at.cost)
        most = xp.minimum(_MAX_SUBSTEPS, _MAX_STEPS_IN_ALL // self.is_used.sum(axis=0))
        patience = most
        if self.form.model.affine is None:
            # Explicit steps are stable from about here on. If many more do not help, none will.
            points = controls, self.before(guess)
            stable = xp.clip(
                xp.nan_to_num(self._intervals(1, substeps).stiffness(*points)), 1, most
            )
            substeps = xp.maximum(substeps, (stable / 2).astype(int))
            patience = _PATIENCE * stable

        def double(state: Any) -> Any:
            old, count, is_running, was_enough, earlier = state
            states, at = played = self.play(controls, old.states, count)
            fine = self.expand(Path(controls, states, None), 2 * count, order=0)
            change = self.drift(at, fine.defects)
            error = abs(fine.cost + at.slope(None, change) - at.cost)
            # A state that stays at zero is known only to the rounding of the terms that feed it.
            feeds = at.jacobians * xp.concatenate([controls, self.before(states)])
            floors = _ROUNDING / tolerance * xp.sqrt((feeds * feeds).sum(axis=(1, 2)))
            excess = (abs(change).max(axis=1) / sizes(states, floors)).max(axis=0)
            excess = xp.maximum(excess, (error - at.rounding) / (at.turnover + 1e-300))
            # Once rounding sets the error, doubling no longer lowers it.
            is_noise = (excess <= _NOISE) & (excess > earlier[0] / 4)
            is_slow = (count >= patience) & ~(excess < earlier[1] / 6)
            new = played, (excess <= tolerance) | is_noise
            is_going = is_running & ~new[1] & ~is_slow & (2 * count <= most)
            count = xp.where(is_running & is_noise, count // 2, count)
            kept, is_enough = new if old.at is None else choose(is_running, new, (old, was_enough))
            return (
                kept,
                xp.where(is_going, 2 * count, count),
                is_going,
                is_enough,
                (excess, earlier[0]),
            )

        unknown = xp.full(is_wanted.shape, np.inf)
        first = Played(guess, self._blank()), substeps, is_wanted, xp.zeros_like(is_wanted)
        played, count, _, is_enough, _ = repeat(
            lambda s: s[2], double, (*first, (unknown, unknown))
        )
        return played, count, is_enough

    def _intervals(self, order: int, substeps: Array) -> Intervals:
        return Intervals(self.form.model, order, self._parameters, *self._times, substeps)

    def _blank(self) -> Any:
        """A first-order expansion for a compiled loop to start from."""
        if self.xp is np:
            return None
        n, d, rows, zeros = self.n, self.m + self.n, self.shares.shape, self.xp.zeros
        zero, miss, end = zeros(rows[1:]), zeros((len(self.ends), rows[1])), zeros((n, rows[1]))
        parts = zeros((n, *rows)), miss, zeros((n, d, *rows)), zeros((d, *rows))
        return Expansion(zero, zero, zero, *parts, None, end, None)

    def _energy(self, controls: Array, states: Array, order: int) -> Any:
        return self.form.model.energy(self.xp, order, *controls, *states, 0.0, *self._parameters)[0]


def _stacked(rows: list[Array]) -> Array:
    return namespace(rows[0]).stack(rows) if len(rows) > 1 else rows[0][None]


def sizes(values: Array, floors: Any = 0.0) -> Array:
    """Return the largest size of each variable over time, or 1 for one that is zero throughout."""
    xp = namespace(values)
    largest = xp.maximum(abs(values).max(axis=1), floors)
    return xp.where(largest > 0, largest, 1.0)
