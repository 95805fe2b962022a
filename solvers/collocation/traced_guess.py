"""A user's guess, fitted to the traced mesh and bent to meet the ends."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ocp.errors import InputError
from ocp.solvers.collocation.inputs import for_each_unknown
from ocp.solvers.collocation.mesh import INWARD
from ocp.solvers.collocation.traced_grid import Grid
from ocp.solvers.collocation.traced_setting import Setting, numbers_of
from ocp.solvers.collocation.traced_solution import TracedCollocation


def guessed(
    setting: Setting, grid: Grid, guess: Any, default: tuple[Array, Array], degree: int, points: int
) -> tuple[Array, Array]:
    """Return coefficients and multipliers. Only an earlier result brings its own multipliers."""
    if not isinstance(guess, TracedCollocation):
        return grid.fit(
            setting, lambda depth: _pinned(setting, guess, depth), degree, points
        ), default[1]
    if guess._anchors.shape != setting.anchors.shape:
        raise InputError("the guess must be the result of one problem with as many unknowns as L")
    moved = (setting.anchors - guess._anchors)[:, None, :, None]

    def tilted(depth: Array) -> Array:
        side = jnp.broadcast_to(np.arange(2)[:, None], depth.shape)
        return guess._offsets(side, depth) + (moved[:, :, ::-1] - moved) * depth

    def pinned(depth: Array) -> Array:
        offsets = tilted(depth)
        return offsets - _bend(setting, offsets, depth)

    same = guess.multipliers.shape == default[1].shape
    return grid.fit(setting, pinned, degree, points), guess.multipliers if same else default[1]


def _pinned(setting: Setting, guess: Any, depth: Array) -> Array:
    def at(s: Array) -> Array:
        entries = for_each_unknown(setting.form.lagrangian, _called(guess, s), "the guess")
        return numbers_of([_called(entry, s) for entry in entries], "the guess")

    s = setting.span[:, None] + INWARD[:, None] * setting.length * depth
    values = jax.vmap(at, out_axes=1)(s.ravel()).reshape(-1, *s.shape)
    offsets = values - setting.anchors[:, None, :, None]
    return offsets - _bend(setting, offsets, depth)


def _bend(setting: Setting, offsets: Array, depth: Array) -> Array:
    """Return what misses the fixed ends, fading out towards the middle."""
    # `Grid.fit` samples each element's near node last but one.
    miss = offsets[:, -2:-1, :, :1] * setting.form.fixed[:, None, :, None]
    return miss * (1 - 2 * depth) ** 2


def _called(guess: Any, s: Array) -> Any:
    return guess(s) if callable(guess) else guess
