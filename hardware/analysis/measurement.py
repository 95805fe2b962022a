"""What the analysis of any driven record has: errors by their cause, curves, works and files."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.estimate import Estimate
from ocp.files import PathLike, dump_document, whole_file, write_table
from ocp.models.bead import Bead
from ocp.tables import Tabulated

VERSION = 2
ERROR_HEADINGS = ("ensemble", "calibr.", "friction")
ENERGIES = (
    *("work", "heat", "excess_work", "work_per_cycle", "heat_at_end"),
    *("free_energy", "bound", "jarzynski", "power"),
)
_ALWAYS = (
    *("work", "heat", "excess_work", "kappa_i", "kappa_f"),
    *("work_per_cycle", "kappa_min", "kappa_max", "stiffness", "power"),
)
_COLUMN_UNITS = {"time": "s", "kappa": "N/m", "variance": "m^2", "work": "kT", "heat": "kT"}
_COLUMN_UNITS |= {"centre": "m", "position": "m"}


class ErrorBudget(NamedTuple):
    """The parts of a standard error: total² = a² + b² + 2ρab + friction².

    Attributes:
        statistical: a, from averaging over a finite number of cycles; "ensemble" in a summary.
        calibration: b, from the stiffnesses and sensitivities that the record itself gives.
        correlation: ρ, between those two, since they come from the same samples.
        friction: from the error of γ.
    """

    statistical: float
    calibration: float
    correlation: float
    friction: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Measurement(Tabulated):
    """All is SI, so energies are in joules: divide by `kT`. Each error has all its parts.

    Attributes:
        budget: the parts of each estimate's error.
        correlation: between the estimates, in the order of `budget`.
        curves: one cycle, by column.
        starts, works: the time in the record of each cycle, and its work.
        bead: with the measured friction, where the record gives that.
        notes: what was corrected for, in words.
    """

    budget: Mapping[str, ErrorBudget]
    correlation: Array
    curves: Mapping[str, Array]
    starts: Array
    works: Array
    bead: Bead
    is_simulated: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def kT(self) -> float:
        """The thermal energy, in joules."""
        return self.bead.kT

    def summary(self) -> dict[str, Any]:
        """Plain numbers: SI, but energies in kT. What the record does not define is `None`."""
        return {
            **dict.fromkeys(_ALWAYS),
            **{name: self._entry(name) for name in self.budget},
            **self._details(),
            "simulated": self.is_simulated,
            "correlation": {"names": list(self.budget), "matrix": self.correlation.tolist()},
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }

    def save(self, folder: PathLike) -> list[Path]:
        """Write analysis.json and the CSV tables, and return the paths."""
        tables = self._tables()
        with whole_file(Path(folder, "analysis.json")) as file:
            file.write(dump_document("analysis", VERSION, self.summary()).encode())
        for name, columns in tables.items():
            write_table(Path(folder, name), columns)
        return [Path(folder, name) for name in ("analysis.json", *tables)]

    def _details(self) -> dict[str, Any]:
        raise NotImplementedError

    def _tables(self) -> dict[str, dict[str, Any]]:
        cycle = {}
        for name, column in self.curves.items():
            unit = _COLUMN_UNITS.get(name.partition("_")[0])
            cycle[f"{name} [{unit}]" if unit else name] = column / (self.kT if unit == "kT" else 1)
        works = {"cycle": np.arange(len(self.works)), "work [kT]": self.works / self.kT}
        return {"cycle.csv": cycle, "works.csv": works}

    def _entry(self, name: str) -> dict[str, float]:
        unit = self.kT if name in ENERGIES else 1.0
        estimate: Estimate = getattr(self, name).over(unit)
        if (parts := self.budget.get(name)) is None:
            return estimate.summary(estimate.error, estimate.error)
        a, b = parts.statistical / unit, parts.calibration / unit
        statistical = math.sqrt(max(a * a + b * b + 2 * parts.correlation * a * b, 0))
        return estimate.summary(statistical, estimate.error) | {
            "ensemble": a,
            "calibration": b,
            "correlation": parts.correlation,
            "friction": parts.friction / unit,
        }

    def _cells(self, name: str, unit: float) -> list[str]:
        """For a table: the estimate, and the parts of its error."""
        entry = self._entry(name)
        parts = (entry.get(key, 0) / unit for key in ("ensemble", "calibration", "friction"))
        measured = Estimate(entry["value"], entry["error"]).over(unit)
        return [str(measured), *(f"{part:.2g}" if part else "" for part in parts)]
