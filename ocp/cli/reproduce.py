"""`ocp reproduce`."""

from typing import Annotated

import typer

from ocp.cli import options, output
from ocp.models import paper


def reproduce(
    full: Annotated[
        bool, typer.Option("--full", help="Use the paper's 20,000 cycles for each protocol.")
    ] = False,
    cycles: Annotated[
        int | None, typer.Option(help="For each protocol.", show_default="2000")
    ] = None,
    seed: Annotated[int, typer.Option(help="Of the simulated rig.")] = 0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """The paper's figures and numbers, from theory and from the simulated rig."""
    flags = dict(locals())
    from ocp.paper import reproduce as repeat_paper

    if full:
        options.refuse(flags, ["cycles"], "--full sets the cycles")
    count = {"cycles": paper.CYCLES} if full else options.given(flags, "cycles")
    with output.stoppable(), output.progress_bar() as progress:
        result = repeat_paper(**count, seed=seed, progress=progress)
    written = []
    if folder := output.folder_for(out, as_json):
        result.to_csv(folder / "paper.csv")
        written = [folder / "paper.csv", *output.figures(result, folder)]
    output.show(result, as_json, written)
