"""The numbers printed by Rosales-Cabara et al. (arXiv:1906.04171), each beside ours."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ocp.estimate import Z95, Estimate
from ocp.hardware.analysis import Analysis
from ocp.hardware.calibration import TraceCalibration
from ocp.protocol import Protocol

_UNKNOWN = "The paper's stated trap does not give its Fig. 4; the cause is not known."
_FACTOR = (
    "Eq. (10) has γ/2 for γ. Eqs. (8) and (9), Appendix B and the measured excess work agree on γ."
)
_DOUBLED = "Appendix C's figures are close to 2W, to (2Δt)(2ΔW), and to 2Δt over π."
_MEASURED_ENDS = "The paper takes λ from its measured variances, and its s_f is 1.3% below kT/κ_f."
_FIT_ONLY = "The paper gives only the fit's error; the theory is for its rounded κ and γ."


class Row(NamedTuple):
    """`paper` is as printed; a number printed without an interval is taken to be good to 2%."""

    quantity: str
    paper: str
    theory: float | None
    simulated: Estimate | None = None
    reason: str = "The cause is not known."

    @property
    def differs(self) -> bool:
        """Whether our theory lies outside the paper's interval."""
        value, _, interval = self.paper.partition("±")
        allowed = float(interval) if interval else 0.02 * abs(float(value))
        return self.theory is not None and abs(self.theory - float(value)) > allowed

    def cells(self) -> tuple[str, ...]:
        """For the table."""
        ours = self.simulated and Estimate(self.simulated.value, Z95 * self.simulated.error)
        theory = "" if self.theory is None else f"{self.theory:#.4g}"
        return self.quantity, self.paper, theory, str(ours or "")

    def summary(self) -> dict[str, Any]:
        """Plain values."""
        value, _, interval = self.paper.partition("±")
        return {
            "quantity": self.quantity,
            "paper": float(value),
            "paper_interval": float(interval) if interval else None,
            "theory": self.theory,
            "simulated": self.simulated and self.simulated.value,
            "simulated_interval": self.simulated and Z95 * self.simulated.error,
            "differs": self.differs,
            "reason": self.reason if self.differs else "",
        }


def rows_of(
    designs: Mapping[str, Protocol],
    measured: Mapping[str, Analysis],
    spectra: Sequence[TraceCalibration],
    example: Sequence[Protocol],
) -> list[Row]:
    """In the order of the paper."""
    best, seen = designs["n=10"], measured["n=10"]
    kT = best.kT

    def energy(label: str, printed: str, name: str, kind: str, *reason: str) -> Row:
        theory, ours = getattr(designs[name], kind), getattr(measured[name], kind)
        return Row(f"{label} (kT)", printed, theory / kT, ours.over(kT), *reason)

    def variance(kappa: Estimate) -> Estimate:
        return Estimate(kT / kappa.value, kT * kappa.error / kappa.value**2).over(1e-18)

    rows = [
        Row("κ_i (pN/µm)", "2.77 ± 0.08", best.kappa_i * 1e6, seen.kappa_i.over(1e-6)),
        Row("κ_f (pN/µm)", "5.22 ± 0.15", best.kappa_f * 1e6, seen.kappa_f.over(1e-6)),
        Row("s_i (nm²)", "1480", kT / best.kappa_i * 1e18, variance(seen.kappa_i)),
        Row("s_f (nm²)", "775", kT / best.kappa_f * 1e18, variance(seen.kappa_f)),
        Row("τ_relax (ms)", "3.22 ± 0.09", designs["step"].duration * 1e3),
        Row("λ (1e17 s/J)", "1.27 ± 0.02", best.details["lam"] / 1e17, None, _MEASURED_ENDS),
        energy("optimal W", "0.981 ± 0.059", "n=10", "work"),
        energy("optimal Q", "0.983 ± 0.060", "n=10", "heat"),
        energy("optimal ΔW", "0.65 ± 0.07", "n=10", "excess_work"),
        Row("Δt ΔW / γ(√s_i − √s_f)²", "0.5", best.bound_ratio, seen.bound_ratio, _FACTOR),
    ]
    for eps, span, work in (
        ("0", "172", "1.69"),
        ("1e-06", "214", "1.65"),
        ("5e-06", "248", "1.36"),
    ):
        name = f"fast eps={eps}"
        rows.append(
            Row(f"Fig. 4, ε = {eps}: Δt (µs)", span, designs[name].duration * 1e6, None, _UNKNOWN)
        )
        rows.append(energy(f"Fig. 4, ε = {eps}: W", f"{work} ± 0.06", name, "work", _UNKNOWN))
    plateaus = (
        ("κ_i", best.kappa_i, "52.63 ± 0.01", "1.21"),
        ("κ_f", best.kappa_f, "98.98 ± 0.02", "1.31"),
    )
    for (name, kappa, corner, beta), spectrum in zip(plateaus, spectra, strict=True):
        theory = kappa / (2 * math.pi * best.gamma)
        rows.append(
            Row(f"corner at {name} (Hz)", corner, theory, spectrum.corner_frequency, _FIT_ONLY)
        )
        assert spectrum.sensitivity
        sensitivity = Estimate(spectrum.sensitivity.value, spectrum.total_error["sensitivity"])
        rows.append(Row(f"β at {name} (µm/V)", f"{beta} ± 0.02", None, sensitivity.over(1e-6)))
    rows += [
        energy("ESE W", "1.142 ± 0.075", "ese", "work"),
        energy("ESE Q", "1.142 ± 0.076", "ese", "heat"),
        energy("ESE ΔW", "0.81 ± 0.08", "ese", "excess_work"),
        energy("step W", "0.45 ± 0.04", "step", "work"),
        energy("step Q", "0.45 ± 0.04", "step", "heat"),
    ]
    printed = (("0.167", "1.38", "0.343"), ("0.182", "1.32", "0.356"))
    for protocol, numbers in zip(example, printed, strict=True):
        # With κ_f = 2 the relaxation time is 1.
        ours = {
            "Δt/τ_relax": protocol.duration,
            "W": protocol.work,
            "Δt ΔW": protocol.duration * protocol.excess_work,
        }
        for (label, value), text in zip(ours.items(), numbers, strict=True):
            rows.append(Row(f"App. C, {protocol.name} {label}", text, value, None, _DOUBLED))
    return rows
