"""The result of tuning."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ocp.estimate import Estimate
from ocp.hardware.analysis import Analysis
from ocp.hardware.voltage_calibration import VoltageCalibration
from ocp.protocol import Protocol
from ocp.tables import Table, Tabulated


class Round(NamedTuple):
    """One protocol, played and measured. A miss is s/s_f − 1.

    Attributes:
        analysis: with the stiffness that the bead felt.
        modelled_miss: the largest from Δt on, through the actuator as known after this round.
        lag: in seconds, from all the rounds so far.
    """

    analysis: Analysis
    modelled_miss: Estimate
    lag: Estimate

    @property
    def measured_miss(self) -> Estimate:
        """At Δt."""
        return self.analysis.variance_miss


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Tabulated):
    """`rig.calibrated(tuning.calibration).waveform(tuning.protocol)` plays the result.

    Attributes:
        calibration: that with which the last round was played, and the measured lag.
        measured: the actuator, from all the records.
        believed: the calibration that the first round used.
    """

    protocol: Protocol
    calibration: VoltageCalibration
    measured: VoltageCalibration
    believed: VoltageCalibration
    rounds: tuple[Round, ...]

    @property
    def gain(self) -> Estimate:
        """The measured slope over the believed one."""
        line = self.measured
        return Estimate(line.slope, line.covariance[0][0] ** 0.5).over(self.believed.slope)

    @property
    def offset(self) -> Estimate:
        """The measured stiffness at 0 V less the believed one, in N/m."""
        line = self.measured
        return Estimate(line.intercept - self.believed.intercept, float(line.error(0)))

    def summary(self) -> dict[str, Any]:
        """Plain numbers: SI, but energies in kT."""
        rounds = [
            {
                "measured_miss": each.measured_miss._asdict(),
                "modelled_miss": each.modelled_miss._asdict(),
                **{k: v for k, v in each.analysis.summary().items() if k in _KEPT},
            }
            for each in self.rounds
        ]
        actuator = {"gain": self.gain, "offset": self.offset, "lag": self.rounds[-1].lag}
        return {name: value._asdict() for name, value in actuator.items()} | {"rounds": rounds}

    def _table(self) -> Table:
        rows = [
            (
                str(number),
                str(each.measured_miss.over(0.01)),
                str(each.modelled_miss.over(0.01)),
                str(each.analysis.excess_work.over(each.analysis.kT)),
            )
            for number, each in enumerate(self.rounds, 1)
        ]
        header = [("round", "measured miss (%)", "modelled miss (%)", "excess work (kT)")]
        last = self.rounds[-1]
        notes = [
            f"Gain {self.gain}, offset {self.offset.over(1e-6)} pN/µm, lag "
            f"{last.lag.over(1e-6)} µs{'' if self.calibration.lag else ', taken as none'}.",
            *["The protocol needed no correction."] * (len(self.rounds) == 1),
        ]
        kind = "simulated cycles" if last.analysis.is_simulated else "cycles"
        title = f"Tuned in rounds of {last.analysis.cycles:,} {kind}; errors are one sigma"
        return Table(title, header, rows, notes)


_KEPT = ("work", "excess_work", "kappa_i", "kappa_f", "cycles", "warnings")
