"""Waveforms, instruments, the simulated rig, recordings and trace analysis."""

from typing import TYPE_CHECKING

from ocp.lazy import lazy_exports

if TYPE_CHECKING:
    from ocp.hardware.analysis import Analysis, analyze
    from ocp.hardware.bench import Bench
    from ocp.hardware.calibration import (
        TraceCalibration,
        calibrate,
        calibrate_rig,
        fit_voltage_calibration,
    )
    from ocp.hardware.experiment import run_experiment
    from ocp.hardware.interfaces import Acquisition, Channel, Digitiser, Generator, TableFormat
    from ocp.hardware.readers import Trace, read_trace
    from ocp.hardware.recording import Recording
    from ocp.hardware.reproduction import Reproduction, reproduce
    from ocp.hardware.rig import Rig
    from ocp.hardware.tuning import tune
    from ocp.hardware.tuning_result import Tuning
    from ocp.hardware.voltage_calibration import VoltageCalibration
    from ocp.hardware.waveform import Waveform

__all__ = [
    "Acquisition",
    "Analysis",
    "Bench",
    "Channel",
    "Digitiser",
    "Generator",
    "Recording",
    "Reproduction",
    "Rig",
    "TableFormat",
    "Trace",
    "TraceCalibration",
    "Tuning",
    "VoltageCalibration",
    "Waveform",
    "analyze",
    "calibrate",
    "calibrate_rig",
    "fit_voltage_calibration",
    "read_trace",
    "reproduce",
    "run_experiment",
    "tune",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "analysis": ("Analysis", "analyze"),
        "bench": ("Bench",),
        "calibration": (
            "TraceCalibration",
            "calibrate",
            "calibrate_rig",
            "fit_voltage_calibration",
        ),
        "experiment": ("run_experiment",),
        "interfaces": ("Acquisition", "Channel", "Digitiser", "Generator", "TableFormat"),
        "readers": ("Trace", "read_trace"),
        "recording": ("Recording",),
        "reproduction": ("Reproduction", "reproduce"),
        "rig": ("Rig",),
        "tuning": ("tune",),
        "tuning_result": ("Tuning",),
        "voltage_calibration": ("VoltageCalibration",),
        "waveform": ("Waveform",),
    },
)
