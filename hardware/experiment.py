"""The whole experiment in one call."""

from dataclasses import replace
from pathlib import Path

from ocp.checks import whole_number
from ocp.errors import InputError, collected_warnings, quietly
from ocp.files import PathLike
from ocp.hardware.analysis import Analysis, analyze
from ocp.hardware.analysis.timing import FEWEST_CYCLES
from ocp.hardware.bench import MOST_CYCLES
from ocp.hardware.calibration import calibrate_rig
from ocp.hardware.interfaces import Digitiser, Generator
from ocp.hardware.recorder import refuse_existing
from ocp.hardware.rig import Rig
from ocp.progress import Progress
from ocp.protocol import Protocol


def run_experiment(
    rig: Rig,
    protocol: Protocol,
    folder: PathLike,
    cycles: int = 2000,
    *,
    calibrate: bool | None = None,
    generator: Generator | None = None,
    digitiser: Digitiser | None = None,
    switch_on: bool = False,
    progress: Progress | None = None,
) -> Analysis:
    """Calibrate, upload, record and analyse, and keep every record in `folder`.

    By default it calibrates only a rig that has no calibration. The folder gets recording.h5, and
    calibration.json with its own records if it calibrates.
    """
    path = Path(folder, "recording.h5")
    cycles = whole_number(cycles, "cycles", FEWEST_CYCLES, MOST_CYCLES)
    refuse_existing(path)
    require_monitor(rig)
    table = generator.table if generator else None
    calibrate = rig.calibration is None if calibrate is None else calibrate
    # What cannot be played is refused before the rig is touched, if that can be known yet.
    if calibrate and rig.calibration:
        with quietly():
            rig.waveform(protocol, table=table)
    with collected_warnings() as doubts:
        waveform = None if calibrate else rig.waveform(protocol, table=table)
    with (
        collected_warnings() as more,
        rig.connect(generator, digitiser, switch_on=switch_on) as bench,
    ):
        if waveform is None:
            calibration = calibrate_rig(bench, Path(folder, "calibration"), progress=progress)
            # Constant levels say nothing of a lag that is already known.
            calibration = replace(calibration, lag=rig.calibration.lag if rig.calibration else 0.0)
            calibration.save(Path(folder, "calibration.json"))
            waveform = rig.calibrated(calibration).waveform(protocol, table=table)
        recording = bench.record(waveform, cycles, path, progress)
    analysis = analyze(recording, progress=progress)
    return replace(analysis, warnings=(*doubts, *more, *analysis.warnings))


def require_monitor(rig: Rig) -> None:
    """Refuse before recording what could not be analysed afterwards."""
    if rig.settings.digitiser and not rig.settings.digitiser.monitor:
        raise InputError("digitiser.monitor is missing, and the cycles cannot be found without it")
