"""What the calibration of one trace gives."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.errors import InputError
from ocp.estimate import Estimate
from ocp.files import PathLike, write_table
from ocp.hardware.calibration.potential import Potential
from ocp.models.bead import Bead
from ocp.tables import Table, Tabulated

Kind = Literal["overdamped", "underdamped", "several wells", "no corner"]
_FRICTION_POWERS = {"stiffness": 1.0, "sensitivity": 0.5}
_ESTIMATES = (
    *("corner_frequency", "stiffness", "diffusion", "sensitivity", "equipartition_stiffness"),
    *("resonance_frequency", "damping_rate", "barrier"),
)


class Spectrum(NamedTuple):
    """The one-sided density in blocks, in the trace's unit squared per hertz.

    Attributes:
        weight: the independent values in each block, whose relative error is 1/√weight.
        model: the fitted spectrum at each frequency; NaN if none describes it.
        fitted: which blocks the fit used.
    """

    frequency: Array
    power: Array
    weight: Array
    model: Array
    fitted: Any


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TraceCalibration(Tabulated):
    """Every `error` is one sigma and statistical. `total_error` adds that of the friction.

    What the record does not determine is `None`.

    Attributes:
        kind: what the trace shows. Only an overdamped bead gives the next four.
        corner_frequency: Hz.
        stiffness: 2πγ f_c, in N/m.
        diffusion: in the trace's unit squared per second.
        sensitivity: √(kT/γD), in metres per unit of the trace. For lengths it should be 1.
        equipartition_stiffness: kT over the plain variance; that of the fitted mode, for a
            resonance. It needs positions that are lengths, and one well.
        resonance_frequency, damping_rate: Hz, and γ/m in 1/s.
        barrier: in kT, from the deeper of two wells.
        potential: if the positions are not Gaussian.
        covariance: of (corner_frequency, diffusion).
        reduced_chi_squared, p_value: the goodness of the fit.
        fit_range: Hz.
        notes: which terms the model holds, in words.
    """

    kind: Kind = "overdamped"
    corner_frequency: Estimate | None = None
    stiffness: Estimate | None = None
    diffusion: Estimate | None = None
    sensitivity: Estimate | None = None
    equipartition_stiffness: Estimate | None = None
    resonance_frequency: Estimate | None = None
    damping_rate: Estimate | None = None
    barrier: Estimate | None = None
    potential: Potential | None = None
    covariance: tuple[tuple[float, ...], ...] = ()
    reduced_chi_squared: float
    p_value: float
    fit_range: tuple[float, float]
    spectrum: Spectrum
    bead: Bead
    name: str
    unit: str | None
    samples: int
    rate: float
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...]

    @property
    def total_error(self) -> dict[str, float]:
        """Of the stiffness (∝ γ) and the sensitivity (∝ 1/√γ), with `bead.friction_error`."""
        return {
            name: math.hypot(estimate.error, power * self.bead.friction_error * estimate.value)
            for name, power in _FRICTION_POWERS.items()
            if (estimate := getattr(self, name))
        }

    def to_csv(self, path: PathLike) -> None:
        """Write the spectrum and its model, in SI."""
        write_table(path, self.spectrum._asdict() | {"fitted": self.spectrum.fitted * 1})

    def save(self, folder: PathLike) -> list[Path]:
        """Write spectrum.csv, and potential.csv if there is a potential; and return the paths."""
        paths = [Path(folder, "spectrum.csv"), Path(folder, "potential.csv")]
        self.to_csv(paths[0])
        if self.potential is None:
            return paths[:1]
        names = f"position [{self.unit or 'arbitrary'}]", "energy [kT]", "error [kT]"
        write_table(paths[1], dict(zip(names, self.potential, strict=True)))
        return paths

    def summary(self) -> dict[str, Any]:
        """Plain values, in SI."""
        estimates = {
            name: (each := getattr(self, name))
            and each.summary(each.error, self.total_error.get(name, each.error))
            for name in _ESTIMATES
            if self.unit == "m" or name != "equipartition_stiffness"
        }
        plain = ("kind", "samples", "rate", "unit", "reduced_chi_squared", "p_value")
        potential = None
        if self.potential:
            seen = np.isfinite(self.potential.energy)
            potential = {k: v[seen].tolist() for k, v in self.potential._asdict().items()}
        return {
            **estimates,
            **{name: getattr(self, name) for name in plain},
            "potential": potential,
            "total_error": self.total_error,
            "covariance": [list(row) for row in self.covariance],
            "bead": {k: v for k, v in vars(self.bead).items() if v is not None},
            **{name: list(getattr(self, name)) for name in ("fit_range", "notes", "warnings")},
        }

    def _table(self) -> Table:
        unit, size = ("µm", 1e-6) if self.unit == "m" else (self.unit or "unit", 1.0)
        labels = [
            ("corner frequency (Hz)", 1.0),
            ("stiffness (pN/µm)", 1e-6),
            (f"diffusion ({unit}²/s)", size**2),
            (f"sensitivity (µm/{unit})", 1e-6 / size),
            (
                "by equipartition (pN/µm)"
                if self.stiffness
                else "stiffness by equipartition (pN/µm)",
                1e-6,
            ),
            ("resonance frequency (Hz)", 1.0),
            ("damping rate γ/m (1/s)", 1.0),
            ("barrier (kT)", 1.0),
        ]
        rows = [
            [label, str(estimate.over(scale))]
            for name, (label, scale) in zip(_ESTIMATES, labels, strict=True)
            if (estimate := getattr(self, name))
        ]
        notes, bead, total = list(self.notes), self.bead, self.total_error
        if self.spectrum.fitted.any():
            notes.insert(
                0,
                f"Fitted from {self.fit_range[0]:.5g} to {self.fit_range[1]:.6g} Hz: χ²/dof "
                f"{self.reduced_chi_squared:.2f}, p = {self.p_value:.2g}.",
            )
        if total:
            friction = "No error of γ was given, so none is included."
            if bead.friction_error:
                friction = (
                    f"With {bead.friction_error:.1%} on γ, the errors are "
                    f"{total['stiffness'] * 1e6:.2g} pN/µm and "
                    f"{total['sensitivity'] * 1e6 * size:.2g} µm/{unit}."
                )
            notes.append(f"γ = {bead.gamma:.4g} N s/m at {bead.temperature:.5g} K. {friction}")
        title = f"{self.name}: {self.samples:,} samples at {self.rate:.7g} Hz, {self.kind}"
        return Table(title, [["", "± 1σ, statistical"]], rows, notes)


class NoCornerError(InputError):
    """A trace determines nothing. Its `result` still holds the spectrum, to be drawn."""

    def __init__(self, message: str, result: TraceCalibration | None = None) -> None:
        super().__init__(message)
        self.result = result
