"""The Newton system, solved in time linear in the number of elements.

Each element's bubbles are eliminated on their own. That leaves a block tridiagonal system for
the nodes, with one row in a block for each unknown function. Nothing is pivoted, so the signs
of the pivots are those of the Hessian's eigenvalues (Sylvester's law of inertia).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax


def _eliminate(system: Array, held: Array) -> tuple[Array, Array]:
    """Gauss–Jordan on the first len(held) unknowns of [A | b]; those held come out as zero.

    Returns the reduced system and the number of pivots that are not positive.
    """
    rows = jnp.arange(len(system))[:, None]

    def step(k: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        system, negatives = state
        row = jnp.where(held[k], 0.0, system[k] / system[k, k])
        reduced = jnp.where(rows == k, row, system - system[:, k, None] * row)
        return reduced, negatives + ~(held[k] | (system[k, k] > 0))

    start = (system, jnp.zeros((), dtype=int))
    result: tuple[Array, Array] = lax.fori_loop(0, len(held), step, start, unroll=len(held) == 1)
    return result


def _substitute(rows: Array, later: Array) -> Array:
    """Return the eliminated unknowns, given the ones that were left."""
    loads = len(rows) + len(later)
    return rows[:, loads:] - jnp.sum(rows[:, len(rows) : loads, None] * later, axis=1)


def solve_elements(
    matrices: Array, loads: Array, held_bubbles: Array, held_nodes: Array
) -> tuple[Array, Array]:
    """Solve the assembled system, and count its directions of negative curvature.

    For E elements, B basis functions (bubbles, then two hats) and n unknown functions,
    `matrices` is (E, B, n, B, n), `loads` and the solution (E, B, n, R) for R right-hand sides,
    `held_bubbles` (E, B − 2, n) and `held_nodes` (E + 1, n).
    """
    elements, functions, n, sides = loads.shape
    size, inner = functions * n, (functions - 2) * n
    systems = jnp.concatenate(
        [matrices.reshape(elements, size, size), loads.reshape(elements, size, sides)], axis=2
    )
    systems, bubble_negatives = jax.vmap(_eliminate)(systems, held_bubbles.reshape(elements, inner))

    def forward(carry: Array, element: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        system, held = element
        inherited = jnp.concatenate([carry[:, :n], jnp.zeros((n, n)), carry[:, n:]], axis=1)
        system, negatives = _eliminate(system + jnp.pad(inherited, ((0, n), (0, 0))), held)
        return system[n:, n:], (system[:n], negatives)

    def backward(later: Array, rows: Array) -> tuple[Array, Array]:
        node = _substitute(rows, later)
        return node, node

    # An empty element after the last makes the last node like every other.
    condensed = jnp.pad(systems[:, inner:, inner:], ((0, 1), (0, 0), (0, 0)))
    _, swept = lax.scan(forward, jnp.zeros((n, n + sides)), (condensed, held_nodes))
    rows, node_negatives = swept
    _, nodes = lax.scan(backward, jnp.zeros((n, sides)), rows, reverse=True)
    hats = jnp.concatenate([nodes[:-1], nodes[1:]], axis=1)
    bubbles = jax.vmap(_substitute)(systems[:, :inner], hats)
    solution = jnp.concatenate([bubbles, hats], axis=1).reshape(loads.shape)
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
    """Solve H x + Aᵀ m = loads and A x = −misses, with the K rows of A as `borders` (E, B, n, K).

    Returns x, m and the number of directions of negative curvature within A x = 0.

    H alone may be singular at the solution, as it is for every eigenvalue problem. So one inner
    node is kept out of the elimination and solved with m, in a small dense system.
    """
    n, count = borders.shape[2:]
    if not count:
        solution, negatives = solve_elements(matrices, loads[..., None], held_bubbles, held_nodes)
        return solution[..., 0], misses, negatives
    hat = jnp.zeros((*loads.shape, n)).at[spare_node - 1, -1].set(jnp.eye(n))
    hat = hat.at[spare_node, -2].set(jnp.eye(n))
    pulls = jnp.einsum("ebicj,ecjr->ebir", matrices, hat)
    columns = jnp.concatenate([pulls, borders, loads[..., None]], axis=3)
    responses, negatives = solve_elements(
        matrices, columns, held_bubbles, held_nodes.at[spare_node].set(True)
    )
    top = jnp.einsum("ebir,ebic->rc", hat, columns)
    bottom = jnp.concatenate([top[:, n:-1].T, jnp.zeros((count, count)), -misses[:, None]], axis=1)
    small = jnp.concatenate([top, bottom])
    small -= jnp.einsum("ebir,ebic->rc", columns[..., :-1], responses)

    # Equilibrated, so that the eigenvalues' signs do not depend on units.
    diagonal = jnp.abs(jnp.diagonal(small))
    node_sizes = diagonal[:n] + 1e-6 * jnp.abs(jnp.diagonal(top))
    border_sizes = diagonal[n:] + jnp.sum(small[n:, :n] ** 2 / node_sizes, axis=1)
    scale = lax.rsqrt(jnp.concatenate([node_sizes, border_sizes]))
    values, vectors = jnp.linalg.eigh(scale[:, None] * small[:, :-1] * scale)
    rest = scale * (vectors @ (vectors.T @ (scale * small[:, -1]) / values))
    solution = responses[..., -1] - responses[..., :-1] @ rest + hat @ rest[:n]
    return solution, rest[n:], negatives + jnp.sum(~(values > 0)) - count
