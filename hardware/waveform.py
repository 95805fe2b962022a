"""One cycle of a generator's output, and what it will do to the bead."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ocp.curve import Array, Curve
from ocp.errors import InputError
from ocp.files import PathLike, whole_file, write_table
from ocp.hardware.lag import lagged
from ocp.hardware.voltage_calibration import VoltageCalibration
from ocp.models.bead import Bead
from ocp.protocol import Protocol
from ocp.tables import Table, Tabulated

_SETTLED_LAGS = 16
_ARB_FULL_SCALE = 32767
_ARB_UNFILTERED_RATE = 62.5e6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Waveform(Tabulated):
    """A plateau at κ_i, the protocol and a plateau at κ_f, as DAC codes. See `Rig.waveform`.

    Attributes:
        protocol: the design.
        codes: 16-bit, from −`full_scale` to `full_scale`; each is held for `period / len(codes)`.
        amplitude: volts from the least code to the greatest.
        offset: volts at code 0.
        period: of the cycle, in seconds.
        start: the index of the protocol's first point.
        lag: the laser's time constant, in seconds.
    """

    protocol: Protocol
    calibration: VoltageCalibration
    bead: Bead
    codes: NDArray[np.int16]
    full_scale: int
    amplitude: float
    offset: float
    period: float
    start: int
    lag: float = 0.0

    def __post_init__(self) -> None:
        codes = np.asarray(self.codes)
        # Converting would wrap a code that is out of range, without a word.
        if codes.dtype.kind != "i" or np.abs(codes.astype(int)).max() > min(self.full_scale, 32767):
            raise InputError(f"the codes must be whole numbers within ±{self.full_scale}")
        vars(self)["codes"] = codes.astype(np.int16)
        self.codes.flags.writeable = False

    @property
    def rate(self) -> float:
        """Points a second."""
        return len(self.codes) / self.period

    @property
    def lead(self) -> float:
        """Seconds from the start of the cycle to the start of the protocol."""
        return self.start / self.rate

    @property
    def volts(self) -> Array:
        """The voltage of each point."""
        return self.offset + self.amplitude / 2 * (self.codes / self.full_scale)

    @cached_property
    def predicted(self) -> Protocol:
        """The protocol as it will play, by the calibration and for the rig's bead."""
        kappa = self.calibration.stiffness(self.volts)
        stop = max(self.start + 1, np.flatnonzero(self.codes != self.codes[-1])[-1] + 1)
        stop = min(len(kappa), stop + math.ceil(_SETTLED_LAGS * self.lag * self.rate))
        edges = np.arange(stop - self.start + 1) / self.rate
        levels = kappa[self.start : stop]
        if self.lag:
            levels = kappa[0] + lagged(levels - kappa[0], 1 / (self.lag * self.rate))
        if edges[-1] < self.protocol.duration:
            edges, levels = np.append(edges, self.protocol.duration), np.append(levels, kappa[-1])
        return Protocol(
            name=f"{self.protocol.name}, as played",
            kappa_i=float(kappa[0]),
            kappa_f=float(kappa[-1]),
            gamma=self.bead.gamma,
            kT=self.bead.kT,
            curve=Curve.staircase(edges, levels),
            staircase=True,
        )

    @property
    def work_error(self) -> float:
        """The predicted work less the designed one, over the larger of |work| and excess work."""
        design = self.protocol
        return (self.predicted.work - design.work) / max(abs(design.work), design.excess_work)

    @property
    def variance_error(self) -> float:
        """The predicted variance at the end of the protocol, relative to the designed one."""
        end = self.protocol.duration
        return float(self.predicted.variance(end) / self.protocol.variance(end)) - 1

    def summary(self) -> dict[str, Any]:
        """Plain numbers: SI, but energies in kT."""
        settings = ("period", "lead", "amplitude", "offset", "work_error", "variance_error")
        return {
            "points": len(self.codes),
            "protocol_points": math.ceil(self.protocol.duration * self.rate),
            **{name: float(getattr(self, name)) for name in settings},
            "designed_work": self.protocol.work / self.protocol.kT,
            "predicted_work": self.predicted.work / self.predicted.kT,
        }

    def export(self, path: PathLike) -> None:
        """Write the cycle as .csv, or as the .arb file that a 33500 or a 33600 loads."""
        suffix = Path(path).suffix.lower()
        if suffix == ".csv":
            columns: dict[str, NDArray[Any]] = {
                "time [s]": np.arange(len(self.codes)) / self.rate,
                "voltage [V]": self.volts,
                "code": self.codes,
                "commanded kappa [N/m]": self.calibration.stiffness(self.volts),
            }
            write_table(path, columns)
        elif suffix == ".arb":
            text = self._arb()
            with whole_file(path) as file:
                file.write(text.encode("ascii"))
        else:
            raise InputError(f"cannot write a waveform as {suffix!r}; use .csv or .arb")

    def _table(self) -> Table:
        numbers, end = self.summary(), self.protocol.duration
        both = (self.protocol, self.predicted)
        rows = [
            ("work (kT)", *(f"{p.work / p.kT:.6f}" for p in both), f"{self.work_error:+.3%}"),
            (
                "end variance (nm²)",
                *(f"{p.variance(end) * 1e18:.6g}" for p in both),
                f"{self.variance_error:+.3%}",
            ),
        ]
        note = (
            f"{numbers['points']:,} points, {numbers['protocol_points']:,} in the protocol, "
            f"which starts at {self.lead * 1e3:.6g} ms. Repeat at {1 / self.period:.9g} Hz, with "
            f"{self.amplitude:.6g} Vpp and an offset of {self.offset:.6g} V."
        )
        header = [("", "designed", "as played", "difference")]
        return Table(f"Waveform of the protocol {self.protocol.name!r}", header, rows, [note])

    def _arb(self) -> str:
        if self.rate > _ARB_UNFILTERED_RATE:
            raise InputError("a 33500 cannot play this many points a second; lengthen the period")
        codes = np.rint(self.codes * (_ARB_FULL_SCALE / self.full_scale)).astype(int)
        header = {
            "File Format": "1.10",
            "Channel Count": 1,
            "Sample Rate": f"{self.rate:.6f}",
            "High Level": f"{self.offset + self.amplitude / 2:.6f}",
            "Low Level": f"{self.offset - self.amplitude / 2:.6f}",
            "Data Type": '"short"',
            "Filter": '"off"',
            "Data Points": len(codes),
            "Data": "",
        }
        lines = [*(f"{key}:{value}" for key, value in header.items()), *map(str, codes.tolist())]
        return "\r\n".join(lines) + "\r\n"
