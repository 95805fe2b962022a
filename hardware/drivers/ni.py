"""Continuous input from a National Instruments card, such as the NI-6251, through NI-DAQmx."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ocp.errors import InstrumentError
from ocp.hardware.interfaces import Acquisition, Channel, Digitiser
from ocp.hardware.rig_file import DigitiserSettings

# The default buffer lasts 0.4 s, which one slow write to the disk can outlast.
_BUFFER_SECONDS = 10
_TERMINALS = {"default": "DEFAULT", "differential": "DIFF", "rse": "RSE", "nrse": "NRSE"}
_TOO_FAST = "digitiser.rate is too high for the card with these channels; lower it"
_CAUSES = {
    -200279: "the buffer overflowed, because the computer fell behind; use a faster, local disk",
    -200361: "the card's own memory overflowed; lower digitiser.rate, or free its USB port",
    -200284: "no samples arrived; check the card's cable",
    -200220: "there is no such device; check digitiser.detector against the name in NI MAX",
    -50103: "the card is in use by another program; close that",
    -200081: _TOO_FAST,
    200011: _TOO_FAST,
    200012: _TOO_FAST,
}


class NiDigitiser(Digitiser):
    """Streams raw 16-bit codes, with the card's own polynomial to volts."""

    def __init__(self, settings: DigitiserSettings) -> None:
        self._settings = settings
        self._inputs = {settings.detector: settings.detector_range}
        if settings.monitor:
            self._inputs[settings.monitor] = settings.monitor_range
        self._task: Any = None

    def start(self) -> Acquisition:
        with _plain_errors() as nidaqmx:
            task = self._task = nidaqmx.Task()
            terminals = nidaqmx.constants.TerminalConfiguration[
                _TERMINALS[self._settings.terminals]
            ]
            inputs = [
                task.ai_channels.add_ai_voltage_chan(
                    name, terminal_config=terminals, min_val=-reach, max_val=reach
                )
                for name, reach in self._inputs.items()
            ]
            task.timing.cfg_samp_clk_timing(
                self._settings.rate,
                sample_mode=nidaqmx.constants.AcquisitionType.CONTINUOUS,
                samps_per_chan=int(_BUFFER_SECONDS * self._settings.rate),
            )
            if any(channel.ai_raw_samp_size != 16 for channel in inputs):
                raise InstrumentError("this driver reads only cards with 16-bit samples")
            device = task.devices[0]
            # One converter takes the channels in turn.
            multiplexed = len(inputs) > 1 and not device.ai_simultaneous_sampling_supported
            skew = 1 / task.timing.ai_conv_rate if multiplexed else 0.0
            channels = [
                Channel(name, tuple(line.ai_dev_scaling_coeff), line.ai_max, index * skew)
                for index, (name, line) in enumerate(zip(self._inputs, inputs, strict=True))
            ]
            # The card divides its timebase by a whole number, so this is not the rate asked for.
            self._rate = float(task.timing.samp_clk_rate)
            identity = f"National Instruments,{device.product_type},{device.serial_num:X}"
            self._reader = nidaqmx.stream_readers.AnalogUnscaledReader(task.in_stream)
            task.start()
        return Acquisition(identity, self._rate, channels[0], [*channels, None][1])

    def read(self, count: int) -> NDArray[np.int16]:
        block = np.empty((len(self._inputs), count), dtype=np.int16)
        with _plain_errors():
            got = self._reader.read_int16(block, count, timeout=count / self._rate + 5)
        if got != count:
            raise InstrumentError(f"the digitiser gave {got} samples of the {count} asked for")
        return block

    def stop(self) -> None:
        task, self._task = self._task, None
        if task is not None:
            # An unplugged card fails here too, which would hide the first error.
            with suppress(InstrumentError), _plain_errors():
                task.close()


@contextmanager
def _plain_errors() -> Iterator[Any]:
    try:
        import nidaqmx
        import nidaqmx.stream_readers
    except ImportError:
        raise InstrumentError(
            'the digitiser needs the nidaqmx package: run pip install ".[ni]" in the project\'s '
            "folder, or pip install nidaqmx"
        ) from None
    errors = nidaqmx.errors
    try:
        # A rate that is too high may only warn, and then gives wrong voltages.
        with warnings.catch_warnings(action="error", category=errors.DaqWarning):
            yield nidaqmx
    except (errors.DaqNotFoundError, errors.DaqNotSupportedError) as error:
        raise InstrumentError(
            "the NI-DAQmx driver is not installed; run python -m nidaqmx installdriver"
        ) from error
    except (errors.Error, errors.DaqWarning) as error:
        code = getattr(error, "error_code", 0)
        cause = _CAUSES.get(code, " ".join(str(error).split()))
        raise InstrumentError(f"digitiser: {cause} (NI-DAQmx code {code})") from error
