"""The text in a file that a person or a laboratory's program saved."""

import codecs
import re

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(content: bytes) -> str:
    """The text, with plain line ends. Bytes that are not UTF-8 are read as Windows-1252."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    start = content[:400]
    if not encoding and start[1::2].count(0) > len(start) / 3 > 8 * start[::2].count(0):
        encoding = "utf-16-le"
    if not encoding and start[::2].count(0) > len(start) / 3 > 8 * start[1::2].count(0):
        encoding = "utf-16-be"
    if encoding:
        text = content.decode(encoding, errors="replace")
    else:
        text = content.decode("utf-8-sig", errors="surrogateescape")
    if not text.isascii() and not is_binary(text):
        text = re.sub("[\udc80-\udcff]+", _as_windows, text)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def is_binary(text: str) -> bool:
    """Whether what `decode` gave has too many control characters to be text."""
    start = text[:4096].rstrip("\0")
    return len(re.findall("[\0-\x08]", start)) > len(start) / 200


def _as_windows(match: re.Match[str]) -> str:
    return match[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")
