"""Gauss collocation of the Euler–Lagrange equation of any Lagrangian."""

from ocp.lazy import stub_exports

__getattr__, __dir__, __all__ = stub_exports(__name__, __file__)
