from .solution import CollocationSolution as CollocationSolution
from .solve import collocate as collocate
from .traced import TracedCollocation as TracedCollocation
from .traced import collocate_traced as collocate_traced
