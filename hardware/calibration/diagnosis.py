"""What a reader of the numbers should know about a fit."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ocp.curve import Array
from ocp.estimate import Estimate
from ocp.hardware.calibration.likelihood import POOR_FIT, Fit
from ocp.hardware.calibration.model import EXPOSURE_PER_FLOOR, Fluid
from ocp.hardware.calibration.selection import Terms, plain, refit

_PARTS = 8


def describe(found: Fit) -> Iterator[str]:
    """The terms of the model, in words."""
    model, p = found.model, found.parameters
    terms = ["a spectrum with hydrodynamics" if model.fluid else "a Lorentzian"]
    terms.append("aliased" if model.aliased else "not aliased")
    if "diode" in p:
        cutoff, alpha = found.corner * math.exp(p["diode"]), math.sqrt(p["direct"])
        terms.append(f"a diode filter at {cutoff:.5g} Hz with α = {alpha:.2f}")
    if model.exposure:
        terms.append(f"an exposure of {model.exposure:.3g} s")
    if p.get("floor", 0) > 0:
        terms.append("a noise floor")
    elif "floor" in p and model.exposure is None and p["floor"] < -3 * found.error("floor"):
        terms.append(f"blur as from an exposure of {EXPOSURE_PER_FLOOR * p['floor']:.2f} samples")
    if "drift" in p:
        terms.append(f"drift as 1/f^{p['steepness']:.1f}")
    yield f"Model: {'; '.join(terms)}."
    # A floor this low looks like aliasing, and programs that fit none give another corner.
    if (
        model.aliased
        and 0 < abs(p.get("floor", 0)) < 1.5
        and abs(p["floor"]) > 3 * found.error("floor")
    ):
        other = plain(found)
        yield (
            f"Aliasing alone would give {other.corner:.4g} Hz, at χ²/dof "
            f"{other.reduced_chi_squared:.1f}."
        )


def strong_drift(found: Fit) -> Iterator[str]:
    """A power law is only a guess at the shape of drift."""
    at = np.array([found.corner])
    share = (found.model.drift(at, found.parameters) / found.model.power(at, found.parameters))[0]
    if share > 0.1:
        yield (
            f"slow noise makes up {share:.0%} of the power at the corner, so the stiffness depends "
            "on its assumed shape, a power law; look at the spectrum, and try another --fit-range"
        )


def misfit(found: Fit, terms: Terms) -> Iterator[str]:
    """The model does not fit, or fits only with a filter that nobody asked for."""
    if found.p_value < POOR_FIT:
        hints = ["--diode"] * (terms.diode is False) + ["--noise-floor"] * (not terms.noise_floor)
        hints += ["--hydrodynamics"] * (not found.model.fluid)
        yield (
            f"the model does not fit the spectrum (χ²/dof {found.reduced_chi_squared:.1f}), so the "
            "results may be wrong by more than their errors, which were scaled by √(χ²/dof). Look "
            f"at the spectrum, and try {', '.join([*hints, '--exclude'])} or --fit-range"
        )
    if terms.diode is None and "diode" in found.parameters:
        yield (
            "the spectrum does not fit without a low-pass filter, so a diode filter was fitted "
            "too. Give --diode if the detector has one; if not, the bead may need --hydrodynamics"
        )


def neglected_hydrodynamics(found: Fit, fluid: Fluid) -> Iterator[str]:
    """A filter or a floor can mimic hydrodynamics, so a good fit does not rule it out."""
    other = refit(found, replace(found.model, fluid=fluid))
    shift = other.corner / found.corner - 1
    as_good = other.deviance < found.deviance + 4 and other.p_value > POOR_FIT
    if as_good and abs(shift) > max(0.02, 2 * found.error("corner")):
        yield (
            f"for a bead of this size, hydrodynamics describes the spectrum as well and moves the "
            f"stiffness by {shift:+.0%}; give --hydrodynamics if the bead is far from any wall"
        )


def unknown_exposure(found: Fit) -> Iterator[str]:
    """Noise can hide a camera's blur, which leaves the corner alone but not the diffusion."""
    half = math.pi * found.corner / found.model.rate
    bias = (math.sinh(half) / half) ** 2 - 1
    if found.model.exposure is None and bias > max(0.02, 2 * found.error("diffusion")):
        yield (
            f"at this rate a camera's blur can put up to {bias:.0%} on the diffusion, though "
            "nothing on the stiffness; give --exposure, which is 0s if there is no blur"
        )


def variance_error(found: Fit, samples: int) -> float:
    """The relative standard error of the variance of so many correlated samples."""
    return math.sqrt(2 / (samples * math.tanh(2 * math.pi * found.corner / found.model.rate)))


def unsteady(found: Fit, x: Array) -> Iterator[str]:
    """A spectrum averages over time, and would hide a lost bead or a change of power."""
    # Steps over one correlation time are blind to drift, and nearly independent.
    lag = max(1, round(found.model.rate / (2 * math.pi * found.corner)))
    stride = max(lag, len(x) >> 16)
    steps = x[lag::stride] - x[:-lag:stride]
    each = len(steps) // _PARTS
    if each < 8 or not steps[: each * _PARTS].any():
        return
    variances = steps[: each * _PARTS].reshape(_PARTS, each).var(axis=1)
    variances = np.maximum(variances, 1e-12 * np.mean(steps**2))
    scores = 3 * np.cbrt(variances / variances.mean()) / math.sqrt(3 / each)
    ratio = variances.max() / variances.min()
    if ratio > 1.1 and special.chdtrc(_PARTS - 1, _PARTS * scores.var()) < 1e-5:
        yield (
            f"the variance changes by a factor of {ratio:.3g} along the trace, so the trap or the "
            "detector was not steady and the results are averages; calibrate a steady part"
        )


def disagreement(stiffness: Estimate, equipartition: Estimate, friction: float) -> Iterator[str]:
    """The corner rests on γ and equipartition on the scale of lengths, so each checks the other."""
    gap = abs(math.log(equipartition.value / stiffness.value))
    # Both move together with the sample's variance, so the larger error bounds that of the gap.
    error = max(stiffness.error / stiffness.value, equipartition.error / equipartition.value)
    if gap > max(0.02, 3 * math.hypot(error, friction)):
        yield (
            f"equipartition gives {equipartition.over(1e-6)} pN/µm but the corner gives "
            f"{stiffness.over(1e-6)}. Check the radius, the viscosity, the distance to a wall and "
            "the unit of length; noise, drift and blur also bias equipartition, but not the corner"
        )
