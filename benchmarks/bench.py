"""`make bench`: the speed table, with the accuracy beside each time.

It runs unchanged on a GPU, where JAX's default device takes our side.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ocp.tables import Table

HERE = Path(__file__).parent
SWEEP = """
import json, resource, time, numpy as np
from ocp.models import HarmonicTrap, sweep
def run(count):
    random = np.random.default_rng(0)
    lam, eps = 10 ** random.uniform(-1, 1, count), 10 ** random.uniform(-7, -3, count)
    start = time.perf_counter()
    found = sweep(HarmonicTrap.in_reduced_units(1, 2), lam=lam, eps=eps)
    return time.perf_counter() - start, found.counts["ok"] / count, found["error_estimate"].max()
run(10_000)
small, large = min(run(10_000), run(10_000)), run(100_000)
print(json.dumps([small, large, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]))
"""


def python(*arguments: str, **settings: str) -> tuple[float, subprocess.CompletedProcess]:
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    done = subprocess.run(
        command, cwd=HERE, env=os.environ | settings, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start, done


def solver_rows(module: str) -> list[dict]:
    """Each in a process of its own, so that first calls are really first."""
    code = f"import json, {module}; print(json.dumps({module}.rows(), default=float))"
    return json.loads(python("-c", code)[1].stdout.splitlines()[-1])


def batch_rows() -> list[dict]:
    done = python("-c", SWEEP, JAX_NUM_CPU_DEVICES=str(os.cpu_count()))[1]
    small, large, memory = json.loads(done.stdout)
    return [
        {
            "work": "a sweep of 100,000 against one of 10,000",
            "ours": large[0],
            "peer": small[0],
            "ratio": large[0] / small[0],
            "accuracy": large[2],
            "target": "at most 12 times, under 2 GB",
            "note": f"{memory:.2f} GB; {large[1]:.2%} ok; the accuracy is the worst estimate",
        }
    ]


def command_rows() -> list[dict]:
    rows = []
    for line in ("--help", "design --method optimal --json"):
        seconds, done = python("-X", "importtime", "-m", "ocp", *line.split())
        loaded = {entry.rpartition("|")[2].strip() for entry in done.stderr.splitlines()}
        heavy = ", ".join(sorted(loaded & {"jax", "sympy", "matplotlib"})) or "none"
        note = f"of JAX, sympy and matplotlib it imports {heavy}"
        rows.append({"work": f"ocp {line}", "ours": seconds, "target": "no JAX", "note": note})
    smooth = ["-m", "ocp", "design", "--method", "smooth", "--json"]
    with tempfile.TemporaryDirectory() as cache:
        first = python(*smooth, JAX_COMPILATION_CACHE_DIR=cache)[0]
        pairs = [
            (python(*smooth, JAX_COMPILATION_CACHE_DIR=cache), python("-c", "import jax, sympy"))
            for _ in range(5)
        ]
    ours, bare = (min(pair[side][0] for pair in pairs) for side in (0, 1))
    miss = abs(json.loads(pairs[0][0][1].stdout)["smooth"]["duration"] / 347e-6 - 1)
    row = {"work": "ocp design --method smooth --json, again", "ours": ours, "peer": bare}
    note = f"against importing jax and sympy; the first run takes {first:.1f} s"
    return [
        *rows,
        row | {"ratio": ours / bare, "accuracy": miss, "target": "at most 2.5 times", "note": note},
    ]


def main() -> None:
    rows = [
        *solver_rows("bench_smooth"),
        *solver_rows("bench_direct"),
        *batch_rows(),
        *command_rows(),
    ]
    formats = {
        "ours": ".3g",
        "accuracy": ".0e",
        "peer": ".3g",
        "peer_accuracy": ".0e",
        "ratio": ".3g",
    }
    cells = [
        (
            f"{number}. {row['work']}",
            *(
                "" if row.get(key) is None else format(row[key], spec)
                for key, spec in formats.items()
            ),
            row.get("target") or "",
        )
        for number, row in enumerate(rows, 1)
    ]
    header = [("work", "ours (s)", "error", "peer (s)", "error", "ratio", "target")]
    notes = [f"{number}. {row['note']}" for number, row in enumerate(rows, 1) if row.get("note")]
    print(Table("", header, cells, notes).text())


if __name__ == "__main__":
    main()
