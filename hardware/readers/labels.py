"""What the words in a file mean: units, names of time columns, and stated sample rates."""

import re
import unicodedata

from ocp.errors import InputError

_LONGEST_LABEL = 200
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "μ": 1e-6, "micro": 1e-6}
_PREFIXES |= {"n": 1e-9, "nano": 1e-9, "p": 1e-12}


def _prefixed(*words: str) -> dict[str, float]:
    return {prefix + word: size for prefix, size in _PREFIXES.items() for word in words}


# A table, not pint: headers ignore case, and to pint "NM" and "PM" mean other things.
METRES = _prefixed("m", "meter", "meters", "metre", "metres")
METRES |= {"cm": 1e-2, "micron": 1e-6, "microns": 1e-6, "å": 1e-10}
VOLTS = _prefixed("v", "volt", "volts")
STIFFNESSES = {
    f"{force}n{per}{length}m{power}": newtons / metres
    for force, newtons in (_PREFIXES | {"f": 1e-15}).items()
    for length, metres in _PREFIXES.items()
    for per, power in (
        ("/", ""),
        (" / ", ""),
        ("_per_", ""),
        (" per ", ""),
        (" ", "-1"),
        (" ", "^-1"),
        (" ", "−1"),
    )
    if len(force) < 2 and len(length) < 2
}
SECONDS = _prefixed("s", "sec", "secs", "second", "seconds") | {"min": 60.0, "h": 3600.0}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "fps": 1.0, "1/s": 1.0, "samples/s": 1.0}
HERTZ |= {p + unit: n for p, n in (("", 1.0), ("k", 1e3), ("m", 1e6)) for unit in ("s/s", "sa/s")}
ARBITRARY = {"", "-", "1", "a.u.", "a.u", "au", "arb", "arb.", "arb. units", "sequence"}

_BRACKETED = re.compile(r"(.*?)\s*[(\[{]\s*(?:in )?([^()\[\]{}]*?)\s*[)\]}]")
_STIFFNESS_SUFFIX = re.compile(r"(.+?)(?:[ _]in)?[ _/,]+(\w?N(?:/|_per_)\w?m)", re.I)
_SUFFIXED = re.compile(r"(.+?)(?:[ _]in[ _]|\s*[_/,]\s*|\s+)([^\W\d_]+)")
_TIME = re.compile(
    r"t|(?:abs|absolute|rel|relative|elapsed|sample|series|segment)?time(?:s|stamps?)?|elapsed|datetime|xvalue"
    r"|zeit|temps|tiempo|tempo|tijd|время|时间|時間"
)
_COUNTER = re.compile(
    r"|i|n|k|nr|no|idx|index|row|seq|sequence|slice|(?:sample|frame|point)s?(?:no|nr|number|index)?"
)


def shown(text: object, longest: int = 60) -> str:
    """Text from a file, made short and printable for a message."""
    whole = str(text)
    start = "".join(c if c.isprintable() else " " for c in whole[:longest])
    return start + "…" * (len(whole) > longest)


def tidy(text: str) -> str:
    """Plain forms of full-width signs and the like, with single spaces."""
    return " ".join(unicodedata.normalize("NFKC", text[:_LONGEST_LABEL]).split())


def folded(text: str) -> str:
    """The form in which names and units are compared."""
    return tidy(text).casefold()


def is_unit(text: str) -> bool:
    """Whether this is a length, a voltage, a stiffness, a time or a rate."""
    key = folded(text)
    return any(key in table for table in (METRES, VOLTS, STIFFNESSES, SECONDS, HERTZ))


def same_unit(first: str, second: str) -> bool:
    """Whether two spellings mean one unit."""
    a, b = folded(first), folded(second)
    return a == b or any(a in t and t[a] == t.get(b) for t in (METRES, VOLTS, STIFFNESSES, SECONDS))


def is_signal_unit(text: str) -> bool:
    """Whether this is a length or a voltage."""
    return folded(text) in METRES or folded(text) in VOLTS


def signal_unit(text: str, what: str = "the unit", stiffness: bool = True) -> tuple[float, str]:
    """The size in SI of a length, a voltage or perhaps a stiffness, and "m", "V" or "N/m"."""
    for table, symbol in ((METRES, "m"), (VOLTS, "V"), *[(STIFFNESSES, "N/m")] * stiffness):
        if (key := folded(str(text))) in table:
            return table[key], symbol
    raise InputError(
        f"{what} must be a length or a voltage, such as m, um, nm, V or mV, "
        f"{'or for a monitor a stiffness such as pN/um, ' * stiffness}not {shown(text)!r}"
    )


def split_label(label: str) -> tuple[str, str]:
    """The name and the unit in "x (nm)", "x [nm]", "x/nm", "x_nm" and the like."""
    text = tidy(label)
    if (match := _STIFFNESS_SUFFIX.fullmatch(text)) and folded(match[2]) in STIFFNESSES:
        return match[1], match[2]
    if match := _BRACKETED.fullmatch(text):
        if match[2].isdigit() and match[0].endswith(f"{match[1]}[{match[2]}]"):
            return match[1], ""  # LabVIEW numbers its channels so
        joined = match[2].replace(" ", "")
        return match[1], joined if is_signal_unit(joined) else match[2]
    if folded(text) in STIFFNESSES:
        return text, text
    if (match := _SUFFIXED.fullmatch(text)) and is_unit(match[2]):
        # "x_min" and "x_pm" are more likely a minimum and a mirror than units.
        doubtful = folded(match[2]) in ("min", "h", "pm") and not _TIME.fullmatch(letters(match[1]))
        if not doubtful:
            return match[1], match[2]
    return text, text if is_unit(text) and (len(text) > 1 or text == "V") else ""


def letters(text: str) -> str:
    """Only the letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", folded(text))


def names_time(label: str) -> bool:
    """Whether a column of this name holds time stamps."""
    return bool(_TIME.fullmatch(letters(split_label(label)[0])))


def names_counter(label: str) -> bool:
    """Whether a rising column of this name numbers the samples."""
    return bool(label and _COUNTER.fullmatch(letters(split_label(label)[0])))
