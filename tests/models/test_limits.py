import dataclasses
import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from ocp import InfeasibleError, InputError, OcpWarning
from ocp.hardware import Rig
from ocp.models import HarmonicTrap, compare

reduced = HarmonicTrap.in_reduced_units


def near(expected, rel):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.mark.parametrize(("method", "tolerance"), [("optimal", 1e-8), ("direct", 1e-5)])
def test_bounded_reference(bounded_row, method, tolerance):
    row = bounded_row
    trap = reduced(1, row["kappa_f"]).limited(**{row["bound"]: row["limit"]})
    protocol = getattr(trap, method)(row["duration"])
    assert protocol.work == near(row["work"], tolerance)
    assert trap.shortest_duration == near(row["shortest_duration"], 1e-9)
    beyond = getattr(protocol, row["bound"]) - row["limit"]
    assert -1e-3 < beyond * (1 if row["bound"] == "kappa_max" else -1) <= 0
    assert protocol.ends_in_equilibrium


@given(st.floats(-2, 3), st.floats(0.01, 2), st.floats(1e-4, 1))
def test_a_limit_is_kept_and_only_adds_work(log_ratio, room, spare):
    assume(abs(log_ratio) > 0.05)
    ratio = math.exp(log_ratio)
    limit = {"kappa_max": ratio * (1 + room)} if ratio > 1 else {"kappa_min": ratio * (1 - room)}
    trap = reduced(1, ratio).limited(**limit)
    protocol = trap.optimal(trap.shortest_duration * (1 + spare))
    assert protocol.duration == near(trap.shortest_duration * (1 + spare), 1e-9)
    assert protocol.ends_in_equilibrium
    assert protocol.bound_ratio > 1 - 1e-10
    assert limit.get("kappa_min", -math.inf) <= protocol.kappa_min
    assert protocol.kappa_max <= limit.get("kappa_max", math.inf)


def test_a_limit_with_a_work_or_a_multiplier():
    trap = reduced(1, 2).limited(kappa_max=5)
    by_work = trap.optimal(work=1.1310187293)
    assert by_work.duration == near(0.11, 1e-8)
    assert trap.optimal(lam=by_work.details["lam"]).duration == near(0.11, 1e-8)
    with pytest.raises(InfeasibleError, match="fastest protocol within the limits"):
        trap.optimal(work=2)


@pytest.mark.filterwarnings("ignore:.*negative stiffness")
@pytest.mark.parametrize("method", ["optimal", "direct"])
def test_free_end_reference(fixed_duration_row, method):
    row = fixed_duration_row
    protocol = getattr(reduced(1, row["kappa_f"]), method)(row["duration"], free_end=True)
    assert protocol.work == near(row["free_end_work"], 1e-10 if method == "optimal" else 1e-6)
    assert not protocol.ends_in_equilibrium


def test_a_method_that_cannot_honour_a_limit_says_so():
    trap = HarmonicTrap().limited(kappa_max="13pN/um")
    with pytest.warns(OcpWarning, match="no ese protocol.*cannot honour.*15.41 pN/µm"):
        assert list(compare(trap, "347us", methods=["optimal", "ese"])) == ["optimal"]
    assert trap.ese("1ms").kappa_max < 13e-6
    with pytest.raises(InfeasibleError, match="it jumps"):
        trap.limited(slew_rate="1pN/um/us").optimal("347us")
    with pytest.raises(InfeasibleError, match="faster than the slew rate"):
        HarmonicTrap().limited(slew_rate="0.1pN/um/us").ese("347us")
    with pytest.warns(OcpWarning, match="breaks the trap's limits"):
        trap.evaluate(HarmonicTrap().ese("347us").kappa, "347us")


def test_a_slew_limit_costs_more_the_tighter_it_is():
    excess = []
    for rate in (0.3, 3):
        protocol = HarmonicTrap().limited(slew_rate=rate).direct("347us")
        t = np.linspace(-1e-5, 36e-5, 5000)
        assert np.abs(np.diff(protocol.kappa(t)) / np.diff(t)).max() == near(rate, 1e-4)
        assert (protocol.jumps, protocol.ends_in_equilibrium) == ((), True)
        excess.append(protocol.bound_ratio - 1)
    # The ramps at the two ends waste a time that goes as 1/rate.
    assert excess[0] / excess[1] == near(10, 0.2)


def test_a_lagging_rig_plays_a_protocol_designed_for_it():
    rig = Rig.simulated(laser_bandwidth=1 / (2 * math.pi * 30e-6))
    trap = rig.trap().limited(kappa_min="0.8pN/um", kappa_max="40pN/um", lag="30us")
    protocol = trap.direct("347us")
    with pytest.warns(OcpWarning, match="designed for a lag of 30 µs.*rig's is 0 µs"):
        rig.waveform(protocol)
    waveform = rig.calibrated(dataclasses.replace(rig.calibration, lag=30e-6)).waveform(protocol)
    with rig.connect() as bench:
        bench.play(waveform)
        felt = bench.simulation.truth(waveform.lead)
    assert (waveform.volts.min(), waveform.volts.max()) == pytest.approx((0.1, 5), abs=2e-3)
    assert felt.work == near(protocol.work, 3e-3)
    assert felt.work == near(waveform.predicted.work, 1e-4)
    assert felt.variance([347e-6, 1e-3]) == near(protocol.variance([347e-6, 1e-3]), 2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: reduced(1, 2).limited(kappa_max=5).optimal(0.09),
            r"below 0\.0980829, the shortest",
        ),
        (
            lambda: reduced(1, 2).limited(kappa_max=5).direct(0.09),
            r"below 0\.0980829, the shortest",
        ),
        (lambda: reduced(1, 2).limited(kappa_max=2).optimal(9), "never quite arrives"),
        (lambda: reduced(1, 2).limited(kappa_max=1.5), "must lie between"),
        (lambda: reduced(1, 2).limited(lag=0.01).direct(1), "needs both kappa_min and kappa_max"),
        (lambda: reduced(1, 2).limited(slew_rate=0.5).direct(1), "slew rate and lag"),
        (lambda: reduced(1, 2).optimal(work=1, free_end=True), "needs a duration"),
        (lambda: HarmonicTrap().limited(slew_rate="3pN/um"), "a stiffness per time"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
