"""Direct optimisation of controls that are constant on each interval of a grid."""

from ocp.solvers.direct.solution import DirectSolution, TracedDirect
from ocp.solvers.direct.solve import optimize
from ocp.solvers.direct.traced import optimize_traced

__all__ = ["DirectSolution", "TracedDirect", "optimize", "optimize_traced"]
