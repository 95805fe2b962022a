"""Old import paths keep working, and no modules import each other."""

import graphlib
import importlib
import pkgutil
import subprocess
import sys

import grimp
import pytest

from ocp import moved


@pytest.mark.parametrize(("old", "new"), moved.MODULES.items())
def test_a_moved_module_answers_to_its_old_path(old, new):
    package, _, name = old.rpartition(".")
    module = importlib.import_module(new)
    assert getattr(importlib.import_module(package), name) is module
    assert importlib.import_module(old) is module
    assert (module.__name__, module.__spec__.name) == (new, new)


@pytest.mark.parametrize(("old", "new"), moved.EXPORTS.items())
def test_a_moved_name_is_still_exported(old, new):
    package, _, name = old.rpartition(".")
    assert name in importlib.import_module(package).__all__
    assert pkgutil.resolve_name(old) is pkgutil.resolve_name(new)


def test_an_old_path_works_as_the_first_import(tmp_path):
    code = "from ocp.hardware.paper_values import Row; print(Row.__module__)"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"ocp.paper.values"], done.stderr


def test_an_unknown_path_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("ocp.hardware.nothing")
    assert not hasattr(importlib.import_module("ocp.hardware"), "nothing")


def test_no_modules_import_each_other_even_for_types():
    graph = grimp.build_graph("ocp", exclude_type_checking_imports=False, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    # A circle raises CycleError, which lists its modules.
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("ocp.hardware.bench") < order.index("ocp.hardware.rig")
