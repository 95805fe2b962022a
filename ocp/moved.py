"""Released import paths whose code now lives elsewhere. Each gives the very same object."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_HARMONIC = """
comparison cost direct_route ensemble functional given_stiffness optimum paths pointwise reduced
smooth sweep_result sweep_solvers sweeps terms variational_route
"""
MODULES = {
    **{f"ocp.models.{name}": f"ocp.models.harmonic.{name}" for name in _HARMONIC.split()},
    "ocp.models.harmonic_theory": "ocp.models.harmonic.theory",
    "ocp.hardware.paper_values": "ocp.paper.values",
    "ocp.hardware.reproduction": "ocp.paper.reproduction",
    "ocp.solvers.collocation.traced_solution": "ocp.solvers.collocation.traced",
    "ocp.solvers.collocation.traced_solve": "ocp.solvers.collocation.traced",
    "ocp.plots.paper": "ocp.paper.figures",
}
"""The new path of each module that has moved."""

EXPORTS = {
    "ocp.hardware.Reproduction": "ocp.paper.Reproduction",
    "ocp.hardware.reproduce": "ocp.paper.reproduce",
}
"""The new path of each name that a package still exports, but no longer holds."""


class Redirect:
    """The finder and loader, in `sys.meta_path`, of the paths in `MODULES`."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # Python hands out whatever stands in sys.modules once the loader has run.
        sys.modules[module.__name__] = importlib.import_module(MODULES[module.__name__])


sys.meta_path.append(Redirect())
