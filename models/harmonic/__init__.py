"""The harmonic trap: its closed forms, its protocols, users' own costs, and sweeps of them."""

from ocp.lazy import stub_exports

__getattr__, __dir__, __all__ = stub_exports(__name__, __file__)
