"""Traces that show no plain corner: a resonance, several wells, or nothing but a variance."""

import json
import re

import laboratory as lab
import numpy as np
import pytest
from scipy.signal import lfilter

from ocp import InputError, OcpWarning
from ocp.errors import quietly
from ocp.hardware import Trace, calibrate, fit_voltage_calibration
from ocp.models import Bead
from ocp.plots import plot

BEAD, N = Bead(), 2**16
NOISE = np.random.default_rng(99).normal(size=N)


def of(values, unit="V", **options):
    return calibrate(Trace(values, 1e3, unit), BEAD, **options)


def agrees(estimate, truth, within):
    return abs(estimate.value - truth) < 3 * estimate.error < 3 * within * truth


@pytest.fixture(scope="module")
def two_wells():
    return lab.wandering(0, 2 * N, lambda x: 3 * (x**2 - 1) ** 2 + 0.5 * x)


@pytest.mark.parametrize(("frequency", "quality"), [(0.06, 40), (0.02, 1.2), (0.4, 8), (0.1, 300)])
def test_a_resonance_gets_its_frequency_and_damping(frequency, quality):
    damping = 2 * np.pi * frequency / quality
    result = of(1e-8 * (lab.ringing(1, N, frequency, damping) + 0.03 * NOISE), "m")
    assert (result.kind, result.stiffness, result.corner_frequency) == ("underdamped", None, None)
    assert agrees(result.resonance_frequency, 1e3 * frequency, 0.01)
    assert agrees(result.damping_rate, 1e3 * damping, 0.15)
    assert agrees(result.equipartition_stiffness, BEAD.kT / 1e-16, 0.15)


def test_of_several_modes_the_one_in_the_range_is_fitted():
    modes = [(0.05, 0.01, 1), (0.12, 0.02, 2), (0.15, 0.015, 0.5)]
    values = sum(size * lab.ringing(j, N, f, rate) for j, (f, rate, size) in enumerate(modes))
    with pytest.warns(OcpWarning, match=r"strongest of several.* at 1(19|20).*--fit-range"):
        assert agrees(of(values + 0.03 * NOISE).damping_rate, 20, 0.1)
    for (frequency, damping, _), band in zip(modes[::2], [(20, 80), (138, 200)], strict=True):
        result = of(values + 0.03 * NOISE, fit_range=band)
        assert agrees(result.resonance_frequency, 1e3 * frequency, 0.003)
        assert agrees(result.damping_rate, 1e3 * damping, 0.12)


@pytest.mark.parametrize(
    "disturbance",
    [
        lambda: 30 * np.sin(0.377 * np.arange(N)),
        lambda: 30 * np.sin(0.004 * np.arange(N)),
        lambda: 1.5 * lab.ringing(1, N, 0.2, 0.03),
    ],
    ids=["hum", "slow wave", "vibration"],
)
def test_a_disturbed_bead_is_no_resonance_and_has_one_well(disturbance):
    with pytest.warns(OcpWarning):
        result = of(lfilter([1], [1, -0.95], NOISE) + disturbance(), "m")
    assert (result.resonance_frequency, result.barrier) == (None, None)


def test_a_particle_near_critical_damping_has_no_peak_and_is_still_named():
    with pytest.warns(OcpWarning, match="quality factor is only 0.(69|7)"):
        result = of(lab.ringing(0, N, 0.02, 0.18) + 0.01 * NOISE)
    assert agrees(result.damping_rate, 180, 0.04)


@pytest.mark.parametrize("levels", [None, 12])
def test_two_wells_give_their_barrier_and_no_stiffness(two_wells, levels):
    values = np.round(two_wells * levels) / levels if levels else two_wells
    with pytest.warns(OcpWarning, match="2 wells"):
        result = of(1e-7 * values, "m")
    grid = np.linspace(-1.5, 0.5, 2001)
    energy = 3 * (grid**2 - 1) ** 2 + 0.5 * grid
    assert agrees(result.barrier, energy[1000:].max() - energy.min(), 0.06)
    assert (result.stiffness, result.equipartition_stiffness) == (None, None)
    position, measured, error = result.potential
    x = position / 1e-7
    gaps = (measured - 3 * (x**2 - 1) ** 2 - 0.5 * x + energy.min())[np.abs(x) < 1.3]
    assert np.abs((gaps - np.median(gaps)) / error[np.abs(x) < 1.3]).max() < 4
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))
    assert summary["barrier"]["total_error"] == result.barrier.error
    assert summary["corner_frequency"] is None


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x + 0.25 * np.resize(NOISE, len(x)), "noise fills the barrier"),
        (lambda x: np.abs(x) * np.sign(np.sin(np.arange(len(x)) / 9000 + 1)), "too few|no resolv"),
    ],
)
def test_a_barrier_that_cannot_be_trusted(two_wells, spoil, message):
    with quietly():
        assert any(re.search(message, w) for w in of(spoil(two_wells), "m").warnings)


def test_one_anharmonic_well_gets_its_potential():
    with pytest.warns(OcpWarning) as caught:
        result = of(lab.wandering(1, N, lambda x: 2 * x**4))
    assert any("not Gaussian" in str(warning.message) for warning in caught)
    assert (result.kind, result.barrier) == ("overdamped", None)
    x, energy, error = (column[np.isfinite(result.potential.energy)] for column in result.potential)
    gaps = energy - 2 * x**4
    assert np.abs((gaps - np.median(gaps)) / error).max() < 4.5


def test_no_corner_leaves_equipartition_of_lengths():
    with pytest.warns(OcpWarning, match="no resolvable corner.*may hold no bead"):
        result = of(1e-8 * NOISE, "m")
    assert agrees(result.equipartition_stiffness, BEAD.kT / 1e-16, 0.007)
    assert (result.kind, result.stiffness, result.diffusion) == ("no corner", None, None)
    with pytest.raises(InputError, match="no stiffness for a line"):
        fit_voltage_calibration([1, 2], [result, result])


@pytest.mark.filterwarnings("ignore:.*no resolvable corner")
def test_flat_noise_is_never_a_resonance():
    traces = np.random.default_rng(3).normal(size=(60, 4096))
    assert {of(values, "m").kind for values in traces} == {"no corner"}


def test_no_corner_in_volts_is_refused_with_its_figure(ocp, tmp_path):
    np.save("flat.npy", NOISE)
    done = ocp("calibrate flat.npy --rate 1kHz")
    assert (done.status, done.out) == (1, "") and "may hold no bead" in done.err
    assert (tmp_path / "ocp-out" / "spectrum.png").is_file()


def test_the_legend_hides_no_data(two_wells):
    with quietly():
        results = [of(two_wells), of(NOISE, "m"), of(lab.ringing(0, N, 0.06, 0.01))]
    for result in results:
        figure = plot(result)
        figure.draw_without_rendering()
        (legend,) = figure.legends
        assert not any(axis.get_legend() for axis in figure.axes)
        assert not any(legend.get_window_extent().overlaps(a.get_tightbbox()) for a in figure.axes)
