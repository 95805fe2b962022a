"""An overdamped bead in a harmonic trap, and each protocol for it in one call."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from ocp import units
from ocp.checks import finite_number
from ocp.control import ControlProblem
from ocp.curve import Curve
from ocp.errors import InfeasibleError, InputError, warn
from ocp.lagrangian import Lagrangian
from ocp.models import harmonic_theory as theory
from ocp.models import paper
from ocp.models.bead import Bead
from ocp.models.given_stiffness import curve_from
from ocp.models.smooth import Target, design_smooth
from ocp.protocol import Protocol
from ocp.units import Dimension, Value

LARGEST_RATIO = 1e4
SMALLEST_CHANGE = 1e-6
DURATIONS = (1e-8, 1e8)
"""In units of γ/κ_i."""


@dataclass(frozen=True, init=False)
class HarmonicTrap:
    """A bead to be taken from equilibrium at `kappa_i` to equilibrium at `kappa_f`.

    Each quantity is an SI float, a pint quantity or text such as "2.77pN/um". What is left out
    is as in the trap of Rosales-Cabara et al.

    Args:
        kappa_i: the initial stiffness, N/m.
        kappa_f: the final stiffness, N/m.
        temperature: of the bath, K.
        gamma: the friction coefficient, N s/m.
        radius: of the bead, m. With `viscosity` it gives γ = 6πηR in place of `gamma`.
        viscosity: of the fluid, Pa s.
    """

    kappa_i: float
    kappa_f: float
    gamma: float
    kT: float
    reduced: bool

    def __init__(
        self,
        kappa_i: Value = paper.KAPPA_I,
        kappa_f: Value = paper.KAPPA_F,
        *,
        temperature: Value = paper.TEMPERATURE,
        gamma: "Value | None" = None,
        radius: "Value | None" = None,
        viscosity: "Value | None" = None,
    ) -> None:
        bead = Bead(temperature=temperature, gamma=gamma, radius=radius, viscosity=viscosity)
        self._set(
            units.positive_si(kappa_i, units.STIFFNESS, "kappa_i"),
            units.positive_si(kappa_f, units.STIFFNESS, "kappa_f"),
            bead.gamma,
            bead.kT,
            reduced=False,
        )

    @classmethod
    def in_reduced_units(
        cls, kappa_i: float = 1.0, kappa_f: float = paper.KAPPA_F / paper.KAPPA_I
    ) -> Self:
        """A trap with γ = kT = 1, whose methods take and give plain numbers."""
        trap = cls.__new__(cls)
        trap._set(_plain(kappa_i, "kappa_i"), _plain(kappa_f, "kappa_f"), 1.0, 1.0, reduced=True)
        return trap

    @property
    def free_energy(self) -> float:
        """ΔF = ½ kT ln(κ_f/κ_i), in joules: the work of an endlessly slow protocol."""
        return self.kT * math.log(self._ratio) / 2

    @property
    def relaxation_time(self) -> float:
        """2γ/κ_f, in seconds: the time that the step protocol is counted to take."""
        return 2 * self.gamma / self.kappa_f

    def lagrangian(self, smooth: bool = False) -> Lagrangian:
        """The integrand of J = 2Δt + 2λW (+ ε∫κ′²|ds|), with γ = kT = κ_i = 1."""
        return theory.lagrangian(self._ratio > 1, smooth)

    def control_problem(self) -> ControlProblem:
        """The dynamics and the energy, with γ = kT = κ_i = 1."""
        return ControlProblem(
            dynamics={theory.s: theory.VARIANCE_RATE}, controls=[theory.kappa], energy=theory.ENERGY
        )

    def optimal(
        self,
        duration: "Value | None" = None,
        *,
        work: "Value | None" = None,
        lam: "Value | None" = None,
    ) -> Protocol:
        """The protocol that reaches the bound: a jump, √s linear in time, a jump.

        Give one of `duration` (s), `work` (J, or text such as "0.98kT") and the multiplier
        `lam` (s/J), the time that one joule is worth.
        """
        weight, span = self._optimum(self._target(duration, work, lam))
        law = theory.optimal_kappa(self._ratio > 1)
        curve = Curve.fit(lambda t: law(t, weight), [0, span])
        return self._protocol("optimal", curve, lam=weight * self._time_unit / self.kT)

    def smooth(
        self,
        duration: "Value | None" = None,
        *,
        work: "Value | None" = None,
        lam: "Value | None" = None,
        eps: float = paper.EPS,
    ) -> Protocol:
        """The protocol without jumps that minimises J = 2Δt + 2λW + ε∫κ′²|ds|.

        The target is as for `optimal`; for a duration or a work, λ is found to meet it. `eps` is
        a plain number, in units of s_i²/(Dκ_i²).
        """
        target, eps = self._target(duration, work, lam), _plain(eps, "eps")
        curve, found = design_smooth(self._ratio, eps, target, self._optimum(target)[0], self._show)
        return self._protocol(
            "smooth",
            curve,
            lam=found.lam * self._time_unit / self.kT,
            eps=eps,
            cost=found.cost * self._time_unit,
            error_estimate=found.error_estimate,
        )

    def direct(
        self,
        duration: "Value | None" = None,
        *,
        work: "Value | None" = None,
        lam: "Value | None" = None,
        **options: Any,
    ) -> Protocol:
        """The least work over a discretised κ(t), found without the closed form.

        A `work` or a `lam` only picks the duration, as the optimum's. `options` go to
        `ocp.solvers.optimize`.
        """
        from ocp.solvers import optimize

        solution = optimize(
            self.control_problem(),
            self._optimum(self._target(duration, work, lam))[1],
            initial={theory.s: 1.0, theory.kappa: 1.0},
            final={theory.s: 1 / self._ratio, theory.kappa: self._ratio},
            **options,
        )
        reached = [cost for cost in solution.start_costs if math.isfinite(cost)]
        return self._protocol(
            "direct",
            Curve.staircase(solution.times, solution.controls[theory.kappa]),
            staircase=True,
            intervals=len(solution.times) - 1,
            starts=len(reached),
            start_spread=max(reached) - min(reached),
            constraint_residual=solution.constraint_residual,
            least_curvature=solution.least_curvature,
        )

    def ese(
        self,
        duration: "Value | None" = None,
        *,
        work: "Value | None" = None,
        lam: "Value | None" = None,
    ) -> Protocol:
        """Engineered swift equilibration, a baseline without jumps in which 1/s is cubic in time.

        It meets a `duration` or a `work`. For a `lam` it takes the optimum's duration.
        """
        target = self._target(duration, work, lam)

        def shape(span: float) -> Curve:
            return Curve.fit(lambda t: theory.ese_kappa()(t, span, 1 / self._ratio), [0, span])

        span = self._optimum(target)[1]
        if target.name == "excess_work":
            # For one shape of s(t/Δt), the excess work goes as 1/Δt.
            span *= self._from_reduced("ese", shape(span)).excess_work / self.kT / target.value
        return self._protocol("ese", shape(span))

    def step(self) -> Protocol:
        """One jump to `kappa_f`, followed for `relaxation_time`. It ends short of equilibrium."""
        return self._protocol("step", Curve.staircase([0, 2 / self._ratio], [self._ratio]))

    def evaluate(
        self,
        kappa: Any,
        duration: "Value | None" = None,
        *,
        breaks: Sequence[float] = (),
        name: str = "custom",
    ) -> Protocol:
        """Your own κ(t) as a protocol, with a jump at either end where it needs one.

        Args:
            kappa: a function of t or a sympy expression in one symbol (s to N/m), or samples
                `(times, values)`, joined by straight lines; a time given twice is a jump.
            duration: in s. Samples carry their own.
            breaks: times (s) at the edges of any pulse shorter than a thousandth of the duration,
                which could be missed. Other jumps and kinks are found.
            name: for tables and figures.
        """
        span = None if duration is None else self._positive(duration, units.TIME, "the duration")
        curve = curve_from(kappa, span, breaks)
        self._check_duration(float(curve.breaks[-1]) / self._time_unit)
        protocol = _checked(Protocol(name=str(name), curve=curve, **vars(self)))
        if not protocol.ends_in_equilibrium:
            warn(
                f"the protocol {name!r} leaves the variance {protocol.variance_miss:+.3g} "
                "(relative) from its final equilibrium, so the bound does not apply to it"
            )
        return protocol

    def _set(self, kappa_i: float, kappa_f: float, gamma: float, kT: float, reduced: bool) -> None:
        vars(self).update(kappa_i=kappa_i, kappa_f=kappa_f, gamma=gamma, kT=kT, reduced=reduced)
        if abs(self._ratio - 1) < SMALLEST_CHANGE:
            raise InputError(
                f"kappa_i and kappa_f are equal (to within {SMALLEST_CHANGE:g}), so there is "
                "nothing to transfer; give two different stiffnesses"
            )
        if not 1 / LARGEST_RATIO <= self._ratio <= LARGEST_RATIO:
            raise InputError(
                f"kappa_f/kappa_i is {self._ratio:.3g}, beyond the limit of {LARGEST_RATIO:,.0f} "
                "either way; check that both are in the unit you meant (a plain number is N/m)"
            )
        if not all(1e-60 < scale < 1e60 for scale in (kappa_i, gamma, kT)):
            raise InputError("the stiffness, friction or temperature is absurd; check the units")

    @property
    def _ratio(self) -> float:
        return self.kappa_f / self.kappa_i

    @property
    def _time_unit(self) -> float:
        return self.gamma / self.kappa_i

    def _positive(self, value: Value, dimension: Dimension, what: str) -> float:
        if self.reduced:
            return _plain(value, what)
        return units.positive_si(value, dimension, what, kT=self.kT)

    def _target(self, duration: Any, work: Any, lam: Any) -> Target:
        """The one thing asked for, in reduced units."""
        if sum(value is not None for value in (duration, work, lam)) != 1:
            raise InputError("give exactly one of duration, work and lam: each fixes the other two")
        if duration is not None:
            seconds = self._positive(duration, units.TIME, "the duration")
            return Target("duration", seconds / self._time_unit)
        if lam is not None:
            weight = self._positive(lam, units.TIME_PER_ENERGY, "lam")
            return Target("lam", weight * self.kT / self._time_unit)
        if self.reduced:
            energy = finite_number(work, "the work")
        else:
            energy = units.to_si(work, units.ENERGY, "the work", kT=self.kT)
        if energy <= self.free_energy:
            raise InfeasibleError(
                f"a work of {energy / self.kT:.6g} kT is not above the free energy difference "
                f"ΔF = {self.free_energy / self.kT:.6g} kT, which only an endless protocol "
                "reaches; ask for more"
            )
        return Target("excess_work", (energy - self.free_energy) / self.kT)

    def _optimum(self, target: Target) -> tuple[float, float]:
        """The reduced λ and duration of the optimum that meets the target."""
        compression, final = self._ratio > 1, 1 / self._ratio
        weight = span = target.value
        if math.isfinite(target.value):
            if target.name != "lam":
                weight = theory.optimal_lam(compression, target.name, target.value, final)
            if target.name != "duration" and math.isfinite(weight):
                span = theory.optimal_duration(compression, weight, final)
        self._check_duration(span if math.isfinite(weight) else math.inf)
        return weight, span

    def _check_duration(self, span: float) -> None:
        if not DURATIONS[0] <= span <= DURATIONS[1]:
            hint = "" if self.reduced else " (plain numbers are SI: N/m, s, J, s/J)"
            raise InputError(
                f"this makes the duration {span:.3g} times γ/κ_i, outside the limits of "
                f"{DURATIONS[0]:g} to {DURATIONS[1]:g}; check the units{hint}"
            )

    def _show(self, target: Target) -> str:
        if target.name == "duration":
            return f"{target.value * self._time_unit:.6g}{'' if self.reduced else ' s'}"
        return f"{target.value + self.free_energy / self.kT:.6g} kT"

    def _from_reduced(
        self, name: str, curve: Curve, staircase: bool = False, **details: float
    ) -> Protocol:
        curve = curve.scaled(self._time_unit, self.kappa_i)
        return Protocol(name=name, curve=curve, staircase=staircase, details=details, **vars(self))

    def _protocol(self, name: str, curve: Curve, **details: Any) -> Protocol:
        return _checked(self._from_reduced(name, curve, **details))


def _checked(protocol: Protocol) -> Protocol:
    if protocol.needs_negative_stiffness:
        least = protocol.kappa_min
        shown = f"{least:.4g}" if protocol.reduced else f"{least * 1e6:.4g} pN/µm"
        warn(
            f"the {protocol.name} protocol needs a negative stiffness (down to {shown}), which a "
            "plain trap cannot give; allow it more time"
        )
    return protocol


def _plain(value: Any, what: str) -> float:
    number = finite_number(value, what)
    if number <= 0:
        raise InputError(f"{what} must be positive, not {value}")
    return number
