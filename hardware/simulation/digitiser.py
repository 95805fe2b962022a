"""The simulated card. Each read moves the simulated world on by the samples that it returns."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ocp.errors import InstrumentError
from ocp.hardware.interfaces import Acquisition, Channel, Digitiser
from ocp.hardware.rig_file import DigitiserSettings, SimulationSettings
from ocp.hardware.simulation.bead import Timeline, advance
from ocp.hardware.simulation.emulator import Emulator
from ocp.hardware.simulation.fluid import Wake
from ocp.hardware.simulation.optics import Light, metres_per_volt, shine
from ocp.models.bead import Bead

if TYPE_CHECKING:
    from ocp.hardware.simulation.filters import DetectorFilter

_TIMEBASE = 20e6
_RANGES = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
_CODES = 2**15


class SimulatedDigitiser(Digitiser):
    """An NI-6251 behind a detector, wired to the emulated generator's output."""

    def __init__(
        self, settings: DigitiserSettings, truth: SimulationSettings, bead: Bead, source: Emulator
    ) -> None:
        self._settings, self._truth, self._source = settings, truth, source
        self.gamma = bead.gamma * truth.friction_factor
        self._diffusion = bead.kT / self.gamma
        self._random = np.random.Generator(np.random.SFC64(truth.seed))
        self._position = self._phase = self._elapsed = 0.0
        self._changes_seen = -1
        self._bead, self._substeps = bead, 1
        self._filter: DetectorFilter | None = None
        self._wake: Wake | None = None

    @property
    def light(self) -> Light:
        """What the laser makes of the generator's present output."""
        if self._changes_seen != self._source.changes:
            self._changes_seen = self._source.changes
            self._light = shine(self._source.output, self._truth)
            self._phase = self._random.uniform(0, self._light.edges[-1])
        return self._light

    def start(self) -> Acquisition:
        settings = self._settings
        if settings.rate > (5e5 if settings.monitor else 1.25e6):
            raise InstrumentError("digitiser.rate is too high for the card; lower it")
        # The divisor is rounded down, so the rate goes up.
        rate = _TIMEBASE / math.floor(_TIMEBASE / settings.rate)
        self._step = 1 / (rate * (1 + self._truth.clock_drift_ppm * 1e-6))
        if self._truth.detector_filter != "none":
            # Loading SciPy's filters takes longer than a short recording.
            from ocp.hardware.simulation.filters import SUBSTEPS, DetectorFilter

            self._filter, self._substeps = DetectorFilter(self._truth, rate), SUBSTEPS
        if self._truth.hydrodynamics:
            self._wake = self._wake or Wake(
                self._bead, self.gamma, self._step / self._substeps, self._random
            )
        detector = _channel(settings.detector, settings.detector_range, 0.0)
        monitor = None
        if settings.monitor:
            # The card leaves 10 µs to settle if it can, and otherwise spreads its conversions.
            monitor = _channel(settings.monitor, settings.monitor_range, min(11e-6, 0.5 / rate))
        self._acquisition = Acquisition("Simulated NI-6251", rate, detector, monitor)
        return self._acquisition

    def read(self, count: int) -> NDArray[np.int16]:
        light, truth, monitor = self.light, self._truth, self._acquisition.monitor
        normals = self._normals(2 + self._substeps, count)
        volts = normals[-2:]
        volts *= np.array([[truth.detector_noise], [truth.monitor_noise]], dtype=np.float32)
        volts[0] += self._detected(light, normals[:-2].ravel())
        drift = np.float32(truth.detector_drift * self._step) * np.arange(count, dtype=np.float32)
        volts[0] += drift + np.float32(truth.detector_offset + truth.detector_drift * self._elapsed)
        if monitor:
            later = Timeline(light, self._phase + monitor.delay, self._step, count)
            volts[1] += later.at_samples(light.volts.astype(np.float32))

        self._phase = (self._phase + count * self._step) % light.edges[-1]
        self._elapsed += count * self._step
        channels = self._acquisition.channels
        codes = volts[: len(channels)]
        codes *= np.array([[1 / channel.scaling[1]] for channel in channels], dtype=np.float32)
        return np.rint(codes, out=codes).clip(-_CODES, _CODES - 1, out=codes).astype(np.int16)

    def stop(self) -> None:
        """There is nothing to release."""

    def _detected(self, light: Light, kicks: NDArray[np.float32]) -> NDArray[np.float32]:
        """Move the bead on, and return what the detector makes of it."""
        step, rates = self._step / self._substeps, light.kappa / self.gamma
        timeline = Timeline(light, self._phase, step, len(kicks))
        move = partial(advance, self._position, rates, self._diffusion, timeline)
        if self._wake:
            pull, kick = timeline.at_samples(rates * step), math.sqrt(2 * self._diffusion * step)
            path = self._wake.path(move, kicks, pull, kick)
        else:
            path = move(kicks)
        self._position = float(path[-1])
        gain = (1 / metres_per_volt(light.kappa, self._truth)).astype(np.float32)
        volts = path[:-1].astype(np.float32) * timeline.at_samples(gain)
        return self._filter.sampled(volts) if self._filter else volts

    def _normals(self, rows: int, count: int) -> NDArray[np.float32]:
        """By Box and Muller's method, which vectorises as NumPy's does not. It ends at 6.6 σ."""
        pairs = (rows * count + 1) // 2
        bits = self._random.bit_generator.random_raw(pairs).view(np.int32).reshape(2, pairs)
        normals = bits.astype(np.float32)
        radius = np.sqrt(-2 * np.log((np.abs(normals[0]) + 0.5) * 2.0**-31))
        angle = normals[1] * (math.pi * 2.0**-31)
        np.multiply(radius, np.cos(angle), out=normals[0])
        np.multiply(radius, np.sin(angle), out=normals[1])
        return normals.ravel()[: rows * count].reshape(rows, count)


def _channel(name: str, asked: float, delay: float) -> Channel:
    reach = next((reach for reach in _RANGES if reach >= asked), None)
    if reach is None:
        raise InstrumentError(f"the card's widest range is 10 V, but {name} asks for {asked:g} V")
    return Channel(name, (0.0, reach / _CODES), reach, delay)
