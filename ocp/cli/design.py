"""`ocp design`."""

from typing import Annotated

import typer

from ocp.cli import options, output
from ocp.cli.flags import DESIGN, Flags, Method, takes
from ocp.cli.runtime import on_device


@takes(*DESIGN, "reduced", "device", "out", "as_json")
def design(
    flags: Flags,
    method: Annotated[
        Method | None, typer.Option(help="One method.", show_default="all, compared")
    ] = None,
) -> None:
    """Design protocols between two stiffnesses, and compare them with the bound."""
    from ocp.models import compare

    methods = [each.value for each in ([method] if method else Method)]
    with on_device(flags["device"]):
        comparison = compare(
            options.trap_from(flags), **options.target_from(flags), methods=methods
        )
    written = []
    if folder := output.folder_for(flags["out"], flags["as_json"]):
        written = [*comparison.save(folder), *output.figures(comparison, folder)]
    output.show(comparison, flags["as_json"], written)
