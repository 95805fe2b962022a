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
    protocol_file: options.ProtocolFile = None,
    rig_file: options.RigFile = None,
    period: options.Period = None,
    lead: options.Lead = None,
    switch_on: options.SwitchOn = False,
    seed: options.Seed = None,
    cycles: Annotated[int, typer.Option(help="How many cycles to record.")] = 2000,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Folder for files.", show_default="ocp-out/run-NNN"),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Play a protocol on the rig, and record the bead."""
    flags = dict(locals())
    rig = options.rig_from(flags)
    waveform = rig.waveform(options.protocol_from(flags, rig))
    path = (out or output.new_folder("run")) / "recording.h5"
    with (
        output.stoppable(),
        output.progress_bar() as progress,
        rig.connect(switch_on=switch_on) as bench,
    ):
        recording = bench.record(waveform, cycles, path, progress)
    output.show(recording, as_json, [path])
