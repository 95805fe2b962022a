"""Adaptive Gauss collocation of the Euler–Lagrange equation of any Lagrangian."""

from ocp.solvers.collocation.solution import CollocationSolution
from ocp.solvers.collocation.solve import collocate
from ocp.solvers.collocation.traced_solution import TracedCollocation
from ocp.solvers.collocation.traced_solve import collocate_traced

__all__ = ["CollocationSolution", "TracedCollocation", "collocate", "collocate_traced"]
