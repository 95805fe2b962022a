"""A SCPI socket on the loopback interface: it splits the byte stream into commands."""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from io import BufferedReader
from typing import NamedTuple

_LARGEST_BLOCK = 2**25


class Command(NamedTuple):
    """One command: its text, and the binary block that ends it, if there is one."""

    text: str
    block: bytes | None = None
    block_overran: bool = False


class ScpiServer:
    """Serves one client at a time, as the instruments do, on a port that the system picks."""

    def __init__(self, answer: Callable[[list[Command]], str | None]) -> None:
        self._answer = answer
        self._listener = socket.create_server(("127.0.0.1", 0))
        # Closing a socket does not wake a thread that waits on it, so it looks up now and then.
        self._listener.settimeout(0.02)
        self.address = f"TCPIP::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"
        self._client: socket.socket | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def drop_client(self) -> None:
        """Cut the present connection."""
        if client := self._client:
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def stop(self) -> None:
        """Stop serving, and free the port."""
        self._stopping.set()
        while self._thread.is_alive():
            self.drop_client()
            self._thread.join(0.02)
        self._listener.close()

    def _serve(self) -> None:
        while not self._stopping.is_set():
            with suppress(OSError, EOFError):
                self._client = self._listener.accept()[0]
                with self._client as client, client.makefile("rb") as stream:
                    self._converse(client, stream)

    def _converse(self, client: socket.socket, stream: BufferedReader) -> None:
        while True:
            reply = self._answer(_read_message(stream))
            if reply is not None:
                client.sendall(reply.encode() + b"\n")
            elif hasattr(socket, "TCP_QUICKACK"):
                # Otherwise the client's next command waits 40 ms for a delayed acknowledgement.
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


def _read_message(stream: BufferedReader) -> list[Command]:
    """Read up to a line feed. A block may hold any byte, so its length is counted."""
    commands = []
    text, block, overran = bytearray(), None, False
    while True:
        byte = _read(stream, 1)
        if byte in b";\n":
            commands.append(Command(text.decode("latin-1").strip(), block, overran))
            if byte == b"\n":
                return [command for command in commands if command.text]
            text, block, overran = bytearray(), None, False
        elif block is not None:
            overran |= not byte.isspace()
        elif byte == b"#":
            digits = _read(stream, 1)
            length = _read(stream, int(digits)) if digits.isdigit() else b""
            overran = not length.isdigit() or int(length) > _LARGEST_BLOCK
            block = b"" if overran else _read(stream, int(length))
        else:
            text += byte


def _read(stream: BufferedReader, count: int) -> bytes:
    data = stream.read(count)
    if len(data) < count:
        raise EOFError
    return data
