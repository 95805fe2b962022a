"""Stiffness against the generator's voltage."""

import math
from dataclasses import asdict, dataclass
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from ocp.checks import finite_number
from ocp.curve import Array
from ocp.errors import InputError
from ocp.files import PathLike, dump_document, parse_document, read_bytes, whole_file

VERSION = 1


@dataclass(frozen=True)
class VoltageCalibration:
    """The line κ = intercept + slope · V, in SI.

    Attributes:
        slope: N/m per volt.
        intercept: N/m.
        measured_range: the least and the greatest voltage at which it was measured.
        covariance: of (slope, intercept), from statistics alone.
        friction_error: the relative error of γ, which scales the whole line.
        points: the (voltage, stiffness, standard error) that it was fitted to.
    """

    slope: float
    intercept: float
    measured_range: tuple[float, float]
    covariance: tuple[tuple[float, ...], ...] = ((0.0, 0.0), (0.0, 0.0))
    friction_error: float = 0.0
    points: tuple[tuple[float, ...], ...] = ()

    def __post_init__(self) -> None:
        for name in ("slope", "intercept", "friction_error"):
            vars(self)[name] = finite_number(getattr(self, name), f"the calibration's {name}")
        if not 1e-30 < abs(self.slope) < 1e30:
            raise InputError("the calibration's slope is zero or absurd; check its unit")
        ((low, high),) = _rows([self.measured_range], 2, "measured_range")
        if low >= high:
            raise InputError(f"the calibration's measured_range must rise, not be {low}, {high}")
        vars(self).update(
            measured_range=(low, high),
            covariance=_rows(self.covariance, 2, "covariance"),
            points=_rows(self.points, 3, "points"),
        )
        if len(self.covariance) != 2:
            raise InputError("the calibration's covariance must be 2 by 2")

    def stiffness(self, volts: ArrayLike) -> Array:
        """κ, in N/m."""
        return cast(Array, self.intercept + self.slope * np.asarray(volts, dtype=float))

    def voltage(self, stiffness: ArrayLike) -> Array:
        """The volts that give this κ."""
        return cast(Array, (np.asarray(stiffness, dtype=float) - self.intercept) / self.slope)

    def error(self, volts: ArrayLike) -> Array:
        """The statistical standard error of `stiffness`."""
        (slope, cross), (_, intercept) = self.covariance
        v = np.asarray(volts, dtype=float)
        return cast(Array, np.sqrt(np.maximum(slope * v**2 + 2 * cross * v + intercept, 0)))

    def to_json(self) -> str:
        """Return the text of the calibration's file."""
        return dump_document("calibration", VERSION, asdict(self))

    @classmethod
    def from_json(cls, text: str | bytes, source: str = "the text") -> Self:
        """Read what `to_json` returned. Messages call it `source`."""
        document = parse_document(text, "calibration", VERSION, source)
        try:
            return cls(**{name: document[name] for name in cls.__dataclass_fields__})
        except KeyError as error:
            raise InputError(f"{source} is damaged: {error} is missing") from None
        except InputError as error:
            raise InputError(f"{source} is damaged: {error}") from None

    def save(self, path: PathLike) -> None:
        """Write a versioned JSON file, which a rig file can name."""
        with whole_file(path) as file:
            file.write(self.to_json().encode())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that `save` wrote."""
        return cls.from_json(read_bytes(path, largest=2**20), str(path))


def _rows(rows: ArrayLike, width: int, name: str) -> tuple[tuple[float, ...], ...]:
    try:
        table = tuple(tuple(map(float, row)) for row in rows)  # type: ignore[union-attr, arg-type]
    except (TypeError, ValueError, OverflowError):
        table = ((),)
    if any(len(row) != width or not all(map(math.isfinite, row)) for row in table):
        raise InputError(f"the calibration's {name} must hold rows of {width} finite numbers")
    return table
