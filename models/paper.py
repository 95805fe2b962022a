"""The experiment of Rosales-Cabara et al. (arXiv:1906.04171), in SI: the project's defaults."""

KAPPA_I = 2.77e-6
KAPPA_F = 5.22e-6
GAMMA = 8.4e-9
TEMPERATURE = 297.0
DURATION = 347e-6
EPS = 1e-6
PERIOD = 50e-3
LEAD = 30e-3
CYCLES = 20_000
SPEED_UPS = (34, 30, 22, 16, 10, 6, 3, 2)
"""Its optimal protocols last τ_relax over each of these."""
FAST_LAM = 2.97e16
SMOOTHNESSES = (1e-6, 5e-6)
