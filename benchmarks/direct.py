"""Accuracy of `optimize` on the harmonic trap, its order of convergence, and bounds.

Run: python benchmarks/direct.py
"""

import itertools
import time

import numpy as np
import sympy as sp

from ocp import ControlProblem, ConvergenceError
from ocp.solvers import optimize

s, kappa = sp.symbols("s kappa")
TRAP = ControlProblem({s: 2 * (1 - kappa * s)}, [kappa], energy=kappa * s / 2)
PAPER = (5.22 / 2.77, 347e-6 * 2.77e-6 / 8.4e-9)
RATIOS = (0.05, 0.2, 0.5, 0.99, 1.01, 2, 10, 100)
DURATIONS = (0.01, 0.1, 1, 10, 100)


def solve(ratio, duration, **options):
    return optimize(TRAP, duration, {s: 1, kappa: 1}, {s: 1 / ratio, kappa: ratio}, **options)


def least_work(ratio, duration):
    return np.log(ratio) / 2 + (1 - ratio**-0.5) ** 2 / duration


def staircase_error(solution, ratio, duration):
    """The worst error at any time: relative to |κ|, or to max|κ| if κ comes near zero."""
    speed = (ratio**-0.5 - 1) / duration
    width = 1 + speed * solution.times
    exact = 1 / width**2 - speed / width
    size = np.abs(exact)
    if exact.min() * exact.max() <= 0 or size.min() < 0.01 * size.max():
        size = np.full_like(size, size.max())
    levels = solution.controls[kappa]
    return max(np.max(np.abs(levels - exact[e]) / size[e]) for e in (slice(-1), slice(1, None)))


def accuracy():
    print("κ_f      duration  intervals  work     estimate  κ(t)     residual  starts  seconds")
    for ratio, duration in [PAPER, PAPER, *itertools.product(RATIOS, DURATIONS)]:
        began = time.perf_counter()
        try:
            solution = solve(ratio, duration)
        except ConvergenceError as error:
            print(f"{ratio:<8.4g} {duration:<9.4g} {error}")
            continue
        seconds = time.perf_counter() - began
        work = least_work(ratio, duration)
        agreeing = np.isclose(solution.start_costs, min(solution.start_costs), rtol=1e-9, atol=0)
        print(
            f"{ratio:<8.4g} {duration:<9.4g} {len(solution.times) - 1:<10} "
            f"{abs(solution.cost / work - 1):<8.1e} {solution.error_estimate / abs(work):<9.1e} "
            f"{staircase_error(solution, ratio, duration):<8.1e} "
            f"{solution.constraint_residual:<9.1e} {agreeing.sum()}/{len(agreeing):<5} "
            f"{seconds:.2f}"
        )


def order():
    print("\nintervals  work error  estimate   order  least curvature")
    previous = np.nan
    for intervals in (25, 50, 100, 200, 400, 800, 1600):
        solution = solve(*PAPER, intervals=intervals)
        error = solution.cost - least_work(*PAPER)
        print(
            f"{intervals:<10} {error:<11.3e} {solution.error_estimate:<10.3e} "
            f"{np.log2(previous / error):<6.3f} {solution.least_curvature:.5f}"
        )
        previous = error


def clipped_optimum(ratio, limit, share):
    """Duration and work of the optimum that holds κ = `limit` for this share of the way in √s."""
    last = ratio**-0.5
    corner = last + share * (1 - last)  # the limit holds from here to the end
    speed = 1 / corner - limit * corner
    held = np.log((1 - limit * corner**2) / (1 - limit * last**2)) / (2 * limit)
    work = -np.log(corner) + speed * (corner - 1) + limit * (corner**2 - last**2) / 2
    return (corner - 1) / speed + held, work


def bounded():
    print("\nκ_f   limit  share  intervals  work     estimate  minimum  seconds")
    cases = [(1.1, 2), (2, 3), (2, 20), (10, 15), (10, 100), (0.5, 0.1), (0.1, 0.05), (0.9, 0.5)]
    for (ratio, limit), share in itertools.product(cases, (0.1, 0.5, 0.9)):
        duration, work = clipped_optimum(ratio, limit, share)
        began = time.perf_counter()
        bounds = {kappa: (None, limit) if ratio > 1 else (limit, None)}
        solution = solve(ratio, duration, bounds=bounds)
        print(
            f"{ratio:<5} {limit:<6} {share:<6} {len(solution.times) - 1:<10} "
            f"{abs(solution.cost / work - 1):<8.1e} {solution.error_estimate / abs(work):<9.1e} "
            f"{solution.is_minimum!s:<8} {time.perf_counter() - began:.2f}"
        )


if __name__ == "__main__":
    accuracy()
    order()
    bounded()
