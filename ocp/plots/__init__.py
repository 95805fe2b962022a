"""Figures. Each function returns a matplotlib figure and leaves matplotlib's settings alone."""

from ocp.plots.analysis import plot_analysis, plot_distributions
from ocp.plots.calibration import plot_spectrum, plot_voltage_calibration
from ocp.plots.frontier import plot_frontier
from ocp.plots.protocols import plot_protocols
from ocp.plots.style import save_figure

__all__ = [
    "plot_analysis",
    "plot_distributions",
    "plot_frontier",
    "plot_protocols",
    "plot_spectrum",
    "plot_voltage_calibration",
    "save_figure",
]
