"""The sample rate, units and length that a file states as keys and values."""

import math
import re
from collections.abc import Iterable

from ocp.hardware.readers.cells import parse
from ocp.hardware.readers.labels import HERTZ, SECONDS, folded, letters, shown, split_label, tidy
from ocp.hardware.readers.table import StatedRate

Settings = list[tuple[str, str]]

_RATE = re.compile(
    r"fs|fps|sr|srate|rate|fsample|abtastrate"
    r"|(?:sample|sampling|frame|scan|acquisition)(?:rate|freq|frequency)"
)
_STEP = re.compile(
    r"dt|deltat|timestep|(?:x|wf|time)?increment|(?:sample|sampling|frame)(?:interval|period)"
)
_START = re.compile(r"t0|x0|starttime|tstart")
_LENGTH = re.compile(r"recordlength|(?:numberof|n|num)?(?:samples|points)")
_SIGNAL_UNIT = re.compile(r"(?:vertical|y|position)?units?(?:string)?")
_TIME_UNIT = re.compile(r"(?:horizontal|h|time|timebase|t|x|xaxis)units?")
_NUMBER_THEN_UNIT = re.compile(r"\+?(\d[\d.,' ]*(?:e[-+]?\d+)?|\.\d+)\s*[(\[]?([^\s)\],;]*).*")
_KEY_THEN_VALUE = re.compile(r"([^:=,;\t]+)[:=,;\t]\s*(.+)|(\D+) (\d.*)")
_LOWEST_BARE_RATE = 100


def settings_in(cells: Iterable[str]) -> Settings:
    """The pairs in a row, as "key: value" in one cell or as neighbouring cells."""
    texts = [text for cell in cells if (text := cell[:200].strip(' \t#%!;,"'))]
    pairs = [(key, " ".join(texts[i + 1 : i + 3])) for i, key in enumerate(texts[:-1])]
    for text in texts:
        for part in re.split(r"[,;] +(?=[^\W\d].*[:=])", text):
            if match := _KEY_THEN_VALUE.fullmatch(part):
                pairs.append((match[1] or match[3], (match[2] or match[4]).strip('"')))
    return pairs


def stated_rates(settings: Settings) -> list[StatedRate]:
    """Every sample rate or time step among the settings."""
    rates, time_unit = [], folded(stated_unit(settings, of_time=True))
    for key, value in settings:
        name, key_unit = split_label(key.rstrip(":= "))
        is_rate = _RATE.fullmatch(letters(name))
        match = _NUMBER_THEN_UNIT.fullmatch(folded(value))
        if not match or not (is_rate or _STEP.fullmatch(letters(name))):
            continue
        units = HERTZ if is_rate else SECONDS
        unit = match[2] if match[2] in units else folded(key_unit)
        # Some oscilloscopes name the unit of their screen there, and still write seconds.
        unit = unit or (time_unit if not is_rate and SECONDS.get(time_unit) == 1 else "")
        if unit and unit not in units:
            continue
        for number in _readings(match[1]):
            size = number * units.get(unit, 1.0)
            if not 1e-15 < size < 1e15:
                continue
            doubt = ""
            if not unit and not (is_rate and size >= _LOWEST_BARE_RATE):
                doubt = f"has no unit, and is taken to be in {'Hz' if is_rate else 'seconds'}"
            words = shown(f"{tidy(key).rstrip(':= ')} = {tidy(value)}")
            rates.append(StatedRate(size if is_rate else 1 / size, words, doubt))
    return list(dict.fromkeys(rates))


def stated_unit(settings: Settings, *, of_time: bool = False) -> str:
    """The one unit given for all signals, or for time."""
    pattern = _TIME_UNIT if of_time else _SIGNAL_UNIT
    units = {tidy(value) for key, value in settings if pattern.fullmatch(letters(key))}
    if of_time:
        # A neighbouring cell may have joined the value, and "x unit" may be a position's.
        units = {word for unit in units for word in unit.split()[:1] if folded(word) in SECONDS}
    return units.pop() if len(units) == 1 else ""


def stated_start(settings: Settings) -> float | None:
    """The time of the first sample, in seconds."""
    for key, value in settings:
        name, unit = split_label(key)
        found = parse(value, ".") or parse(value, ",")
        if found and _START.fullmatch(letters(name)):
            return found[0] * SECONDS.get(folded(found[1] or unit), 1.0)
    return None


def shortfall(settings: Settings, length: int) -> list[str]:
    """A warning if the header promises more samples than there are."""
    for key, value in settings:
        if _LENGTH.fullmatch(letters(key)) and (
            match := _NUMBER_THEN_UNIT.fullmatch(folded(value))
        ):
            promised = min(_readings(match[1].split()[0]), default=0)
            if length < promised < math.inf:
                return [
                    f"the header promises {promised:.0f} samples, but there are {length}: "
                    "the file may be cut short"
                ]
    return []


def _readings(digits: str) -> list[float]:
    """What a number can mean: "10,000" has two readings, and both must be offered."""
    text = re.sub(r"[ '](?=\d{3}\b)", "", digits).split()[0].rstrip(",.")
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?", text):
        spellings = [text.replace(",", ""), text.replace(",", ".")]
    else:
        spellings = [text.replace(".", "").replace(",", ".") if "," in text else text]
    return [float(s) for s in spellings if re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", s)]
