"""Rosales-Cabara et al. (arXiv:1906.04171): the printed values, the figures, the reproduction."""

from functools import partial

from ocp.paper.figures import FIGURES, plot_paper
from ocp.paper.reproduction import Reproduction, reproduce
from ocp.plots.dispatch import VIEWS

__all__ = ["Reproduction", "reproduce"]

VIEWS[Reproduction.__name__] = {name: partial(plot_paper, name) for name in FIGURES}
