"""The result of analysing a record of cycles."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.estimate import Estimate
from ocp.files import PathLike, dump_document, whole_file, write_table
from ocp.models.bead import Bead
from ocp.protocol import Protocol
from ocp.tables import Table, Tabulated
from ocp.units import display_units

VERSION = 1
_ENERGIES = ("work", "heat", "excess_work", "free_energy", "bound", "heat_at_end", "jarzynski")
_COLUMN_UNITS = {"time": "s", "kappa": "N/m", "variance": "m^2", "work": "kT", "heat": "kT"}


class ErrorBudget(NamedTuple):
    """The parts of a standard error: total² = a² + b² + 2ρab + friction².

    Attributes:
        statistical: a, from the finite number of cycles.
        calibration: b, from the stiffnesses and sensitivities that the record itself gives.
        correlation: ρ, between those two, since they come from the same samples.
        friction: from the error of γ. It is zero for every energy.
    """

    statistical: float
    calibration: float
    correlation: float
    friction: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(Tabulated):
    """What `analyze` measured. All is SI, so energies are in joules: divide by `kT`.

    Attributes:
        heat: once the bead has relaxed; `heat_at_end` is the part given by the protocol's end.
        jarzynski: ΔF from the works of the cycles; `free_energy` is ΔF from the stiffnesses.
        variance_miss: s/s_f − 1 at the protocol's end.
        sensitivity_i, sensitivity_f: metres for each unit of the detector, on the two plateaus.
        equilibration_time: from which s is within `equilibration_tolerance` (relative) of s_f.
        budget: the parts of each estimate's error.
        correlation: between the estimates, in the order of `budget`.
        curves: one cycle, by column; time counts from the start of the protocol.
        starts: the time in the record at which each cycle's protocol starts.
        works: of each cycle.
        positions: in each cycle, just before the protocol and just after it.
        predicted: the protocol as it should have played, if that is known.
    """

    work: Estimate
    heat: Estimate
    excess_work: Estimate
    kappa_i: Estimate
    kappa_f: Estimate
    free_energy: Estimate
    jarzynski: Estimate
    bound: Estimate
    bound_ratio: Estimate
    heat_at_end: Estimate
    variance_miss: Estimate
    sensitivity_i: Estimate
    sensitivity_f: Estimate
    cycles: int
    period: float
    duration: float
    equilibration_time: float
    equilibration_tolerance: float
    budget: Mapping[str, ErrorBudget]
    correlation: Array
    curves: Mapping[str, Array]
    starts: Array
    works: Array
    positions: Array
    bead: Bead
    predicted: Protocol | None
    is_simulated: bool
    warnings: tuple[str, ...]

    @property
    def kT(self) -> float:
        """The thermal energy, in joules."""
        return self.bead.kT

    def distributions(self) -> dict[str, Array]:
        """Histograms of the position before and after the protocol, and −ln of each, in kT.

        Each potential is zero at the centre of the Gaussian of the same variance, and NaN where
        no bead was seen.
        """
        reach = 4 * self.positions.std(axis=0).max()
        edges = np.linspace(-reach, reach, 2 * int(np.clip(self.cycles ** (1 / 3), 5, 30)) + 2)
        table = {"position": (edges[1:] + edges[:-1]) / 2}
        for name, x in zip(("before", "after"), self.positions.T, strict=True):
            density = np.histogram(x, edges)[0] / (len(x) * np.diff(edges))
            relative = np.where(density > 0, density, np.nan) * np.sqrt(2 * np.pi) * x.std()
            table |= {f"density_{name}": density, f"potential_{name}": -np.log(relative)}
        return table

    def summary(self) -> dict[str, Any]:
        """Plain numbers: SI, but energies in kT. Each error is one sigma, with all its parts."""
        summary: dict[str, Any] = {}
        for name in (*self.budget, "jarzynski"):
            unit = self.kT if name in _ENERGIES else 1.0
            summary[name] = getattr(self, name).over(unit)._asdict()
            if parts := self.budget.get(name):
                scaled = {
                    k: v if k == "correlation" else v / unit for k, v in parts._asdict().items()
                }
                summary[name] |= scaled
        plain = ("cycles", "period", "duration", "equilibration_time", "equilibration_tolerance")
        return summary | {
            **{name: getattr(self, name) for name in plain},
            "simulated": self.is_simulated,
            "correlation": {"names": list(self.budget), "matrix": self.correlation.tolist()},
            "predicted": self._predictions(),
            "warnings": list(self.warnings),
        }

    def save(self, folder: PathLike) -> list[Path]:
        """Write analysis.json and three CSV tables, and return the paths."""
        cycle = {}
        for name, column in self.curves.items():
            unit = _COLUMN_UNITS.get(name.partition("_")[0])
            cycle[f"{name} [{unit}]" if unit else name] = column / (self.kT if unit == "kT" else 1)
        units = {"position": "m", "density": "1/m", "potential": "kT"}
        tables: dict[str, dict[str, Any]] = {
            "cycle.csv": cycle,
            "works.csv": {"cycle": np.arange(self.cycles), "work [kT]": self.works / self.kT},
            "distributions.csv": {
                f"{name} [{units[name.partition('_')[0]]}]": column
                for name, column in self.distributions().items()
            },
        }
        with whole_file(Path(folder, "analysis.json")) as file:
            file.write(dump_document("analysis", VERSION, self.summary()).encode())
        for name, columns in tables.items():
            write_table(Path(folder, name), columns)
        return [Path(folder, name) for name in ("analysis.json", *tables)]

    def _predictions(self) -> dict[str, float]:
        if (protocol := self.predicted) is None:
            return {}
        energies = {
            "work": protocol.work,
            "heat": protocol.heat,
            "excess_work": protocol.excess_work,
            "free_energy": protocol.free_energy,
            "jarzynski": protocol.free_energy,
            "bound": protocol.bound * protocol.duration / self.duration,
        }
        end = float(protocol.variance(self.duration))
        return {name: value / protocol.kT for name, value in energies.items()} | {
            "kappa_i": protocol.kappa_i,
            "kappa_f": protocol.kappa_f,
            "bound_ratio": energies["excess_work"] / energies["bound"],
            "variance_miss": end * protocol.kappa_f / protocol.kT - 1,
        }

    def _table(self) -> Table:
        labels = {
            "work": ("work (kT)", 1.0),
            "heat": ("heat (kT)", 1.0),
            "excess_work": ("excess work (kT)", 1.0),
            "bound": ("bound (kT)", 1.0),
            "bound_ratio": ("excess/bound", 1.0),
            "free_energy": ("ΔF (kT)", 1.0),
            "jarzynski": ("Jarzynski's ΔF (kT)", 1.0),
            "kappa_i": ("κ_i (pN/µm)", 1e-6),
            "kappa_f": ("κ_f (pN/µm)", 1e-6),
            "variance_miss": ("end variance miss (%)", 0.01),
        }
        summary, rows = self.summary(), []
        for name, (label, unit) in labels.items():
            entry, predicted = summary[name], summary["predicted"].get(name)
            parts = (entry.get(key, 0) / unit for key in ("statistical", "calibration", "friction"))
            rows.append(
                (
                    label,
                    str(Estimate(entry["value"], entry["error"]).over(unit)),
                    "" if predicted is None else f"{predicted / unit:.4f}",
                    *(f"{part:.2g}" if part else "" for part in parts),
                )
            )
        time, symbol = display_units(self.duration).time
        title = (
            f"{self.cycles:,} {'simulated ' * self.is_simulated}cycles of a "
            f"{self.duration / time:.4g} {symbol} protocol; errors are one sigma"
        )
        note = (
            f"The variance is within {self.equilibration_tolerance:.1%} of equilibrium, as near as "
            f"this record can tell, from {self.equilibration_time / time:.3g} {symbol} on."
        )
        header = [("", "measured", "predicted", "statist.", "calibr.", "friction")]
        return Table(title, header, rows, [note])
