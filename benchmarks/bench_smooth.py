"""The smooth protocol by `collocate_traced`, against CasADi and `scipy.integrate.solve_bvp`.

Run with `python benchmarks/bench_smooth.py`.

The peer minimises the same action in the same polynomials, on the mesh that `collocate_traced`
grades for each problem and from its starting curve. Both come to the peer free of charge. It
solves only the lower of our two degrees, and makes no error estimate. Each row counts the fastest
of the peer's set-ups, and its note lists them all.
"""

import contextlib
import multiprocessing
import os
import shutil
import tempfile
import time
from functools import partial

import numpy as np

RATIO, LAM, EPS = 2.0, 0.81, 1e-5
BATCH, SAMPLE, CHECKED, CHUNK, ROUNDS = 10_000, 300, 60, 32, 3
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
IN_C = "fatrop in C"  # its functions compiled by gcc, where CasADi would interpret them
PEERS = ("ipopt", "fatrop", *[IN_C] * bool(shutil.which("gcc")))


def fastest(call, repeats):
    """The least time of several calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def arguments(lam, eps):
    from ocp.models.harmonic import theory

    params = {theory.lam: lam, theory.eps: eps}
    return theory.lagrangian(True, smooth=True), (1.0, 1 / RATIO), (1.0, RATIO), params


def ours(pair, **options):
    from ocp.models.harmonic.theory import TIME_DENSITY
    from ocp.solvers.collocation import collocate_traced

    result = collocate_traced(*arguments(*pair), integrals=(TIME_DENSITY,), **options)
    return result.integrals[0], result.error_estimate, result.status


def reference(lam, eps):
    """The duration by the adaptive solver, far inside the accuracy asked of either side."""
    from ocp.models.harmonic.theory import TIME_DENSITY
    from ocp.solvers import collocate

    return collocate(*arguments(lam, eps), tol=1e-11).integral(TIME_DENSITY)


def handed_over(pairs, elements):
    """Our mesh and starting curve for each problem, with x along the span as the peer has it."""
    from ocp.solvers.collocation.action import Action
    from ocp.solvers.collocation.fixed import PLAN
    from ocp.solvers.collocation.problem import Problem, Statement
    from ocp.solvers.collocation.start import first_curve

    lagrangian, span, boundary, params = arguments(*pairs.T)
    statement = Statement(lagrangian, (), (), lagrangian.parameters, ((True, True),))
    values = [params[symbol] for symbol in lagrangian.parameters]
    with np.errstate(all="ignore"):
        problem = Problem(*statement.stated(np, span, [boundary], values, ()))
        start = first_curve(problem, elements, PLAN.lower)
    action, coefficients = Action(problem, start.mesh, PLAN.lower), start.coefficients[:, 0]
    mesh = np.array([action.weights, action.dx_ds, action.s_offsets])
    half, degree = elements // 2, PLAN.lower.degree
    mesh[:, :, half:] = mesh[:, ::-1, half:] * np.array([1, -1, 1])[:, None, None, None]
    signs = np.concatenate([[1, 1], (-1.0) ** np.arange(degree - 3), [1, 1]])[:, None, None]
    mirrored = [1, 0, *range(2, degree - 1), degree, degree - 1]
    coefficients[:, half:] = signs * coefficients[mirrored, half:]
    return [
        (np.append(mesh[..., lane].reshape(-1, elements).T, pair), coefficients[..., lane])
        for lane, pair in enumerate(pairs)
    ]


class Peer:
    """The action as a CasADi SX graph, with exact derivatives.

    b = sκ − 1 > 0 is kept by the line search, which backs off from a wall of cost. That is
    much faster than an inequality at each Gauss point. For fatrop, each node is a state and each
    element's rise and bubbles are its controls.
    """

    def __init__(self, method, table, elements):
        import casadi as ca

        _, points, size = table.shape
        self.staged = method != "ipopt"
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
            elapsed = -ca.dot(ds, 1 / b) / 2
            action += ca.if_else(ca.mmin(b) > 0, 0, 1e20)
            rest = lam * (kappa_end + offset) + eps * (rise * dx_ds) ** 2
            action, duration = action + 2 * elapsed - ca.dot(ds, rest), duration + elapsed
        x, p = ca.vertcat(*unknowns), ca.vertcat(ca.vec(mesh), lam, eps)
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        problem = {"x": x, "p": p, "f": action}
        if self.staged:
            problem["x"] = x = ca.vertcat(x, nodes[-1])
            problem["g"] = ca.vertcat(gaps[0], nodes[0], *gaps[1:])
            options |= {"structure_detection": "auto", "equality": [True] * (elements + 1)}
            options["fatrop"] = {"print_level": 0, "tol": 1e-8, "mu_init": 1e-9, "max_iter": 100}
        else:
            options["ipopt"] = {
                "print_level": 0,
                "sb": "yes",
                "tol": 1e-8,
                "mu_init": 1e-9,
                "nlp_scaling_method": "none",
                "fast_step_computation": "yes",
                "min_refinement_steps": 0,
                "mumps_permuting_scaling": 0,
                "mumps_scaling": 0,
                "mumps_pivot_order": 0,
                "mumps_mem_percent": 50,
            }
        if method == IN_C:
            options |= {"jit": True, "compiler": "shell", "jit_cleanup": False}
            options["jit_options"] = {"flags": ["-O1", "-march=native"], "cleanup": False}
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        with folder, contextlib.chdir(folder.name):
            solver = ca.nlpsol("peer", method.split()[0], problem, options)
        start, numbers = ca.MX.sym("start", x.numel()), ca.MX.sym("numbers", p.numel())
        found = solver(x0=start, p=numbers, lbg=0, ubg=0)["x"]
        measure = ca.Function("duration", [x, p], [duration], {"cse": True})
        self.function = ca.Function("solve", [numbers, start], [measure(found, numbers)])
        self._buffer, self._run = self.function.buffer()

    def prepared(self, numbers, coefficients):
        """Return a call that solves one problem, through CasADi's buffers to spare the copies."""
        parts, last = [], coefficients.shape[1] - 1
        for e, column in enumerate(coefficients.T):
            node = [coefficients[-1, e - 1] if e else 0.0] * (e > 0 or self.staged)
            parts += [node, [column[-1]] * (self.staged and e < last), column[:-2][self.free[:, e]]]
        arrays = [np.array(numbers), np.concatenate([*parts, [0.0] * self.staged]), np.zeros(1)]

        def solve():
            self._buffer.set_arg(0, memoryview(arrays[0]))
            self._buffer.set_arg(1, memoryview(arrays[1]))
            self._buffer.set_res(0, memoryview(arrays[2]))
            self._run()
            return arrays[2][0]

        return solve


def stated(pairs, elements):
    """The reference shapes, then the peer's parameters and first iterate for each problem."""
    from ocp.solvers.collocation.fixed import PLAN
    from ocp.solvers.collocation.shapes import gauss_table

    return gauss_table(PLAN.lower), handed_over(pairs, elements)


def peer_share(method, table, problems, together, results):
    """In a process of its own: solve these problems, in step with the other processes."""
    peer = Peer(method, table, problems[0][1].shape[1])
    calls = [peer.prepared(*problem) for problem in problems]
    seconds = []
    for _ in range(ROUNDS):
        together.wait(timeout=60)
        seconds.append(fastest(lambda: [call() for call in calls], 1)[0])
    results.put(seconds)


def peer_on_all_cores(method, table, problems):
    """Seconds for each solve, at the sum of the processes' rates."""
    context = multiprocessing.get_context("spawn")
    together, results = context.Barrier(CORES), context.Queue()
    shared = (method, table, problems, together, results)
    processes = [context.Process(target=peer_share, args=shared) for _ in range(CORES)]
    for process in processes:
        process.start()
    seconds = np.array([results.get(timeout=120) for _ in processes])
    for process in processes:
        process.join()
    return 1 / (len(problems) / seconds).sum(axis=0).max()


def by_solve_bvp(s, kappa):
    """The Euler–Lagrange equation, from the solution itself. The ends are just off the pole."""
    from scipy.integrate import solve_bvp

    def rates(s, y):
        return np.array([y[1], (LAM - s / (1 - s * y[0]) ** 2) / (2 * EPS)])

    def jacobian(s, y):
        return np.array([[0 * s, 1 + 0 * s], [-(s**2) / (1 - s * y[0]) ** 3 / EPS, 0 * s]])

    def ends(first, last):
        return np.array([first[0] - kappa[0], last[0] - kappa[-1]])

    start = np.array([kappa, np.gradient(kappa, s)])
    with np.errstate(all="ignore"):
        found = solve_bvp(rates, ends, s, start, fun_jac=jacobian, tol=1e-6, max_nodes=20_000)
    x, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(found.x)[:, None] / 2
    at = found.x[:-1, None] + half * (1 + x)
    return np.sum(half * weights / (at * found.sol(at)[0] - 1)) / 2, found.message


def listed(seconds):
    return ", ".join(f"{method} {1e3 * seconds[method]:.2f} ms" for method in PEERS)


def row(work, seconds, peer, accuracy, peer_accuracy, target, note):
    return {
        "work": work,
        "ours": seconds,
        "peer": peer,
        "ratio": peer / seconds,
        "accuracy": accuracy,
        "peer_accuracy": peer_accuracy,
        "target": target,
        "note": note,
    }


def single_rows(table, problem):
    """Return the rows for one problem, and the peers."""
    import jax

    from ocp.solvers import collocate

    exact, pair = reference(LAM, EPS), jax.device_put(np.array([LAM, EPS]))
    solve, elements = jax.jit(ours), problem[1].shape[1]
    first = fastest(lambda: jax.block_until_ready(solve(pair)), 1)[0]
    larger = jax.jit(partial(ours, elements=10 * elements))
    calls = {"ours": lambda: float(solve(pair)[0]), "larger": lambda: float(larger(pair)[0])}
    set_up, peers = {}, {}
    for method in PEERS:
        set_up[method], peers[method] = fastest(partial(Peer, method, table, elements), 1)
        calls[method] = peers[method].prepared(*problem)
    # In turns, so that a busy spell of the machine hits all alike.
    turns = [{name: fastest(call, 5)[0] for name, call in calls.items()} for _ in range(60)]
    seconds = {name: min(turn[name] for turn in turns) for name in calls}
    errors = {name: abs(call() / exact - 1) for name, call in calls.items()}
    best = min(PEERS, key=seconds.get)

    s = 1 / RATIO + (1 - 1 / RATIO) * (1 - np.cos(np.linspace(0, np.pi, 401)[1:-1])) / 2
    kappa = collocate(*arguments(LAM, EPS))(s)
    bvp, (duration, message) = fastest(partial(by_solve_bvp, s, kappa), 3)

    def against(work, name, target, note):
        return row(work, seconds["ours"], seconds[name], errors["ours"], errors[name], target, note)

    seconds["bvp"], errors["bvp"] = bvp, abs(duration / exact - 1)
    meshes = f"{elements} elements; the peer is our solver on {10 * elements}"
    nudged = f"started from the answer, ends off the pole by {s[0] - 1 / RATIO:.0e}: {message}"
    return [
        against("one traced smooth solve", best, "at least 2", listed(seconds)),
        against("smooth, ten times the mesh", "larger", "at most 12", meshes),
        against("smooth, against solve_bvp", "bvp", None, nudged),
        row(
            "traced smooth solve, first call",
            first,
            set_up[best],
            None,
            None,
            None,
            f"set-up: {listed(set_up)}",
        ),
    ], peers


def batch_row(pairs, sample, peers, table, problems):
    from ocp.solvers.batch import map_batch
    from ocp.solvers.status import Status

    def sweep():
        durations, _, status = map_batch(ours, pairs, chunk=CHUNK)
        if len(again := np.flatnonzero(status != Status.OK)):
            durations[again], _, status[again] = map_batch(finer, pairs[again], chunk=CHUNK)
        return durations, status, len(again)

    finer = partial(ours, elements=32)
    seconds, (durations, status, repeated) = fastest(sweep, 1 + ROUNDS)
    peer_seconds = {method: peer_on_all_cores(method, table, problems) for method in PEERS}
    best = min(PEERS, key=peer_seconds.get)
    exact = np.array([reference(*pair) for pair in pairs[sample[:CHECKED]]])
    theirs = np.array([peers[best].prepared(*problem)() for problem in problems[:CHECKED]])
    errors = (np.abs(found / exact - 1).max() for found in (durations[sample[:CHECKED]], theirs))
    note = (
        f"for each solve; {repeated} solved again on 32 elements, {np.sum(status != Status.OK)} "
        f"not OK; worst error of {CHECKED}; "
        f"in {CORES} processes on {SAMPLE}: {listed(peer_seconds)}"
    )
    work = f"{BATCH:,} traced smooth solves"
    return row(work, seconds / BATCH, peer_seconds[best], *errors, "at least 10", note)


def rows():
    """Times are in seconds, `ratio` is peer/ours, and accuracies are relative, in the duration."""
    import jax

    from ocp.solvers.collocation.fixed import DEFAULT_ELEMENTS

    side = round(BATCH**0.5)
    grid = np.meshgrid(np.logspace(-2, 2, side), np.logspace(-9, -1, side), indexing="ij")
    pairs = np.stack(grid, axis=-1).reshape(-1, 2)
    sample = np.random.default_rng(0).choice(BATCH, SAMPLE, replace=False)
    with jax.enable_x64(True):
        table, problems = stated(np.vstack([[LAM, EPS], pairs[sample]]), DEFAULT_ELEMENTS)
        singles, peers = single_rows(table, problems[0])
    return [singles[0], batch_row(pairs, sample, peers, table, problems[1:]), *singles[1:]]


if __name__ == "__main__":
    for line in rows():
        print(
            "; ".join(
                f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in line.items()
            )
        )
