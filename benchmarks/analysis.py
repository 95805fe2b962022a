"""Analysing a record, against NumPy reading the same file and summing its squares.

python benchmarks/analysis.py [CYCLES]

Our own recordings are streamed; a tenth of the cycles shows how time and memory grow. The other
files are read whole, by both sides. All are in the page cache.
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
from drives import lab

from ocp.hardware import Rig, analyze, read_channels
from ocp.models import Bead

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


def loaded_squares(path: Path) -> float:
    if path.suffix == ".csv":
        arrays = [np.loadtxt(path, delimiter=",", skiprows=1).ravel()]
    else:
        with np.load(path) as archive:
            arrays = [archive[name].astype(float).ravel() for name in archive.files]
    return sum(array @ array for array in arrays)


def least_time(function, path: Path) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        function(path)
        times.append(time.perf_counter() - start)
    return min(times)


def compare(label: str, ours, theirs, path: Path) -> None:
    mine, numpys = least_time(ours, path), least_time(theirs, path)
    tracemalloc.start()
    ours(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"{label} ({path.stat().st_size / 1e6:.0f} MB): analysis {mine:.2f} s, NumPy "
        f"{numpys:.2f} s, ratio {mine / numpys:.1f}; peak allocation {peak / 1e6:.0f} MB"
    )
    path.unlink()


def from_columns(**drive):
    return lambda path: analyze(*read_channels(path, "x", **drive), bead=Bead())


def main(cycles: str = "20000") -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recording.h5")
        for count, kind in (
            (int(cycles) // 10, "none"),
            (int(cycles), "none"),
            (int(cycles), "butterworth"),
        ):
            rig = Rig.simulated(detector_filter=kind)
            with rig.connect() as bench:
                bench.record(rig.waveform(rig.trap().optimal("347us")), count, path)
            compare(f"{count} cycles, filter {kind}", analyze, sum_of_squares, path)

        x, drive, _ = lab.stiffened(0, lab.wave("sine", 200), 20_000)
        x, drive = (np.tile(lab.sampled(column), 8).astype(np.float32) for column in (x, drive))
        np.savez(path := Path(folder, "sine.npz"), x=x, drive=drive, rate=lab.RATE)
        compare("a sine, .npz", from_columns(monitor_column="drive"), loaded_squares, path)

        x, centre, _ = lab.moved(0, np.tile(lab.wave("triangle", 400, 0, 20), 5000))
        x, centre = (lab.sampled(column) * lab.METRES * 1e9 for column in (x, centre))
        table = np.column_stack([np.arange(len(x)) / lab.RATE, x, centre])
        path = Path(folder, "moving.csv")
        np.savetxt(path, table, "%.9g", ",", header="t (s),x (nm),trap (nm)", comments="")
        compare("a moving trap, CSV", from_columns(centre_column="trap"), loaded_squares, path)


if __name__ == "__main__":
    main(*sys.argv[1:])
