"""What a generator and a digitiser must do. The bench adds the limits, parking and recording."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

if TYPE_CHECKING:
    from ocp.hardware.waveform import Waveform


@dataclass(frozen=True)
class TableFormat:
    """The tables that a generator plays without stretching them.

    Attributes:
        lengths: the numbers of points allowed. The longest that `max_rate` permits is used.
        full_scale: the greatest code; the least is its negative. At most 32767.
        max_rate: points a second.
        level_digits: the significant digits to which amplitude and offset can be set.
    """

    lengths: tuple[int, ...]
    full_scale: int
    max_rate: float = math.inf
    level_digits: int = 15


class Generator(ABC):
    """Drives the laser. Voltages are those at the laser's input. Raise on any failure."""

    table: TableFormat

    @abstractmethod
    def identity(self) -> str:
        """Maker, model and serial number. Called each second of a recording, as a sign of life."""

    @abstractmethod
    def hold(self, volts: float) -> None:
        """Give a constant voltage, without passing through a dark trap."""

    @abstractmethod
    def play(self, waveform: "Waveform") -> None:
        """Upload one cycle and repeat it. The generator is holding when this is called."""

    @abstractmethod
    def is_on(self) -> bool:
        """Whether the output is switched on."""

    @abstractmethod
    def switch_on(self) -> None:
        """Switch the output on. No other method may do so."""

    def close(self) -> None:  # noqa: B027
        """Release the connection, and leave the output as it is."""


@dataclass(frozen=True)
class Channel:
    """One input of a digitiser.

    Attributes:
        scaling: volts = scaling[0] + scaling[1] · raw + scaling[2] · raw² + ...
        volts_range: the input clips outside ± this.
        delay: seconds from the sample clock to this channel's conversion.
    """

    name: str
    scaling: tuple[float, ...] = (0.0, 1.0)
    volts_range: float | None = None
    delay: float = 0.0


@dataclass(frozen=True)
class Acquisition:
    """A running acquisition, as the device reports it.

    Attributes:
        rate: samples a second on each channel: the true rate, not the one asked for.
        detector: the channel of the bead's position.
        monitor: the channel of the generator's output, if it is wired.
        dtype: NumPy's name for the type of the raw samples.
    """

    identity: str
    rate: float
    detector: Channel
    monitor: Channel | None = None
    dtype: str = "int16"

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The detector, then the monitor if there is one."""
        return (self.detector,) if self.monitor is None else (self.detector, self.monitor)


class Digitiser(ABC):
    """Streams the detector and the monitor. Raise rather than return samples with a gap."""

    @abstractmethod
    def start(self) -> Acquisition:
        """Begin sampling without end."""

    @abstractmethod
    def read(self, count: int) -> NDArray[Any]:
        """Wait for the next `count` raw samples, and return a row for each channel."""

    @abstractmethod
    def stop(self) -> None:
        """End the sampling, and release the device. It may be started again."""
