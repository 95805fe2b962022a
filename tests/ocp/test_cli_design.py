import math

import pytest

from ocp import Protocol
from ocp.models import HarmonicTrap

METHODS = ["optimal", "smooth", "direct", "ese", "step"]


def test_defaults_print_the_table_and_write_the_files(ocp, tmp_path):
    status, out, _ = ocp("design")
    assert status == 0
    assert all(work in out for work in ("0.961207", "1.112194", "0.442238"))
    assert "The direct optimum differs from the closed form" in out
    names = {f"{method}.{kind}" for method in METHODS for kind in ("json", "csv")}
    folder = tmp_path / "ocp-out"
    assert {path.name for path in folder.iterdir()} == names | {"protocols.png", "protocols.pdf"}
    assert Protocol.load(folder / "optimal.json") == HarmonicTrap().optimal(347e-6)
    assert b"/Type3" not in (folder / "protocols.pdf").read_bytes()


def test_json_is_all_that_is_printed(ocp, tmp_path):
    result = ocp("design --json --work 0.98kT --temperature 24degC").json
    assert list(result) == METHODS
    for method in METHODS[:-1]:
        assert result[method]["work"] == pytest.approx(0.98, rel=1e-6)
        assert result[method]["excess_work"] >= result[method]["bound"] * (1 - 1e-12)
    assert result["direct"]["difference_from_closed_form"]["work"] < 1e-6
    assert (result["step"]["kappa_min"], result["step"]["kappa_max"]) == pytest.approx(
        (2.77e-6, 5.22e-6), rel=1e-12, abs=0
    )
    assert list(tmp_path.iterdir()) == []


def test_reduced_units_and_a_warning(ocp):
    outcome = ocp("design --reduced --kappa-f 0.25 --duration 0.5 --method optimal --json")
    assert outcome.json["optimal"]["excess_work"] == pytest.approx(2, rel=1e-12)
    assert outcome.json["optimal"]["kappa_min"] == pytest.approx(-1, rel=1e-12)
    assert "Warning: the optimal protocol needs a negative stiffness" in outcome.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--kappa-i 2.77", "2.77pN/um"),
        ("--kappa-f 2.77pN/um", "equal"),
        ("--kappa-f -1pN/um", "positive"),
        ("--duration 3pN", "must be a time"),
        ("--duration 1ms --work 1kT", "exactly one"),
        ("--work 0.1kT", "ΔF"),
        ("--method smooth --duration 1us", "the shortest"),
        ("--method smooth --eps nan", "eps must be a finite"),
        ("--method optimal --eps 1", "leave out --eps"),
        ("--reduced --duration 1ms", "plain number"),
        ("--reduced --gamma 2", "leave out --gamma"),
        ("--gamma 1e-8kg/s --radius 1um --viscosity 1cP", "either"),
    ],
)
def test_a_refusal_is_one_line(ocp, tmp_path, flags, message):
    status, out, err = ocp(f"design {flags}")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err
    assert list(tmp_path.iterdir()) == []


def test_an_out_folder_that_is_a_file_is_refused(ocp, tmp_path):
    (tmp_path / "taken").write_text("mine")
    status, _, err = ocp("design --method step --out taken")
    assert (status, (tmp_path / "taken").read_text()) == (1, "mine")
    assert "cannot write" in err


def test_limits_and_a_free_end(ocp):
    flags = "--reduced --kappa-f 2 --method optimal --json"
    bounded = ocp(f"design {flags} --duration 0.11 --kappa-max 5").json["optimal"]
    assert bounded["work"] == pytest.approx(1.1310187293, rel=1e-8)
    assert 4.999999 < bounded["kappa_max"] <= 5
    free = ocp(f"design {flags} --duration 1 --free-end").json["optimal"]
    assert free["work"] == pytest.approx(0.402918361125, rel=1e-9)
    shortest = 8.4e3 / 26 * math.log((13 / 2.77 - 1) / (13 / 5.22 - 1))
    assert f"below {shortest:.3f} µs" in ocp("design --kappa-max 13pN/um --duration 200us").err
