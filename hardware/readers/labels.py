from ocp.errors import InputError


def signal_unit(text: str) -> tuple[float, str]:
    f = {"": 1, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "n": 1e-9}
    if text[-1:] in ("m", "V") and text[:-1] in f:
        return f[text[:-1]], text[-1]
    raise InputError(f"unknown unit {text!r}")
