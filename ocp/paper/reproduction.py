"""The experiments of Rosales-Cabara et al., repeated on the simulated rig."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ocp.checks import whole_number
from ocp.curve import Array
from ocp.errors import quietly
from ocp.files import PathLike, write_table
from ocp.hardware.analysis import Analysis
from ocp.hardware.calibration import TraceCalibration, calibrate, calibrate_rig
from ocp.hardware.experiment import run_experiment
from ocp.hardware.recording import Recording
from ocp.hardware.rig import Rig
from ocp.hardware.voltage_calibration import VoltageCalibration
from ocp.models import HarmonicTrap, paper
from ocp.paper.values import Row, rows_of
from ocp.progress import Progress
from ocp.protocol import Protocol
from ocp.tables import Table, Tabulated

_TRAJECTORIES = 30


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction(Tabulated):
    """The paper's results, by theory and by simulated measurement.

    Attributes:
        designs, measured: by name: "n=34" for the optimum that lasts τ_relax/34, "ese", "step",
            and "fast eps=1e-06" or "n=10 eps=1e-06" for those at a fixed λ.
        spectra: at κ_i and at κ_f.
        trajectories: a few cycles' positions in metres, at `measured["n=10"].curves["time"]`.
        example: the optimal and the smooth protocol of Appendix C, in reduced units.
    """

    designs: Mapping[str, Protocol]
    measured: Mapping[str, Analysis]
    calibration: VoltageCalibration
    spectra: tuple[TraceCalibration, ...]
    trajectories: Array
    example: tuple[Protocol, Protocol]

    @property
    def rows(self) -> list[Row]:
        """Each of the paper's numbers, beside ours."""
        return rows_of(self.designs, self.measured, self.spectra, self.example)

    def summary(self) -> dict[str, Any]:
        """Plain numbers, in the unit that each row names."""
        rows = [row.summary() for row in self.rows]
        return {"simulated": True, "cycles": self.measured["n=10"].cycles, "rows": rows}

    def to_csv(self, path: PathLike) -> None:
        """Write the table. Intervals are 95%."""
        rows = self.summary()["rows"]
        write_table(
            path, {key: np.array([row[key] for row in rows], dtype=object) for key in rows[0]}
        )

    def _table(self) -> Table:
        rows = self.rows
        reasons = list(dict.fromkeys(row.reason for row in rows if row.differs))
        cells = [
            (*row.cells(), f"[{reasons.index(row.reason) + 1}]" if row.differs else "")
            for row in rows
        ]
        title = (
            f"Rosales-Cabara et al., against {self.measured['n=10'].cycles:,} simulated cycles of "
            "each protocol; intervals are 95%"
        )
        notes = [f"[{number}] {reason}" for number, reason in enumerate(reasons, 1)]
        return Table(title, [("", "paper", "theory", "simulated", "differs")], cells, notes)


def reproduce(
    cycles: int = 2000, *, seed: int = 0, progress: Progress | None = None
) -> Reproduction:
    """Calibrate the simulated rig, and run each of the paper's protocols on it.

    The paper has 20,000 cycles. Each recording is deleted once it is analysed.
    """
    cycles, seed = whole_number(cycles, "cycles", 50, 10**6), whole_number(seed, "seed", 0, 2**40)
    report = progress or (lambda *_: None)
    rig = Rig.simulated(seed=100 * seed)
    designs = _designs(rig.trap())
    with tempfile.TemporaryDirectory() as folder, rig.connect() as bench:
        # Its error is in every protocol played, so it has to shrink as the cycles grow.
        line = calibrate_rig(bench, folder, duration=float(np.clip(0.015 * cycles, 30, 300)))
        spectra = tuple(
            calibrate(bench.record_level(float(line.voltage(kappa)), 30, Path(folder, f"{j}.h5")))
            for j, kappa in enumerate((paper.KAPPA_I, paper.KAPPA_F))
        )
    measured = {}
    for done, (name, protocol) in enumerate(designs.items(), 1):
        fresh = rig.calibrated(line).updated(simulation={"seed": 100 * seed + done})
        with tempfile.TemporaryDirectory() as folder, quietly():
            measured[name] = run_experiment(fresh, protocol, folder, cycles)
            if name == "n=10":
                trajectories = _trajectories(
                    Recording.load(Path(folder, "recording.h5")), measured[name]
                )
        report("experiments", done, len(designs))
    reduced = HarmonicTrap.in_reduced_units(1, 2)
    example = reduced.optimal(lam=0.81), reduced.smooth(lam=0.81, eps=1e-5)
    return Reproduction(designs, measured, line, spectra, trajectories, example)


def _designs(trap: HarmonicTrap) -> dict[str, Protocol]:
    designs = {
        f"n={n}": trap.optimal(paper.DURATION if n == 10 else trap.relaxation_time / n)
        for n in paper.SPEED_UPS
    }
    designs |= {"ese": trap.ese(paper.DURATION), "step": trap.step()}
    designs["fast eps=0"] = trap.optimal(lam=paper.FAST_LAM)
    for name, lam in (("fast", paper.FAST_LAM), ("n=10", designs["n=10"].details["lam"])):
        designs |= {f"{name} eps={e:g}": trap.smooth(lam=lam, eps=e) for e in paper.SMOOTHNESSES}
    return designs


def _trajectories(recording: Recording, analysis: Analysis) -> Array:
    """Scaled by the nearer plateau's sensitivity, which is near enough for a picture."""
    times = analysis.curves["time"]
    firsts = np.rint((analysis.starts[:_TRAJECTORIES] + times[0]) * recording.rate).astype(int)
    volts = np.array([recording.detector(first, first + len(times)) for first in firsts])
    scale = np.where(times < 0, analysis.sensitivity_i.value, analysis.sensitivity_f.value)
    return np.asarray((volts - volts.mean()) * scale)
