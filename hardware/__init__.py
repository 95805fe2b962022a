"""Waveforms, instruments, the simulated rig and recordings."""

from typing import TYPE_CHECKING

from ocp.lazy import lazy_exports

if TYPE_CHECKING:
    from ocp.hardware.bench import Bench
    from ocp.hardware.interfaces import Acquisition, Channel, Digitiser, Generator, TableFormat
    from ocp.hardware.recording import Recording
    from ocp.hardware.rig import Rig
    from ocp.hardware.voltage_calibration import VoltageCalibration
    from ocp.hardware.waveform import Waveform

__all__ = [
    "Acquisition",
    "Bench",
    "Channel",
    "Digitiser",
    "Generator",
    "Recording",
    "Rig",
    "TableFormat",
    "VoltageCalibration",
    "Waveform",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Acquisition": "interfaces",
        "Bench": "bench",
        "Channel": "interfaces",
        "Digitiser": "interfaces",
        "Generator": "interfaces",
        "Recording": "recording",
        "Rig": "rig",
        "TableFormat": "interfaces",
        "VoltageCalibration": "voltage_calibration",
        "Waveform": "waveform",
    },
)
