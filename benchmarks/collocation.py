"""Accuracy of `collocate` on the smooth protocol, and its time against the size of the mesh.

Run with `python benchmarks/collocation.py`.
"""

import csv
import itertools
import time
from pathlib import Path

import numpy as np
import sympy as sp
from scipy.linalg import solveh_banded
from scipy.special import expit

from ocp import Lagrangian
from ocp.solvers import collocate
from ocp.solvers.collocation.discrete import CAPACITIES, Discrete
from ocp.solvers.collocation.mesh import Mesh

s, kappa, slope, lam, eps = sp.symbols("s kappa kappa' lambda epsilon")
COMPRESSION = Lagrangian(1 / (1 - s * kappa) - lam * kappa - eps * slope**2, s, kappa, slope)
EXPANSION = Lagrangian(1 / (1 - s * kappa) - lam * kappa + eps * slope**2, s, kappa, slope)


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


def report(title, cases):
    errors, elements, seconds = [], [], []
    for case, expected in cases.items():
        began = time.perf_counter()
        solution = smooth(*case)
        seconds.append(time.perf_counter() - began)
        errors.append(np.abs(figures(solution) / expected - 1))
        elements.append(solution.elements)
    worst = ", ".join(f"{error:.1e}" for error in np.max(errors, axis=0))
    print(f"{title}, {len(cases)} cases: worst relative error in duration, work, J: {worst}")
    print(
        f"  {min(elements)} to {max(elements)} elements; "
        f"first solve {seconds[0]:.2f} s, median {np.median(seconds):.3f} s"
    )


def scaling():
    """Time one Newton step of the compiled loop, on uniform meshes."""
    solution = smooth(2, 0.81, 1e-3)
    problem = solution._problem
    for size in CAPACITIES:
        mesh = Mesh.uniform(problem.span, problem.singular, size)
        discrete, start = Discrete(problem, mesh, 1.0), solution._curve.on(mesh)
        seconds = []
        for _ in range(8):
            began = time.perf_counter()
            discrete.solve(start, descend=True, max_iterations=1)
            seconds.append(time.perf_counter() - began)
        best = min(seconds)
        print(f"{size:5d} elements: {1e3 * best:6.1f} ms a step, {1e6 * best / size:.0f} µs each")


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
    scaling()


if __name__ == "__main__":
    main()
