"""A starting curve and the depth of its end layers, from L alone.

The straight line is bent by a shape that levels off beyond a layer at each end. A scan of the
bend's size picks the side of any pole. The layer's depth is √(∂²L/∂κ′² ÷ ∂²L/∂κ²) on that curve,
and a finer scan with that depth settles the size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ocp.solvers.collocation.expansion import Expansion, unpack
from ocp.solvers.collocation.mesh import INWARD
from ocp.solvers.collocation.traced_setting import Setting

_SIZES = 4.0 ** np.arange(-10, 6)
_COARSE = np.concatenate([-_SIZES[::-1], [0.0], _SIZES])
_FINE = 2.0 ** np.linspace(-2, 1.5, 12)
_EDGES = np.array([0, 1e-6, 1e-4, 1e-3, 0.01, 0.04, 0.12, 0.3, 0.5])
_DEPTHS, _WIDTHS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)
_LAYERS = (1e-12, 1.0)
_SOFTNESS = 0.4  # where the bend levels off, in units of the layer's depth


class Start(NamedTuple):
    amount: Array
    layers: Array  # (side,), as fractions of the span
    multipliers: Array

    def offsets(self, setting: Setting, powers: Array, depth: Array) -> Array:
        """Return κ − anchor at depths whose last axes are (side, point)."""
        line, bend = _line_and_bend(setting, powers, self.layers, depth)
        return line + self.amount * bend


def _line_and_bend(
    setting: Setting, powers: Array, layers: Array, depth: Array
) -> tuple[Array, Array]:
    growth, layers = jnp.where(powers == 3, 2 / 3, 1 / powers)[:, None], _SOFTNESS * layers[:, None]

    def log_rise(depth: Array, layer: Array, growth: Array) -> Array:
        return growth * jnp.log(depth * (1 + 2 * layer) / (depth + layer))

    near, far = log_rise(depth, layers, growth), log_rise(1 - depth, layers[::-1], growth[::-1])
    lines, bends = [], []
    for fixed, (first, last), scale in zip(
        setting.form.fixed[..., None], setting.anchors, setting.scales, strict=True
    ):
        lines.append(INWARD[:, None] * (last - first) * depth)
        bends.append(
            scale * jnp.exp(jnp.where(fixed, near, 0.0) + jnp.where(fixed[::-1], far, 0.0))
        )
    return jnp.stack(lines), jnp.stack(bends)


class _Scan(NamedTuple):
    """The first axis is that of the amounts tried."""

    admissible: Array
    convex: Array
    signs: Array  # (amount, barrier)
    cost: Array
    magnitude: Array
    misses: Array  # (amount, constraint), relative
    multipliers: Array  # (amount, constraint), that make the cost stationary along the bend


def _sample(setting: Setting, powers: Array, layers: Array) -> tuple[Array, Array]:
    """Return the line and the bend at the sample points, each with axes (d, i, side and point)."""
    depth = jnp.asarray(np.stack([_DEPTHS, _DEPTHS]))
    values, slopes = jax.jvp(
        lambda depth: _line_and_bend(setting, powers, layers, depth),
        (depth,),
        (jnp.broadcast_to(INWARD[:, None] / setting.length, depth.shape),),
    )
    line, bend = (jnp.stack(p).reshape(2, -1, depth.size) for p in zip(values, slopes, strict=True))
    return line, bend


def _expand(
    setting: Setting, vanishing: Array, line: Array, bend: Array, amounts: Array, multipliers: Array
) -> Expansion[Array]:
    fields = line[:, :, None] + amounts[:, None] * bend[:, :, None]
    s_offsets = np.outer(INWARD, _DEPTHS).ravel() * setting.length
    constants = jnp.repeat(setting.constants(vanishing), len(_DEPTHS), axis=1)
    expansion = setting.form.integrand.expansion
    rows = expansion(s_offsets, *fields[0], *fields[1], *constants, *multipliers)
    return unpack(rows, len(setting.anchors), len(multipliers))


def _diagonal(local: Expansion[Array], d: int) -> Array:
    return jnp.stack([local.second[d, i, d, i] for i in range(local.second.shape[1])])


def _scan(setting: Setting, vanishing: Array, line: Array, bend: Array, amounts: Array) -> _Scan:
    local = _expand(setting, vanishing, line, bend, amounts, jnp.zeros_like(setting.targets))
    ds = np.tile(_WIDTHS, 2) * setting.length
    signs, stiffness = jnp.sign(local.barriers), _diagonal(local, 1) * ds
    usable = jnp.isfinite(local.value) & (signs * signs[..., :1] > 0).all(axis=0)
    cost, integrals = local.value @ ds, (local.constraints @ ds).T
    scales = (
        jnp.abs(integrals)
        + jnp.abs(setting.targets)
        + 1e-3 * (local.constraint_magnitudes @ jnp.abs(ds)).T
    )
    slopes = jnp.einsum("kdiap,dip->ak", local.constraint_first, bend * ds) / scales
    pull = jnp.einsum("diap,dip->a", local.first, bend * ds)[:, None]
    multipliers = -pull * slopes / jnp.sum(slopes**2, axis=1, keepdims=True) / scales
    # With constraints, the stiffness may come with multipliers that are not yet known.
    stiff = (stiffness != 0).all(axis=0).any(axis=-1) | bool(len(setting.targets))
    # A pole repels the curve on its convex side and swallows it on the other.
    convex = (_diagonal(local, 0).sum(axis=0) * ds > 0) & (stiffness >= 0).all(axis=0)
    return _Scan(
        admissible=usable.all(axis=-1) & stiff & jnp.isfinite(multipliers).all(axis=1),
        convex=convex.all(axis=-1),
        signs=signs[..., 0].T,
        cost=cost,
        magnitude=local.magnitude @ jnp.abs(ds),
        misses=(integrals - setting.targets) / scales,
        multipliers=multipliers,
    )


def _least(*choices: tuple[Array, ArrayLike]) -> Array:
    """Return the index of the least score in the first (allowed, scores) that allows any."""
    ranked = jnp.zeros(())
    for allowed, scores in reversed(choices):
        ranked = jnp.where(allowed.any(), jnp.where(allowed, scores, jnp.inf), ranked)
    return jnp.argmin(ranked)


def _best(scan: _Scan, allowed: Array, straight: Array) -> Array:
    if not scan.misses.shape[1]:
        convex = allowed & scan.convex
        return _least((allowed & straight, 0.0), (convex, scan.cost), (allowed, scan.magnitude))
    miss, first = jnp.sum(scan.misses**2, axis=1), scan.misses[:, 0]
    crosses = allowed[1:] & allowed[:-1] & (first[1:] * first[:-1] <= 0)
    crosses &= (scan.signs[1:] == scan.signs[:-1]).all(axis=1)
    nearer = miss[:-1] < miss[1:]
    meets = jnp.pad(crosses & nearer, (0, 1)) | jnp.pad(crosses & ~nearer, (1, 0))
    return _least((meets, scan.cost), (allowed, miss))


def default_start(setting: Setting, vanishing: Array, powers: Array) -> Start:
    curves = _sample(setting, powers, jnp.ones(2))
    coarse = _scan(setting, vanishing, *curves, jnp.asarray(_COARSE))
    best = _best(coarse, coarse.admissible, (powers == 1).all() & (_COARSE == 0))
    amount = jnp.asarray(_COARSE)[best]

    local = _expand(setting, vanishing, *curves, amount[None], coarse.multipliers[best])
    reach = jnp.abs(_diagonal(local, 1) / _diagonal(local, 0)).reshape(-1, 2, len(_DEPTHS))
    depth = jnp.sqrt(reach[..., -3:].max(axis=2).min(axis=0)) / jnp.abs(setting.length)
    layers = jnp.clip(jnp.nan_to_num(depth, nan=1.0), *_LAYERS)

    fine = _scan(setting, vanishing, *_sample(setting, powers, layers), amount * _FINE)
    allowed = fine.admissible & (fine.signs == coarse.signs[best]).all(axis=1)
    best = _best(fine, allowed, jnp.asarray(False))
    return Start(amount * jnp.asarray(_FINE)[best], layers, fine.multipliers[best])
