"""The Newton system, solved in time linear in the number of elements.

Each element's bubbles are eliminated on their own. That leaves a block tridiagonal system for
the nodes, with one row in a block for each unknown function. The signs of the pivots count the
directions of negative curvature. The axes are those of `action`, and r is the right-hand side.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from ocp.solvers.arrays import Array, eliminate, fold, namespace, product, scan
from ocp.solvers.collocation.curve import hats_of

_SPARE_SHARE = 0.85  # of the first side: off the middle, where no low mode has a node


def solve_elements(
    matrices: Array, loads: Array, side: Array, is_flat: Array, held_nodes: Array
) -> tuple[Array, Array]:
    """Solve the assembled system, and count its directions of negative curvature.

    `matrices` is (b, i, c, j, e), and `loads` and the solution are (b, i, r, e). Bubble 0 is held
    where an element `is_flat`, and so are the `held_nodes` (i, node).
    """
    xp, (shapes, n, count, *grid) = namespace(matrices), loads.shape
    size = shapes * n
    systems = [matrices.reshape(size, size, *grid), loads.reshape(size, count, *grid)]
    rows, left, pivots = eliminate(xp.concatenate(systems, axis=1), size - 2 * n, [is_flat] * n)
    nodes, negatives = _solve_nodes(left, len(side) - int(np.count_nonzero(side)), held_nodes)
    hats = hats_of(nodes, side).reshape(2 * n, count, *grid)
    bubbles = rows[:, 2 * n :] - product(rows[:, : 2 * n], hats)
    solution = xp.concatenate([bubbles, hats]).reshape(loads.shape)
    return solution, negatives + fold("add", xp.where(pivots > 0, 0, 1), 0, 1)


def _solve_nodes(systems: Array, split: int, held: Array) -> tuple[Array, Array]:
    """Join the elements' systems for (near node, far node), and sweep along the span and back."""
    xp, n = namespace(systems), len(systems) // 2
    # On the second side, the far node comes first along the span.
    late = xp.concatenate([systems[n:, :, split:], systems[:n, :, split:]])
    flipped = xp.concatenate([late[:, n : 2 * n], late[:, :n], late[:, 2 * n :]], axis=1)
    ordered = xp.concatenate([systems[:, :, :split], flipped], axis=2)
    # Node e opens element e and closes the one before. Empty elements stand beyond both ends.
    empty = xp.zeros_like(ordered[:, :, :1])
    ordered = xp.concatenate([empty, ordered, empty], axis=2).transpose(2, 0, 1, 3)
    opens, closes = ordered[1:, :n], ordered[:-1, n:]
    free, both, linked, pinned = _masks(held.tobytes(), n)
    diagonal = (opens[:, :, :n] + closes[:, :, n : 2 * n]) * both + pinned
    loads = (opens[:, :, 2 * n :] + closes[:, :, 2 * n :]) * free
    rows = [diagonal, opens[:, :, n : 2 * n] * linked, loads]
    none = xp.zeros_like(diagonal[0]), xp.zeros_like(loads[0])
    forward, backward = (_forward, _backward) if n > 1 else (_forward_alone, _backward_alone)
    pivots, *solved = scan(forward, none, rows)
    (nodes,) = scan(backward, none[1], solved, reverse=True)
    return nodes.transpose(1, 2, 0, 3), fold(
        "add", xp.where(pivots > 0, 0, 1).swapaxes(0, 2), 0, 1, 2
    )


@lru_cache(maxsize=64)
def _masks(held: bytes, n: int) -> tuple[Array, ...]:
    """Return factors (node, i, j, 1) that leave a held unknown with the equation x = 0."""
    free = 1.0 - np.frombuffer(held, dtype=bool).reshape(n, -1).T[..., None, None]
    columns = free.swapaxes(1, 2)
    return (
        free,
        free * columns,
        free * np.roll(columns, -1, axis=0),
        (1 - free) * np.eye(n)[..., None],
    )


def _forward(carry: Any, diagonal: Array, link: Array, load: Array) -> Any:
    n, join = len(link), namespace(link).concatenate
    rows, _, pivots = eliminate(join([diagonal - carry[0], link, load - carry[1]], axis=1), n)
    passed = product(link.swapaxes(0, 1), rows)
    return (passed[:, :n], passed[:, n:]), (pivots[None], rows[:, :n], rows[:, n:])


def _backward(later: Array, factor: Array, partial: Array) -> Any:
    node = partial - product(factor, later)
    return node, (node,)


def _forward_alone(carry: Any, diagonal: Array, link: Array, load: Array) -> Any:
    """`_forward` for one unknown function, whose blocks are numbers."""
    pivot = diagonal - carry[0]
    factor, partial = link / pivot, (load - carry[1]) / pivot
    return (link * factor, link * partial), (pivot, factor, partial)


def _backward_alone(later: Array, factor: Array, partial: Array) -> Any:
    node = partial - factor * later
    return node, (node,)


def solve_bordered(
    matrices: Array, columns: Array, misses: Array, side: Array, is_flat: Array, held_nodes: Array
) -> tuple[Array, Array, Array]:
    """Solve H x + Aᵀ m = −g and A x = −misses, where `columns` holds g and then the rows of A.

    Returns x, m and the number of directions of negative curvature within A x = 0.

    H alone may be singular at the solution, as it is for every eigenvalue problem. So one inner
    node is kept out of the elimination and solved with m, in a small dense system.
    """
    xp, (shapes, n), count = namespace(matrices), columns.shape[:2], len(misses)
    if not count:
        solution, negatives = solve_elements(matrices, columns, side, is_flat, held_nodes)
        return -solution[:, :, 0], misses, negatives
    spare = (np.arange(len(side) + 1) == max(1, int(_SPARE_SHARE * np.sum(side == 0))))[:, None]
    touching = np.pad(hats_of(1.0 * spare, side), ((shapes - 2, 0), (0, 0), (0, 0)))
    hat = touching[:, None, None] * np.eye(n)[..., None, None]
    pulls = matrices[:, :, -2] * touching[-2] + matrices[:, :, -1] * touching[-1]
    columns = xp.concatenate([pulls, columns[:, :, 1:], -columns[:, :, :1]], axis=2)
    responses, negatives = solve_elements(matrices, columns, side, is_flat, held_nodes | spare)
    # The small system has its lanes first, as the libraries' own routines need them.
    top = xp.einsum("bire,bicep->prc", hat[..., 0], columns)
    corner = xp.zeros((len(top), count, count))
    bottom = xp.concatenate([top[..., n:-1].mT, corner, -misses.T[..., None]], axis=2)
    small = xp.concatenate([top, bottom], axis=1)
    small = small - xp.einsum("birep,bicep->prc", columns[:, :, :-1], responses)

    # Equilibrated, so that the eigenvalues' signs do not depend on units.
    diagonal = abs(xp.diagonal(small, axis1=1, axis2=2))
    node_sizes = diagonal[:, :n] + 1e-6 * abs(xp.diagonal(top, axis1=1, axis2=2))
    border_sizes = diagonal[:, n:] + (small[:, n:, :n] ** 2 / node_sizes[:, None]).sum(axis=2)
    scale = 1 / xp.sqrt(xp.concatenate([node_sizes, border_sizes], axis=1))[..., None]
    balanced = scale * small[..., :-1] * scale.mT
    is_finite = xp.isfinite(balanced).all(axis=(1, 2), keepdims=True)
    values, vectors = xp.linalg.eigh(xp.where(is_finite, balanced, 0.0))
    rest = scale * (vectors @ (vectors.mT @ (scale * small[..., -1:]) / values[..., None]))
    rest = rest[..., 0].T[:, None]
    solution = responses[:, :, -1] - (rest * responses[:, :, :-1]).sum(axis=2)
    solution = solution + (rest[:n] * hat).sum(axis=2)
    return solution, rest[n:, 0], negatives + (~(values > 0)).sum(axis=1) - count
