from .solution import DirectSolution as DirectSolution
from .solution import TracedDirect as TracedDirect
from .solve import optimize as optimize
from .traced import optimize_traced as optimize_traced
