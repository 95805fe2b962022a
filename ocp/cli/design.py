"""`ocp design`."""

from typing import Annotated

import typer

from ocp.cli import options, output
from ocp.models import paper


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
    eps: options.Eps = paper.EPS,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Design protocols between two stiffnesses, and compare them with the bound."""
    from ocp.models import compare

    trap = options.trap_from(
        reduced,
        kappa_i=kappa_i,
        kappa_f=kappa_f,
        temperature=temperature,
        gamma=gamma,
        radius=radius,
        viscosity=viscosity,
    )
    target = options.target_from(reduced, duration=duration, work=work, lam=lam)
    methods = [each.value for each in ([method] if method else options.Method)]
    comparison = compare(trap, **target, eps=eps, methods=methods)
    written = []
    if folder := output.folder_for(out, as_json):
        from ocp.plots import plot_protocols, save_figure

        written += comparison.save(folder)
        written += save_figure(plot_protocols(comparison), folder / "protocols")
    output.show(comparison, as_json, written)
