"""The error of a traced solution, from the one of lower degree and coarser quadrature."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ocp.solvers.collocation.action import (
    Tables,
    by_element,
    evaluate,
    expand,
    fields_of,
    over_points,
)
from ocp.solvers.collocation.integrand import Integrand
from ocp.solvers.collocation.newton import State
from ocp.solvers.collocation.traced_setting import Setting

_ROUNDING = 4e-15
_AT_AN_END = 10  # a layer too thin for the end element gains little from two more degrees


def integrals_by_element(
    integrand: Integrand, tables: Tables, coefficients: Array, multipliers: Array
) -> tuple[Array, Array, Array]:
    """Return the cost and the extras on each element, then their moduli and their magnitudes."""
    rows = evaluate(integrand.integrals, tables, fields_of(tables, coefficients), multipliers)
    values, sizes = (
        jnp.stack(part) * tables.weights
        for part in (rows[: len(rows) // 2], rows[len(rows) // 2 :])
    )
    return by_element(values), over_points(jnp.abs(values)), over_points(jnp.abs(sizes))


def error_of(setting: Setting, tables: tuple[Tables, Tables], states: tuple[State, State]) -> Array:
    """Return the greatest relative error in the cost, the integrals and the multipliers."""
    integrand, (lower, upper) = setting.form.integrand, states
    before = integrals_by_element(integrand, tables[0], *lower[:2])[0]
    after, moduli, magnitudes = integrals_by_element(integrand, tables[1], *upper[:2])
    # Element by element, so that errors of opposite sign cannot hide each other.
    caution = np.pad(np.ones(after.shape[1] - 2), 1, constant_values=_AT_AN_END)
    errors = _ratio(jnp.abs(after - before) @ caution + _ROUNDING * magnitudes, moduli)
    fields = fields_of(tables[1], upper.coefficients)
    point = expand(integrand.expansion, tables[1], len(upper[0]) - 1, fields, upper.multipliers)
    shifts = _ratio(jnp.abs(upper[1] - lower[1]) * point.miss_scales, point.magnitude)
    error = jnp.concatenate([errors, shifts]).max()
    return jnp.where(_switches(integrand, tables[1], fields, upper.multipliers), jnp.inf, error)


def _ratio(error: Array, scale: Array) -> Array:
    ratio = jnp.where(error == 0, 0.0, error / scale)
    return jnp.where(jnp.isfinite(ratio), ratio, jnp.inf)


def _switches(integrand: Integrand, tables: Tables, fields: Array, multipliers: Array) -> Array:
    """Whether a formula switches along the curve: with no edge there, no estimate holds."""
    if integrand.switches is None:
        return jnp.asarray(False)
    # The second row puts s at the ends, which no Gauss point reaches.
    offsets = jnp.stack([tables.s_offsets, 0 * tables.s_offsets])
    signs = jnp.stack(
        evaluate(integrand.switches, tables._replace(s_offsets=offsets), fields, multipliers)
    )
    signs = jnp.concatenate(
        [signs[:, 0].reshape(len(signs), -1), signs[:, 1, [0, -1], [0, -1]]], axis=1
    )
    return ((signs > 0).any(axis=1) & (signs < 0).any(axis=1)).any()
