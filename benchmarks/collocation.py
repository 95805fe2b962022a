"""Accuracy of `collocate` and `collocate_traced` on the smooth protocol.

Run with `python benchmarks/collocation.py`.
"""

import csv
import functools
import itertools
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import sympy as sp
from scipy.linalg import solveh_banded
from scipy.special import beta, betainc, eval_jacobi, expit, roots_legendre

from ocp import Lagrangian
from ocp.solvers import Status, collocate
from ocp.solvers.batch import map_batch
from ocp.solvers.collocation import collocate_traced

s, kappa, slope, lam, eps = sp.symbols("s kappa kappa' lambda epsilon")
COMPRESSION = Lagrangian(1 / (1 - s * kappa) - lam * kappa - eps * slope**2, s, kappa, slope)
EXPANSION = Lagrangian(1 / (1 - s * kappa) - lam * kappa + eps * slope**2, s, kappa, slope)
mu, nu = sp.symbols("mu nu")
RATE = 1 / (2 * (1 - s * kappa))
# `eps` carries the sign of ds here.
IN_TIME = Lagrangian(
    (2 + nu * kappa) * RATE - lam * kappa + eps * slope**2 + mu * slope**2 / RATE, s, kappa, slope
)
TIMED = Lagrangian(-lam * kappa + eps * slope**2, s, kappa, slope)


def smooth(ratio, lam_value, eps_value, **options):
    lagrangian = COMPRESSION if ratio > 1 else EXPANSION
    params = {lam: lam_value, eps: eps_value}
    return collocate(lagrangian, (1, 1 / ratio), (1, ratio), params, **options)


def figures(solution):
    """Duration, work and J."""
    duration = solution.integral(1 / (2 * (1 - s * kappa)))
    return np.array([duration, solution.integral(-kappa / 2), solution.cost])


def midpoint_figures(ratio, lam_value, eps_value, intervals, start=None):
    """The same figures by a method that shares nothing with `collocate`.

    The unknown is b = |sκ − 1|, piecewise linear on a grid that closes in on both ends double
    exponentially, and the action is a midpoint sum. Also returns b on a grid twice as fine.
    """
    sign, length = np.sign(ratio - 1), 1 / ratio - 1
    y = 2 * np.sinh(np.linspace(-4.8, 4.8, intervals + 1))
    gone, left = expit(y), expit(-y)
    ds = length * np.where(y[1:] <= 0, np.diff(gone), -np.diff(left))
    h, at = np.abs(ds), 1 + length * (gone[1:] + gone[:-1]) / 2
    by_first, by_second = (sign * (side / (ds * at) - 0.5 / at**2) for side in (-1, 1))
    b = (gone * left) ** (2 / 3) if start is None else start
    b[[0, -1]] = 0
    for _ in range(500):
        mean = (b[1:] + b[:-1]) / 2
        rise = sign * np.diff(b) / (ds * at) - (1 + sign * mean) / at**2
        pull, stiff, rough = h * (lam_value / at - mean**-2) / 2, h / mean**3 / 2, 2 * eps_value * h
        gradient = (pull + rough * rise * by_second)[:-1] + (pull + rough * rise * by_first)[1:]
        diagonal = (stiff + rough * by_second**2)[:-1] + (stiff + rough * by_first**2)[1:]
        step = -solveh_banded([(stiff + rough * by_first * by_second)[:-1], diagonal], gradient)
        change = step / b[1:-1]
        b[1:-1] += step / max(1, -2 * change.min())
        if np.abs(change).max() < 1e-11:
            break
    else:
        raise RuntimeError("the midpoint method did not converge")
    duration, work = np.sum(h / mean) / 2, -np.sum(ds * (1 + sign * mean) / at) / 2
    cost = 2 * duration + 2 * lam_value * work + eps_value * np.sum(h * rise**2)
    finer = np.interp(np.arange(2 * intervals + 1) / 2, np.arange(intervals + 1), b)
    return np.array([duration, work, cost]), finer


def extrapolated_figures(ratio, lam_value, eps_value):
    """The midpoint method, extrapolated from 8,000, 16,000 and 32,000 intervals."""
    results, start = [], None
    for intervals in 500 * 2 ** np.arange(7):
        result, start = midpoint_figures(ratio, lam_value, eps_value, intervals, start)
        results.append(result)
    return (results[-3] - 20 * results[-2] + 64 * results[-1]) / 45


def smooth_in_time(ratio, lam_value, eps_value, mu_value, nu_value, **options):
    params = {lam: lam_value, eps: eps_value * np.sign(1 - ratio), mu: mu_value, nu: nu_value}
    return collocate(IN_TIME, (1, 1 / ratio), (1, ratio), params, **options)


@functools.cache
def _cost_in_time():
    """The cost for each unit of τ = t/T, with its derivatives in (s, ds/dτ, d²s/dτ², T)."""
    fields = _, v, a, T = (s, *sp.symbols("v a T"))
    stiffness = (1 - v / (2 * T)) / s
    rise = stiffness.diff(s) * v + stiffness.diff(v) * a
    cost = (2 + nu * stiffness) * T - lam * stiffness * v + rise**2 * (eps / v + mu / T)
    results = [cost, [cost.diff(z) for z in fields], sp.hessian(cost, fields).tolist(), stiffness]
    return sp.lambdify((*fields, lam, eps, mu, nu), results, cse=True)


def time_domain(ratio, lam_value, eps_value, mu_value, nu_value, degrees=(10, 30, 90, 270)):
    """Duration, work and J, then (t, κ) at some points, by a Ritz method for s(t).

    s is one polynomial in t. Its first derivative vanishes at both ends, and so does its second
    if ε > 0. The duration is one more unknown.
    """
    k, length = 3 if eps_value else 2, 1 / ratio - 1
    x, weights = roots_legendre(2 * degrees[-1])
    tau, weights = (x + 1) / 2, weights / 2
    ramp = length * (tau * (1 - tau)) ** (k - 1) / beta(k, k)
    fixed = np.array([1 + length * betainc(k, k, tau), ramp, -4 * (k - 1) * x * ramp / (1 - x**2)])
    n = np.arange(degrees[-1])
    table = np.zeros((4, len(x), 1 + len(n)))
    table[3, :, 0] = 1
    for order, factor in enumerate([1, -4 * (n + 1), 16 * (n + 1) * (n + 2)]):
        jacobi = eval_jacobi(n + order, k - order, k - order, x[:, None])
        table[order, :, 1:] = factor * (1 - x[:, None] ** 2) ** (k - order) * jacobi

    def expand(unknowns):
        fields = table[..., : len(unknowns)] @ unknowns + [*fixed, 0 * x]
        values = lam_value, eps_value * np.sign(length), mu_value, nu_value
        valid = (fields[[0, 3]] > 0).all() and (fields[1] * length > 0).all()
        cost, *rest = _cost_in_time()(*fields, *values)
        return weights @ cost if valid else np.inf, *map(np.array, rest), fields[1]

    unknowns = np.array([abs(1 - ratio**-0.5) * max(lam_value, 0.1) ** 0.5])
    for degree in degrees:
        unknowns = np.pad(unknowns, (0, 1 + degree - len(unknowns)))
        basis = table[..., : 1 + degree]
        for _ in range(300):
            cost, first, second, stiffness, v = expand(unknowns)
            gradient = np.tensordot(first * weights, basis, 2)
            half = np.einsum("fgq,gqc->fqc", second * weights, basis)
            hessian = np.tensordot(basis, half, ([0, 1], [0, 1]))
            scale = np.abs(np.diag(hessian)) ** -0.5
            values, vectors = np.linalg.eigh(scale[:, None] * hessian * scale)
            step = -scale * (vectors @ (vectors.T @ (scale * gradient) / np.abs(values)))
            if -gradient @ step < 1e-24 * abs(cost):
                break
            while expand(unknowns + step)[0] > cost + 1e-13 * abs(cost):
                step /= 2
            unknowns = unknowns + step
        else:
            raise RuntimeError("the Ritz method did not converge")
    duration = unknowns[0]
    return np.array([duration, -weights @ (stiffness * v) / 2, cost]), duration * tau, stiffness


def report_exact_durations(rows):
    """Fix each reference row's duration: the work must follow, and the multiplier be 2."""
    errors = []
    for ratio, lam_value, eps_value, duration, work, _ in rows:
        params = {lam: lam_value, eps: eps_value * np.sign(1 - ratio)}
        found = collocate(TIMED, (1, 1 / ratio), (1, ratio), params, constraints={RATE: duration})
        errors.append([found.integral(-kappa / 2) / work - 1, found.multipliers[RATE] / 2 - 1])
    worst = ", ".join(f"{error:.1e}" for error in np.abs(errors).max(axis=0))
    print(f"exact duration, {len(rows)} cases: worst relative error in work, multiplier: {worst}")


def report_in_time():
    ratios, weights = (0.2, 0.5, 2, 10), (1e-7, 1e-5, 1e-3, 1e-2)
    grid = itertools.product(ratios, [0.81], [0], weights, (0, 1))
    report("roughness in time", {case: time_domain(*case)[0] for case in grid}, smooth_in_time)
    grid = itertools.product(ratios, [0.81], (1e-4, 1e-2), (1e-5, 1e-3), [1])
    report("both roughnesses", {case: time_domain(*case)[0] for case in grid}, smooth_in_time)


def report(title, cases, solve=smooth):
    errors, elements, seconds = [], [], []
    for case, expected in cases.items():
        began = time.perf_counter()
        solution = solve(*case)
        seconds.append(time.perf_counter() - began)
        errors.append(np.abs(figures(solution) / expected - 1))
        elements.append(solution.elements)
    worst = ", ".join(f"{error:.1e}" for error in np.max(errors, axis=0))
    print(f"{title}, {len(cases)} cases: worst relative error in duration, work, J: {worst}")
    print(
        f"  {min(elements)} to {max(elements)} elements; "
        f"first solve {seconds[0]:.2f} s, median {np.median(seconds):.3f} s"
    )


def report_traced(title, cases):
    """How many cases each size of mesh settles, and whether its estimate bounds its error."""
    expected = np.array([figures(smooth(*case, tol=1e-11)) for case in cases])
    lagrangian = Lagrangian(2 * RATE - lam * kappa + eps * slope**2, s, kappa, slope)

    def solve(case, elements):
        ratio, lam_value, eps_value = case
        params = {lam: lam_value, eps: eps_value * jnp.sign(1 - ratio)}
        ends, integrals = ((1, 1 / ratio), (1, ratio)), (RATE, -kappa / 2)
        found = collocate_traced(lagrangian, *ends, params, integrals=integrals, elements=elements)
        return found.integrals[0], found.error_estimate, found.status

    for elements in (16, 32, 96):
        durations, estimates, status = map_batch(
            functools.partial(solve, elements=elements), cases, chunk=32
        )
        errors = np.abs(durations / expected[:, 0] - 1)
        counts = ", ".join(f"{np.sum(status == each)} {each.name}" for each in Status)
        print(
            f"traced, {title}, {elements} elements: {counts}; worst error in the duration "
            f"{np.nanmax(errors):.1e}, or {errors[status == Status.OK].max():.1e} if OK; "
            f"{np.sum(errors > estimates + 1e-12)} above their estimate by more than 1e-12"
        )


def traced():
    for ratios in ((0.5, 2), (0.05, 100)):
        low, high = np.log([(ratios[0], 0.01, 1e-9), (ratios[1], 100, 0.1)])
        drawn = np.exp(np.random.default_rng(0).uniform(low, high, (200, 3)))
        report_traced(f"ratios {ratios[0]} to {ratios[1]}", drawn)


def main():
    with (Path(__file__).parents[1] / "tests" / "data" / "smooth.csv").open() as file:
        rows = [tuple(map(float, row.values())) for row in csv.DictReader(file)]
    report("reference rows", {row[:3]: np.array(row[3:]) for row in rows})
    ratios = (0.05, 0.3, 0.999, 1.001, 2, 10, 100)
    grid = itertools.product(ratios, (0.01, 1, 100), (1e-9, 1e-6, 1e-3, 0.1))
    report("grid", {case: extrapolated_figures(*case) for case in grid})
    low, high = np.log([0.05, 0.01, 1e-9]), np.log([100, 100, 0.1])
    drawn = map(tuple, np.exp(np.random.default_rng(0).uniform(low, high, (60, 3))))
    report("random", {case: extrapolated_figures(*case) for case in drawn})
    beyond = itertools.product((0.05, 1.001, 100), (0, 1e6), (1e-9, 0.1))
    report("λ = 0 and 1e6", {case: extrapolated_figures(*case) for case in beyond})
    report_in_time()
    report_exact_durations(rows)
    traced()


if __name__ == "__main__":
    main()
