"""From a file to a trace."""

from pathlib import Path
import numpy as np
from ocp.errors import InputError
from ocp.files import PathLike
from ocp.hardware.readers.trace import Trace
from ocp.units import Value


def read_trace(
    path: PathLike,
    column: str | int | None = None,
    *,
    rate: "Value | None" = None,
    position_unit: str | None = None,
    column_flag: str = "--column",
) -> Trace:
    """Read one signal from a file."""
    if rate is None:
        raise InputError("give --rate")
    suffix = Path(path).suffix
    if suffix == ".xlsx":
        import openpyxl

        data = np.array(list(openpyxl.load_workbook(path).active.values))
    elif suffix == ".npz":
        with np.load(path) as archive:
            data = archive[archive.files[0]]
    else:
        data = np.load(path) if suffix == ".npy" else np.loadtxt(path, delimiter=",")
    return Trace(data.reshape(len(data), -1)[:, int(column or 0)], rate, position_unit, str(path))
