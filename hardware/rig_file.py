"""The rig file: TOML, checked with messages that name the key."""

import difflib
import math
import re
import tomllib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from ocp import units
from ocp.errors import InputError
from ocp.files import PathLike, read_bytes
from ocp.hardware.encoding import decode
from ocp.models import paper
from ocp.models.bead import Bead

SOURCE_OHMS = 50.0
OPEN_CIRCUIT_VOLTS = 10.0


def _typed(dimension: units.Dimension, positive: bool = False) -> BeforeValidator:
    def convert(value: Any, info: ValidationInfo) -> float:
        if dimension is units.RESISTANCE and str(value).lower() in ("inf", "infinite"):
            return math.inf
        # In a file a bare number is refused, as on the command line; in Python it is SI.
        if info.context == "file" and not isinstance(value, str):
            value = str(value)
        return (units.positive_si if positive else units.to_si)(value, dimension, "it")

    return BeforeValidator(convert)


Volts = Annotated[float, _typed(units.VOLTAGE)]
PositiveVolts = Annotated[float, _typed(units.VOLTAGE, positive=True)]
Seconds = Annotated[float, _typed(units.TIME, positive=True)]
Hertz = Annotated[float, _typed(units.FREQUENCY, positive=True)]
Stiffness = Annotated[float, _typed(units.STIFFNESS)]
Slope = Annotated[float, _typed(units.STIFFNESS_PER_VOLT)]
Ohms = Annotated[float, _typed(units.RESISTANCE, positive=True)]
Plain = Annotated[float, Field(allow_inf_nan=False)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class GeneratorSettings(Section):
    model: Literal["33220A", "33500B", "33600A"]
    address: str | None = None
    channel: Annotated[int, Field(ge=1, le=2)] = 1
    load: Ohms
    visa: Literal["py", "ivi"] = "py"
    timeout: Annotated[Seconds, Field(ge=0.01, le=600)] = 10.0

    @property
    def divider(self) -> float:
        """The share of the open-circuit voltage that reaches the load."""
        return 1 / (1 + SOURCE_OHMS / self.load)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (1 <= self.load <= 1e4 or self.load == math.inf):
            raise ValueError('load must be from 1ohm to 10kohm, or "inf" for anything higher')
        if self.model == "33220A" and self.channel != 1:
            raise ValueError("channel must be 1: the 33220A has no other")
        return self


class DigitiserSettings(Section):
    detector: str
    monitor: str | None = None
    rate: Annotated[Hertz, Field(ge=10, le=2e7)] = 2.0**18
    detector_range: PositiveVolts = 10.0
    monitor_range: PositiveVolts = 10.0
    terminals: Literal["default", "differential", "rse", "nrse"] = "default"

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, name in (("detector", self.detector), ("monitor", self.monitor)):
            if name is not None and not re.fullmatch(r"/?[\w.-]+/ai\d+", name):
                raise ValueError(f'{key} must name one input, such as "Dev1/ai0", not {name!r}')
        if self.detector == self.monitor:
            raise ValueError("detector and monitor must be different inputs")
        return self


class Limits(Section):
    min_voltage: Volts
    max_voltage: Volts
    hold_voltage: Volts

    def allow(self, low: float, high: float) -> bool:
        """Whether these voltages lie within the limits, to rounding."""
        return self.min_voltage - 1e-12 <= low and high <= self.max_voltage + 1e-12

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_voltage >= self.max_voltage:
            raise ValueError("min_voltage must be below max_voltage")
        if not self.allow(self.hold_voltage, self.hold_voltage):
            raise ValueError("hold_voltage must lie between min_voltage and max_voltage")
        return self


class BeadSettings(Section):
    temperature: Annotated[float, _typed(units.TEMPERATURE, positive=True)]
    gamma: Annotated[float, _typed(units.FRICTION, positive=True)] | None = None
    radius: Annotated[float, _typed(units.LENGTH, positive=True)] | None = None
    viscosity: Annotated[float, _typed(units.VISCOSITY, positive=True)] | None = None
    friction_error: Plain = 0.0

    def build(self) -> Bead:
        """The bead that the section describes."""
        return Bead(**self.model_dump())

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.gamma is None and self.radius is None:
            raise ValueError("give gamma, or both radius and viscosity")
        self.build()
        return self


class CalibrationSettings(Section):
    file: str | None = None
    slope: Slope | None = None
    intercept: Stiffness | None = None
    measured_range: Annotated[list[Volts], Field(min_length=2, max_length=2)] | None = None
    lag: Seconds | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if set(self.model_dump(exclude_none=True)) not in (
            {"file"},
            {"slope", "intercept", "measured_range", "lag"},
            {"slope", "intercept", "measured_range"},
        ):
            raise ValueError("give either file, or all of slope, intercept and measured_range")
        return self


class Cycle(Section):
    period: Annotated[Seconds, Field(le=1000)] = paper.PERIOD
    lead: Seconds = paper.LEAD


class SimulationSettings(Section):
    """What is true of the simulated rig. Nothing outside the simulator reads it."""

    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    output_on: bool = True
    load: Ohms | None = None
    laser_slope: Slope = 8e-6
    laser_gain: Annotated[Plain, Field(gt=0, le=10)] = 1.0
    laser_offset: Stiffness = 0.0
    laser_bandwidth: Annotated[Hertz, Field(ge=10)] = 5e5
    friction_factor: Annotated[Plain, Field(ge=0.1, le=10)] = 1.0
    sensitivity: Annotated[float, _typed(units.LENGTH_PER_VOLT, positive=True)] = 1.21e-6
    sensitivity_change: Annotated[Plain, Field(gt=-0.5, le=1)] = 1.31 / 1.21 - 1
    sensitivity_exponent: Annotated[Plain, Field(ge=0.1, le=3)] = 1.0
    hydrodynamics: bool = False
    detector_filter: Literal["none", "butterworth", "bessel", "diode", "exposure"] = "none"
    detector_bandwidth: Hertz | None = None
    detector_poles: Annotated[int, Field(ge=1, le=8)] = 4
    detector_noise: Annotated[Volts, Field(ge=0)] = 1e-3
    detector_offset: Volts = 0.05
    detector_drift: Annotated[float, _typed(units.VOLTS_PER_TIME)] = 2e-5
    monitor_noise: Annotated[Volts, Field(ge=0)] = 1e-3
    clock_drift_ppm: Annotated[Plain, Field(ge=-1000, le=1000)] = 40.0


class RigSettings(Section):
    version: Literal[1] = 1
    generator: GeneratorSettings | None = None
    digitiser: DigitiserSettings | None = None
    limits: Limits
    bead: BeadSettings
    calibration: CalibrationSettings | None = None
    cycle: Cycle = Cycle()
    simulation: SimulationSettings | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        generator = self.generator
        if self.simulation and not (generator and self.digitiser):
            raise ValueError("[simulation] needs a [generator] and a [digitiser] to simulate")
        if generator is None:
            return self
        if self.simulation and generator.address is not None:
            raise ValueError(
                "generator.address and [simulation] exclude each other: a rig is real or simulated"
            )
        reach = OPEN_CIRCUIT_VOLTS * generator.divider
        for key in ("min_voltage", "max_voltage"):
            if abs(getattr(self.limits, key)) > reach:
                raise ValueError(
                    f"limits.{key} is beyond the ±{reach:.4g} V that the generator can put "
                    "across generator.load"
                )
        return self


def read_settings(path: PathLike) -> RigSettings:
    """Read and check a rig file."""
    text = decode(read_bytes(path, largest=2**20))
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not TOML: {error}. A quantity goes in quotes, as in load = "2kohm"'
        ) from None
    return check_settings(tables, str(path), from_file=True)


def check_settings(tables: Mapping[str, Any], source: str, from_file: bool = False) -> RigSettings:
    """Check a rig given as nested dictionaries."""
    try:
        return RigSettings.model_validate(tables, context="file" if from_file else None)
    except ValidationError as error:
        problems = "; ".join(_describe(problem) for problem in error.errors()[:5])
        raise InputError(f"{source}: {problems}") from None


def _describe(problem: Any) -> str:
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "missing":
        return f"{key} is missing"
    if key == "version" and type(problem["input"]) is int:
        return f"version {problem['input']!r} is not 1, which this release reads; upgrade it"
    if problem["type"] == "extra_forbidden":
        known = _keys_beside(problem["loc"])
        close = difflib.get_close_matches(problem["loc"][-1], known, n=1)
        return (
            f"{key} is no known key ({'did you mean ' * bool(close)}{', '.join(close or known)}?)"
        )
    message = "it should be a table" if problem["type"] == "model_type" else problem["msg"]
    message = message.removeprefix("Value error, ").replace("Input should", "it should")
    return f"{key}: {message}" if key else message


def _keys_beside(location: tuple[str, ...]) -> list[str]:
    section: Any = RigSettings
    for name in location[:-1]:
        annotation = section.model_fields[name].annotation
        section = (*get_args(annotation), annotation)[0]
    return list(section.model_fields)
