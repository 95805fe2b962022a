"""The chain rule to second order, by hand, since NumPy has no derivatives of its own.

A jet is an array whose first axis holds a value, its first derivatives in d variables, and their
d × d second derivatives. It may stop after the first or the second of these.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ocp.formulas import is_zero
from ocp.solvers.arrays import Array, namespace

Partials = tuple[Any, Any, Any]
"""A function's value, its gradient and the lower triangle of its Hessian, as far as needed."""


class Jets(NamedTuple):
    """The kind of jet: how many variables, and to which order."""

    variables: int
    order: int

    def seeds(self, values: Array) -> Array:
        """Return the variables themselves, as a row of jets."""
        xp, unit = namespace(values), _unit(self, values.ndim - 1)
        slopes = xp.broadcast_to(unit, unit.shape[:2] + values.shape[1:])
        return xp.concatenate([values[:, None], slopes], axis=1)

    def composed(self, partials: Partials, inputs: Sequence[Array], shape: Any) -> Array:
        """Return the jet of a function of `inputs`, over points of this shape."""
        (value, gradient, hessian), xp, d = partials, namespace(inputs[0]), self.variables
        if np.shape(value) != shape:
            value = value + xp.zeros(shape)
        if not self.order:
            return value[None]
        pairs = zip(gradient, inputs, strict=False)
        slopes = _total([rate * jet[1:] for rate, jet in pairs if not is_zero(rate)])
        if slopes is None or slopes.shape[1:] != shape:
            zeros = xp.zeros((len(inputs[0]) - 1, *shape))
            slopes = zeros if slopes is None else slopes + zeros
        halves = []
        for a, row in enumerate(hessian):
            # Half of the symmetric sum, with one outer product for each row.
            rates = [
                (b, rate / 2 if a == b else rate) for b, rate in enumerate(row) if not is_zero(rate)
            ]
            if (pull := _total([rate * inputs[b][1 : 1 + d] for b, rate in rates])) is not None:
                halves.append(inputs[a][1 : 1 + d, None] * pull)
        if (half := _total(halves)) is None:
            return xp.concatenate([value[None], slopes])
        curvature = (half + half.swapaxes(0, 1)).reshape(d * d, *half.shape[2:])
        return xp.concatenate([value[None], slopes[:d], slopes[d:] + curvature])

    def times(self, left: Array, right: Array) -> Array:
        """Multiply two jets of matrices, which lie along the next two axes."""
        xp, d = namespace(left), self.variables
        both = xp.einsum("ij...,wjk...->wik...", left[0], right)
        if not self.order:
            return both
        slopes = both[1:] + xp.einsum("wij...,jk...->wik...", left[1:], right[0])
        if self.order == 1:
            return xp.concatenate([both[:1], slopes])
        half = xp.einsum("aij...,bjk...->abik...", left[1 : 1 + d], right[1 : 1 + d])
        curvature = (half + half.swapaxes(0, 1)).reshape(d * d, *half.shape[2:])
        return xp.concatenate([both[:1], slopes[:d], slopes[d:] + curvature])


def _total(terms: list[Array]) -> Array | None:
    return sum(terms[1:], terms[0]) if terms else None


@cache
def _unit(kind: Jets, axes: int) -> Array:
    d = kind.variables
    width = (0, d, d + d * d)[kind.order]
    return np.eye(d, width).reshape(d, width, *[1] * axes)
