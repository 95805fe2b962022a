"""Which terms a spectrum needs, and whether it shows a corner at all."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.hardware.calibration.likelihood import POOR_FIT, Bounds, Fit, deviance, fit, maximise
from ocp.hardware.calibration.model import Model, Parameters
from ocp.hardware.calibration.spectrum import Blocks

# The fall in deviance that an optional term must bring. Chance does so once in about 1000 traces.
_FLOOR, _DRIFT, _DIODE, _UNALIASED = 10.0, 12.0, 20.0, 10.0
_CORNER = 16.0
_LARGEST_ERROR = 0.3


class Terms(NamedTuple):
    """What the user says of each term. `None` leaves it to the data."""

    diode: bool | None
    aliasing: bool | None
    noise_floor: bool


def best_fit(model: Model, blocks: Blocks, terms: Terms) -> Fit:
    """The simplest spectrum that the data do not reject in favour of a richer one."""
    best = _with_terms(model, blocks, terms)
    if model.aliased and terms.aliasing is None:
        # The search for a diode is the costly one, and matters only if there is some misfit.
        diode = terms.diode if "diode" in best.parameters or best.p_value < 0.05 else False
        filtered = _with_terms(replace(model, aliased=False), blocks, terms._replace(diode=diode))
        if _penalised(filtered) + _UNALIASED < _penalised(best):
            best = filtered
    if "drift" in best.parameters and _richer(best, terms):
        # Neither drift nor a filter may stand in for a term that the user ruled out.
        dropped = ("drift", "steepness", *(() if terms.diode else ("diode", "direct")))
        kept = {k: v for k, v in best.parameters.items() if k not in dropped}
        return fit(best.model, blocks, {**kept, **_first_guess(blocks)}, best.bounds)
    return best


def refit(found: Fit, model: Model) -> Fit:
    """The same terms in another model."""
    return fit(model, found.blocks, found.parameters, found.bounds)


def plain(found: Fit) -> Fit:
    """The same model with no optional term."""
    start = {name: found.parameters[name] for name in ("corner", "diffusion")}
    return fit(found.model, found.blocks, start, found.bounds)


def why_no_corner(found: Fit, terms: Terms) -> str | None:
    """The reason to distrust the corner altogether, if there is one."""
    found = _richer(found, terms) or found
    blocks, corner = found.blocks, found.corner
    low, high = blocks.frequency[[0, -1]]
    flat = np.full_like(blocks.power, np.average(blocks.power, weights=blocks.weight))
    if deviance(flat, blocks) - found.deviance < 2 * _CORNER:
        return (
            f"its spectrum is flat up to {high:.4g} Hz. Check that a bead is trapped and that the "
            "column is its position, or sample faster"
        )
    if corner > 0.7 * high:
        return (
            f"its spectrum barely falls by {high:.4g} Hz. Check that a bead is trapped, and "
            "sample faster or widen the fit range"
        )
    bead, floor = found.model.bead_and_floor(np.array([corner]), found.parameters)
    drift = found.model.drift(np.array([corner / 2]), found.parameters)
    if corner < 1.5 * low or drift[0] > bead[0] or _power_law(blocks) - found.deviance < _CORNER:
        return (
            f"its spectrum has no plateau down to {low:.3g} Hz, as with drift or a free bead. "
            "Check that a bead is trapped, and record for longer or widen the fit range"
        )
    if floor > 3 * bead[0]:
        return "noise hides the bead's motion. Check that a bead is trapped, or raise the gain"
    error = found.error("corner") * math.sqrt(max(1, found.reduced_chi_squared))
    if not error < _LARGEST_ERROR:
        return (
            f"the best guess is uncertain by {error:.0%}. Check that a bead is trapped, and "
            "record for longer or widen the fit range"
        )
    return None


def _richer(found: Fit, terms: Terms) -> Fit | None:
    """If a fit is poor only for lack of a term that the user ruled out, the fit with that term."""
    if found.p_value > POOR_FIT or (terms.noise_floor and terms.diode is not False):
        return None
    richer = _with_terms(found.model, found.blocks, Terms(terms.diode or None, None, True))
    return richer if richer.p_value > POOR_FIT else None


def _with_terms(model: Model, blocks: Blocks, terms: Terms) -> Fit:
    bounds = _bounds(model, blocks)

    def extended(base: Fit, *starts: Parameters) -> Fit:
        fits = []
        for start in starts:
            fits.append(fit(model, blocks, {**base.parameters, **start}, bounds))
            if fits[-1].p_value > 0.05:
                break
        return min(fits, key=lambda found: found.deviance)

    def better(base: Fit, *starts: Parameters) -> Fit:
        return min(base, extended(base, *starts), key=_penalised)

    guess = _first_guess(blocks)
    # Aliased, the floor is always free: it is too like the images for a test to find it reliably.
    floor = {"floor": 0.1} if terms.noise_floor else {}
    best = fit(model, blocks, {**guess, **floor} if model.aliased else guess, bounds)
    if floor and not model.aliased:
        best = better(best, {"floor": 0.5})
    drift = {"drift": math.log(blocks.power[:3].mean()), "steepness": 2.0}
    best = better(best, {**guess, **drift})
    if terms.diode is False:
        return best
    span = math.log(blocks.frequency[-1]) - guess["corner"]
    starts = [{**guess, "diode": max(1.0, span + shift), "direct": 0.3} for shift in (-1, -2.5)]
    if "drift" in best.parameters:
        starts = [{**start, **drift} for start in starts]
    if best.parameters.get("floor", 0) <= 0:
        starts = [{**start, **floor} for start in starts]
    # A diode is no camera, so its floor is noise.
    bounds = bounds | {"floor": (0.0, bounds["floor"][1])}
    filtered = extended(best, *starts)
    for optional in [("drift", "steepness"), *[("floor",)] * (not model.aliased)]:
        if optional[0] in filtered.parameters:
            fewer = {k: v for k, v in filtered.parameters.items() if k not in optional}
            filtered = min(fit(model, blocks, fewer, bounds), filtered, key=_penalised)
    return filtered if terms.diode else min(best, filtered, key=_penalised)


def _penalised(found: Fit) -> float:
    prices = {"floor": 0 if found.model.aliased else _FLOOR, "drift": _DRIFT, "diode": _DIODE}
    return found.deviance + sum(prices.get(name, 0) for name in found.parameters)


def _bounds(model: Model, blocks: Blocks) -> Bounds:
    level = math.log(np.median(blocks.power))
    return {
        "corner": (math.log(blocks.frequency[0] / 30), math.log(2 * model.rate)),
        "diffusion": (level - 80, level + 80),
        "floor": (-0.75 if model.aliased else 0.0, 40.0),
        "diode": (math.log(2), math.log(model.rate / blocks.frequency[0]) + 4),
        "direct": (0.0, 1.0),
        "drift": (level - 60, level + 60),
        "steepness": (1.0, 6.0),
    }


def _first_guess(blocks: Blocks) -> Parameters:
    """The Lorentzian with a floor that is nearest on log axes, where drift pulls on it little."""
    f = blocks.frequency
    logs = np.log(blocks.power) + 0.5 / blocks.weight
    weights = np.sqrt(np.minimum(blocks.weight, 30))
    corners = np.geomspace(f[0], f[-1], 24)[:, None, None]
    floors = np.array([0, 1e-4, 1e-3, 1e-2, 0.1, 1])[:, None] / corners**2
    gaps = logs - np.log((1 / (corners**2 + f**2) + floors) / np.pi**2)
    levels = gaps @ weights / weights.sum()
    misfits = np.abs(gaps - levels[..., None]) @ weights
    best = np.unravel_index(misfits.argmin(), misfits.shape)
    return {"corner": math.log(corners.ravel()[best[0]]), "diffusion": float(levels[best])}


def _power_law(blocks: Blocks) -> float:
    """The deviance of a spectrum that has no corner: f⁻ⁿ and a floor."""
    logs = np.log(blocks.frequency / blocks.frequency[0])
    top, bottom = math.log(blocks.power[:5].mean()), math.log(blocks.power[-5:].mean())

    def shape(p: Parameters) -> Array:
        return np.asarray(np.exp(p["level"] - p["steepness"] * logs) + math.exp(p["floor"]))

    start = {"level": top, "steepness": 1.5, "floor": bottom - 1}
    bounds: Bounds = {
        "level": (top - 40, top + 40),
        "steepness": (0, 6),
        "floor": (bottom - 40, bottom + 9),
    }
    return maximise(shape, blocks, start, bounds)[1]
