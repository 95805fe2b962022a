import jax
import numpy as np
import pytest


def test_a_grid_gives_a_table_and_a_figure(ocp, tmp_path):
    columns = ocp("sweep --duration 200us:800us:3 --eps 1e-6,1e-5 --json --out s").json["columns"]
    np.testing.assert_allclose(columns["duration"], np.repeat([2e-4, 4e-4, 8e-4], 2))
    assert columns["status"] == ["ok"] * 6
    assert 1 < columns["bound_ratio"][0] < columns["bound_ratio"][1]
    names = sorted(path.name for path in (tmp_path / "s").iterdir())
    assert names == ["frontier.pdf", "frontier.png", "sweep.csv"]


def test_many_ratios_share_one_bound(ocp):
    outcome = ocp("sweep --method optimal --reduced --lam 0.1:10:5 --ratio 0.2:8:9")
    assert "45 designs by optimal: 45 ok" in outcome.out


def test_a_limit_holds_and_a_negative_stiffness_is_named(ocp):
    line = "sweep --reduced --kappa-f 0.5 --method optimal --duration 0.3,0.55,2 --json"
    free, limited = ocp(line), ocp(f"{line} --kappa-min 0")
    assert "2 of 3 designs need a negative stiffness" in free.err
    assert limited.json["columns"]["status"] == ["infeasible", "ok", "ok"]
    assert limited.json["columns"]["work"][1] > free.json["columns"]["work"][1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--duration 1:2:3", "needs a unit"),
        ("--duration 1ms:2ms", "FROM:TO:COUNT"),
        ("--eps 0:1:5", "positive ends"),
        ("--duration 1ms:2ms:2000 --eps 1:2:2000", "limited to"),
        ("--ratio 2 --kappa-f 3pN/um", "leave out --kappa-f"),
    ],
)
def test_a_refusal_is_one_line(ocp, flags, message):
    status, out, err = ocp(f"sweep {flags}")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has an accelerator")
@pytest.mark.parametrize("command", ["design", "sweep"])
def test_an_absent_gpu_is_a_clear_error(ocp, command):
    assert "no GPU on this machine" in ocp(f"{command} --device gpu").err
    assert ocp(f"{command} --device cpu --method optimal --json").status == 0
