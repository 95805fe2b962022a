"""The one-sided power spectrum of a trapped bead, as a detector records it.

The formulas are those of Berg-Sørensen and Flyvbjerg, Rev. Sci. Instrum. 75, 594 (2004), with
the average over a camera's exposure added.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ocp.curve import Array
from ocp.models.bead import Bead

Parameters = Mapping[str, float]
"""What a fit varies, each of order one. A term whose parameter is absent is left out.

corner, diffusion: ln f_c and ln D.
floor: above zero, ln(1 + white noise over the bead's power at the Nyquist frequency). Below
    zero, −2/3 of the exposure in samples: blur lowers the spectrum by a constant, as noise raises
    it, so a trace shows only their sum.
diode, direct: ln(f_diode / f_c), and α², the share of the power that passes unfiltered.
drift, steepness: ln of the power at `Model.lowest`, and n, of a term in f⁻ⁿ.
"""

EXPOSURE_PER_FLOOR = -1.5
_IMAGES = np.arange(-5, 6)[:, None]


class Fluid(NamedTuple):
    """The frequencies at which the fluid's inertia and the bead's come to matter."""

    viscous: float
    inertial: float

    @classmethod
    def around(cls, bead: Bead, bead_density: float, fluid_density: float) -> Self:
        """f_ν = ν/(πR²), and f_m = γ/(2πm) with half of the displaced fluid added to m."""
        assert bead.radius and bead.viscosity
        mass = 4 / 3 * math.pi * bead.radius**3 * (bead_density + fluid_density / 2)
        viscous = bead.viscosity / (fluid_density * math.pi * bead.radius**2)
        return cls(viscous, bead.gamma / (2 * math.pi * mass))


@dataclass(frozen=True)
class Model:
    """What is fixed during a fit. `exposure` is in seconds, and `None` if it is not known."""

    rate: float
    lowest: float
    aliased: bool
    fluid: Fluid | None = None
    exposure: float | None = None
    grouping: ClassVar[float] = 1.1
    """The least ratio of frequencies over which a misfit is judged."""

    def power(self, f: Array, p: Parameters) -> Array:
        """The whole spectrum."""
        bead, floor = self.bead_and_floor(f, p)
        return np.asarray(np.maximum(bead + floor, 1e-6 * np.abs(bead)) + self.drift(f, p))

    def bead_and_floor(self, f: Array, p: Parameters) -> tuple[Array, float]:
        """The bead's share of the spectrum, and the white noise."""
        corner, floor = math.exp(p["corner"]), p.get("floor", 0.0)
        blurred = floor < 0 and self.exposure is None
        exposure = EXPOSURE_PER_FLOOR * floor / self.rate if blurred else self.exposure or 0.0
        power = math.exp(p["diffusion"]) * self._sampled(np.append(f, self.rate / 2), p, exposure)
        # This factor makes the slope in `floor` the same on both sides of zero.
        half = math.pi * corner / self.rate
        noise = 0.0 if blurred else math.expm1(floor) * power[-1] * half / math.tanh(half)
        return power[:-1], noise

    def drift(self, f: Array, p: Parameters) -> Array:
        """The slow wander of the detector or the stage."""
        if "drift" not in p:
            return np.zeros_like(f)
        return np.asarray(np.exp(p["drift"] - p["steepness"] * np.log(f / self.lowest)))

    def _sampled(self, f: Array, p: Parameters, exposure: float) -> Array:
        if not self.aliased:
            return self._continuous(f, p, exposure)
        if self.fluid is None and "diode" not in p:
            return _sampled_lorentzian(f, math.exp(p["corner"]), self.rate, exposure)
        images = self._continuous(np.abs(f + _IMAGES * self.rate), p, exposure).sum(axis=0)
        # The farther images, as the integral of a tail in f⁻².
        far = np.array([len(_IMAGES) / 2 * self.rate])
        rest = (
            len(_IMAGES) * self._continuous(far, p, 0.0) / (1 + 6 * (np.pi * far * exposure) ** 2)
        )
        return np.asarray(images + rest)

    def _continuous(self, f: Array, p: Parameters, exposure: float) -> Array:
        corner = math.exp(p["corner"])
        if self.fluid is None:
            power = 1 / (np.pi**2 * (corner**2 + f**2))
        else:
            root = np.sqrt(f / self.fluid.viscous)
            elastic = corner - f * root - f**2 / self.fluid.inertial
            power = (1 + root) / (np.pi**2 * (elastic**2 + (f + f * root) ** 2))
        if "diode" in p:
            cutoff = corner * math.exp(p["diode"])
            power *= p["direct"] + (1 - p["direct"]) / (1 + (f / cutoff) ** 2)
        return np.asarray(power * np.sinc(f * exposure) ** 2 if exposure else power)


def _sampled_lorentzian(f: Array, corner: float, rate: float, exposure: float) -> Array:
    """Exact for an Ornstein–Uhlenbeck process with D = 1, each sample a mean over `exposure`."""
    pace = 2 * math.pi * corner
    step, a = pace / rate, pace * exposure
    # The covariance at lag k is `later` · exp(−k · step), plus `excess` at lag 0.
    if a < 1e-3:
        later, excess = 1 + a**2 / 12, -a / 3
    else:
        later = (math.sinh(a / 2) / (a / 2)) ** 2
        excess = 2 * (a - math.sinh(a)) / a**2
    shape = math.sinh(step) / (2 * (math.sinh(step / 2) ** 2 + np.sin(np.pi * f / rate) ** 2))
    return np.asarray(2 / (rate * pace) * (later * shape + excess))
