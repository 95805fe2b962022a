"""Results go to standard output; warnings and refusals go to standard error, as one message."""

import io
import json
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ocp.errors import OcpError, OcpWarning

DEFAULT_FOLDER = Path("ocp-out")


@contextmanager
def plain_messages() -> Iterator[None]:
    """Turn the project's errors and warnings into plain lines, with no traceback."""
    for stream in (sys.stdout, sys.stderr):
        # A redirected stream on Windows is in a code page that has no Greek.
        if isinstance(stream, io.TextIOWrapper) and "utf" not in stream.encoding.lower():
            stream.reconfigure(encoding="utf-8")
    with warnings.catch_warnings(action="always", category=OcpWarning):
        warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
        try:
            yield
        except OcpError as error:
            tell(f"Error: {error}")
            sys.exit(1)


def tell(message: str) -> None:
    """Print to standard error."""
    print(message, file=sys.stderr)


def folder_for(out: Path | None, as_json: bool) -> Path | None:
    """Where files go. A script that asks for JSON gets none unless it names a folder."""
    return out or (None if as_json else DEFAULT_FOLDER)


def show(result: Any, as_json: bool, written: Iterable[Path] = ()) -> None:
    """Print a result that has a `summary()` and a table as its text, then the files' names."""
    print(json.dumps(result.summary(), indent=2, allow_nan=False) if as_json else result)
    if paths := list(written):
        tell(f"\nWrote in {paths[0].parent}: {', '.join(path.name for path in paths)}")
