"""Figures. They are matplotlib's, and drawing them leaves matplotlib's settings alone."""

from ocp.plots.dispatch import plot, save_figures

__all__ = ["plot", "save_figures"]
