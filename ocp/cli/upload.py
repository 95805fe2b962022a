"""`ocp upload`."""

from pathlib import Path
from typing import Annotated

import typer

from ocp.cli import options, output


def upload(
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
    play: Annotated[
        str | None, options.quantity("Keep playing this long, such as 10min.", "Rig")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the commands, and contact nothing.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH",
            help="Contact nothing; write this .csv or .arb file, or both into this folder.",
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Send a protocol to the generator and check it, or write it as a file."""
    flags = dict(locals())
    rig = options.rig_from(flags)
    waveform = rig.waveform(options.protocol_from(flags, rig))
    written = []
    if out or dry_run:
        options.refuse(flags, ["play"], "nothing is sent with --out or --dry-run")
    if out:
        written = [out] if out.suffix else [out / "waveform.csv", out / "waveform.arb"]
        for path in written:
            waveform.export(path)
    if dry_run:
        commands = rig.dry_run(waveform, switch_on=switch_on)
        output.show(waveform, as_json, written, commands=commands)
        return
    if not out:
        with output.stoppable(), rig.connect(switch_on=switch_on) as bench:
            bench.play(waveform, play)
        output.tell(
            f"The {'emulated ' * rig.is_simulated}generator played the waveform, and is parked at "
            f"{rig.settings.limits.hold_voltage:g} V.{'' if play else ' --play keeps it playing.'}"
        )
    output.show(waveform, as_json, written)
