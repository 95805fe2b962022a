"""One trace: simulated ones whose answer is known, and measured ones against pylake."""

import dataclasses
import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import butter, lfilter

from ocp import InputError
from ocp.errors import OcpWarning, quietly
from ocp.hardware.calibration import calibrate, water_viscosity
from ocp.hardware.calibration.model import Fluid, Model
from ocp.hardware.readers import Trace, read_trace
from ocp.models.bead import Bead
from ocp.plots import plot

TRACES = Path(__file__).parents[3] / "shared" / "traces"
measured = pytest.mark.skipif(not TRACES.is_dir(), reason="the measured traces are absent")
BEAD = Bead()
N = 2**15
TICKS = np.arange(N)


def normal(seed, count=N):
    return np.random.default_rng([seed, 1]).standard_normal(count)


def trapped(seed, corner=50, rate=5e3, count=N, blur=1):
    """An exact Ornstein–Uhlenbeck process with D = 1, as the mean of `blur` steps a sample."""
    kept = math.exp(-2 * math.pi * corner / (rate * blur))
    kicks = np.random.default_rng(seed).standard_normal(count * blur)
    kicks[1:] *= math.sqrt(1 - kept**2)
    path = lfilter([(2 * math.pi * corner) ** -0.5], [1, -kept], kicks)
    return path.reshape(count, blur).mean(axis=1)


def with_spectrum(seed, density, rate, count=N):
    f = np.fft.rfftfreq(2 * count, 1 / rate)
    shaped = np.fft.rfft(normal(seed, 2 * count)) * np.sqrt(density(f) * rate / 2)
    return np.fft.irfft(shaped)[:count]


def behind_diode(f):
    return (0.16 + 0.84 / (1 + (f / 8e3) ** 2)) / (np.pi**2 * (500**2 + f**2))


def volts(values, rate=5e3):
    return Trace(values, rate, "V")


def agrees(estimate, truth):
    return abs(estimate.value - truth) < 3 * estimate.error


CASES = {
    "plain": (50, 5e3, trapped),
    "noise": (50, 5e3, lambda s: trapped(s) + 0.05 * normal(s)),
    "camera": (15, 100, lambda s: trapped(s, 15, 100, 6000, blur=32)),
    "drift": (50, 5e3, lambda s: trapped(s) + 1e-3 * normal(s).cumsum() + 1e-4 * TICKS),
    "diode": (500, 78125, lambda s: with_spectrum(s, behind_diode, 78125)),
}


@pytest.mark.parametrize("case", CASES)
def test_estimates_are_unbiased_and_errors_are_their_scatter(case):
    corner, rate, make = CASES[case]
    with quietly():
        results = [calibrate(volts(make(seed), rate), BEAD) for seed in range(30)]
    for name, truth in (("corner_frequency", corner), ("diffusion", 1)):
        values, errors = np.array([getattr(result, name) for result in results]).T
        scores = (values - truth) / errors
        # Three standard errors of the mean and of the spread of 30 normal numbers.
        assert abs(scores.mean()) < 0.55
        assert 0.61 < scores.std() < 1.39
    assert sum(bool(result.warnings) for result in results) <= (30 if case == "diode" else 1)


@pytest.mark.parametrize("corner, noise", [(50, 0), (2, 0.5), (2000, 0)])
def test_a_long_trace_is_cut_into_segments_without_bias(corner, noise):
    values = trapped(1, corner, 5e4, 2**21) + noise * normal(1, 2**21)
    result = calibrate(volts(values, 5e4), BEAD)
    assert agrees(result.corner_frequency, corner) and agrees(result.diffusion, 1)


@pytest.mark.parametrize("exposure", [0, 0.4, 1])
def test_the_closed_form_is_the_sum_over_aliases(exposure):
    f, images = np.array([0.5, 20, 49.9]), np.arange(-(10**5), 10**5 + 1)[:, None] * 100
    terms = np.sinc((f + images) * exposure / 100) ** 2 / (np.pi**2 * (20**2 + (f + images) ** 2))
    model = Model(100, 0.5, True, None, exposure / 100)
    p = {"corner": math.log(20), "diffusion": 0}
    assert model.power(f, p) == pytest.approx(terms.sum(axis=0), rel=1e-5)
    no_filter = p | {"diode": 1, "direct": 1}
    assert model.power(f, no_filter) == pytest.approx(terms.sum(axis=0), rel=2e-3)


def test_a_stated_exposure_recovers_the_diffusion_under_noise():
    trace = Trace(trapped(0, 15, 100, 2**16, blur=32) + 0.05 * normal(0, 2**16), 100)
    with pytest.warns(OcpWarning, match="--exposure"):
        blind = calibrate(trace, BEAD)
    told = calibrate(trace, BEAD, exposure="10ms")
    assert (
        agrees(blind.corner_frequency, 15) and blind.diffusion.value > 1.05 * told.diffusion.value
    )
    assert agrees(told.corner_frequency, 15) and agrees(told.diffusion, 1)


@settings(max_examples=8)
@given(st.integers(-20, 20), st.floats(-1e4, 1e4), st.floats(1e-2, 1e3))
def test_units_and_offsets_change_nothing(power, offset, speed):
    values, scale = trapped(0, count=8000), 10.0**power
    plain = calibrate(volts(values), BEAD)
    other = calibrate(volts((values + offset) * scale, 5e3 * speed), BEAD)
    assert other.corner_frequency == pytest.approx(plain.corner_frequency.over(1 / speed), rel=5e-3)
    assert other.diffusion.value / (scale**2 * speed) == pytest.approx(plain.diffusion.value, 5e-3)


def test_lengths_are_checked_by_equipartition():
    lengths = trapped(2) * math.sqrt(BEAD.diffusion)
    result = calibrate(Trace(lengths, 5e3, "m"), BEAD)
    kappa = 2 * math.pi * BEAD.gamma * 50
    assert agrees(result.stiffness, kappa) and agrees(result.equipartition_stiffness, kappa)
    assert agrees(result.sensitivity, 1)
    with pytest.warns(OcpWarning, match="equipartition gives"):
        calibrate(Trace(1.3 * lengths, 5e3, "m"), BEAD)


def test_the_friction_error_is_kept_apart():
    exact, rough = (calibrate(volts(trapped(0)), Bead(friction_error=e)) for e in (0, 0.1))
    assert rough.stiffness == exact.stiffness and rough.equipartition_stiffness is None
    for name, share in (("stiffness", 0.1), ("sensitivity", 0.05)):
        value, error = getattr(exact, name)
        assert rough.total_error[name] == pytest.approx(math.hypot(error, share * value), abs=0)


def test_the_result_describes_itself_and_is_immutable():
    with pytest.warns(OcpWarning, match="no bead was given"):
        result = calibrate(Trace(trapped(0), 5e3, "V", "a<b", ["a gap"]))
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))
    assert summary["warnings"][0] == "a gap" and len(summary["warnings"]) == 2
    assert summary["covariance"][0][0] == pytest.approx(summary["corner_frequency"]["error"] ** 2)
    assert str(result.corner_frequency) in repr(result) and "a&lt;b" in result._repr_html_()
    assert plot(result).axes[0].get_ylabel() == "power density (V²/Hz)"
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.rate = 1


def test_hum_is_found_or_excluded():
    trace = volts(trapped(0) + 0.1 * np.sin(2 * np.pi * 60.07 * TICKS / 5e3))
    with pytest.warns(OcpWarning, match=r"left out of the fit, at (59\.9|60\.)"):
        found = calibrate(trace, BEAD)
    told = calibrate(trace, BEAD, exclude=[("56Hz", "64Hz")])
    assert agrees(found.corner_frequency, 50) and agrees(told.corner_frequency, 50)
    assert not told.spectrum.fitted[abs(told.spectrum.frequency - 60) < 4].any()


def test_the_fit_stops_below_an_amplifiers_filter():
    values = lfilter(*butter(4, 5e3, fs=160e3), trapped(0, 100, 160e3, 8 * N))[::8]
    with pytest.warns(OcpWarning, match="the fit stops at"):
        result = calibrate(volts(values, 20e3), BEAD)
    assert agrees(result.corner_frequency, 100) and result.fit_range[1] < 5e3


def test_a_change_of_power_is_reported():
    with pytest.warns(OcpWarning, match="not steady"):
        calibrate(volts(trapped(0) * np.where(TICKS < N / 2, 1, 1.5)), BEAD)


NO_CORNER = {
    "white": normal,
    "constant": lambda s: np.full(N, s),
    "free": lambda s: normal(s).cumsum(),
    "free and noisy": lambda s: normal(s).cumsum() + 5 * normal(s + 9),
    "flicker": lambda s: with_spectrum(s, lambda f: 1 / (f + 0.01) + 0.01, 5e3),
    "step": lambda s: normal(s) + 5 * (TICKS > N / 3),
    "ramp": lambda s: TICKS * (1.0 + s),
    "sine": lambda s: np.sin(TICKS * 0.1 * (1 + s)) + 0.01 * normal(s),
    "one spike": lambda s: 1.0 * (999 + s == TICKS),
    "too fast": lambda s: trapped(s, 6e3),
    "too slow": lambda s: trapped(s, 0.05),
    "too short": lambda s: trapped(s, count=100),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", NO_CORNER)
def test_no_corner_gives_no_stiffness(case, seed):
    with pytest.raises(InputError, match="no resolvable corner"):
        calibrate(volts(NO_CORNER[case](seed)), BEAD)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"fit_range": (200, 100)}, "must rise"),
        ({"fit_range": "1kHz"}, "two frequencies"),
        ({"fit_range": ("1", "2kHz")}, "needs a unit"),
        ({"fit_range": (3e3, 4e3)}, "too little of the spectrum"),
        ({"fit_range": (500, 2500)}, "no resolvable corner"),
        ({"exclude": (48, 52)}, "two frequencies"),
        ({"exclude": [(0, 1e4)]}, "too little of the spectrum"),
        ({"exposure": "1s"}, "time between samples"),
        ({"hydrodynamics": True}, "give its radius"),
        ({"bead": 1e-6}, "must be a Bead"),
        ({"trace": [1, 2]}, "takes a Trace"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        calibrate(**{"trace": volts(trapped(0)), "bead": BEAD} | arguments)


def test_water_has_its_tabulated_viscosity():
    for celsius, tabulated in ((10, 1.306e-3), (25, 0.890e-3), (40, 0.653e-3)):
        assert water_viscosity(f"{celsius}degC") == pytest.approx(tabulated, rel=2e-3)
    with pytest.raises(InputError, match="check the temperature"):
        water_viscosity(24)


LARGE = Bead(radius=2.2e-6, viscosity=1.002e-3, temperature=293.15)


def test_hydrodynamics_is_pylakes():
    lk = pytest.importorskip("lumicks.pylake")
    peer = lk.PassiveCalibrationModel(
        4.4, 1.002e-3, 20, hydrodynamically_correct=True, rho_sample=998, fast_sensor=True
    )
    f, model = np.geomspace(1, 4e4, 20), Model(1e5, 1, False, Fluid.around(LARGE, 1060, 998))
    ours = model.power(f, {"corner": math.log(700), "diffusion": 0})
    assert ours == pytest.approx(peer(f, 700, 1), rel=1e-9, abs=0)


@measured
@pytest.mark.parametrize("hydrodynamics", [False, True])
def test_the_bluelake_trace_agrees_with_pylake(hydrodynamics):
    lk = pytest.importorskip("lumicks.pylake")
    trace = read_trace(TRACES / "bluelake/reference_spectrum.npz", rate=78125, position_unit="V")
    peer = lk.calibrate_force(
        trace.values.copy(),
        4.4,
        20,
        sample_rate=78125,
        viscosity=1.002e-3,
        hydrodynamically_correct=hydrodynamics,
        num_points_per_block=100,
    ).results
    with quietly():
        free = calibrate(trace, LARGE, hydrodynamics=hydrodynamics)
        same = calibrate(
            trace, LARGE, hydrodynamics=hydrodynamics, diode=True, fit_range=(100, 23e3)
        )
    assert abs(free.corner_frequency.value - peer["fc"].value) < peer["err_fc"].value
    ours = [
        same.corner_frequency,
        same.diffusion,
        same.stiffness.over(1e-3),
        same.sensitivity.over(1e-6),
    ]
    for estimate, name in zip(ours, ("fc", "D", "kappa", "Rd"), strict=True):
        assert estimate.value == pytest.approx(peer[name].value, rel=0.02)
        assert estimate.error == pytest.approx(peer[f"err_{name}"].value, rel=0.1)
    assert any("hydrodynamics describes" in text for text in same.warnings) != hydrodynamics


@measured
@pytest.mark.parametrize("fit_range", [None, (100, 23e3)])
def test_a_plain_lorentzian_that_does_not_fit_warns(fit_range):
    trace = read_trace(TRACES / "bluelake/reference_spectrum.npz", rate=78125)
    with pytest.warns(OcpWarning, match="does not fit the spectrum.*--diode"):
        calibrate(trace, LARGE, diode=False, fit_range=fit_range)


@measured
def test_the_pybisp_trace_needs_a_noise_floor():
    trace = read_trace(TRACES / "pybisp/optical-trap.xlsx", rate=1500, position_unit="um")
    bead = Bead(radius=1.5e-6, viscosity=water_viscosity(300), temperature=300)
    with quietly():
        free, aliased = calibrate(trace, bead), calibrate(trace, bead, noise_floor=False)
    assert free.equipartition_stiffness.value == pytest.approx(4.718e-6, rel=1e-3)
    # The published corner is that of a model with aliasing alone, which the data reject.
    assert aliased.corner_frequency.value == pytest.approx(39.4, rel=0.1)
    assert aliased.reduced_chi_squared > 10 and "--noise-floor" in aliased.warnings[0]
    assert free.p_value > 0.01 and "Aliasing alone would give" in free.notes[1]
