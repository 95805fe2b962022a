"""Results go to standard output; warnings and refusals go to standard error, as one message."""

import io
import json
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count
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


@contextmanager
def stoppable() -> Iterator[None]:
    """Let Ctrl-C and a polite kill unwind, so that the rig parks, and say what was kept."""

    def interrupt(*_: object) -> None:
        raise KeyboardInterrupt

    numbers = [getattr(signal, n) for n in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, n)]
    # Under nohup the hang-up is ignored, and must stay so.
    caught = [number for number in numbers if signal.getsignal(number) is signal.SIG_DFL]
    for number in caught:
        signal.signal(number, interrupt)
    try:
        yield
    except KeyboardInterrupt as stop:
        tell("; ".join(["Stopped", *getattr(stop, "__notes__", [])]))
        sys.exit(130)
    finally:
        for number in caught:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function of (stage, done, total) that draws a bar for each stage on a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, disable=not console.is_terminal, redirect_stdout=False) as bars:
        add_bar = cache(bars.add_task)
        yield lambda stage, done, total: bars.update(add_bar(stage), completed=done, total=total)


def new_folder(name: str) -> Path:
    """The first of ocp-out/NAME-001, NAME-002, ... that does not exist yet."""
    folders = (DEFAULT_FOLDER / f"{name}-{number:03d}" for number in count(1))
    return next(folder for folder in folders if not folder.exists())


def folder_for(out: Path | None, as_json: bool) -> Path | None:
    """Where files go. A script that asks for JSON gets none unless it names a folder."""
    return out or (None if as_json else DEFAULT_FOLDER)


def figures(result: Any, folder: Path) -> list[Path]:
    """Write a result's figures. matplotlib is imported only here."""
    from ocp.plots import save_figures

    return save_figures(result, folder)


def show(result: Any, as_json: bool, written: Iterable[Path] = (), **lines: list[str]) -> None:
    """Print a result that has a `summary()` and a table as its text, then the files' names."""
    if as_json:
        print(json.dumps(result.summary() | lines, indent=2, allow_nan=False))
    else:
        print(result, *("\n".join(block) for block in lines.values()), sep="\n\n")
    wrote(written)


def wrote(written: Iterable[Path]) -> None:
    """Name the files."""
    if paths := list(written):
        tell(f"\nWrote in {paths[0].parent}: {', '.join(path.name for path in paths)}")
