"""Waveforms, instruments, the simulated rig, recordings and trace analysis."""

from ocp.lazy import stub_exports

__getattr__, __dir__, __all__ = stub_exports(__name__, __file__)
