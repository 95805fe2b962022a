"""Traces from our recordings and from the files that laboratories have."""

from ocp.hardware.readers.reading import read_trace
from ocp.hardware.readers.trace import Trace

__all__ = ["Trace", "read_trace"]
