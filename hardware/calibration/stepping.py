"""Stepping a rig through constant voltages."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp import units
from ocp.errors import InfeasibleError, InputError
from ocp.files import PathLike
from ocp.hardware.calibration.line import fit_voltage_calibration, line_through, stiffness_of
from ocp.hardware.calibration.result import TraceCalibration
from ocp.hardware.calibration.single import calibrate, check_options
from ocp.hardware.voltage_calibration import VoltageCalibration
from ocp.progress import Progress
from ocp.units import Value

if TYPE_CHECKING:
    from ocp.hardware.bench import Bench
    from ocp.hardware.rig import Rig

DURATION = 30.0
MOST_LEVELS = 99
WEAKEST = 2e-6
"""N/m. At room temperature a bead then strays 45 nm rms, well inside an optical trap."""

# Of the way from the holding voltage to the bright limit. They crowd where protocols work.
_BRIGHTER = (0.08, 0.22, 0.5, 1.0)
_MOST_HALVINGS = 5


def calibrate_rig(
    bench: "Bench[Rig]",
    folder: PathLike,
    *,
    levels: "Iterable[Value] | None" = None,
    duration: "Value | None" = None,
    progress: Progress | None = None,
    **options: Any,
) -> VoltageCalibration:
    """Record the bead at each level into `folder`, as level-01.h5 and so on, and fit the line.

    Args:
        levels: volts. By default from the holding voltage up to the limit, and then down towards
            2 pN/µm, as the levels measured so far show to be safe.
        duration: at each level; 30 s by default.
        options: passed on to `calibrate`, such as `diode=True`.
    """
    seconds = units.positive_si(
        DURATION if duration is None else duration, units.TIME, "the duration"
    )
    check_options(bench.rig.bead, **options)
    volts: list[float] = []
    results: list[TraceCalibration] = []
    chosen = None if levels is None else _checked(levels, bench.rig)
    if kept := sorted(Path(folder).glob("level-*.h5")):
        raise InputError(f"{kept[0]} exists, and is never overwritten; choose another folder")
    for level in chosen or _safe_levels(bench.rig, volts, results):
        path = Path(folder, f"level-{len(volts) + 1:02d}.h5")
        recording = bench.record_level(level, seconds, path, _staged(progress, level))
        try:
            results.append(calibrate(recording, **options))
        except InputError as error:
            raise InputError(f"at {level:.4g} V, {error}. The recordings are in {folder}") from None
        volts.append(level)
    return fit_voltage_calibration(volts, results)


def _staged(progress: Progress | None, level: float) -> Progress | None:
    if progress is None:
        return None
    return lambda _, done, total: progress(f"calibrating at {level:.3g} V", done, total)


def _checked(levels: Iterable[Value], rig: "Rig") -> list[float]:
    """Refuse a bad level before the first one is recorded."""
    listed = list(levels) if isinstance(levels, Iterable) and not isinstance(levels, str) else []
    volts = [units.to_si(level, units.VOLTAGE, "a level") for level in listed]
    if len(set(volts)) < 2 or len(volts) > MOST_LEVELS:
        raise InputError(f"give from 2 to {MOST_LEVELS} different levels, such as 0.5V, 1V and 2V")
    limits = rig.settings.limits
    for level in volts:
        if not limits.allow(level, level):
            raise InfeasibleError(
                f"{level:g} V is outside the rig's limits of {limits.min_voltage:g} to "
                f"{limits.max_voltage:g} V, so nothing was recorded"
            )
        if rig.calibration and rig.calibration.stiffness(level) <= 0:
            raise InfeasibleError(
                f"at {level:g} V the rig's calibration gives no stiffness, so the bead would be "
                "lost; leave that level out"
            )
    return volts


def _safe_levels(
    rig: "Rig", volts: list[float], results: list[TraceCalibration]
) -> Iterator[float]:
    """Each level in turn, from the `volts` and `results` that the caller adds as it goes.

    Only the holding voltage is known to keep the bead. A stored calibration may be out of date.
    """
    limits = rig.settings.limits
    low, hold, high = limits.min_voltage, limits.hold_voltage, limits.max_voltage

    def rounded(level: float) -> float:
        # To four digits, which any generator can set.
        return min(max(float(f"{level:.4g}"), low), high)

    def slope_is_known(sign: int) -> bool:
        line = line_through(volts, results)
        return sign * line.slope > 3 * math.sqrt(line.covariance[0][0])

    yield hold
    bright = low if rig.calibration and rig.calibration.slope < 0 else high
    if abs(bright - hold) < 0.1 * (high - low):
        # Held near the bright end: small steps the other way find the slope.
        dark = low + high - bright
        yield from (rounded(hold + share * (dark - hold)) for share in _BRIGHTER[:2])
    else:
        for share in _BRIGHTER:
            yield rounded(hold + share * (bright - hold))
            if slope_is_known(-1 if bright > hold else 1):
                # That way is darker after all.
                other = low + high - bright
                if other != hold:
                    yield from (rounded(hold + s * (other - hold)) for s in _BRIGHTER[1:])
                break
    for _ in range(_MOST_HALVINGS):
        if not (slope_is_known(1) or slope_is_known(-1)):
            return
        line = line_through(volts, results)
        weakest = min(float(line.stiffness(volts).min()), *(stiffness_of(r).value for r in results))
        target = max(weakest / 2, WEAKEST)
        level = rounded(float(line.voltage(target)))
        if weakest < 1.25 * WEAKEST or level in volts or 3 * line.error(level) > target / 2:
            return
        yield level
