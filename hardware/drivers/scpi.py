"""A SCPI connection over pyvisa that checks every command, and mends itself after a break."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ocp.errors import InstrumentError

# Some VISA libraries time out on a socket write of more than about 47 kB.
_SOCKET_CHUNK = 2**15
_QUEUE_DEPTH = 20


class Link:
    """Talks to the one address given. It opens on first use."""

    def __init__(self, address: str, visa: str, timeout: float) -> None:
        self._address, self._visa, self._timeout = address, visa, timeout
        self._resource: Any = None
        self._was_cut = False

    def query(self, text: str) -> str:
        """Return the reply."""
        with self._exchange(text) as resource:
            return str(resource.query(text)).strip()

    def number(self, text: str) -> float:
        """Return a numeric reply."""
        reply = self.query(text)
        try:
            value = float(reply)
        except ValueError:
            raise InstrumentError(f"the generator answered {text} with {reply!r}") from None
        return math.inf if value > 9e37 else value

    def command(self, text: str) -> None:
        """Send a command, and raise if the instrument queued an error."""
        with self._exchange(text) as resource:
            resource.write(text)
        self._drain_errors(text)

    def upload(self, text: str, codes: NDArray[np.int16]) -> None:
        """Send a command that ends in a block of big-endian 16-bit codes."""
        from pyvisa.util import to_ieee_block

        message = text.encode() + to_ieee_block(codes.tolist(), "h", is_big_endian=True) + b"\n"
        with self._exchange(text) as resource:
            # Elsewhere each write ends the message, so only a socket may be fed in parts.
            size = _SOCKET_CHUNK if resource.resource_class == "SOCKET" else len(message)
            for start in range(0, len(message), size):
                resource.write_raw(message[start : start + size])
        self.query("*OPC?")
        self._drain_errors(text)

    def close(self) -> None:
        """Drop the connection."""
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()

    def _drain_errors(self, after: str) -> None:
        errors = []
        for _ in range(_QUEUE_DEPTH + 1):
            reply = self.query("SYST:ERR?")
            if reply.partition(",")[0].lstrip("+-") == "0":
                break
            errors.append(reply)
        if errors:
            raise InstrumentError(f"the generator objected to {after}: {'; '.join(errors)}")

    @contextmanager
    def _exchange(self, text: str) -> Iterator[Any]:
        try:
            yield self._resource or self._open()
        except BaseException as error:
            # Half a block or an unread reply would swallow the commands that park the trap.
            self.close()
            self._was_cut = True
            if not isinstance(error, Exception):
                raise
            raise InstrumentError(
                f"no answer from the generator at {self._address} to {text} "
                f"({' '.join(str(error).split()).rstrip('.')}); check its power, its cable and "
                "generator.address"
            ) from error

    def _open(self) -> Any:
        import pyvisa

        milliseconds = round(self._timeout * 1e3)
        self._resource = pyvisa.ResourceManager(f"@{self._visa}").open_resource(
            self._address,
            open_timeout=milliseconds,
            timeout=milliseconds,
            read_termination="\n",
            write_termination="\n",
        )
        if self._was_cut and self._resource.resource_class != "SOCKET":
            with suppress(pyvisa.Error):
                self._resource.clear()
        self._resource.write("*CLS")
        return self._resource
