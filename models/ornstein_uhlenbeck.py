"""Exact steps of dx = −r x dt + √(2D) dB, where the rate r = κ/γ is constant on pieces.

A step is x → decay · x + √(2D · exposure) · ξ, with ξ a standard normal number.
"""

import numpy as np

from ocp.curve import Array


def constant_steps(rates: Array, widths: Array | float) -> tuple[Array, Array]:
    """The decay and the exposure of steps at one rate each, which may be zero or negative."""
    exponent = 2 * rates * widths
    nonzero = np.where(exponent == 0, 1e-300, exponent)
    return np.exp(-exponent / 2), -widths * (np.expm1(-nonzero) / nonzero)


def joined_steps(rates: Array, widths: Array, firsts: np.ndarray) -> tuple[Array, Array]:
    """As `constant_steps`, for steps made of several pieces. `firsts` indexes each one's first."""
    exponent = np.append(0.0, np.cumsum(rates * widths))
    bounds = np.append(firsts, len(rates))
    still_to_come = np.repeat(exponent[bounds[1:]], np.diff(bounds)) - exponent[1:]
    exposures = constant_steps(rates, widths)[1] * np.exp(-2 * still_to_come)
    return np.exp(-np.diff(exponent[bounds])), np.add.reduceat(exposures, firsts)
