"""Stiffness and sensitivity from a trace's power spectrum, and stiffness against voltage."""

from ocp.hardware.calibration.line import fit_voltage_calibration
from ocp.hardware.calibration.result import TraceCalibration
from ocp.hardware.calibration.single import calibrate
from ocp.hardware.calibration.stepping import calibrate_rig
from ocp.hardware.calibration.water import water_viscosity

__all__ = [
    "TraceCalibration",
    "calibrate",
    "calibrate_rig",
    "fit_voltage_calibration",
    "water_viscosity",
]
