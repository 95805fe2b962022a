"""What the calibration of one trace gives."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from ocp.curve import Array
from ocp.estimate import Estimate
from ocp.files import PathLike, write_table
from ocp.models.bead import Bead
from ocp.tables import Table, Tabulated


class Spectrum(NamedTuple):
    """The one-sided density in blocks, in the trace's unit squared per hertz.

    Attributes:
        weight: the independent values in each block, whose relative error is 1/√weight.
        model: the fitted spectrum at each frequency.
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

    Attributes:
        corner_frequency: Hz.
        stiffness: 2πγ f_c, in N/m.
        diffusion: in the trace's unit squared per second.
        sensitivity: √(kT/γD), in metres per unit of the trace. For lengths it should be 1.
        equipartition_stiffness: kT over the plain variance; `None` unless positions are lengths.
        covariance: of (corner_frequency, diffusion).
        reduced_chi_squared, p_value: the goodness of the fit.
        fit_range: Hz.
        notes: which terms the model holds, in words.
    """

    corner_frequency: Estimate
    stiffness: Estimate
    diffusion: Estimate
    sensitivity: Estimate
    equipartition_stiffness: Estimate | None
    covariance: tuple[tuple[float, ...], ...]
    reduced_chi_squared: float
    p_value: float
    fit_range: tuple[float, float]
    spectrum: Spectrum
    bead: Bead
    name: str
    unit: str | None
    samples: int
    rate: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def total_error(self) -> dict[str, float]:
        """Of the stiffness (∝ γ) and the sensitivity (∝ 1/√γ), with `bead.friction_error`."""
        shares = {"stiffness": (self.stiffness, 1.0), "sensitivity": (self.sensitivity, 0.5)}
        return {
            name: math.hypot(estimate.error, power * self.bead.friction_error * estimate.value)
            for name, (estimate, power) in shares.items()
        }

    def to_csv(self, path: PathLike) -> None:
        """Write the spectrum and its model, in SI."""
        write_table(path, self.spectrum._asdict() | {"fitted": self.spectrum.fitted * 1})

    def summary(self) -> dict[str, Any]:
        """Plain values, in SI."""
        estimates = {k: v._asdict() for k, v in vars(self).items() if isinstance(v, Estimate)}
        plain = ("samples", "rate", "unit", "reduced_chi_squared", "p_value")
        return {
            **estimates,
            **{name: getattr(self, name) for name in plain},
            "total_error": self.total_error,
            "covariance": [list(row) for row in self.covariance],
            "bead": {k: v for k, v in vars(self.bead).items() if v is not None},
            **{name: list(getattr(self, name)) for name in ("fit_range", "notes", "warnings")},
        }

    def _table(self) -> Table:
        unit, size = ("µm", 1e-6) if self.unit == "m" else (self.unit or "unit", 1.0)
        sensitivity = self.sensitivity.over(1e-6 / size)
        rows = [
            ["corner frequency (Hz)", str(self.corner_frequency)],
            ["stiffness (pN/µm)", str(self.stiffness.over(1e-6))],
            [f"diffusion ({unit}²/s)", str(self.diffusion.over(size**2))],
            [f"sensitivity (µm/{unit})", str(sensitivity)],
        ]
        if self.equipartition_stiffness:
            rows.append(["by equipartition (pN/µm)", str(self.equipartition_stiffness.over(1e-6))])
        bead, total = self.bead, self.total_error
        friction = "No error of γ was given, so none is included."
        if bead.friction_error:
            friction = (
                f"With {bead.friction_error:.1%} on γ, the errors are "
                f"{total['stiffness'] * 1e6:.2g} pN/µm and "
                f"{total['sensitivity'] * 1e6 * size:.2g} µm/{unit}."
            )
        notes = [
            f"Fitted from {self.fit_range[0]:.4g} to {self.fit_range[1]:.6g} Hz: χ²/dof "
            f"{self.reduced_chi_squared:.2f}, p = {self.p_value:.2g}.",
            *self.notes,
            f"γ = {bead.gamma:.4g} N s/m at {bead.temperature:.5g} K. {friction}",
        ]
        title = f"{self.name}: {self.samples:,} samples at {self.rate:.7g} Hz"
        return Table(title, [["", "± 1σ, statistical"]], rows, notes)
