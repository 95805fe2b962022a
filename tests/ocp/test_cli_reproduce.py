import csv


def test_the_table_and_every_figure(ocp, tmp_path):
    rows = {
        row["quantity"]: row for row in ocp("reproduce --cycles 150 --json --out r").json["rows"]
    }
    assert round(rows["optimal W (kT)"]["theory"], 6) == 0.961207
    assert round(rows["Fig. 4, ε = 5e-06: Δt (µs)"]["theory"], 1) == 204.2
    assert round(rows["App. C, smooth W"]["theory"], 8) == 0.66837048
    for row in rows.values():
        assert row["differs"] == bool(row["reason"])
        if row["simulated"] and row["theory"]:
            assert abs(row["simulated"] - row["theory"]) < 2 * row["simulated_interval"]
    assert not rows["ESE W (kT)"]["differs"]
    assert "γ/2" in rows["Δt ΔW / γ(√s_i − √s_f)²"]["reason"]
    assert (
        len(list((tmp_path / "r").glob("*.png"))) == len(list((tmp_path / "r").glob("*.pdf"))) == 12
    )
    with (tmp_path / "r" / "paper.csv").open(encoding="utf-8") as file:
        assert [row["quantity"] for row in csv.DictReader(file)] == list(rows)
