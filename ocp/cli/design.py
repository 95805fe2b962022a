"""`ocp design`."""

from typing import Annotated

import typer

from ocp.cli import options, output
from ocp.cli.runtime import on_device


def design(
    kappa_i: options.KappaI = None,
    kappa_f: options.KappaF = None,
    temperature: options.Temperature = None,
    gamma: options.Gamma = None,
    radius: options.Radius = None,
    viscosity: options.Viscosity = None,
    reduced: options.Reduced = False,
    duration: options.Duration = None,
    work: options.Work = None,
    lam: options.Lam = None,
    method: Annotated[
        options.Method | None, typer.Option(help="One method.", show_default="all, compared")
    ] = None,
    eps: options.Eps = None,
    kappa_min: options.KappaMin = None,
    kappa_max: options.KappaMax = None,
    slew_rate: options.SlewRate = None,
    lag: options.Lag = None,
    free_end: options.FreeEnd = False,
    device: options.Device = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Design protocols between two stiffnesses, and compare them with the bound."""
    flags = dict(locals())
    from ocp.models import compare

    methods = [each.value for each in ([method] if method else options.Method)]
    with on_device(device):
        comparison = compare(
            options.trap_from(flags), **options.target_from(flags), methods=methods
        )
    written = []
    if folder := output.folder_for(out, as_json):
        written = [*comparison.save(folder), *output.figures(comparison, folder)]
    output.show(comparison, as_json, written)
