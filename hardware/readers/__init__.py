"""Traces from our recordings and from the files that laboratories have."""

from ocp.hardware.readers.reading import Channels, read_channels, read_trace
from ocp.hardware.readers.trace import Trace

__all__ = ["Channels", "Trace", "read_channels", "read_trace"]
