"""L and its derivatives at points of a curve, as NumPy or as JAX arrays."""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ocp.solvers.collocation.mesh import Floats

Values = TypeVar("Values")

LEAST_SHARE = 1e-4
"""An unknown counts as at least this fraction of the largest, so that one may be zero."""


class Expansion(NamedTuple, Generic[Values]):
    """The axes of the points come last. d and f pick value or slope, i and j the unknown."""

    value: Values  # of L + Σ multiplier × constraint, like the next three
    magnitude: Values
    first: Values  # (d, i)
    second: Values  # (d, i, f, j)
    constraints: Values  # (k,)
    constraint_magnitudes: Values  # (k,)
    constraint_first: Values  # (k, d, i)
    barriers: Values


def unpack(rows: Any, unknowns: int, constraints: int) -> Expansion[Any]:
    """Name the results of `Integrand.expansion`: one array, or a sequence of JAX's."""
    pair, grid = (2, unknowns), rows[0].shape
    block = 2 + 2 * unknowns
    start = block + 4 * unknowns**2
    end = start + constraints * block

    def part(first: int, last: int, *shape: int) -> Any:
        # Stacked part by part, so that a compiler can drop what is not used.
        return rows[0].__array_namespace__().asarray(rows[first:last]).reshape(*shape, *grid)

    each = part(start, end, constraints, block)
    return Expansion(
        value=rows[0],
        magnitude=rows[1],
        first=part(2, block, *pair),
        second=part(block, start, *pair, *pair),
        constraints=each[:, 0],
        constraint_magnitudes=each[:, 1],
        constraint_first=each[:, 2:].reshape(constraints, *pair, *grid),
        barriers=part(end, len(rows), len(rows) - end),
    )


def sizes_with_floor(sizes: Any, stiffness: Any) -> Any:
    """Return the size of each unknown. ∫ |∂²L/∂κ′²| compares those of different units."""
    xp = sizes.__array_namespace__()
    root = xp.sqrt(xp.where(stiffness > 0, stiffness, 1.0))
    return xp.maximum(sizes, LEAST_SHARE * xp.max(sizes * root) / root)


@np.errstate(all="ignore")
def stiffnesses(expansion: Expansion[Floats]) -> Floats:
    """Return numbers with the signs of the eigenvalues of ∂²L/∂κ′², along a first axis."""
    matrix = np.moveaxis(expansion.second[1, :, 1], (0, 1), (-2, -1))
    root = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    root = np.where(root > 0, root, 1.0)
    scaled = matrix / root[..., None] / root[..., None, :]
    return np.moveaxis(np.linalg.eigvalsh(np.where(np.isfinite(scaled), scaled, 0.0)), -1, 0)
