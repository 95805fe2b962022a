import pytest


@pytest.fixture(autouse=True)
def coarse_pictures(monkeypatch):
    """Drawing at a journal's resolution takes most of a command's time."""
    monkeypatch.setattr("ocp.plots.style.DOTS_AN_INCH", 40)
