"""Direct optimisation of controls that are constant on each interval of a grid."""

from ocp.lazy import stub_exports

__getattr__, __dir__, __all__ = stub_exports(__name__, __file__)
