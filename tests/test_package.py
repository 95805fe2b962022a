import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("ocp", "solvers", "models", "hardware")


def python(code, cwd):
    done = subprocess.run([sys.executable, "-c", code], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_the_wheel_holds_every_module_and_runs(tmp_path):
    source = tmp_path / "source"
    for folder in FOLDERS:
        # Without the links, as in a clone on Windows.
        skipped = shutil.ignore_patterns("__pycache__", *FOLDERS)
        shutil.copytree(ROOT / folder, source / folder, ignore=skipped)
    modules = {path.relative_to(source).as_posix() for path in source.rglob("*.py*")}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("from setuptools import build_meta; build_meta.build_wheel('..')", source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if name.endswith((".py", ".pyi"))}
        wheel.extractall(tmp_path / "site")
    assert packed == {name if name.startswith("ocp/") else f"ocp/{name}" for name in modules}
    (tmp_path / "site" / "models.py").write_text("raise SystemExit('shadowed')")
    code = "import ocp; print(ocp.models.__file__); print(ocp.models.HarmonicTrap().step())"
    location, protocol = python(code, tmp_path / "site")
    assert Path(location).is_relative_to(tmp_path)
    assert "0.442238" in protocol


def test_importing_and_solving_change_no_global_setting(tmp_path):
    code = """
import importlib, pkgutil, jax, matplotlib
settings = lambda: (dict(jax.config.values), dict(dict.items(matplotlib.rcParams)))
before = settings()
import ocp
for module in pkgutil.walk_packages(ocp.__path__, "ocp."):
    if module.name != "ocp.__main__":
        importlib.import_module(module.name)
ocp.plots.plot(ocp.models.HarmonicTrap().smooth(lam=3e16))
after = settings()
print([key for old, new in zip(before, after) for key in old if old[key] != new[key]])
print(jax.numpy.ones(1).dtype)
"""
    assert python(code, tmp_path) == ["[]", "float32"]


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ("--help", {"jax", "sympy", "matplotlib"}),
        ("design --method optimal --json", {"jax", "matplotlib"}),
    ],
)
def test_quick_commands_skip_the_heavy_imports(tmp_path, arguments, unwanted):
    code = f"""
import atexit, sys
atexit.register(lambda: print(*sys.modules))
from ocp.cli import main
main({arguments.split()})
"""
    assert not unwanted & set(python(code, tmp_path)[-1].split())
