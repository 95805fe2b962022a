"""Stiffness against voltage: a weighted line through several calibrations."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from ocp import units
from ocp.errors import InputError, warn
from ocp.estimate import Estimate
from ocp.hardware.calibration.likelihood import POOR_FIT
from ocp.hardware.calibration.result import TraceCalibration
from ocp.hardware.voltage_calibration import VoltageCalibration
from ocp.units import Value


def fit_voltage_calibration(
    volts: Iterable[Value], results: Iterable[TraceCalibration]
) -> VoltageCalibration:
    """Weight each stiffness by its statistical error. The friction's is common, and kept apart."""
    levels = [units.to_si(level, units.VOLTAGE, "a voltage") for level in volts]
    results = list(results)
    if not all(isinstance(result, TraceCalibration) for result in results):
        raise InputError("results must be what calibrate returns, one for each voltage")
    if len(levels) != len(results):
        raise InputError(
            f"there are {len(levels)} voltages for {len(results)} traces; give one for each"
        )
    if len(set(levels)) < 2:
        raise InputError("a line needs traces at two different voltages or more")
    line = line_through(levels, results)
    chi_squared, freedom = line.chi_squared
    if not freedom:
        warn("two points cannot show whether the stiffness is linear in the voltage; add a third")
    elif special.chdtrc(freedom, chi_squared) < POOR_FIT:
        warn(
            f"a line does not fit stiffness against voltage (χ²/dof {chi_squared / freedom:.1f}), "
            "so its errors were scaled by √(χ²/dof) and it may be wrong by more; look at the "
            "figure, and calibrate over a narrower range of voltages"
        )
    if abs(line.slope) < 3 * math.sqrt(line.covariance[0][0]):
        warn(
            "the stiffness does not clearly change with the voltage, so the line cannot set one; "
            "check the laser's modulation input, and spread the voltages or record for longer"
        )
    if len({(result.bead.gamma, result.bead.temperature) for result in results}) > 1:
        warn("the traces were calibrated with different beads, but the line takes one error of γ")
    return line


def line_through(volts: Sequence[float], results: Sequence[TraceCalibration]) -> VoltageCalibration:
    """The weighted line through these results, unchecked."""
    points = [(level, *stiffness_of(each)) for level, each in zip(volts, results, strict=True)]
    return weighted_line(points, max(result.bead.friction_error for result in results))


def stiffness_of(result: TraceCalibration) -> Estimate:
    """For a point on the line, which needs a corner."""
    if result.stiffness is None:
        raise InputError(
            f"{result.name} gives no stiffness for a line: it is of the kind {result.kind!r}. "
            "Calibrate it by itself to see why"
        )
    return result.stiffness


def weighted_line(points: Sequence[Sequence[float]], friction_error: float) -> VoltageCalibration:
    """Least squares through (voltage, stiffness, error). A poor fit widens the covariance."""
    v, stiffness, error = np.array(points).T
    weights = error**-2.0
    middle, level = (np.average(column, weights=weights) for column in (v, stiffness))
    slope_variance = 1 / (weights @ (v - middle) ** 2)
    slope = slope_variance * (weights * (v - middle)) @ (stiffness - level)
    if abs(slope) * np.ptp(v) < 1e-12 * level:
        raise InputError(
            "every trace gives the same stiffness; give a different one for each voltage"
        )
    cross = -middle * slope_variance
    covariance = np.array([[slope_variance, cross], [cross, 1 / weights.sum() - middle * cross]])
    chi_squared, freedom = weights @ (stiffness - level - slope * (v - middle)) ** 2, len(v) - 2
    if freedom and special.chdtrc(freedom, chi_squared) < POOR_FIT:
        covariance *= chi_squared / freedom
    return VoltageCalibration(
        slope=slope,
        intercept=level - slope * middle,
        measured_range=(v.min(), v.max()),
        covariance=covariance.tolist(),
        friction_error=friction_error,
        points=tuple(sorted(zip(v, stiffness, error, strict=True))),
    )
