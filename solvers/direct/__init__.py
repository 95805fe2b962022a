"""Direct optimisation of controls that are constant on each interval of a grid."""

from ocp.solvers.direct.solution import DirectSolution
from ocp.solvers.direct.solve import optimize

__all__ = ["DirectSolution", "optimize"]
