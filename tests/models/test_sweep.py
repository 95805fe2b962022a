import csv

import numpy as np
import pytest
import sympy as sp

from ocp import InputError, OcpWarning
from ocp.models import HarmonicTrap, sweep
from ocp.models.terms import dose, duration, roughness_in_s, work

TRAP = HarmonicTrap.in_reduced_units(1, 2)
mu = sp.Symbol("mu")


@pytest.fixture(scope="module")
def reference(data):
    return np.genfromtxt(data / "smooth.csv", delimiter=",", names=True)


@pytest.mark.filterwarnings("ignore:.*negative stiffness")
@pytest.mark.parametrize("target", ["lam", "duration", "work"])
def test_the_reference_by_any_target(reference, target):
    rows = reference if target == "lam" else reference[reference["kappa_f"] > 1]
    result = sweep(TRAP, ratio=rows["kappa_f"], eps=rows["eps"], **{target: rows[target]})
    assert result.counts == {"ok": len(rows)}
    for name in ("duration", "work", "cost"):
        np.testing.assert_allclose(result[name], rows[name], rtol=1e-8 if target == "lam" else 1e-6)
    assert result["error_estimate"].max() <= 1e-8


@pytest.mark.parametrize("ratio", [100, 10_000])
def test_hard_problems_agree_with_single_calls(ratio):
    stages = set()
    hard = {"ratio": ratio, "lam": [0.01, 100], "eps": [0.1, 1e-9]}
    result = sweep(TRAP, **hard, progress=lambda stage, *_: stages.add(stage))
    trap = HarmonicTrap.in_reduced_units(1, ratio)
    single = [trap.smooth(lam=0.01, eps=0.1), trap.smooth(lam=100, eps=1e-9)]
    np.testing.assert_allclose(result["work"], [one.work for one in single], rtol=1e-8)
    assert ratio > 100 or "solving one by one" not in stages


@pytest.mark.parametrize(("method", "tolerance"), [("optimal", 1e-8), ("direct", 1e-6)])
def test_a_limit_gives_the_reference_works(bounded_row, method, tolerance):
    row = bounded_row
    trap = HarmonicTrap.in_reduced_units(1, row["kappa_f"]).limited(**{row["bound"]: row["limit"]})
    with pytest.warns(OcpWarning, match="of 3 designs, 1 infeasible"):
        found = sweep(trap, method, duration=[row["duration"], 0.99 * row["shortest_duration"], 3])
    assert found["status"].tolist() == ["ok", "infeasible", "ok"]
    free = np.log(row["kappa_f"]) / 2 + (1 - row["kappa_f"] ** -0.5) ** 2 / 3
    np.testing.assert_allclose(found["work"][::2], [row["work"], free], rtol=tolerance)


@pytest.mark.filterwarnings("ignore:of . designs")
def test_a_smooth_design_that_breaks_a_limit_is_infeasible():
    peak = TRAP.smooth(0.3, eps=1e-4).kappa_max
    for limit, status in ((peak * (1 + 1e-6), "ok"), (peak * (1 - 1e-6), "infeasible")):
        found = sweep(TRAP.limited(kappa_max=limit), duration=[0.2, 0.3, 0.4], eps=1e-4)
        assert found["status"].tolist() == ["infeasible", status, "ok"]
    found = sweep(TRAP.limited(slew_rate=20), duration=[0.3, 3], eps=1e-2)
    assert found["status"].tolist() == ["infeasible", "ok"]
    assert sweep(TRAP.limited(kappa_max=3), lam=9, ratio=[2, 4])["status"][1] == "infeasible"


def test_a_slew_limit_and_a_cost_of_ones_own():
    limited = TRAP.limited(slew_rate=50)
    found = sweep(limited, work + mu * dose, duration=0.4, params={mu: 0.1})
    with pytest.warns(OcpWarning, match="only one route"):
        single = limited.minimize(work + 0.1 * dose, 0.4)
    assert found["cost"] == pytest.approx([single.cost], rel=1e-9)
    assert single.cost > 1.001 * TRAP.minimize(work + 0.1 * dose, 0.4).cost


@pytest.mark.parametrize("method", ["optimal", "smooth", "direct"])
def test_a_negative_stiffness_is_flagged(method):
    """The optimum starts at κ = 1 − (√2 − 1)/Δt, and is least at its end: ½ − (1 − √½)/Δt."""
    trap, spans = HarmonicTrap.in_reduced_units(1, 0.5), [0.3, 0.55, 0.62, 2]
    with pytest.warns(OcpWarning, match="2 of 4 designs need a negative stiffness"):
        found = sweep(trap, method, duration=spans)
    assert found["negative_stiffness"].tolist() == [1, 1, 0, 0]
    assert sweep(trap.limited(kappa_min=-5), method, duration=spans).counts == {"ok": 4}


def test_one_failure_spoils_no_other(tmp_path):
    with pytest.warns(OcpWarning, match="of 6 designs, 4 infeasible"):
        result = sweep(TRAP, duration=[[0.01], [0.272511370767]], ratio=[2, 1, 2], eps=1e-5)
    assert result["status"].tolist() == ["infeasible"] * 3 + ["ok", "infeasible", "ok"]
    np.testing.assert_allclose(result["lam"], [np.nan] * 3 + [0.81, np.nan, 0.81], rtol=1e-7)
    result.to_csv(tmp_path / "s.csv")
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert (rows[0]["duration"], rows[0]["work [kT]"]) == ("0.01", "nan")
    assert result.summary()["columns"]["work"][0] is None


def test_the_closed_form_and_the_direct_method_in_si():
    trap, spans = HarmonicTrap(), ["100us", "347us", "2ms"]
    exact = [trap.optimal(span).work for span in spans]
    np.testing.assert_allclose(sweep(trap, "optimal", duration=spans)["work"], exact, rtol=1e-12)
    np.testing.assert_allclose(sweep(trap, "direct", duration=spans)["work"], exact, rtol=1e-6)
    assert sweep(trap, "optimal", work="0.961207kT")["duration"] == pytest.approx(347e-6, rel=1e-6)


def test_a_users_own_parameters(reference):
    rows = reference[:3]
    smooth = sweep(TRAP, 2 * duration + 1.62 * work + mu * roughness_in_s, params={mu: rows["eps"]})
    np.testing.assert_allclose(smooth["cost"], rows["cost"], rtol=1e-8)
    cost, prices = work + mu * dose, [0.1, 0.5]
    swept = sweep(TRAP, cost, duration=0.3, params={"mu": prices})
    single = [TRAP.minimize(cost, 0.3, params={mu: p}, route="euler-lagrange") for p in prices]
    np.testing.assert_allclose(swept["cost"], [one.cost for one in single], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give a duration, a work or a lam"),
        ({"method": "direct", "lam": 1}, "give a duration"),
        ({"lam": [1, 2], "eps": [1, 2, 3]}, "do not broadcast"),
        ({"lam": [1, np.nan]}, "finite"),
        ({"lam": [1, -1]}, "positive"),
        ({"lam": np.ones((2000, 1)), "eps": np.ones(2000)}, "limited to 2,000,000"),
        ({"lam": 1, "method": "optimal", "eps": 1}, "smooth method only"),
        ({"method": work + mu * dose, "duration": 1}, "mu has no value"),
        ({"lam": 1, "device": "tpu"}, "cpu or gpu"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        sweep(TRAP, **arguments)
