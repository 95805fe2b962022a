"""The bead under periodic light, advanced exactly from one sample to the next."""

import math

import numpy as np
from numpy.typing import NDArray

from ocp.curve import Array
from ocp.hardware.recurrence import recurrence
from ocp.hardware.simulation.optics import Light
from ocp.models.ornstein_uhlenbeck import constant_steps, joined_steps

Indices = NDArray[np.intp]


class Timeline:
    """The pieces of periodic light that `count` samples cross, the first at `phase` seconds.

    Attributes:
        edges: the times at which pieces start, in samples. The first is 0.
        pieces: the index of each in the light.
    """

    def __init__(self, light: Light, phase: float, step: float, count: int) -> None:
        period, starts = light.edges[-1], light.edges[:-1]
        phase %= period
        repeats = np.arange(math.floor((phase + count * step) / period) + 1)
        edges = ((starts - phase) + period * repeats[:, None]).ravel() / step
        first, stop = np.searchsorted(edges, 0, side="right") - 1, np.searchsorted(edges, count)
        self.edges = np.maximum(edges[first:stop], 0)
        self.pieces: Indices = np.tile(np.arange(len(starts)), len(repeats))[first:stop]
        self.step, self.count = step, count
        self._samples_on = np.diff(np.ceil(self.edges).astype(np.intp), append=count)

    def at_samples(self, values: NDArray[np.floating]) -> NDArray[np.floating]:
        """One value for each piece of the light, looked up at each sample."""
        return np.repeat(values[self.pieces], self._samples_on)


def advance(
    position: float, rates: Array, diffusion: float, timeline: Timeline, normals: Array
) -> Array:
    """Return `position`, then the position after each step. `rates` is κ/γ on each piece."""
    decay, exposure = constant_steps(rates, timeline.step)
    decay, spread = timeline.at_samples(decay), timeline.at_samples(np.sqrt(exposure))

    # The few steps during which the light changes are put together from their parts.
    within = timeline.edges.astype(np.intp)
    opening = np.flatnonzero(np.diff(within, prepend=-1))
    mixed = within[opening]
    starts = np.insert(timeline.edges, opening, mixed)
    piece = np.insert(timeline.pieces, opening, timeline.pieces[opening - 1])
    ends = np.minimum(np.append(starts[1:], np.inf), np.floor(starts) + 1)
    decay[mixed], exposure = joined_steps(
        rates[piece], (ends - starts) * timeline.step, opening + np.arange(len(opening))
    )
    spread[mixed] = np.sqrt(exposure)

    return recurrence(position, decay, spread * math.sqrt(2 * diffusion) * normals)
