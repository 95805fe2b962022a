"""The calls that users make, timed in a new process against whichever `ocp` is on the path.

Run by `bench.py` as: python calls.py GROUP. It prints, for each call, the seconds and the work.
"""

import json
import sys
import time

import numpy as np

from ocp.models import HarmonicTrap, sweep
from ocp.models.terms import dose, duration, kappa, roughness_in_s, roughness_in_t, s, work

LATER = 11
TRAP, PLAIN = HarmonicTrap(), HarmonicTrap.in_reduced_units(1, 2)
COSTS = {
    "κ² dt": (lambda number: work + number / 10 * kappa**2 * duration, 347e-6),
    "s κ dt, free duration": (lambda number: work + duration + number * s * dose, None),
    "roughness in t": (lambda number: work + number * 1e-4 * roughness_in_t, 347e-6),
    "roughness in s": (lambda number: work + number * 1e-3 * roughness_in_s, 347e-6),
}


def timed(call, *values):
    """The median time of the call over these values, and the work in kT for the first."""
    seconds, works = [], []
    for value in values:
        began = time.perf_counter()
        works.append(call(value))
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), float(works[0])


def designs():
    def design(method, target):
        return lambda value: method(**{target: value}).work / TRAP.kT

    spans, lams = np.linspace(350e-6, 450e-6, LATER), np.linspace(3e16, 9e16, LATER)
    yield "first trap.smooth", timed(design(TRAP.smooth, "duration"), 347e-6)
    yield "later trap.smooth, by duration", timed(design(TRAP.smooth, "duration"), *spans)
    yield "later trap.smooth, by λ", timed(design(TRAP.smooth, "lam"), *lams)
    yield "first trap.direct", timed(design(TRAP.direct, "duration"), 347e-6)
    yield "later trap.direct", timed(design(TRAP.direct, "duration"), *spans)


def costs():
    TRAP.minimize(work + 0.05 * dose, 347e-6)
    for name, (cost, span) in COSTS.items():

        def minimize(number, cost=cost, span=span):
            return TRAP.minimize(cost(number), span).protocol.work / TRAP.kT

        yield f"new cost: {name}", timed(minimize, 0.1)
        yield f"another number: {name}", timed(minimize, 0.2)


def sweeps(target, name, low, high, repeats):
    def swept(count):
        return sweep(PLAIN, **{target: np.geomspace(low, high, count)})["work"][count // 2]

    yield f"first sweep of 100, by {name}", timed(swept, 100)
    yield f"first sweep of 10,000, by {name}", timed(swept, 10_000)
    yield f"later sweep of 10,000, by {name}", timed(swept, *[10_000] * repeats)


GROUPS = {
    "designs": designs,
    "costs": costs,
    "lam": lambda: sweeps("lam", "λ", 0.1, 10, 5),
    "duration": lambda: sweeps("duration", "duration", 0.1, 1, 1),
}

if __name__ == "__main__":
    print(json.dumps(dict(GROUPS[sys.argv[1]]())))
