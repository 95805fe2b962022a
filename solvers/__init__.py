"""JAX numerics that know no physics: collocation, direct optimisation, and batches of either."""

from ocp.lazy import stub_exports

__getattr__, __dir__, __all__ = stub_exports(__name__, __file__)
