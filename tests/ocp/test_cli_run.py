import numpy as np
import pytest

from ocp.hardware import Recording

KEYS = ("work", "heat", "excess_work", "kappa_i", "kappa_f")


def test_the_whole_experiment_then_its_record_again(ocp, tmp_path):
    first = ocp("run --cycles 150 --seed 4 --json").json
    assert (first["cycles"], first["warnings"], first["simulated"]) == (150, [], True)
    for key, true in zip(KEYS, (0.961207, 0.961207, 0.644382, 2.77e-6, 5.22e-6), strict=True):
        assert abs(first[key]["value"] - true) < 3 * first[key]["error"]
    folder = tmp_path / "ocp-out" / "run-001"
    names = {"recording.h5", "calibration.json", "cycle.csv", "energetics.pdf", "distributions.png"}
    assert names <= {path.name for path in folder.iterdir()}
    assert ocp("analyze ocp-out/run-001/recording.h5 --json").json == first

    before = (folder / "recording.h5").stat().st_mtime_ns
    status, _, err = ocp("run --out ocp-out/run-001")
    assert (status, (folder / "recording.h5").stat().st_mtime_ns) == (1, before)
    assert "never overwritten" in err

    recording = Recording.load(folder / "recording.h5")
    columns = {"position": recording.detector(), "drive": -0.3 * recording.monitor()}
    np.savez(tmp_path / "theirs.npz", **columns)
    flags = f"--column position --monitor-column drive --rate {recording.rate}Hz --gamma 8.4e-9kg/s"
    theirs = ocp(f"analyze theirs.npz {flags} --json").json
    assert theirs["work"]["value"] == pytest.approx(first["work"]["value"], abs=0.02)


def test_a_saved_calibration_is_used_and_the_table_shows_the_prediction(ocp, data, tmp_path):
    line = (data / "calibration-v1.json").as_posix()
    outcome = ocp(f"run --cycles 20 --method ese --calibration '{line}' --out e")
    assert "predicted" in outcome.out
    assert Recording.load(tmp_path / "e" / "recording.h5").calibration.intercept == 1e-7
    assert not (tmp_path / "e" / "calibration").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --cycles 3", "cycles must be a whole number from 10"),
        ("run --duration 20us", "limits of 0.1 to 5 V"),
        ("analyze missing.h5", "missing.h5"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_nothing(ocp, tmp_path, line, message):
    status, out, err = ocp(line)
    assert (status, out, err.count("\n"), list(tmp_path.iterdir())) == (1, "", 1, [])
    assert message in err
