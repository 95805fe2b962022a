"""The trap with roughness in time, a dose, or an exact duration."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

from ocp import InfeasibleError, Lagrangian
from ocp.solvers import collocate

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "collocation.py"))
RATE, TIMED, kappa, lam, eps = (BENCHMARK[n] for n in ("RATE", "TIMED", "kappa", "lam", "eps"))


@pytest.mark.parametrize(
    ("ratio", "eps_value", "mu_value", "nu_value"),
    [
        (2, 0, 1e-7, 0),
        (0.5, 0, 1e-2, 0),
        (0.5, 0, 1e-5, 1),
        (2, 1e-4, 1e-3, 1),
        (0.5, 1e-3, 1e-3, 0),
    ],
)
def test_roughness_in_time_against_the_time_domain(ratio, eps_value, mu_value, nu_value):
    case = ratio, 0.81, eps_value, mu_value, nu_value
    solution = BENCHMARK["smooth_in_time"](*case)
    expected, times, stiffnesses = BENCHMARK["time_domain"](*case, degrees=(10, 30, 90, 180))
    np.testing.assert_allclose(BENCHMARK["figures"](solution), expected, rtol=1e-9)
    np.testing.assert_allclose(solution.against(RATE)[1](times), stiffnesses, rtol=0, atol=1e-8)
    assert solution.is_minimum
    assert solution.elements < 48


def test_roughness_in_time_may_be_written_multiplied_out():
    s, slope = BENCHMARK["s"], BENCHMARK["slope"]
    expr = 1 / (1 - s * kappa) - 0.81 * kappa + sp.expand(1e-3 * slope**2 / RATE)
    solution = collocate(Lagrangian(expr, s, kappa, slope), (1, 0.5), (1, 2))
    expected, *_ = BENCHMARK["time_domain"](2, 0.81, 0, 1e-3, 0, degrees=(10, 30, 90))
    np.testing.assert_allclose(BENCHMARK["figures"](solution), expected, rtol=1e-9)
    assert solution.elements < 48


def timed(ratio, lam_value, eps_value, duration):
    params = {lam: lam_value, eps: eps_value * np.sign(1 - ratio)}
    return collocate(TIMED, (1, 1 / ratio), (1, ratio), params, constraints={RATE: duration})


def test_exact_duration_gives_the_reference_rows(smooth_row):
    solution = timed(*(smooth_row[name] for name in ("kappa_f", "lam", "eps", "duration")))
    assert solution.integral(-kappa / 2) == pytest.approx(smooth_row["work"], rel=1e-10)
    assert solution.multipliers[RATE] == pytest.approx(2, rel=1e-9)
    assert solution.is_minimum
    assert solution.singular_ends == (True, True)


def test_duration_of_zero_is_refused():
    with pytest.raises(InfeasibleError, match="the closest gives"):
        timed(2, 0.81, 1e-5, 0)
