"""Figures. They are matplotlib's, and drawing them leaves matplotlib's settings alone."""

from ocp.lazy import stub_exports

__getattr__, __dir__, __all__ = stub_exports(__name__, __file__)
