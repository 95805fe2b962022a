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
    return rows[:, -1] - jnp.sum(rows[:, len(rows) : -1] * later, axis=1)


def solve_elements(
    matrices: Array, loads: Array, held_bubbles: Array, held_nodes: Array
) -> tuple[Array, Array]:
    """Solve the assembled system, and count its directions of negative curvature.

    For E elements, B basis functions (bubbles, then two hats) and n unknown functions,
    `matrices` is (E, B, n, B, n), `loads` and the solution (E, B, n), `held_bubbles`
    (E, B − 2, n) and `held_nodes` (E + 1, n).
    """
    elements, functions, n = loads.shape
    size, inner = functions * n, (functions - 2) * n
    systems = jnp.concatenate(
        [matrices.reshape(elements, size, size), loads.reshape(elements, size, 1)], axis=2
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
    _, swept = lax.scan(forward, jnp.zeros((n, n + 1)), (condensed, held_nodes))
    rows, node_negatives = swept
    _, nodes = lax.scan(backward, jnp.zeros(n), rows, reverse=True)
    hats = jnp.concatenate([nodes[:-1], nodes[1:]], axis=1)
    bubbles = jax.vmap(_substitute)(systems[:, :inner], hats)
    solution = jnp.concatenate([bubbles, hats], axis=1).reshape(loads.shape)
    return solution, bubble_negatives.sum() + node_negatives.sum()
