"""The smooth protocol of the harmonic trap: singular at both ends, with a pole next to it."""

import runpy
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from ocp import ConvergenceError, InputError, OcpWarning
from ocp.solvers import collocate

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "collocation.py"))
smooth, figures, independent = (BENCHMARK[n] for n in ("smooth", "figures", "extrapolated_figures"))
s, kappa, slope, lam, eps = (BENCHMARK[n] for n in ("s", "kappa", "slope", "lam", "eps"))
RATE = 1 / (2 * (1 - s * kappa))


def log_uniform(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


def test_reference_rows(smooth_row):
    solution = smooth(smooth_row["kappa_f"], smooth_row["lam"], smooth_row["eps"])
    expected = [smooth_row[name] for name in ("duration", "work", "cost")]
    np.testing.assert_allclose(figures(solution), expected, rtol=1e-10)
    assert solution.is_minimum
    assert solution.singular_ends == (True, True)
    assert solution.error_estimate <= 1e-9


@pytest.mark.parametrize("ratio", [0.05, 1.001, 100])
@pytest.mark.parametrize("lam_value", [0, 0.01, 100])
@pytest.mark.parametrize("eps_value", [1e-9, 0.1])
def test_corners_against_another_method(ratio, lam_value, eps_value):
    case = ratio, lam_value, eps_value
    np.testing.assert_allclose(figures(smooth(*case)), independent(*case), rtol=1e-9)


@settings(max_examples=8)
@given(
    log_uniform(0.05, 100).filter(lambda ratio: abs(ratio - 1) > 1e-3),
    log_uniform(0.01, 100),
    log_uniform(1e-9, 0.1),
)
def test_range_against_another_method(ratio, lam_value, eps_value):
    case = ratio, lam_value, eps_value
    np.testing.assert_allclose(figures(smooth(*case)), independent(*case), rtol=1e-9)


def test_slow_protocol_tends_to_the_square_root_law():
    duration = smooth(2, 1e6, 1e-9).integral(RATE)
    assert duration == pytest.approx(1e3 * (1 - 0.5**0.5), rel=1e-7)


def test_cost_changes_with_lambda_as_twice_the_work():
    below, above = (smooth(3, 2 + change, 1e-4).cost for change in (-1e-4, 1e-4))
    assert (above - below) / 2e-4 == pytest.approx(smooth(3, 2, 1e-4).integral(-kappa), rel=1e-8)


@pytest.mark.parametrize("case", [(2, 0.81, 1e-5), (0.2, 4, 1e-3)])
def test_stiffness_against_time_drives_the_variance_along_the_solution(case):
    solution = smooth(*case)
    breaks, stiffness = solution.against(RATE)
    assert breaks[0] == 0
    assert breaks[-1] == pytest.approx(solution.integral(RATE), rel=1e-14)
    np.testing.assert_allclose(stiffness(breaks[[0, -1]]), [1, case[0]], rtol=1e-14)
    variances = [1.0]
    for interval in pairwise(breaks):
        run = solve_ivp(
            lambda t, v: 2 * (1 - stiffness(t) * v),
            interval,
            variances[-1:],
            method="DOP853",
            rtol=1e-13,
            atol=1e-14,
        )
        variances.append(run.y[0, -1])
    assert variances[-1] == pytest.approx(1 / case[0], rel=1e-11)
    np.testing.assert_allclose(solution(variances[3:-3]), stiffness(breaks[3:-3]), rtol=1e-9)


def test_warm_starts_save_steps_and_hoard_no_elements():
    warm = smooth(2, 0.81, 1e-7)
    for lam_value in (0.9, 100, 0.01, 0.8, 0.81):
        warm = smooth(2, lam_value, 1e-7, guess=warm)
    cold = smooth(2, 0.81, 1e-7)
    np.testing.assert_allclose(figures(warm), figures(cold), rtol=1e-11)
    assert warm.iterations < cold.iterations
    assert warm.elements < 2 * cold.elements


@pytest.mark.parametrize("other", [(5, 0.81, 1e-5), (0.5, 0.81, 1e-5)])
def test_warm_start_from_other_ends(other):
    solution = smooth(2, 0.81, 1e-5, guess=smooth(*other))
    np.testing.assert_allclose(figures(solution), independent(2, 0.81, 1e-5), rtol=1e-9)


@pytest.mark.parametrize("guess", [0.0, 1.5, 3.0, lambda at: 1 / at + np.sin(20 * at)])
@pytest.mark.parametrize("ratio", [0.5, 2])
def test_guess_on_the_wrong_side_of_the_pole_does_no_harm(ratio, guess):
    solution = smooth(ratio, 0.81, 1e-5, guess=guess)
    np.testing.assert_allclose(figures(solution), figures(smooth(ratio, 0.81, 1e-5)), rtol=1e-10)


def test_printed_equation_in_compression_is_no_minimum():
    with pytest.warns(OcpWarning, match="Legendre condition fails everywhere.*s falls"):
        solution = collocate(BENCHMARK["EXPANSION"], (1, 0.5), (1, 2), {lam: 0.81, eps: 1e-5})
    assert not solution.is_minimum
    assert "Legendre" in solution.reason


def test_no_roughness_term_is_refused():
    with pytest.raises(InputError, match=r"epsilon = 0.*algebraic"):
        smooth(2, 0.81, 0)


def test_what_is_infinite_at_a_singular_end_is_refused():
    solution = smooth(2, 0.81, 1e-3)
    with pytest.raises(InputError, match="singular end"):
        solution.slope(1)
    with pytest.raises(ConvergenceError, match="does not converge"):
        solution.integral(RATE**2)
    with pytest.raises(InputError, match="must grow"):
        solution.against(-RATE)
