"""The calibration's speed against pylake, and how often its errors cover the truth.

python benchmarks/calibration.py speed
python benchmarks/calibration.py traces [SEEDS]
python benchmarks/calibration.py kinds [SEEDS [LENGTH]]
python benchmarks/calibration.py rig [SEEDS [SECONDS]]
"""

import sys
import tempfile
import time
from functools import partial

import numpy as np
from drives import lab
from scipy.signal import lfilter

from ocp.errors import quietly
from ocp.estimate import Z95
from ocp.hardware import Rig
from ocp.hardware.calibration import calibrate, calibrate_rig
from ocp.hardware.readers import Trace
from ocp.models.bead import Bead


def filtered_trace(random, corner, rate, count):
    """What pylake's default model describes: a Lorentzian, a diode and no aliasing. D is 1."""
    f = np.fft.rfftfreq(count, 1 / rate)
    power = (0.16 + 0.84 / (1 + (f / 8e3) ** 2)) / (np.pi**2 * (corner**2 + f**2))
    return np.fft.irfft(np.fft.rfft(random.standard_normal(count)) * np.sqrt(power * rate / 2))


def sampled_trace(random, corner, rate, count, blur=1, noise=0.0, walk=0.0):
    """An exact Ornstein–Uhlenbeck process with D = 1, as the mean of `blur` steps a sample."""
    kept, spread = np.exp(-2 * np.pi * corner / (rate * blur)), (2 * np.pi * corner) ** -0.5
    kicks = spread * random.standard_normal(count * blur)
    kicks[1:] *= np.sqrt(1 - kept**2)
    values = lfilter([1], [1, -kept], kicks).reshape(count, blur).mean(axis=1)
    values += noise * random.standard_normal(count)
    return values + walk * random.standard_normal(count).cumsum()


def speed():
    import lumicks.pylake as lk
    from lumicks.pylake.force_calibration.power_spectrum import PowerSpectrum

    corner, rate, band = 500.0, 78125.0, (100.0, 23e3)
    values = filtered_trace(np.random.default_rng(0), corner, rate, 2**24)
    bead = Bead(radius=5e-7, viscosity=1.002e-3, temperature=293.15)

    def theirs(points):
        model = lk.PassiveCalibrationModel(1.0, viscosity=1.002e-3, temperature=20)
        spectrum = lk.calculate_power_spectrum(values, rate, band, num_points_per_block=points)
        results = lk.fit_power_spectrum(spectrum, model).results
        return results["fc"].value, results["err_fc"].value

    def theirs_in_windows(length, points):
        """Its lower layer, where averaging short transforms is much faster than one long one."""
        model = lk.PassiveCalibrationModel(1.0, viscosity=1.002e-3, temperature=20)
        spectrum = PowerSpectrum.from_data(values, rate, window_seconds=length / rate)
        spectrum = spectrum.in_range(*band).downsampled_by(points)
        results = lk.fit_power_spectrum(spectrum, model).results
        return results["fc"].value, results["err_fc"].value

    def ours(**settings):
        with quietly():
            return calibrate(Trace(values, rate, "V"), bead, **settings).corner_frequency

    runs = {
        "pylake, 2000 points a block": partial(theirs, 2000),
        "pylake, windows of 2^14": partial(theirs_in_windows, 2**14, 4),
        "pylake, windows of 2^16": partial(theirs_in_windows, 2**16, 16),
        "ocp, the same model and band": partial(ours, fit_range=band, diode=True, aliasing=False),
        "ocp, defaults": ours,
    }
    times, corners = {name: [] for name in runs}, {}
    for _ in range(7):
        for name, run in runs.items():
            start = np.array([time.perf_counter(), time.process_time()])
            corners[name] = run()
            times[name].append([time.perf_counter(), time.process_time()] - start)
    best = {name: np.min(rows, axis=0) for name, rows in times.items()}
    peer = np.min([best[name] for name in runs if name.startswith("pylake")], axis=0)
    print(f"2^24 samples, true corner {corner:g} Hz; best of 7; speed against the fastest pylake")
    for name, (wall, cpu) in best.items():
        print(
            f"{name:30} {corners[name][0]:.2f} ± {corners[name][1]:.2f} Hz  wall {wall:.3f} s "
            f"({peer[0] / wall:.1f}×)  CPU {cpu:.3f} s ({peer[1] / cpu:.1f}×)"
        )


def report(name, estimates, truth):
    values, errors = np.array(estimates).T
    print(
        f"{name:28} bias {values.mean() / truth - 1:+.2%}  scatter {values.std() / truth:.2%}  "
        f"error {errors.mean() / truth:.2%}  "
        f"95% intervals cover {np.mean(abs(values - truth) < Z95 * errors):.1%}"
    )


def traces(seeds=200):
    cases = {
        "camera": (10, 100, partial(sampled_trace, count=12_000, blur=32)),
        "noise": (50, 5e3, partial(sampled_trace, count=2**16, noise=0.03)),
        "drift": (50, 5e3, partial(sampled_trace, count=2**16, walk=1e-3)),
        "diode": (500, 78125, partial(filtered_trace, count=2**17)),
    }
    for name, (corner, rate, make) in cases.items():
        made = (make(np.random.default_rng(seed), corner, rate) for seed in range(seeds))
        with quietly():
            results = [calibrate(Trace(values, rate, "V"), Bead()) for values in made]
        report(f"{name}: corner", [result.corner_frequency for result in results], corner)
        report(f"{name}: diffusion", [result.diffusion for result in results], 1.0)


def kinds(seeds=200, length=1):
    """Records that have no corner, against their true values by name."""
    count = 2**16 * length

    def modes(seed, *pairs):
        parts = [lab.ringing([seed, j], count, *pair) for j, pair in enumerate(pairs)]
        return sum(parts) + np.random.default_rng([seed, 99]).normal(0, 0.03, count)

    def wells(seed, tilt):
        return lab.wandering(seed, count, lambda x: 3 * (x**2 - 1) ** 2 + tilt * x)

    grid = np.linspace(-1.5, 0.5, 2001)
    tilted = 3 * (grid**2 - 1) ** 2 + 0.5 * grid
    resonance = {"resonance_frequency": 0.1, "damping_rate": 0.02}
    cases = {
        "resonance": (lambda seed: modes(seed, (0.1, 0.02)), None, resonance),
        "one of two": (
            lambda seed: modes(seed, (0.1, 0.02), (0.13, 0.02)),
            (0.08, 0.115),
            resonance,
        ),
        "equal wells": (partial(wells, tilt=0), None, {"barrier": 3}),
        "unequal wells": (
            partial(wells, tilt=0.5),
            None,
            {"barrier": tilted[1000:].max() - tilted.min()},
        ),
        "no corner": (
            lambda seed: np.random.default_rng(seed).normal(size=count),
            None,
            {"equipartition_stiffness": Bead().kT},
        ),
    }
    for case, (make, band, truths) in cases.items():
        with quietly():
            results = [
                calibrate(Trace(make(s), 1, "m"), Bead(), fit_range=band) for s in range(seeds)
            ]
        for name, truth in truths.items():
            estimates = [estimate for result in results if (estimate := getattr(result, name))]
            report(f"{case}: {name[:9]}", estimates, truth)
        if len(estimates) < seeds:
            print(f"    {seeds - len(estimates)} gave no value", flush=True)


def rig(seeds=40, seconds=None):
    lines, start = [], time.process_time()
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder, Rig.simulated(seed=seed).connect() as bench:
            lines.append(calibrate_rig(bench, folder, duration=seconds))
    print(f"{(time.process_time() - start) / seeds:.1f} s of CPU for each calibration")
    for kappa in (2.77e-6, 5.22e-6, 14e-6):
        volts = kappa / Rig.simulated().settings.simulation.laser_slope
        estimates = [(line.stiffness(volts), line.error(volts)) for line in lines]
        report(f"{kappa * 1e6:g} pN/µm", estimates, kappa)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (speed, traces, kinds, rig)}
    jobs[sys.argv[1] if sys.argv[1:] else "speed"](*map(int, sys.argv[2:]))
