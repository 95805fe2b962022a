"""The text of swept flags: one value, A,B,C or FROM:TO:COUNT."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ocp import units
from ocp.errors import InputError
from ocp.models import HarmonicTrap
from ocp.models.harmonic.sweeps import DIMENSIONS, MOST_DESIGNS


def grid(texts: Mapping[str, str], trap: HarmonicTrap) -> dict[str, Any]:
    """Each flag's values in SI, along an axis of its own."""
    axes = [_values(name, text, trap) for name, text in texts.items()]
    return dict(zip(texts, np.meshgrid(*axes, indexing="ij", sparse=True), strict=True))


def _values(name: str, text: str, trap: HarmonicTrap) -> Any:
    def number(part: str) -> float:
        if not trap.reduced and name in DIMENSIONS:
            return units.to_si(part, DIMENSIONS[name], f"--{name}", kT=trap.kT)
        try:
            return float(part)
        except ValueError:
            raise InputError(f"--{name} takes plain numbers here, not {part!r}") from None

    if ":" not in text:
        return [number(part) for part in text.split(",")]
    *ends, count = text.split(":")
    if len(ends) != 2 or not count.strip().isdecimal() or not 2 <= float(count) <= MOST_DESIGNS:
        raise InputError(
            f"write --{name} as FROM:TO:COUNT, with a count from 2 to {MOST_DESIGNS:,}"
        )
    first, last = map(number, ends)
    if name == "work" and min(first, last) <= 0:
        return np.linspace(first, last, int(count))
    if not (0 < first < np.inf and 0 < last < np.inf):
        raise InputError(f"a range of --{name} needs positive ends; list other values as A,B,C")
    return np.geomspace(first, last, int(count))
