"""`ocp analyze`."""

from pathlib import Path
from typing import Annotated

import typer

from ocp.cli import options, output
from ocp.cli.flags import BEAD, Flags, out_folder, quantity, takes

_FILE, _CYCLE = "Other laboratories' files", "Cycle (a recording knows these)"
Column = Annotated[
    str | None,
    typer.Option(help="The detector: a name, or a position from 0.", rich_help_panel=_FILE),
]
Monitor = Annotated[str | None, typer.Option(help="The generator's output.", rich_help_panel=_FILE)]
Unit = Annotated[str | None, typer.Option(help="Such as um or V.", rich_help_panel=_FILE)]
Design = Annotated[
    Path | None,
    typer.Option("--protocol", metavar="FILE", help="What was played.", rich_help_panel=_CYCLE),
]


@takes(*BEAD, "as_json")
def analyze(
    flags: Flags,
    file: Annotated[Path, typer.Argument(help="A recording, or a trace of many cycles.")],
    column: Column = None,
    monitor_column: Monitor = None,
    rate: Annotated[str | None, quantity("Sample rate, such as 250kHz.", _FILE)] = None,
    position_unit: Unit = None,
    protocol_file: Design = None,
    period: Annotated[str | None, quantity("Length of a cycle.", _CYCLE)] = None,
    lead: Annotated[str | None, quantity("Time at κ_i in a cycle.", _CYCLE)] = None,
    start: Annotated[
        str | None, quantity("Without a monitor: when a protocol starts.", _CYCLE, "--lead")
    ] = None,
    lag: Annotated[str | None, quantity("The laser's time constant.", _CYCLE)] = None,
    out: Annotated[Path | None, out_folder("ocp-out/analysis-NNN; none with --json")] = None,
) -> None:
    """Variance, work and heat from a record of cycles."""
    from ocp import Protocol, hardware
    from ocp.hardware.recording import is_recording
    from ocp.models import Bead

    protocol = Protocol.load(protocol_file) if protocol_file else None
    described = options.given(flags, *BEAD)
    source: hardware.Recording | hardware.Trace
    monitor = None
    bead: Bead | None
    if is_recording(file):
        options.refuse(
            flags, ("column", "monitor_column", "rate", "position_unit"), "this is a recording"
        )
        source = hardware.Recording.load(file)
        bead = source.bead.updated(**described)
    else:
        source = hardware.read_trace(file, column, rate=rate, position_unit=position_unit)
        if monitor_column is not None:
            monitor = hardware.read_trace(file, monitor_column, rate=rate, monitor=True)
        bead = Bead(**described) if described else None
    timing = options.given(flags, "period", "lead", "start", "lag")
    with output.progress_bar() as progress:
        analysis = hardware.analyze(
            source, monitor, bead=bead, protocol=protocol, progress=progress, **timing
        )
    folder = out or (None if flags["as_json"] else output.new_folder("analysis"))
    written = [*analysis.save(folder), *output.figures(analysis, folder)] if folder else []
    output.show(analysis, flags["as_json"], written)
