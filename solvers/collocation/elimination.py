"""The Newton system, solved in time linear in the number of elements.

Each element's bubbles are eliminated on their own. That leaves a block tridiagonal system for
the nodes, with one row in a block for each unknown function. Nothing is pivoted, so the signs
of the pivots are those of the Hessian's eigenvalues (Sylvester's law of inertia).
"""

import jax.numpy as jnp
from jax import Array, lax


def _eliminate(system: Array, held: Array) -> tuple[Array, Array]:
    """Gauss–Jordan on the first len(held) unknowns of [A | b]; those held come out as zero.

    Further axes hold independent systems. Returns the reduced systems and, for each, the number
    of pivots that are not positive.
    """
    rows = jnp.arange(len(system)).reshape(-1, *[1] * (system.ndim - 1))

    def step(k: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        system, negatives = state
        row = jnp.where(held[k], 0.0, system[k] / system[k, k])
        reduced = jnp.where(rows == k, row, system - system[:, k, None] * row)
        return reduced, negatives + ~(held[k] | (system[k, k] > 0))

    start = (system, jnp.zeros(system.shape[2:], dtype=int))
    result: tuple[Array, Array] = lax.fori_loop(0, len(held), step, start, unroll=len(held) == 1)
    return result


def _substitute(rows: Array, later: Array) -> Array:
    """Return the eliminated unknowns, given the ones that were left."""
    loads = len(rows) + len(later)
    return rows[:, loads:] - sum(rows[:, len(rows) + k, None] * x for k, x in enumerate(later))


def solve_elements(
    matrices: Array, loads: Array, held_bubbles: Array, held_nodes: Array
) -> tuple[Array, Array]:
    """Solve the assembled system, and count its directions of negative curvature.

    For E elements, B basis functions (bubbles, then two hats) and n unknown functions,
    `matrices` is (B, n, B, n, E), `loads` and the solution (B, n, R, E) for R right-hand sides,
    `held_bubbles` (B − 2, n, E) and `held_nodes` (n, E + 1).
    """
    functions, n, sides, elements = loads.shape
    size, inner = functions * n, (functions - 2) * n
    systems = jnp.concatenate(
        [matrices.reshape(size, size, elements), loads.reshape(size, sides, elements)], axis=1
    )
    systems, bubble_negatives = _eliminate(systems, held_bubbles.reshape(inner, elements))

    def forward(carry: Array, element: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        system, held = element
        inherited = jnp.concatenate([carry[:, :n], jnp.zeros((n, n)), carry[:, n:]], axis=1)
        system, negatives = _eliminate(system + jnp.pad(inherited, ((0, n), (0, 0))), held)
        return system[n:, n:], (system[:n], negatives)

    def backward(later: Array, rows: Array) -> tuple[Array, Array]:
        node = _substitute(rows, later)
        return node, node

    # An empty element after the last makes the last node like every other.
    condensed = jnp.pad(jnp.moveaxis(systems[inner:, inner:], 2, 0), ((0, 1), (0, 0), (0, 0)))
    _, swept = lax.scan(forward, jnp.zeros((n, n + sides)), (condensed, held_nodes.T))
    rows, node_negatives = swept
    _, nodes = lax.scan(backward, jnp.zeros((n, sides)), rows, reverse=True)
    hats = jnp.moveaxis(jnp.concatenate([nodes[:-1], nodes[1:]], axis=1), 0, 2)
    solution = jnp.concatenate([_substitute(systems[:inner], hats), hats]).reshape(loads.shape)
    return solution, bubble_negatives.sum() + node_negatives.sum()


def solve_bordered(
    matrices: Array,
    loads: Array,
    held_bubbles: Array,
    held_nodes: Array,
    borders: Array,
    misses: Array,
    spare_node: Array,
) -> tuple[Array, Array, Array]:
    """Solve H x + Aᵀ m = loads and A x = −misses, with the K rows of A as `borders` (B, n, K, E).

    Returns x, m and the number of directions of negative curvature within A x = 0.

    H alone may be singular at the solution, as it is for every eigenvalue problem. So one inner
    node is kept out of the elimination and solved with m, in a small dense system.
    """
    functions, n, count, elements = borders.shape
    if not count:
        solution, negatives = solve_elements(matrices, loads[:, :, None], held_bubbles, held_nodes)
        return solution[:, :, 0], misses, negatives
    spare = jnp.arange(elements + 1) == spare_node
    touching = jnp.pad(jnp.stack([spare[:-1], spare[1:]]), ((functions - 2, 0), (0, 0)))
    hat = touching[:, None, None] * jnp.eye(n)[..., None]
    pulls = matrices[:, :, -2] * spare[:-1] + matrices[:, :, -1] * spare[1:]
    columns = jnp.concatenate([pulls, borders, loads[:, :, None]], axis=2)
    responses, negatives = solve_elements(matrices, columns, held_bubbles, held_nodes | spare)
    top = jnp.einsum("bire,bice->rc", hat, columns)
    bottom = jnp.concatenate([top[:, n:-1].T, jnp.zeros((count, count)), -misses[:, None]], axis=1)
    small = jnp.concatenate([top, bottom])
    small -= jnp.einsum("bire,bice->rc", columns[:, :, :-1], responses)

    # Equilibrated, so that the eigenvalues' signs do not depend on units.
    diagonal = jnp.abs(jnp.diagonal(small))
    node_sizes = diagonal[:n] + 1e-6 * jnp.abs(jnp.diagonal(top))
    border_sizes = diagonal[n:] + jnp.sum(small[n:, :n] ** 2 / node_sizes, axis=1)
    scale = lax.rsqrt(jnp.concatenate([node_sizes, border_sizes]))
    values, vectors = jnp.linalg.eigh(scale[:, None] * small[:, :-1] * scale)
    rest = scale * (vectors @ (vectors.T @ (scale * small[:, -1]) / values))
    solution = responses[:, :, -1] - rest @ responses[:, :, :-1] + rest[:n] @ hat
    return solution, rest[n:], negatives + jnp.sum(~(values > 0)) - count
