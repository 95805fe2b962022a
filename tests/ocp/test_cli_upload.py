import pytest


def test_upload_plays_on_the_simulated_rig(ocp):
    outcome = ocp("upload --play 0.01s --json")
    assert outcome.json["predicted_work"] == pytest.approx(0.961207, rel=2e-3)
    assert "emulated generator played" in outcome.err


def test_a_designed_file_is_exported_or_rehearsed(ocp, data, tmp_path):
    protocol, rig = (data / "protocol-v1.json").as_posix(), (data / "rig-v1.toml").as_posix()
    assert ocp(f"upload --protocol '{protocol}' --out w").status == 0
    assert sorted(p.name for p in (tmp_path / "w").iterdir()) == ["waveform.arb", "waveform.csv"]
    commands = ocp(f"upload --rig '{rig}' --dry-run --switch-on").out.splitlines()
    order = ["SOUR2:VOLT:OFFS 0.5", "OUTP2 ON", "SOUR2:FUNC ARB"]
    assert sorted(order, key=commands.index) == order


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--duration 20us", "limits of 0.1 to 5 V"),
        ("--protocol p.json --duration 1ms", "leave out --duration"),
        ("--rig missing.toml", "cannot read missing.toml"),
        ("--period 50", "needs a unit"),
        ("--out w.txt", "use .csv or .arb"),
        ("--dry-run --play 1s", "leave out --play"),
    ],
)
def test_a_refusal_is_one_line(ocp, flags, message):
    status, out, err = ocp(f"upload {flags}")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err
