"""How a solve ended, for solvers that run under a trace and so cannot raise."""

from enum import IntEnum


class Status(IntEnum):
    """Only `OK` is an answer.

    Attributes:
        INACCURATE: converged, but the error estimate is above the tolerance; refine.
        NOT_CONVERGED: there is no answer, and the values are NaN.
        NO_MINIMUM: a stationary point, but not a minimum.
    """

    OK = 0
    INACCURATE = 1
    NOT_CONVERGED = 2
    NO_MINIMUM = 3
