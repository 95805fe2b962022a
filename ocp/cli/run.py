"""`ocp run`."""

from pathlib import Path
from typing import Annotated

import typer

from ocp.cli import options, output


def run(
    kappa_i: options.KappaI = None,
    kappa_f: options.KappaF = None,
    temperature: options.Temperature = None,
    gamma: options.Gamma = None,
    radius: options.Radius = None,
    viscosity: options.Viscosity = None,
    duration: options.Duration = None,
    work: options.Work = None,
    lam: options.Lam = None,
    method: options.OneMethod = None,
    eps: options.Eps = None,
    kappa_min: options.KappaMin = None,
    kappa_max: options.KappaMax = None,
    slew_rate: options.SlewRate = None,
    lag: options.Lag = None,
    free_end: options.FreeEnd = False,
    protocol_file: options.ProtocolFile = None,
    rig_file: options.RigFile = None,
    calibration_file: options.CalibrationFile = None,
    period: options.Period = None,
    lead: options.Lead = None,
    switch_on: options.SwitchOn = False,
    seed: options.Seed = None,
    cycles: Annotated[int, typer.Option(help="How many cycles to record.")] = 2000,
    calibrate: Annotated[
        bool | None,
        typer.Option(
            help="Measure stiffness against voltage first.",
            show_default="unless a file gives it",
            rich_help_panel="Rig",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Folder for files.", show_default="ocp-out/run-NNN"),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """The whole experiment: calibrate, design, upload, record and analyse."""
    flags = dict(locals())
    from ocp.hardware import run_experiment

    rig = options.rig_from(flags)
    protocol = options.protocol_from(flags, rig)
    folder = out or output.new_folder("run")
    if calibrate is None and rig_file is None and calibration_file is None:
        calibrate = True
    with output.stoppable(), output.progress_bar() as progress:
        analysis = run_experiment(
            rig,
            protocol,
            folder,
            cycles,
            calibrate=calibrate,
            switch_on=switch_on,
            progress=progress,
        )
    written = [folder / "recording.h5", *analysis.save(folder), *output.figures(analysis, folder)]
    output.show(analysis, as_json, written)
