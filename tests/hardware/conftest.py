import pytest

from ocp.hardware import Rig


@pytest.fixture(scope="session")
def rig():
    return Rig.simulated()


@pytest.fixture(scope="session")
def optimal(rig):
    return rig.trap().optimal("347us")


@pytest.fixture(scope="session")
def waveform(rig, optimal):
    return rig.waveform(optimal)


@pytest.fixture(scope="session")
def rig_text(data):
    return (data / "rig-v1.toml").read_text(encoding="utf-8")
