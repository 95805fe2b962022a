"""A connected rig. Every voltage passes the limits here, whichever driver is behind it."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np

from ocp import units
from ocp.checks import whole_number
from ocp.errors import InfeasibleError, InputError, InstrumentError, warn
from ocp.files import PathLike
from ocp.hardware.interfaces import Acquisition, Digitiser, Generator
from ocp.hardware.recorder import RigFacts, recorder, refuse_existing
from ocp.hardware.recording import Recording
from ocp.hardware.waveform import Waveform
from ocp.progress import Progress
from ocp.units import Value

if TYPE_CHECKING:
    from ocp.hardware.simulation.rig import Simulation

MOST_CYCLES = 10**7
# NI advises about ten reads a second; many small ones overflow the card.
_READS_A_SECOND = 10
_CLOCK_MARGIN = 1.0002
_SETTLING = 0.05

R = TypeVar("R", bound=RigFacts)


class Bench(Generic[R]):
    """What `Rig.connect` yields.

    Attributes:
        simulation: the simulator, with its ground truth, on a simulated rig.
    """

    def __init__(
        self,
        rig: R,
        generator: Generator,
        digitiser: Digitiser | None,
        simulation: "Simulation | None" = None,
    ) -> None:
        self.rig, self.simulation = rig, simulation
        self._generator, self._digitiser = generator, digitiser

    def __enter__(self) -> Self:
        self.park()
        return self

    def __exit__(self, kind: object, cause: BaseException | None, traceback: object) -> None:
        try:
            self.park()
        except InstrumentError as error:
            before = f"{cause}. Then " if isinstance(cause, Exception) else ""
            raise InstrumentError(
                f"{before}the generator could not be parked, and may still be playing: set it to "
                f"{self.rig.settings.limits.hold_voltage:g} V DC by hand ({error})"
            ) from error

    def park(self) -> None:
        """Hold the bead at the rig's holding voltage. Ctrl-C waits until that is done."""
        with _interrupts_deferred():
            self._generator.hold(self.rig.settings.limits.hold_voltage)

    def switch_on(self) -> None:
        """Switch the generator's output on, at the holding voltage."""
        self.park()
        self._generator.switch_on()

    def hold(self, volts: Value) -> None:
        """Give a constant voltage."""
        level = units.to_si(volts, units.VOLTAGE, "the voltage")
        self._check_limits(level, level)
        self._generator.hold(level)

    def play(self, waveform: Waveform, duration: "Value | None" = None) -> None:
        """Park, upload, and repeat the cycle.

        With a `duration`, wait that long and park. Without, return at once: the cycle goes on
        until something else is asked or the block ends.
        """
        self._check_waveform(waveform)
        seconds = 0 if duration is None else units.positive_si(duration, units.TIME, "the duration")
        self.park()
        self._generator.play(waveform)
        if not self.is_on:
            warn("the generator's output is off, so nothing reaches the laser; use --switch-on")
        if seconds:
            end = time.monotonic() + seconds
            while (left := end - time.monotonic()) > 0:
                time.sleep(min(left, 1))
                self._generator.identity()
            self.park()

    @property
    def is_on(self) -> bool:
        """Whether the generator's output is on."""
        return self._generator.is_on()

    def record(
        self, waveform: Waveform, cycles: int, path: PathLike, progress: Progress | None = None
    ) -> Recording:
        """Play `waveform`, stream at least `cycles` whole cycles to a new file, and park."""
        cycles = whole_number(cycles, "cycles", 1, MOST_CYCLES)
        self._check_waveform(waveform)
        # One more, since the record starts anywhere in a cycle.
        seconds = (cycles + 1) * waveform.period * _CLOCK_MARGIN
        about = {"waveform": waveform, "cycles": cycles}
        return self._record(lambda: self.play(waveform), seconds, path, progress, about)

    def record_level(
        self, volts: Value, duration: Value, path: PathLike, progress: Progress | None = None
    ) -> Recording:
        """Stream the bead at one constant voltage to a new file, and park."""
        level = units.to_si(volts, units.VOLTAGE, "the voltage")
        seconds = units.positive_si(duration, units.TIME, "the duration")
        self._check_limits(level, level)
        return self._record(lambda: self.hold(level), seconds, path, progress, {"level": level})

    def _record(
        self,
        drive: Callable[[], None],
        seconds: float,
        path: PathLike,
        progress: Progress | None,
        about: dict[str, Any],
    ) -> Recording:
        refuse_existing(path)
        if not self.is_on:
            raise InstrumentError(
                "the generator's output is off, so there is no trap to record; switch it on with "
                "--switch-on, or from Python with connect(switch_on=True)"
            )
        if self._digitiser is None:
            raise InputError("the rig has no [digitiser]; add one, or pass your own from Python")
        # Tried first, so that a missing card is found before the laser is touched.
        with _sampling(self._digitiser) as acquisition:
            _check_acquisition(acquisition)
        identity = self._generator.identity()
        # The bead first forgets the holding voltage.
        settling = max(_SETTLING, about["waveform"].period if "waveform" in about else 0)
        drive()
        with _sampling(self._digitiser) as acquisition:
            total = max(1, math.ceil(min(seconds * acquisition.rate, 1e18)))
            with recorder(path, self.rig, acquisition, identity, total, **about) as append:
                for _ in self._blocks(
                    self._digitiser, acquisition, int(settling * acquisition.rate)
                ):
                    pass
                for block in self._blocks(self._digitiser, acquisition, total):
                    done = append(block)
                    if progress:
                        progress("recording", done, total)
        self.park()
        return Recording.load(path)

    def _blocks(self, digitiser: Digitiser, acquisition: Acquisition, total: int) -> Iterator[Any]:
        size = math.ceil(acquisition.rate / _READS_A_SECOND)
        for index, done in enumerate(range(0, total, size), start=1):
            shape = (len(acquisition.channels), min(size, total - done))
            block = np.asarray(digitiser.read(shape[1]))
            if block.shape != shape or not np.can_cast(block.dtype, acquisition.dtype):
                raise InstrumentError(
                    f"the digitiser returned {block.dtype} of shape {block.shape}, "
                    f"not {acquisition.dtype} of shape {shape}"
                )
            yield block
            if index % _READS_A_SECOND == 0:
                self._generator.identity()

    def _check_waveform(self, waveform: Waveform) -> None:
        if not isinstance(waveform, Waveform):
            raise InputError("play takes a Waveform; make one with rig.waveform(protocol)")
        table = self._generator.table
        if waveform.full_scale != table.full_scale or len(waveform.codes) not in table.lengths:
            raise InputError(
                "the waveform was made for another generator; make it again with this rig, or "
                "with table= set to your generator's"
            )
        swing = abs(waveform.amplitude) / 2
        self._check_limits(waveform.offset - swing, waveform.offset + swing)

    def _check_limits(self, low: float, high: float) -> None:
        limits = self.rig.settings.limits
        if not limits.allow(low, high):
            raise InfeasibleError(
                f"{low if low < limits.min_voltage else high:.4g} V is outside the rig's limits of "
                f"{limits.min_voltage:g} to {limits.max_voltage:g} V, so nothing was sent"
            )


def _check_acquisition(acquisition: Acquisition) -> None:
    if not 0 < acquisition.rate < math.inf or np.dtype(acquisition.dtype).kind not in "iuf":
        raise InstrumentError(f"the digitiser reports an impossible acquisition: {acquisition}")


@contextmanager
def _sampling(digitiser: Digitiser) -> Iterator[Acquisition]:
    try:
        yield digitiser.start()
    finally:
        digitiser.stop()


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    caught: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if caught:
        previous(*caught[0])
