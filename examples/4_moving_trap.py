"""Drag a particle by moving its trap, without inertia and with it.

The known answers are those of Schmiedl and Seifert (2007), and of Gomez-Marin, Schmiedl and
Seifert (2008).
"""

import math

from ocp.models.moving_trap import OVERDAMPED, UNDERDAMPED, centre, ends, quality
from ocp.solvers import optimize

distance = 5

overdamped = optimize(OVERDAMPED, 1, *ends(OVERDAMPED, distance))
print(f"overdamped: W = {overdamped.cost:.5f}, known {25 / 3:.5f}")
assert math.isclose(overdamped.cost, 25 / 3, rel_tol=1e-6)

# With inertia the optimum starts and stops the particle with impulses. No staircase converges to
# those, so we fix the grid: the first level grows without limit while the work settles.
duration, q = 0.3 * math.pi, 7
known = distance**2 / (2 + q * duration)
works, peaks = [], []
print("underdamped: intervals  work     first level  last level")
for intervals in (128, 512, 2048):
    move = optimize(
        UNDERDAMPED, duration, *ends(UNDERDAMPED, distance), {quality: q}, intervals=intervals
    )
    first, last = move.controls[centre][[0, -1]]
    print(f"{intervals:22}  {move.cost:.5f}  {first:11.0f}  {last:10.0f}")
    works.append(move.cost)
    peaks.append(first)

# The error is of first order in the grid, so a grid four times finer leaves a quarter of it.
limit = works[-1] - (works[-2] - works[-1]) / 3
print(f"extrapolated: W = {limit:.5f}, known {known:.5f}")
assert math.isclose(limit, known, rel_tol=1e-6)
assert math.isclose(peaks[-1] / peaks[-2], 4, rel_tol=0.01)
