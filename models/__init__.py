"""Physics: the harmonic trap and its protocols, and stochastic simulation."""

from ocp.lazy import stub_exports

__getattr__, __dir__, __all__ = stub_exports(__name__, __file__)
