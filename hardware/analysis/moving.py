"""The analysis of a trap that moves at one stiffness, to and fro or one way.

What is left of the detector, once the mean response is taken out, is a bead at rest. That gives
κ and β, whatever the detector's filter. The work is κ∫(c − x) dc.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ocp.curve import Array
from ocp.errors import InputError, held_warnings, warn
from ocp.estimate import Estimate
from ocp.hardware.analysis import checks, following
from ocp.hardware.analysis.bath import Bath
from ocp.hardware.analysis.calibrating import calibrated, corrections
from ocp.hardware.analysis.conversion import Scale
from ocp.hardware.analysis.cycles import survey
from ocp.hardware.analysis.drive import Extremes, Periodic
from ocp.hardware.analysis.drive_result import DriveAnalysis
from ocp.hardware.analysis.fit import Calibration
from ocp.hardware.analysis.frames import check_following, choose_view
from ocp.hardware.analysis.jackknife import Measured, jackknife
from ocp.hardware.analysis.lags import Fluid
from ocp.hardware.analysis.record import Record, Singles, in_memory
from ocp.hardware.analysis.rhythm import find_rhythm
from ocp.hardware.analysis.staircase import Staircase
from ocp.hardware.analysis.timing import FEWEST_CYCLES, Known, marked_cycles
from ocp.hardware.analysis.trap import Trap
from ocp.hardware.interfaces import Channel
from ocp.hardware.readers import Trace
from ocp.progress import Progress

_ROW_TIMES, _SHORTEST_ROW, _LONGEST_ROW = 64, 256, 2**17
_PART_TIMES = 10
_MOST_POINTS = 2000


class _Parts(NamedTuple):
    """The cycles, or else equal parts of the record, in samples."""

    starts: Array
    length: float
    are_cycles: bool

    def sums(self, values: Singles) -> Array:
        running = np.append(0.0, np.cumsum(values, dtype=float))
        ends = np.rint([self.starts, self.starts + self.length]).astype(np.intp)
        return np.asarray(np.diff(running[ends.clip(0, len(values))], axis=0)[0])


class _Followed(NamedTuple):
    """`sums` are of the terms' products, in each block; `slopes` of ln W, by ln κ and by ε."""

    sums: Array
    lag: Singles
    work: Singles
    slopes: Array


def analyze_moving(
    detector: Trace, centre: Trace, bath: Bath, known: Known, progress: Progress
) -> DriveAnalysis:
    """Calibrate on the fluctuations, fit the mean response, and sum the work."""
    record = in_memory(detector, centre)
    if not np.ptp(record.read(0, record.samples)[:, 1]):
        raise InputError(
            "the trap's centre never moves; check --centre-column, or use ocp calibrate"
        )
    residual, calibration = _fluctuations(record, bath.fluid(record.rate), progress)
    trap, kappa = calibration.trap, float(calibration.trap.kappa[0])
    parts = _parts(record, known, kappa, progress)
    followed, jitter = _follow(record, trap, len(calibration.rests))
    total = followed.sums.sum(axis=0)
    view = choose_view(record, followed.sums, calibration, parts.are_cycles, bath)
    check_following(view, total, calibration)

    works = parts.sums(followed.work)
    span = parts.length if parts.are_cycles else record.samples - 1
    work = float(works.mean() if parts.are_cycles else followed.work[:-1].sum(dtype=float))
    stored = 0.0 if parts.are_cycles else float(followed.lag[-1] ** 2 - followed.lag[0] ** 2) / 2
    if work <= 0 or jitter * span > 0.1 * work:
        _doubt_jitter(jitter * span, work)

    def estimate(sums: Array, each: Trap) -> Measured:
        seen = view.fitted(sums, each)
        change = followed.slopes @ [each.kappa[0] / kappa - 1, each.memory - trap.memory]
        energy = each.kappa[0] * seen.centre_length**2
        friction = seen.gamma / whole.gamma
        numbers = {
            "work": energy * work * (1 + change),
            "heat": energy * (work * (1 + change) - stored),
            "power": energy * work * (1 + change) / span,
            "stiffness": each.kappa[0] * friction,
            "sensitivity": each.sensitivity[0] / math.sqrt(friction),
        }
        numbers |= {"work_per_cycle": numbers["work"]} if parts.are_cycles else {}
        numbers |= {"delay": seen.delay} if view.shows_delay else {}
        return Measured(numbers, np.zeros(0))

    whole = view.fitted(total, trap)
    rests = list(zip(total - followed.sums, calibration.rests, strict=True))
    measured, scatter = jackknife(estimate, total, trap, rests)
    # The noise's variance is known to about this much.
    doubt = 3 * jitter * span / work / math.sqrt(min(record.samples, 2**20))
    scatter = scatter.with_errors(
        {n: doubt * measured.numbers[n] for n in ("work", "heat", "power")}
    )
    notes = [view.description(), *corrections(calibration, record.rate)]
    if view.measures_friction:
        bead = bath.measured([whole.gamma, *(view.fitted(*rest).gamma for rest in rests)], notes)
    else:
        bead = bath.assumed(
            "energies, stiffnesses and lengths"
            if view.needs_friction
            else "stiffnesses and lengths"
        )
    if view.needs_friction:
        warn(
            "nothing in the record measures how far the bead trails the trap, so the work is what "
            "the stated friction gives; give the detector's unit of length, or vary the speed"
        )
    if view.shows_delay:
        delay = Estimate(whole.delay, scatter.errors["delay"])
        checks.check_delay(delay, calibration.drive.reach, record.rate, "centre")

    scale = Scale(record, bead, energies=float(view.needs_friction))
    # The bead's own departure from its mean, when and where the trap was.
    strays = np.roll(residual, -round(whole.delay)) * np.float32(1 / whole.gain)
    centres = record.read(0, record.samples)[:, 1]
    each_work = followed.work - np.append((strays[1:] + strays[:-1]) / 2 * np.diff(centres), 0)
    energy = kappa * whole.centre_length**2 * bead.kT
    curves = _curves(parts, centres, followed.lag, strays, each_work)
    if parts.are_cycles:
        _check_mean_cycle(curves, float(strays.var()), len(works), kappa * parts.length)
    metres = whole.centre_length * scale.length
    units = {"time": 1 / record.rate, "work": energy, "heat": energy}
    return DriveAnalysis(
        **scale.estimates(measured, scatter),
        curves={name: column * units.get(name, metres) for name, column in curves.items()},
        starts=(record.skipped + parts.starts) / record.rate,
        works=parts.sums(each_work) * energy,
        cycles=len(works) if parts.are_cycles else None,
        period=parts.length / record.rate if parts.are_cycles else None,
        duration=(record.samples - 1) / record.rate,
        notes=tuple(notes),
    )


def _fluctuations(record: Record, fluid: Fluid, progress: Progress) -> tuple[Singles, Calibration]:
    """The detector less the mean response, which needs κ; and the calibration on it."""
    kappa, memory = following.rough_kappa(record), 0.0
    residual = np.empty(record.samples, dtype=np.float32)
    every = np.eye(following.DETECTOR + 1)[:-1]
    for last in (False, False, True):
        skip = math.ceil(following.SETTLED / kappa)
        length = min(max(round(_ROW_TIMES / kappa), _SHORTEST_ROW), _LONGEST_ROW)
        length = min(length, (record.samples - skip) // (2 * FEWEST_CYCLES))
        if length < max(24, 4 / kappa):
            raise InputError(
                f"the record lasts about {record.samples * kappa:.0f} of the bead's relaxation "
                f"times, in {record.samples} samples, and needs 100 in 500; record for longer"
            )
        blocks = partial(following.responses, record, kappa, memory, -(-record.samples // 2**16))
        sums = sum(following.products(*block, kappa) for block in blocks())
        weights = following.least_squares(np.asarray(sums), every)[0]
        for part, (terms, _) in blocks():
            residual[part] = terms[-1] - weights @ terms[:-1]
        at_rest = replace(
            record,
            samples=record.samples - skip,
            read=partial(_rows_of, residual[skip:]),
            monitor=None,
            detector=Channel("detector"),
        )
        found = survey(at_rest, (0.0, length), partial(progress, "calibrating"))
        steady = Staircase(np.array([-0.5, length - 0.5]), np.array([0.5]))
        drive = Periodic(
            levels=steady, times=np.arange(float(length)), extremes=Extremes(0, 1, 0, 0)
        )
        with held_warnings() as doubts:
            calibration = calibrated(at_rest, found, drive, fluid, progress)[1]
        used, (kappa, _), memory = (kappa, memory), calibration.trap.kappa, calibration.trap.memory
        if last or (abs(kappa / used[0] - 1) < 0.1 and bool(memory) == bool(used[1])):
            break
    for doubt in doubts:
        warn(doubt)
    return residual, calibration


def _rows_of(values: Singles, start: int, stop: int) -> Singles:
    return values[start:stop, None]


def _parts(record: Record, known: Known, kappa: float, progress: Progress) -> _Parts:
    stated = known.period and known.period * record.rate
    if pattern := find_rhythm(record, stated):
        found = marked_cycles(record, pattern, known, partial(progress, "finding cycles"), fewest=2)
        # Cycles meet in the middle of the longest stay, where the least work is being done.
        starts = found.starts + pattern.lead / 2
        starts = np.append(starts[0] - found.period, starts)
        whole = (starts >= following.SETTLED / kappa) & (starts + found.period < record.samples)
        if whole.any():
            return _Parts(starts[whole], found.period, True)
    length = min(stated or math.ceil(_PART_TIMES / kappa), record.samples - 1)
    return _Parts(length * np.arange((record.samples - 1) // length), length, False)


def _follow(record: Record, trap: Trap, blocks: int) -> tuple[_Followed, float]:
    """At the calibrated κ and ε, less what the centre's noise adds; and that work, for a sample."""
    kappa, noise = float(trap.kappa[0]), following.sensor_noise(record)
    noise_products, noise_work = (noise * part for part in following.of_noise(kappa))
    lag, work = np.empty((2, record.samples), dtype=np.float32)
    sums, totals = [], np.zeros(3)
    for part, response in following.responses(record, kappa, trap.memory, blocks):
        products = following.products(part, response, kappa)
        sums.append(products - products[following.ONE, following.ONE] * noise_products)
        lag[part], work[part] = response.terms[following.LAG], response.works[0] - noise_work
        totals += response.works.sum(axis=1)
    # The noise's work goes as κ.
    totals[:2] -= noise_work * record.samples
    return _Followed(np.array(sums), lag, work, totals[1:] / totals[0]), float(noise_work)


def _doubt_jitter(jitter: float, work: float) -> None:
    if work < 0.02 * jitter:
        raise InputError(
            "the centre's column is mostly white noise, and a sensor's noise cannot be told from "
            "a trap that shakes; smooth it, or give the position that was commanded"
        )
    warn(
        "the centre's white noise is taken for its sensor's, and does no work. If the trap itself "
        f"shakes so, the work is {jitter / work:.0%} more"
    )


def _check_mean_cycle(curves: dict[str, Array], variance: float, cycles: int, times: float) -> None:
    """What repeats in each cycle of so many relaxation `times` is the response that was fitted."""
    left = float(np.var(curves["position"] - curves["position_expected"])) / variance
    if left > 0.01 + (1 + 6 * math.sqrt(2 / max(1, min(times, len(curves["time"]))))) / cycles:
        warn(
            f"the bead's mean path departs from that in a harmonic trap by {math.sqrt(left):.0%} "
            "of its spread, so the stiffness and the work are unreliable. The trap or the "
            "detector may not be linear over this distance"
        )


def _curves(
    parts: _Parts, centre: Singles, lag: Singles, strays: Singles, work: Singles
) -> dict[str, Array]:
    """The mean cycle, or else the whole record, in the centre's own unit."""
    length = int(parts.length) if parts.are_cycles else len(centre)
    times = np.arange(0, length, -(-length // _MOST_POINTS))
    starts = np.rint(parts.starts).astype(np.intp) if parts.are_cycles else np.zeros(1, np.intp)
    at = starts[:, None] + times
    done = np.cumsum(work, dtype=float) - work
    stored = (lag[at] - strays[at]) ** 2 / 2
    columns = {
        "centre": centre[at],
        "position": centre[at] - lag[at] + strays[at],
        "position_expected": centre[at] - lag[at],
        "work": done[at],
        "heat": done[at] - stored,
    }
    means = {name: column.mean(axis=0, dtype=float) for name, column in columns.items()}
    origins = {name: means[name if name in ("work", "heat") else "centre"][0] for name in means}
    return {"time": times.astype(float)} | {name: means[name] - origins[name] for name in means}
