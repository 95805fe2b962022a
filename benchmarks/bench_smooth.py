"""The smooth protocol by `collocate_traced`, against CasADi and `scipy.integrate.solve_bvp`.

Run with `python benchmarks/bench_smooth.py`.

The peer minimises the same action in the same polynomials, on the mesh that `collocate_traced`
grades for each problem and from its starting curve. Both come to the peer free of charge. It
solves only the lower of our two degrees, and makes no error estimate.
"""

import os
import time
from functools import cache

import numpy as np

RATIO, LAM, EPS = 2.0, 0.81, 1e-5
BATCH, SAMPLE, CHECKED, CHUNK = 10_000, 300, 40, 32
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
PEERS = ("ipopt", "fatrop")


def fastest(call, repeats):
    """The least time of several calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def arguments(lam, eps):
    from ocp.models import harmonic_theory as theory

    params = {theory.lam: lam, theory.eps: eps}
    return theory.lagrangian(True, smooth=True), (1.0, 1 / RATIO), (1.0, RATIO), params


def ours(pair, **options):
    from ocp.models.harmonic_theory import TIME_DENSITY
    from ocp.solvers.collocation import collocate_traced

    result = collocate_traced(*arguments(*pair), integrals=(TIME_DENSITY,), **options)
    return result.integrals[0], result.error_estimate, result.status


def reference(lam, eps):
    """The duration by the adaptive solver, far inside the accuracy asked of either side."""
    from ocp.models.harmonic_theory import TIME_DENSITY
    from ocp.solvers import collocate

    return collocate(*arguments(lam, eps), tol=1e-11).integral(TIME_DENSITY)


def handed_over(pair, elements):
    """Our mesh and starting curve, as the peer's parameters and first iterate."""
    import jax.numpy as jnp

    from ocp.solvers.collocation.traced_setting import setting_of
    from ocp.solvers.collocation.traced_solve import LOWER, prepare

    setting = setting_of(*arguments(*pair), (), None)
    grid, (start, _) = prepare(setting, elements)
    tables = grid.tables(setting, *LOWER)
    mesh = jnp.concatenate([tables.weights, tables.dx_ds, tables.s_offsets])
    return jnp.append(mesh.T, jnp.array(pair)), start[:, 0]


class Peer:
    """The action as a CasADi SX graph, with exact derivatives.

    b = sκ − 1 > 0 is kept by the line search, which backs off from the NaN of a root. That is
    much faster than an inequality at each Gauss point. For fatrop, each node is a state and each
    element's rise and bubbles are its controls.
    """

    def __init__(self, method, table, elements):
        import casadi as ca

        _, points, size = table.shape
        self.staged = method == "fatrop"
        mesh, (lam, eps) = ca.SX.sym("mesh", 3 * points, elements), ca.SX.sym("p", 2).elements()
        nodes = [ca.SX.sym(f"node{e}") for e in range(elements + 1)]
        unknowns, gaps, action, duration = [], [], 0, 0
        self.free = np.ones((size - 2, elements), dtype=bool)
        self.free[0, 0] = self.free[1, -1] = False
        for e in range(elements):
            s_end, kappa_end = (1.0, 1.0) if e < elements // 2 else (1 / RATIO, RATIO)
            inner = ca.SX.sym(f"bubbles{e}", int(self.free[:, e].sum()))
            first, last = nodes[e] if e else 0, nodes[e + 1] if e < elements - 1 else 0
            if self.staged:
                ahead = ca.SX.sym(f"ahead{e}", int(e < elements - 1))
                gaps.append(nodes[e + 1] - (last := ahead if ahead.numel() else 0))
                unknowns += [nodes[e], ahead, inner]
            else:
                unknowns += [first, inner] if e else [inner]
            if e == elements // 2:
                first += 1 - RATIO
            columns = table[:, :, np.append(self.free[:, e], [True, True])]
            offset, rise = (ca.DM(part) @ ca.vertcat(inner, first, last) for part in columns)
            ds, dx_ds, s_offset = ca.vertsplit(mesh[:, e], points)
            b = s_end * offset + s_offset * (kappa_end + offset)
            # The same 1/b, but NaN beyond the pole.
            elapsed = -ca.dot(ds, ca.sqrt(b) ** -2) / 2
            rest = lam * (kappa_end + offset) + eps * (rise * dx_ds) ** 2
            action, duration = action + 2 * elapsed - ca.dot(ds, rest), duration + elapsed
        x, p = ca.vertcat(*unknowns), ca.vertcat(ca.vec(mesh), lam, eps)
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        problem = {"x": x, "p": p, "f": action}
        if self.staged:
            problem["x"] = x = ca.vertcat(x, nodes[-1])
            problem["g"] = ca.vertcat(gaps[0], nodes[0], *gaps[1:])
            options |= {"structure_detection": "auto", "equality": [True] * (elements + 1)}
            options["fatrop"] = {"print_level": 0, "tol": TOL, "mu_init": 1e-9, "max_iter": 100}
        else:
            options["ipopt"] = {
                "print_level": 0,
                "sb": "yes",
                "tol": TOL,
                "mu_init": 1e-9,
                "nlp_scaling_method": "none",
                "fast_step_computation": "yes",
                "min_refinement_steps": 0,
                "mumps_permuting_scaling": 0,
                "mumps_scaling": 0,
                "mumps_pivot_order": 0,
                "mumps_mem_percent": 50,
            }
        solver = ca.nlpsol("peer", method, problem, options | EXTRA)
        start, numbers = ca.MX.sym("start", x.numel()), ca.MX.sym("numbers", p.numel())
        found = solver(x0=start, p=numbers, lbg=0, ubg=0)["x"]
        measure = ca.Function("duration", [x, p], [duration], {"cse": True})
        self.function = ca.Function("solve", [numbers, start], [measure(found, numbers)])
        self.solver = solver

    def prepared(self, numbers, coefficients):
        """Return a call that solves one problem, through CasADi's buffers to spare the copies."""
        parts, last = [], coefficients.shape[1] - 1
        for e, column in enumerate(coefficients.T):
            node = [coefficients[-1, e - 1] if e else 0.0] * (e > 0 or self.staged)
            parts += [node, [column[-1]] * (self.staged and e < last), column[:-2][self.free[:, e]]]
        arrays = [np.array(numbers), np.concatenate([*parts, [0.0] * self.staged]), np.zeros(1)]

        def solve():
            buffer.set_arg(0, memoryview(arrays[0]))
            buffer.set_arg(1, memoryview(arrays[1]))
            buffer.set_res(0, memoryview(arrays[2]))
            run()
            return arrays[2][0]

        buffer, run = self._buffer()
        return solve

    @cache
    def _buffer(self):
        return self.function.buffer()


TOL = 1e-6
EXTRA = {}
