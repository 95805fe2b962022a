"""From the analysis's own units to SI. The bead's friction, and its error, enter only here."""

import math
from typing import Any

import numpy as np

from ocp.curve import Array
from ocp.errors import warn
from ocp.estimate import Estimate
from ocp.hardware.analysis.drive import Drive
from ocp.hardware.analysis.energetics import Energetics, Model, levels_of
from ocp.hardware.analysis.jackknife import Scatter
from ocp.hardware.analysis.record import Record
from ocp.hardware.analysis.result import ErrorBudget
from ocp.hardware.analysis.trap import Trap
from ocp.models.bead import Bead

Fields = dict[str, Any]


class Scale:
    """The size in SI of each unit."""

    def __init__(self, record: Record, bead: Bead) -> None:
        self._record, self._bead = record, bead
        self.stiffness = bead.gamma * record.rate
        self.length = math.sqrt(bead.kT / self.stiffness)

    def estimates(self, numbers: dict[str, Estimate], scatter: Scatter) -> Fields:
        """Each number with its whole error, the parts of that error, and the correlations."""
        names = list(numbers)[: scatter.statistical.shape[1]]
        units, powers = np.array([self._unit(name) for name in names]).T
        values = units * [numbers[name].value for name in names]
        statistical, calibration = scatter.statistical * units, scatter.calibration * units
        friction = values * powers * self._bead.friction_error
        both = statistical + calibration
        covariance = both.T @ both + np.outer(friction, friction)
        errors = np.sqrt(np.diag(covariance))
        fields: Fields = {
            n: Estimate(float(values[j]), float(errors[j])) for j, n in enumerate(names)
        }
        budget = {}
        for j, name in enumerate(names):
            first, second = (
                float(np.linalg.norm(part[:, j])) for part in (statistical, calibration)
            )
            # Below this the statistical part is rounding, as for a stiffness.
            first = first if first > 1e-9 * second else 0.0
            shared = float(statistical[:, j] @ calibration[:, j]) / (first * second or math.inf)
            budget[name] = ErrorBudget(first, second, shared, abs(float(friction[j])))
        self._check_lengths(fields["sensitivity_i"])
        return fields | {
            "jarzynski": numbers["jarzynski"].over(1 / self._bead.kT),
            "budget": budget,
            "correlation": covariance / np.outer(errors, errors),
        }

    def curves(
        self,
        drive: Drive,
        trap: Trap,
        model: Model,
        variance: Array,
        kurtosis: Array,
        result: Energetics,
        scatter: Scatter,
        cycles: int,
    ) -> dict[str, Array]:
        """The columns of the table of one cycle, without the bins that touch its edges."""
        from scipy.special import chdtri

        def whole(curve: Array, before: float = 0.0) -> Array:
            return np.append(np.full(drive.window.start, before), curve)

        area, kT, level = self.length**2, self._bead.kT, levels_of(drive)
        # The χ² law holds for what was measured, which has the noise in it.
        noise = trap.noise_at(level) * trap.beta(level) ** 2
        low, high = (
            (variance + noise) * (cycles - 1) / chdtri(cycles - 1, tail) - noise
            for tail in (0.025, 0.975)
        )
        kappa_i, kappa_f = trap.kappa
        returning = 1 / kappa_i + (1 / kappa_f - 1 / kappa_i) * np.exp(-2 * kappa_i * drive.times)
        columns = {
            "time": (drive.times - drive.start) / self._record.rate,
            "kappa": trap.stiffness(level) * self.stiffness,
            "variance": variance * area,
            "variance_low": low * area,
            "variance_high": high * area,
            "variance_expected": np.append(returning[: drive.window.start], model.variance) * area,
            "kurtosis": kurtosis,
            "work": whole(result.work) * kT,
            "work_error": whole(scatter.curves[1]) * kT,
            "heat": whole(result.heat) * kT,
            "heat_error": whole(scatter.curves[2]) * kT,
        }
        kept = slice(drive.plateaus[0].start, drive.plateaus[1].stop)
        return {name: column[kept] for name, column in columns.items()}

    def _unit(self, name: str) -> tuple[float, float]:
        """The unit, and the power of γ in it."""
        if name.startswith("kappa"):
            return self.stiffness, 1.0
        if name.startswith("sensitivity"):
            return self.length / self._record.unit, -0.5
        return (1.0 if name in ("bound_ratio", "variance_miss") else self._bead.kT), 0.0

    def _check_lengths(self, sensitivity: Estimate) -> None:
        if self._record.is_length and abs(sensitivity.value - 1) > max(3 * sensitivity.error, 0.05):
            warn(
                f"the bead diffuses as if its positions should be {sensitivity} times as large; "
                "check the friction and the unit. Stiffnesses and lengths follow the friction"
            )
