"""The recurrence y[n + 1] = kept[n] · y[n] + added[n], solved in one pass."""

import numpy as np

from ocp.curve import Array


def recurrence(first: float, kept: Array | float, added: Array) -> Array:
    """`first`, and then y after each step."""
    from scipy.linalg.blas import dtbsv

    # It is a bidiagonal system, which BLAS solves.
    band = np.empty((2, len(added) + 1), order="F")
    np.negative(kept, out=band[1, :-1])
    return np.asarray(dtbsv(1, band, np.append(first, added), lower=1, diag=1, overwrite_x=1))


def periodic_recurrence(kept: Array, added: Array) -> Array:
    """The solution that ends as it starts."""
    from_zero, left = recurrence(0.0, kept, added), np.append(1.0, np.cumprod(kept))
    return np.asarray(from_zero + left * from_zero[-1] / (1 - left[-1]))
