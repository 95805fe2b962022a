"""A measured number with its uncertainty."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

Z95 = 1.96
"""Standard errors on each side of a 95% interval."""


class Estimate(NamedTuple):
    """A value and its standard error (one sigma)."""

    value: float
    error: float

    def over(self, unit: float) -> "Estimate":
        """The same in another unit, as in `work.over(kT)`."""
        return Estimate(self.value / unit, self.error / abs(unit))

    def summary(self, statistical: float, total: float) -> dict[str, float]:
        """For JSON, with the error from the record alone, and with the friction's added."""
        return self._asdict() | {"statistical": statistical, "total_error": total}

    def __str__(self) -> str:
        """The error to two digits, and the value to the same place."""
        if not (0 < self.error < math.inf and math.isfinite(self.value)):
            return f"{self.value:.6g} ± {self.error:g}"
        power = math.floor(math.log10(max(abs(self.value), self.error)))
        if not -4 < power < 6:
            return f"({self.over(10.0**power)})e{power}"
        places = max(0, 1 - math.floor(math.log10(self.error)))
        return f"{self.value:.{places}f} ± {self.error:.{places}f}"


def jackknifed(value: float, rests: ArrayLike) -> Estimate:
    """With the error that its values without each block of the data in turn give."""
    return Estimate(
        float(value), float(np.asarray(rests, dtype=float).std()) * math.sqrt(np.size(rests) - 1)
    )
