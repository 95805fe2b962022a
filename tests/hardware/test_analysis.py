"""The analysis against the simulated rig's truth, and against traces made without the rig."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocp import InputError, OcpWarning
from ocp.hardware import Trace, analyze
from ocp.hardware.analysis.cycles import survey
from ocp.hardware.analysis.pattern import find_pattern
from ocp.hardware.analysis.record import opened
from ocp.models import Bead, HarmonicTrap

BEAD = Bead()
RATE, PERIOD, LEAD = 25e3, 0.0300137, 0.016


def pulls(analysis, truth, names=("work", "heat", "excess_work", "kappa_i", "kappa_f")):
    estimates = [(getattr(analysis, name), getattr(truth, name)) for name in names]
    return np.array([(ours.value - true) / ours.error for ours, true in estimates])


def experiment(rig, protocol, folder, cycles, **truth):
    rig = rig.updated(simulation=truth, digitiser={"rate": "66kHz"})
    waveform = rig.waveform(protocol, period="22ms", lead="12ms")
    with rig.connect() as bench:
        bench.play(waveform)
        felt = bench.simulation.truth(waveform.lead)
        return bench.record(waveform, cycles, folder / "r.h5"), felt


def laboratory(protocol, cycles, seed=0, period=PERIOD):
    """Positions in metres and κ at each sample, by Heun's scheme: nothing of the rig is used."""
    random, substeps = np.random.default_rng(seed), 2
    step = 1 / (RATE * substeps)
    starts = np.ceil(np.arange(cycles + 1) * period * RATE).astype(int)
    phase = (starts[:-1] / RATE - np.arange(cycles) * period - LEAD)[:, None]
    length = np.diff(starts).max()
    x = random.normal(0, math.sqrt(BEAD.kT / protocol.kappa_f), cycles)
    rows = np.empty((cycles, length))
    times = phase + np.arange(length * substeps) * step
    inside = (times > -step) & (times < protocol.duration)
    kappa = np.where(times < 0, protocol.kappa_i, protocol.kappa_f)
    sampled, near = kappa[:, ::substeps].copy(), inside[:, ::substeps]
    sampled[near] = protocol.kappa(times[:, ::substeps][near])
    kappa[inside] = protocol.kappa(times[inside][:, None] + (np.arange(8) + 0.5) * step / 8).mean(1)
    for n, rate in enumerate(np.ascontiguousarray(kappa.T) / BEAD.gamma):
        if n % substeps == 0:
            rows[:, n // substeps] = x
        kick = random.normal(0, math.sqrt(2 * BEAD.diffusion * step), cycles)
        x = x - rate * step * (x + (x - rate * step * x + kick)) / 2 + kick
    kept = np.arange(length) < np.diff(starts)[:, None]
    return rows[kept], sampled[kept]


@pytest.fixture(scope="module")
def slow():
    return HarmonicTrap().optimal("2ms")


@pytest.fixture(scope="module")
def traces(slow):
    return laboratory(slow, 4000)


def of(x, monitor=None, **known):
    monitor = None if monitor is None else Trace(monitor, RATE)
    return analyze(Trace(x, RATE, "m"), monitor, **{"bead": BEAD} | known)


@pytest.fixture(scope="module")
def result(traces):
    return of(*traces)


def test_a_trace_and_its_monitor_are_enough(result, slow):
    assert np.abs(pulls(result, slow)).max() < 3
    assert result.work.error < 0.02 * BEAD.kT
    assert (result.cycles, result.warnings) == (3999, ())
    assert result.period == pytest.approx(PERIOD, rel=1e-7)
    assert result.duration == pytest.approx(2e-3, abs=0.25 / RATE)
    assert result.sensitivity_i.value == pytest.approx(1, abs=3 * result.sensitivity_i.error)
    assert result.bound_ratio.value == pytest.approx(1, abs=3 * result.bound_ratio.error)
    assert result.jarzynski.value == pytest.approx(slow.free_energy, abs=3 * result.jarzynski.error)
    assert slow.variance(result.equilibration_time) * 5.22e-6 / BEAD.kT == pytest.approx(
        1 + result.equilibration_tolerance, abs=0.06
    )


def test_the_curves_follow_the_theory(result, slow):
    curves = result.curves
    t = curves["time"]
    near = (t > -4e-3) & np.isfinite(curves["variance"])
    true = slow.variance(t)
    assert np.mean(((curves["variance_low"] < true) & (true < curves["variance_high"]))[near]) > 0.8
    width = (curves["variance_high"] - curves["variance_low"]) / curves["variance"]
    np.testing.assert_allclose(width[near], 2 * 1.96 * math.sqrt(2 / 3999), rtol=0.02)
    for name, exact in (("work", slow.cumulative_work), ("heat", slow.cumulative_heat)):
        during = near & (t > 1e-4)
        assert np.abs((curves[name] - exact(t))[during] / curves[f"{name}_error"][during]).max() < 4
    table = result.distributions()
    core = np.abs(table["position"]) < 5e-8
    harmonic = 5.22e-6 * table["position"][core] ** 2 / (2 * BEAD.kT)
    np.testing.assert_allclose(table["potential_after"][core], harmonic, atol=0.25)


@settings(max_examples=4)
@given(st.floats(-6, 6), st.sampled_from([-3.0, 0.2]), st.floats(-5, 5))
def test_gains_and_offsets_change_no_energy(traces, log_gain, monitor_gain, offset):
    x, kappa = (column[:200_000] for column in traces)
    plain = of(x, kappa)
    volts = Trace(10**log_gain * (x / 4e-8 + offset), RATE, "V")
    scaled = analyze(volts, Trace(monitor_gain * kappa * 1e6 + offset, RATE), bead=BEAD)
    assert scaled.work == pytest.approx(plain.work, rel=1e-4, abs=0)


def test_the_friction_scales_stiffness_and_cancels_in_work(traces, result):
    volts = Trace(traces[0], RATE)
    other = analyze(volts, Trace(traces[1], RATE), bead=Bead(gamma=16.8e-9, friction_error=0.03))
    assert other.work == pytest.approx(result.work, rel=1e-9, abs=0)
    assert other.kappa_i.value == pytest.approx(2 * result.kappa_i.value, rel=1e-9, abs=0)
    assert other.budget["kappa_i"].friction == pytest.approx(0.03 * other.kappa_i.value, abs=1e-15)
    for name, (a, b, rho, friction) in other.budget.items():
        total = math.sqrt(a * a + b * b + 2 * rho * a * b + friction**2)
        assert getattr(other, name).error == pytest.approx(total, rel=1e-6, abs=0)
    entry = other.summary()["kappa_i"]
    assert entry["total_error"] == entry["error"] == other.kappa_i.error
    assert entry["statistical"] == pytest.approx(2 * result.kappa_i.error, rel=1e-6, abs=0)
    names = list(other.budget)
    assert other.correlation[names.index("kappa_i"), names.index("sensitivity_i")] < -0.9


def test_noise_drift_and_an_offset_that_follows_power_are_removed(traces, result):
    x, kappa = traces
    spoilt = x + np.random.default_rng(1).normal(0, 6e-9, len(x)) + 0.02 * kappa
    analysis = of(spoilt + np.linspace(0, 1e-6, len(x)), kappa)
    for name in ("work", "kappa_i", "kappa_f"):
        ours, clean = getattr(analysis, name), getattr(result, name)
        assert abs(ours.value - clean.value) < clean.error


def test_without_a_monitor(traces, slow, result):
    with pytest.raises(InputError, match="--protocol, --period and --lead"):
        of(traces[0], period=PERIOD)
    known = {"protocol": slow, "period": PERIOD, "lead": LEAD}
    with pytest.warns(OcpWarning, match="taken on trust"):
        blind = of(traces[0], **known)
        late = of(traces[0][100:], **known, start=LEAD - 100 / RATE)
    assert abs(blind.work.value - result.work.value) < 0.1 * result.work.error
    assert (blind.cycles, late.cycles, len(late.warnings)) == (4000, 3999, 1)
    assert np.abs(pulls(late, slow)).max() < 3


def test_a_detector_that_smooths_is_corrected(traces, slow):
    x, kappa = traces
    analysis = of(np.convolve(x, np.ones(6) / 6, "same"), kappa)
    assert np.abs(pulls(analysis, slow)).max() < 3
    assert "smooths the signal" in analysis.notes[0]


@pytest.mark.parametrize("noise", [0.25e-6, 0.5e-6])
def test_a_noisy_drifting_monitor_changes_nothing(traces, result, noise):
    x, kappa = traces
    drift = np.linspace(0, 1e-7, len(x))
    noisy = of(x, kappa + drift + np.random.default_rng(2).normal(0, noise, len(x)))
    assert abs(noisy.work.value - result.work.value) < result.work.error
    assert noisy.duration == pytest.approx(2e-3, abs=1 / RATE)


@pytest.mark.filterwarnings("ignore::ocp.OcpWarning")
@pytest.mark.parametrize(
    ("stated", "message"),
    [
        (HarmonicTrap().optimal("1ms"), "does not show the optimal protocol"),
        (HarmonicTrap().optimal("3ms"), "does not show the optimal protocol"),
        (HarmonicTrap().ese("2ms"), "does not show the ese protocol"),
        (HarmonicTrap(5.54e-6, 10.44e-6).optimal("1ms"), "times those of the design"),
    ],
)
def test_a_wrong_protocol_is_reported(traces, stated, message):
    assert any(message in warning for warning in of(*traces, protocol=stated).warnings)


@pytest.mark.filterwarnings("ignore::ocp.OcpWarning")
def test_coarse_sampling_is_corrected_or_reported():
    fast = HarmonicTrap().optimal("700us")
    analysis = of(*laboratory(fast, 12_000))
    assert analysis.warnings == ()
    assert abs(analysis.jarzynski.value - analysis.free_energy.value) < 2 * analysis.jarzynski.error
    locked = of(*laboratory(fast, 300, period=0.03))
    assert "sampled at the same times" in " ".join(locked.warnings)
    brief = HarmonicTrap().optimal("100us")
    coarse = of(*laboratory(brief, 300), protocol=brief)
    said = " ".join(coarse.warnings)
    assert "spans 2.5 samples" in said
    assert "Jarzynski's check means nothing" in said
    assert np.isnan(coarse.jarzynski.value)
    assert json.loads(json.dumps(coarse.summary(), allow_nan=False))["jarzynski"]["value"] is None
    assert "Jarzynski's ΔF" not in str(coarse)


def test_an_expansion():
    protocol = HarmonicTrap(8e-6, 4e-6).ese("3ms")
    assert np.abs(pulls(of(*laboratory(protocol, 2000)), protocol)).max() < 3


@given(st.floats(300, 900), st.floats(0, 1), st.integers(0, 99))
def test_cycles_are_found_to_a_fraction_of_a_sample(period, phase, seed):
    period = math.floor(period) + 0.1 + 0.3 * (period % 1)
    first = (0.1 + 0.8 * phase) * period
    within = (np.arange(int(150 * period)) - first) % period / period
    monitor = np.select([within < 0.55, within < 0.6], [0, 4], 1)
    trace = Trace(monitor + np.random.default_rng(seed).normal(0, 0.01, len(monitor)), 1)
    with opened(trace, trace) as record:
        found = survey(record, find_pattern(record, None, None, None), lambda *_: None)
    np.testing.assert_allclose(found.starts, first + period * np.arange(149), atol=0.15)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda x, k: (np.delete(x, np.s_[9000:9100]), np.delete(k, np.s_[9000:9100])),
            "wrong length",
        ),
        (lambda x, k: (6e-8 * np.tanh(x / 6e-8), k), "not Gaussian"),
        (lambda x, k: (x + 3e-8 * np.sin(np.arange(len(x)) / 2000), k), "baseline wanders"),
        (lambda x, k: (x, np.roll(k, 40)), "does not follow"),
        (lambda x, k: (x + 5e-9 * np.sin(np.arange(len(x)) * 377 / RATE), k), "a line at 60 Hz"),
        (lambda x, k: (1.3 * x, k), "times as large"),
        (lambda x, k: (x[:30_000], k[:30_000]), "errors are themselves rough"),
    ],
)
@pytest.mark.filterwarnings("ignore::ocp.OcpWarning")
def test_a_broken_assumption_is_reported(traces, spoil, message):
    assert any(message in warning for warning in of(*spoil(*traces)).warnings)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, k: (x, x), "does not show cycles"),
        (lambda x, k: (x, 0 * k), "does not show cycles"),
        (lambda x, k: (np.random.default_rng(0).normal(size=len(x)), k), "bead"),
        (lambda x, k: (0 * x, k), "bead"),
        (lambda x, k: (x[:5000], k[:5000]), "needs 10 or more"),
        (lambda x, k: (x[1:], k), "differ in length"),
    ],
)
def test_what_is_no_record_of_cycles_is_refused(traces, spoil, message):
    with pytest.raises(InputError, match=message):
        of(*spoil(*(column[:300_000] for column in traces)))


@pytest.mark.parametrize("method", ["optimal", "smooth", "ese", "step"])
def test_the_rig_with_its_imperfections(rig, tmp_path, method):
    design = getattr(rig.trap(), method)
    protocol = design() if method == "step" else design("700us")
    recording, felt = experiment(rig, protocol, tmp_path, 6000, sensitivity_exponent=0.5)
    analysis = analyze(recording)
    assert np.abs(pulls(analysis, felt)).max() < 3
    assert analysis.work.error < 0.035 * felt.work
    assert (analysis.cycles, analysis.warnings) == (6000, ())
    assert analysis.sensitivity_f.value / analysis.sensitivity_i.value == pytest.approx(1.083, 0.01)


def test_the_intervals_cover_the_truth(rig, tmp_path):
    protocol, found = rig.trap().optimal("700us"), []
    for seed in range(40):
        friction = np.random.default_rng(seed).normal(1, 0.028)
        recording, felt = experiment(
            rig, protocol, tmp_path / str(seed), 250, seed=seed, friction_factor=friction
        )
        found.append(pulls(analyze(recording), felt))
    assert np.abs(np.mean(found, axis=0)).max() < 3 / math.sqrt(40)
    np.testing.assert_allclose(np.std(found, axis=0), 1, atol=3 / math.sqrt(80))


# The lag leaves the bead short of equilibrium, at 0.88 of the bound.
@pytest.mark.filterwarnings("ignore:the excess work is")
def test_a_lagging_laser_is_noticed_or_allowed_for(rig, tmp_path):
    lag = 60e-6
    recording, felt = experiment(
        rig, rig.trap().optimal("500us"), tmp_path, 4000, laser_bandwidth=1 / (2 * math.pi * lag)
    )
    with pytest.warns(OcpWarning) as caught:
        analyze(recording)
    assert any("does not follow" in str(warning.message) for warning in caught)
    assert np.abs(pulls(analyze(recording, lag=lag), felt)).max() < 3


def test_clipping_and_short_plateaus_are_reported(rig, optimal, tmp_path):
    rig = rig.updated(digitiser={"detector_range": "0.1V", "monitor_range": "1V"})
    with pytest.warns(OcpWarning) as caught, rig.connect() as bench:
        waveform = rig.waveform(optimal, period="10ms", lead="2ms")
        analyze(bench.record(waveform, 200, tmp_path / "r.h5"))
    said = " ".join(str(warning.message) for warning in caught)
    for part in ("detector is clipped", "monitor is clipped", "when the protocol starts"):
        assert part in said


def test_the_files_hold_the_result(result, tmp_path, data):
    summary, cycle, works, _ = result.save(tmp_path)
    assert json.loads(summary.read_text())["work"]["value"] == result.work.value / BEAD.kT
    now = json.loads(summary.read_text())
    for version in (1, 2):
        stored = json.loads((data / f"analysis-v{version}.json").read_text())
        assert stored.keys() <= now.keys()
        assert stored["work"].keys() <= now["work"].keys()
    assert now["version"] == stored["version"]
    assert cycle.read_text().startswith("time [s],kappa [N/m],variance [m^2],")
    np.testing.assert_allclose(
        np.loadtxt(works, delimiter=",", skiprows=1)[:, 1] * BEAD.kT, result.works
    )
