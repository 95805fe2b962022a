"""The Newton system, solved in time linear in the number of elements.

Each element's bubbles are eliminated on their own. That leaves a block tridiagonal system for
the nodes, with one row in a block for each unknown function. Nothing is pivoted, so the signs
of the pivots are those of the Hessian's eigenvalues (Sylvester's law of inertia).
"""

import jax.numpy as jnp
from jax import Array, lax

_MOST_UNROLLED = 7  # pivots; more take longer to compile than they save


def _eliminate(system: Array, held: Array) -> tuple[Array, Array]:
    """Gauss–Jordan on the first len(held) unknowns of [A | b]; those held come out as zero.

    Further axes hold independent systems. Returns the columns that are left and, for each
    system, the number of pivots that are not positive.
    """
    rows = jnp.arange(len(system)).reshape(-1, *[1] * (system.ndim - 1))

    def step(k: Array | int, column: Array, rest: Array) -> tuple[Array, Array]:
        row = rest[k] * jnp.where(held[k], 0.0, 1 / column[k])
        reduced = jnp.where(rows == k, row, rest - column[:, None] * row)
        return reduced, ~(held[k] | (column[k] > 0))

    def looped(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        system, negative = step(k, state[0][:, k], state[0])
        return system, state[1] + negative

    negatives = jnp.zeros(system.shape[2:], dtype=int)
    if len(held) > _MOST_UNROLLED:
        system, negatives = lax.fori_loop(0, len(held), looped, (system, negatives))
        return system[:, len(held) :], negatives
    for k in range(len(held)):
        system, negative = step(k, system[:, 0], system[:, 1:])
        negatives += negative
    return system, negatives


def _substitute(rows: Array, later: Array) -> Array:
    """Return the eliminated unknowns, given the ones that were left."""
    return rows[:, len(later) :] - sum(rows[:, k, None] * x for k, x in enumerate(later))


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

    def joined(carry: Array, system: Array) -> Array:
        """Add what the elements before leave on this one's first node."""
        inherited = jnp.concatenate([carry[:, :n], jnp.zeros_like(carry[:, :n]), carry[:, n:]], 1)
        return system + jnp.concatenate([inherited, jnp.zeros_like(inherited)])

    def forward(carry: Array, element: tuple[Array, Array]) -> tuple[Array, Array]:
        system, held = element
        return _eliminate(joined(carry, system), held)[0][n:], carry

    def backward(later: Array, rows: Array) -> tuple[Array, Array]:
        node = _substitute(rows, later)
        return node, node

    # An empty element after the last makes the last node like every other.
    condensed = jnp.pad(systems[inner:], ((0, 0), (0, 0), (0, 1)))
    # A loop pays for each operation, so it carries the least, and the rest is done side by side.
    in_turn = jnp.moveaxis(condensed, 2, 0), held_nodes.T
    _, carries = lax.scan(forward, jnp.zeros((n, n + sides)), in_turn)
    rows, node_negatives = _eliminate(joined(jnp.moveaxis(carries, 0, 2), condensed), held_nodes)
    _, nodes = lax.scan(backward, jnp.zeros((n, sides)), jnp.moveaxis(rows[:n], 2, 0), reverse=True)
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
