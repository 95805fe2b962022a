"""The paper's whole experiment, simulated and recorded, against NumPy drawing as many normals.

python benchmarks/recording.py [CYCLES]
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ocp.hardware import Rig


def draw(count: int) -> float:
    """Into one reused block that fits the cache, which is NumPy's fastest way."""
    random, block = np.random.default_rng(0), np.empty(2**15)
    start = time.perf_counter()
    for _ in range(count // len(block)):
        random.standard_normal(out=block)
    return time.perf_counter() - start


def main() -> None:
    cycles = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
    rig = Rig.simulated()
    waveform = rig.waveform(rig.trap().optimal("347us"))
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        with rig.connect() as bench:
            recording = bench.record(waveform, cycles, Path(folder, "recording.h5"))
        ours = time.perf_counter() - start
    theirs = draw(recording.samples)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{cycles} cycles, {recording.samples:.3g} samples a channel, peak memory {peak:.2f} GB")
    print(f"simulate and record {ours:.2f} s, NumPy {theirs:.2f} s, ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    main()
