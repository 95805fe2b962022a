"""Analysing a record as a stream, against NumPy reading it and summing its squares.

python benchmarks/analysis.py [CYCLES]

It also analyses a tenth of the cycles, to show how time and memory grow. Files are in the page
cache for both sides.
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import h5py
import numpy as np

from ocp.hardware import Rig, analyze

BLOCK = 2**16


def sum_of_squares(path: Path) -> float:
    """Straight from the file, through reused blocks that fit the cache."""
    with h5py.File(path) as file:
        offset, count = file["samples"].id.get_offset(), file["samples"].size
    raw, values, total = np.empty(BLOCK, np.int16), np.empty(BLOCK), 0.0
    with path.open("rb", buffering=0) as file:
        file.seek(offset)
        for _ in range(count // BLOCK):
            file.readinto(raw)
            values[:] = raw
            total += np.einsum("i,i", values, values)
    return total


def least_time(function, path: Path) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        function(path)
        times.append(time.perf_counter() - start)
    return min(times)


def main(cycles: str = "20000") -> None:
    rig = Rig.simulated()
    waveform = rig.waveform(rig.trap().optimal("347us"))
    for count in (int(cycles) // 10, int(cycles)):
        with tempfile.TemporaryDirectory() as folder:
            with rig.connect() as bench:
                path = bench.record(waveform, count, Path(folder, "recording.h5")).path
            ours, theirs = least_time(analyze, path), least_time(sum_of_squares, path)
            tracemalloc.start()
            analyze(path)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        print(
            f"{count} cycles: analysis {ours:.2f} s, NumPy {theirs:.2f} s, ratio "
            f"{ours / theirs:.1f}; peak allocation {peak / 1e6:.1f} MB"
        )
    if sys.platform == "linux":
        import resource

        print(f"whole process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main(*sys.argv[1:])
