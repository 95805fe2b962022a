"""From a driven record to variance, work and heat."""

from ocp.hardware.analysis.analyze import analyze
from ocp.hardware.analysis.drive_result import DriveAnalysis
from ocp.hardware.analysis.result import Analysis

__all__ = ["Analysis", "DriveAnalysis", "analyze"]
