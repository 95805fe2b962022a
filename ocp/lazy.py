"""Exports that load on first use, so that `ocp --help` pays for neither sympy nor JAX."""

import pkgutil
from collections.abc import Callable
from typing import Any

import lazy_loader

from ocp import moved


def stub_exports(
    package: str, file: str
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`, from the stub beside its `file`.

    The package also answers to the names that have moved out of it.
    """
    find_own, _, own = lazy_loader.attach_stub(package, file)
    former = (path.rpartition(".") for path in moved.EXPORTS)
    names = sorted([*own, *(name for home, _, name in former if home == package)])

    def find(name: str) -> Any:
        new_path = (moved.MODULES | moved.EXPORTS).get(f"{package}.{name}")
        return pkgutil.resolve_name(new_path) if new_path else find_own(name)

    return find, names.copy, names.copy()
