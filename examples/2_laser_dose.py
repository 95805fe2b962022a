"""A cost of your own: work, plus the light that the sample receives. Then onto the generator."""

import sympy as sp

from ocp.hardware import Rig
from ocp.models.terms import dose, work

rig = Rig.simulated()
price = sp.Symbol("price")
solution = rig.trap().minimize(work + price * dose, "1ms", params={price: 0.5})
print(solution.lagrangian.euler_lagrange())
print(solution)
print(rig.waveform(solution.protocol))

assert solution.cost_difference < 1e-6
