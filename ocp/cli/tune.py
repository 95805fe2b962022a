"""`ocp tune`."""

from pathlib import Path
from typing import Annotated

import typer

from ocp.cli import options, output


def tune(
    kappa_i: options.KappaI = None,
    kappa_f: options.KappaF = None,
    duration: options.Duration = None,
    protocol_file: options.ProtocolFile = None,
    rig_file: options.RigFile = None,
    calibration_file: options.CalibrationFile = None,
    period: options.Period = None,
    lead: options.Lead = None,
    switch_on: options.SwitchOn = False,
    seed: options.Seed = None,
    cycles: Annotated[int, typer.Option(help="Cycles in each round.")] = 20_000,
    rounds: Annotated[int, typer.Option(help="Give up after this many.")] = 5,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Folder for files.", show_default="ocp-out/tune-NNN"),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Correct a protocol for the rig's real gain, offset and lag."""
    flags = dict(locals())
    from ocp import hardware

    rig = options.rig_from(flags)
    protocol, folder = options.protocol_from(flags, rig), out or output.new_folder("tune")
    with output.stoppable(), output.progress_bar() as progress:
        tuning = hardware.tune(
            rig, protocol, folder, cycles, rounds=rounds, switch_on=switch_on, progress=progress
        )
    files = [folder / "protocol.json", folder / "calibration.json"]
    output.show(tuning, as_json, [*files, *output.figures(tuning, folder)])
    same_rig = f"--rig {rig_file} " if rig_file else ""
    output.tell(f"To use it: ocp run {same_rig}--protocol {files[0]} --calibration {files[1]}")
