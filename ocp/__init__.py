"""Design, run and verify optimal protocols on a trapped Brownian particle."""

from ocp.lazy import stub_exports

__getattr__, __dir__, __all__ = stub_exports(__name__, __file__)
# A star import should not load the subpackages, whose names start in lower case.
__all__ = [name for name in __all__ if name[0].isupper()]
