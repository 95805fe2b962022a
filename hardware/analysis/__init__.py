"""From a record of cycles to variance, work and heat."""

from ocp.hardware.analysis.analyze import analyze
from ocp.hardware.analysis.result import Analysis

__all__ = ["Analysis", "analyze"]
