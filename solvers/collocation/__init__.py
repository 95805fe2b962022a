"""Adaptive Gauss collocation of the Euler–Lagrange equation of any Lagrangian."""

from ocp.solvers.collocation.solution import CollocationSolution
from ocp.solvers.collocation.solve import collocate

__all__ = ["CollocationSolution", "collocate"]
