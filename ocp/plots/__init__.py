"""Figures. Each function returns a matplotlib figure and leaves matplotlib's settings alone."""

from ocp.plots.protocols import plot_protocols
from ocp.plots.style import save_figure

__all__ = ["plot_protocols", "save_figure"]
