"""What a stiffness κ(t) does to the bead, in reduced units (γ = kT = κ_i = 1).

    ds/dt = 2(1 − κs),   W = ½∫s dκ,   Q = −½∫κ ds,   dissipation = ∫(d√s/dt)² dt

Every protocol passes through here, whichever route designed it. So its numbers are those of the
κ(t) that it holds, not those that a solver believed it had.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ocp.curve import MOST_PIECES, Array, Curve, coefficients_from, node_times, nodes
from ocp.errors import InputError

_NODES = 20
_TOLERANCE = 1e-13
_BATCH = 4096
_MOST_PASSES = 80


@dataclass(frozen=True)
class Response:
    """Variance, work and heat from t = 0 to the end, without the work of the closing jump."""

    variance: Curve
    work: Curve
    heat: Curve
    dissipation: float


def respond(kappa: Curve) -> Response:
    """Integrate from equilibrium at κ = 1, by Chebyshev collocation on pieces halved as needed."""
    breaks = kappa.breaks
    for _ in range(_MOST_PASSES):
        widths = np.diff(breaks)
        piece = np.searchsorted(kappa.breaks, breaks[:-1], side="right") - 1
        stiffness = kappa.on_pieces(piece[:, None], node_times(breaks[:-1], breaks[1:], _NODES))
        # An implicit step would damp the growth under κ < 0, so that is resolved first.
        coarse = -stiffness.min(axis=1) * widths > 1
        if not coarse.any():
            starts, change = _variance(stiffness, widths)
            variance = starts[:, None] + change
            least = variance.min(axis=1)
            tail = np.abs(coefficients_from(change)[:, -3:]).max(axis=1)
            coarse = (tail > _TOLERANCE * least) | (variance.max(axis=1) > 1.5 * least)
            if not coarse.any():
                return _energetics(breaks, stiffness, variance, change)
        breaks = np.union1d(breaks, (breaks[:-1] + widths / 2)[coarse])
        if breaks.size > MOST_PIECES + 1:
            break
    raise InputError(
        f"the bead's response to this κ(t) is not resolved by {MOST_PIECES:,} pieces: κ is too "
        "rough, or too large for this duration; check the units"
    )


def _variance(stiffness: Array, widths: Array) -> tuple[Array, Array]:
    """Return s at the start of each piece, and its change at the nodes.

    The change is linear in the starting value: diffusion − s · confinement. Where κ is constant,
    those two have a closed form.
    """
    parts, varying = np.zeros((*stiffness.shape, 2)), np.flatnonzero(np.ptp(stiffness, axis=1))
    if len(varying) < len(widths):
        elapsed = widths[:, None] * (nodes(_NODES) + 1)
        exponent = elapsed * stiffness[:, :1]
        parts[..., 1] = -np.expm1(-exponent)
        parts[..., 0] = elapsed * np.divide(
            parts[..., 1], exponent, np.ones_like(elapsed), where=exponent != 0
        )
    for first in range(0, len(varying), _BATCH):
        batch = varying[first : first + _BATCH]
        rate = widths[batch, None] * stiffness[batch, 1:]
        system = _derivative()[1:, 1:] + rate[:, :, None] * np.eye(_NODES - 1)
        sources = np.stack(np.broadcast_arrays(widths[batch, None], rate), axis=-1)
        parts[batch, 1:] = np.linalg.solve(system, sources)
    starts = [1.0]
    for diffusion, confinement in parts[:, -1].tolist():
        starts.append(starts[-1] + (diffusion - starts[-1] * confinement))
        if not abs(starts[-1]) < 1e100:
            raise InputError(
                "κ(t) stays negative for so long that the bead escapes: its variance passes "
                "1e100 times the initial one; check the sign and the units"
            )
    start = np.array(starts[:-1])
    return start, parts[..., 0] - start[:, None] * parts[..., 1]


def _energetics(breaks: Array, stiffness: Array, variance: Array, change: Array) -> Response:
    d_variance = change @ _derivative().T
    d_stiffness = (stiffness - stiffness[:, :1]) @ _derivative().T
    steps = stiffness[:, 0] - np.append(1.0, stiffness[:-1, -1])
    work = _accumulated(variance * d_stiffness / 2, steps * variance[:, 0] / 2)
    heat = _accumulated(-stiffness * d_variance / 2, np.zeros_like(steps))
    dissipation = (d_variance**2 / (2 * variance)) @ _integral()[-1] / np.diff(breaks)
    curves = [Curve(breaks, coefficients_from(values)) for values in (variance, work, heat)]
    return Response(curves[0], curves[1], curves[2], float(dissipation.sum()))


def _accumulated(integrand: Array, at_starts: Array) -> Array:
    within = integrand @ _integral().T + at_starts[:, None]
    return np.asarray(within + np.append(0.0, np.cumsum(within[:-1, -1]))[:, None])


@cache
def _derivative() -> Any:
    """Values at the nodes to their derivative in x."""
    basis = coefficients_from(np.eye(_NODES)).T
    return chebyshev.chebval(nodes(_NODES), chebyshev.chebder(basis)).T


@cache
def _integral() -> Any:
    """Values at the nodes to their integral from x = −1."""
    basis = coefficients_from(np.eye(_NODES)).T
    return chebyshev.chebval(nodes(_NODES), chebyshev.chebint(basis, lbnd=-1)).T
