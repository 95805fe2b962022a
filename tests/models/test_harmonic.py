import math
from itertools import pairwise

import numpy as np
import pint
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from ocp import InfeasibleError, InputError, OcpWarning
from ocp.models import HarmonicTrap, compare

pytestmark = pytest.mark.filterwarnings("ignore:.*(negative stiffness|leaves the variance)")

reduced = HarmonicTrap.in_reduced_units
ratios = st.floats(-3, 4.6).filter(lambda x: abs(x) > 1e-3).map(math.exp)
METHODS = ["optimal", "smooth", "direct", "ese", "step"]


def near(expected, rel):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.fixture(scope="module", params=[(2.5, 0.3), (0.4, 0.45)], ids=["compress", "expand"])
def designs(request):
    ratio, duration = request.param
    return compare(reduced(1, ratio), duration)


def test_the_papers_trap():
    trap = HarmonicTrap()
    protocols = [trap.optimal("347us"), trap.ese("347us"), trap.step()]
    assert [round(p.work / p.kT, 6) for p in protocols] == [0.961207, 1.112194, 0.442238]
    opening, closing = protocols[0].jumps
    assert (opening.kappa_after, closing.kappa_before) == near((9.343e-6, 14.244e-6), 5e-5)
    assert opening.work == near(trap.kT / 2 * (opening.kappa_after / 2.77e-6 - 1), 1e-12)
    assert closing.work == near(trap.kT / 2 * (1 - closing.kappa_before / 5.22e-6), 1e-12)
    assert [len(p.jumps) for p in protocols] == [2, 0, 1]
    assert [p.ends_in_equilibrium for p in protocols] == [True, True, False]


def test_fixed_duration_reference(fixed_duration_row):
    row = fixed_duration_row
    trap = reduced(1, row["kappa_f"])
    assert trap.optimal(row["duration"]).work == near(row["optimal_work"], 1e-10)
    assert trap.ese(row["duration"]).work == near(row["ese_work"], 1e-10)


def test_smooth_reference(smooth_row):
    protocol = reduced(1, smooth_row["kappa_f"]).smooth(
        lam=smooth_row["lam"], eps=smooth_row["eps"]
    )
    found = (protocol.duration, protocol.work, protocol.details["cost"])
    assert found == near(tuple(smooth_row[key] for key in ("duration", "work", "cost")), 1e-8)
    assert protocol.jumps == ()
    assert protocol.ends_in_equilibrium


@pytest.mark.parametrize("target", ["duration", "work"])
@pytest.mark.parametrize(
    ("kappa_f", "duration", "work"),
    [(2, 0.272511370767, 0.668370476136), (0.5, 0.378108198232, 0.111475538786)],
)
def test_smooth_finds_the_multiplier(target, kappa_f, duration, work):
    value = {"duration": duration, "work": work}[target]
    protocol = reduced(1, kappa_f).smooth(**{target: value}, eps=1e-5)
    assert (protocol.duration, protocol.work) == near((duration, work), 1e-9)
    assert protocol.details["lam"] == near(0.81, 1e-8)


@pytest.mark.parametrize(("eps", "duration", "work"), [(1e-6, 182.6, 1.624), (5e-6, 204.2, 1.566)])
def test_smooth_in_si(eps, duration, work):
    protocol = HarmonicTrap().smooth(lam="2.97e16s/J", eps=eps)
    assert round(protocol.duration * 1e6, 1) == duration
    assert round(protocol.work / protocol.kT, 3) == work


def test_smooth_names_its_limits():
    with pytest.raises(InfeasibleError, match=r"below 0\.046[01].*lower eps"):
        reduced(1, 2).smooth(0.04, eps=1e-5)
    with pytest.raises(InfeasibleError, match="the most that a smooth protocol spends"):
        reduced(1, 2).smooth(work=50, eps=1e-5)
    assert reduced(1, 2).smooth(0.0462, eps=1e-5).duration == near(0.0462, 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_an_independent_integrator_agrees(designs, method):
    protocol = designs[method]
    state = [1.0, 0.0]
    for piece, (start, end) in enumerate(pairwise(protocol.curve.breaks)):

        def rates(t, y, piece=piece):
            kappa = protocol.curve.on_pieces(piece, np.array(t))
            return [2 * (1 - kappa * y[0]), -kappa * (1 - kappa * y[0])]

        options = {"rtol": 1e-12, "atol": 1e-13, "first_step": end - start}
        state = solve_ivp(rates, (start, end), state, "DOP853", **options).y[:, -1]
    variance, heat = state
    assert protocol.variance(protocol.duration) == near(variance, 1e-9)
    assert protocol.cumulative_heat(protocol.duration) == near(heat, 1e-9)
    assert protocol.work == near(heat + (protocol.kappa_f * variance - 1) / 2, 1e-9)
    if method != "step":
        assert variance == near(1 / protocol.kappa_f, 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_the_first_law_holds_at_all_times(designs, method):
    p = designs[method]
    t = np.append(np.linspace(-0.2, 3, 301), [0, 1]) * p.duration
    energy = (p.kappa(t) * p.variance(t) - 1) / 2
    np.testing.assert_allclose(p.cumulative_work(t) - p.cumulative_heat(t), energy, atol=1e-11)
    assert p.heat == near(p.work, 1e-10)
    assert p.excess_work == near(p.work - p.free_energy, 1e-10)


def test_the_direct_optimum_confirms_the_closed_form(designs):
    direct, optimal = designs["direct"], designs["optimal"]
    assert direct.work == near(optimal.work, 1e-6)
    assert direct.work > optimal.work
    assert designs.confirmation.work == near(
        direct.work / abs(optimal.work) - np.sign(optimal.work), 1e-3
    )
    t = np.linspace(0, optimal.duration, 20001)
    gap = np.abs(direct.kappa(t) - optimal.kappa(t)).max() / np.abs(optimal.kappa(t[:-1])).max()
    assert gap <= designs.confirmation.kappa * 1.001 < 1e-3
    assert [j.work for j in direct.jumps] == near([j.work for j in optimal.jumps], 2e-3)


@given(ratios, st.floats(-6, 6).map(lambda x: 10**x))
def test_the_optimum_is_on_the_bound_by_any_target(ratio, duration):
    trap = reduced(1, ratio)
    protocol = trap.optimal(duration)
    assert protocol.excess_work * duration == near((1 - ratio**-0.5) ** 2, 1e-9)
    assert trap.optimal(lam=protocol.details["lam"]).duration == near(duration, 1e-12)
    if protocol.excess_work > 1e-4:
        assert trap.optimal(work=protocol.work).duration == near(duration, 1e-8)


@given(ratios, st.floats(0.05, 5), st.lists(st.floats(-0.5, 0.5), min_size=3, max_size=3))
def test_random_protocols_respect_the_bound(ratio, duration, wiggles):
    modes = np.pi * np.arange(1, 4) / duration

    def kappa(t):
        drift = -math.log(ratio) / duration
        phases = np.multiply.outer(t, modes)
        log_s = drift * t + np.sin(phases) @ wiggles
        return np.exp(-log_s) - (drift + np.cos(phases) @ (modes * wiggles)) / 2

    protocol = reduced(1, ratio).evaluate(kappa, duration)
    assert protocol.ends_in_equilibrium
    assert protocol.work - protocol.free_energy > protocol.bound


@given(ratios, st.floats(-9, 0), st.floats(-12, -3), st.floats(1, 1000))
def test_a_change_of_units_changes_nothing(ratio, log_kappa, log_gamma, temperature):
    kappa, gamma = 10**log_kappa, 10**log_gamma
    trap = HarmonicTrap(kappa, kappa * ratio, gamma=gamma, temperature=temperature)
    for method in ("optimal", "ese"):
        ours = getattr(trap, method)(0.3 * gamma / kappa)
        plain = getattr(reduced(1, ratio), method)(0.3)
        assert ours.excess_work / trap.kT == near(plain.excess_work, 1e-9)
        assert ours.variance(ours.duration / 3) * kappa / trap.kT == near(
            plain.variance(0.1), 1e-11
        )


@pytest.mark.parametrize("method", ["smooth", "direct"])
def test_the_solvers_do_not_see_the_units(designs, method):
    plain = designs[method]
    trap = HarmonicTrap("4pN/nm", 4e-3 * plain.kappa_f, gamma=2e-8, temperature="37degC")
    assert getattr(trap, method)(plain.duration * 5e-6).work / trap.kT == near(plain.work, 1e-8)


def test_pint_quantities_and_stokes_drag():
    q = pint.UnitRegistry().Quantity
    trap = HarmonicTrap(q(1, "pN/um"), q(2, "pN/um"), radius=q(500, "nm"), viscosity=q(1, "cP"))
    assert trap.gamma == near(9.42477796e-9, 1e-9)
    assert trap.optimal(q(2, "ms")).duration == near(2e-3, 1e-15)


def test_ese_meets_a_work():
    assert reduced(1, 2).ese(work=0.453045371401).duration == near(1, 1e-10)


def test_negative_stiffness_warns():
    with pytest.warns(OcpWarning, match="negative stiffness") as caught:
        reduced(1, 0.5).optimal(0.1)
    assert caught[0].filename == __file__


t = sp.Symbol("t")


@pytest.mark.parametrize(
    "kappa",
    [
        lambda t: np.where(t < 0.3137, 5.0, 0.0),
        lambda t: 5 if t < 0.3137 else 0,
        sp.Piecewise((5, t < 0.3137), (0, True)),
        ([0, 0.3137, 0.3137, 1], [5, 5, 0, 0]),
    ],
)
def test_a_users_stiffness_in_any_form(kappa):
    with pytest.warns(OcpWarning, match="bound does not apply"):
        protocol = reduced(1, 2).evaluate(kappa, 1)
    middle = 0.2 + 0.8 * math.exp(-3.137)
    works = [2, -2.5 * middle, middle + 2 * (1 - 0.3137)]
    assert [jump.work for jump in protocol.jumps] == near(works, 1e-11)
    assert protocol.work == near(sum(works), 1e-11)


def test_a_narrow_pulse_is_seen_where_its_edges_are_given():
    edges = (0.40011, 0.400111)
    protocol = reduced(1, 2).evaluate(
        lambda t: 1 + 1e5 * ((edges[0] < t) & (t < edges[1])), 1, breaks=edges
    )
    assert protocol.variance(edges[1]) == near(math.exp(-0.2), 1e-5)


def test_a_narrow_pulse_in_an_expression_and_times_as_text():
    pulse = sp.Piecewise((1e5, (t > 0.4) & (t < 0.400001)), (1, True))
    assert reduced(1, 2).evaluate(pulse, 1).variance(0.400001) == near(math.exp(-0.2), 1e-5)
    ramp = HarmonicTrap().evaluate(lambda t: 2.77e-6 + 1e-4 * t**0.5, "1ms", breaks=["0.5ms"])
    assert ramp.kappa(["100us", "0.4ms"]) == near([3.77e-6, 4.77e-6], 1e-10)
    assert len(ramp.jumps) == 1


def test_a_long_hold_is_resolved():
    protocol = reduced(1, 2).evaluate(lambda t: 2.0, 1e6)
    assert protocol.variance(0.25) == near(0.5 + 0.5 / math.e, 1e-12)
    assert protocol.excess_work == near(0.5 - math.log(2) / 2, 1e-11)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HarmonicTrap("2pN/um", "2fN/nm"), "equal"),
        (lambda: HarmonicTrap(-1e-6), "kappa_i must be positive"),
        (lambda: HarmonicTrap(kappa_f=math.inf), "kappa_f must be a finite"),
        (lambda: HarmonicTrap("2.77"), "needs a unit"),
        (lambda: HarmonicTrap(kappa_f=5.22), "a plain number is N/m"),
        (lambda: HarmonicTrap(temperature="-300degC"), "absolute zero"),
        (lambda: HarmonicTrap(radius="1um"), "both radius and viscosity"),
        (lambda: HarmonicTrap().optimal(), "exactly one"),
        (lambda: HarmonicTrap().optimal("1ms", work="1kT"), "exactly one"),
        (lambda: HarmonicTrap().optimal("1m"), "must be a time"),
        (lambda: HarmonicTrap().optimal(work="0.3kT"), "ΔF = 0.316825 kT"),
        (lambda: HarmonicTrap().optimal(work=0.98), "plain numbers are SI"),
        (lambda: HarmonicTrap().optimal(1e308), "check the units"),
        (lambda: HarmonicTrap().optimal(lam=1e-320), "check the units"),
        (lambda: HarmonicTrap().smooth("1ms", eps=0), "eps must be positive"),
        (lambda: reduced().evaluate(lambda t: np.sqrt(t - 0.5), 1), "real and finite"),
        (lambda: reduced().evaluate(lambda t: -200 + 0 * t, 1), "escapes"),
        (lambda: reduced().evaluate(t * sp.Symbol("a"), 1), "one symbol"),
        (lambda: reduced().evaluate(lambda t: 1 / (t - 0.5), 1), "unbounded near t = 0.5"),
        (lambda: reduced().evaluate(lambda t: 1 / (t - 0.31), 1), "unbounded"),
        (lambda: reduced().evaluate(1 + sp.DiracDelta(t - 0.5), 1), "cannot be evaluated"),
        (lambda: reduced().optimal(1, free_end="no"), "True or False"),
        (lambda: reduced().evaluate("t", 1), "not str"),
        (lambda: reduced().evaluate(([0, 2, 1], [1, 1, 1])), "must not decrease"),
        (lambda: reduced().evaluate(([0, 1], [1, 1]), 2), "not at the duration"),
        (lambda: compare(reduced(), 1, methods=["best"]), "among optimal"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_comparison_leaves_out_what_cannot_be_done():
    with pytest.warns(OcpWarning, match="no smooth protocol"):
        comparison = compare(reduced(1, 2), 0.001, methods=["optimal", "smooth"])
    assert list(comparison) == ["optimal"]
    assert "No smooth protocol: a duration of 0.001 is below" in str(comparison)
    assert "<td>optimal</td>" in comparison._repr_html_()
