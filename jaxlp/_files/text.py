"""From the bytes of a model file, however it was saved, to clean text."""

from __future__ import annotations

import codecs
import re


class ReadError(ValueError):
    """A model file is malformed, or is not a linear program."""


def at_line(number: int, text: str, message: str) -> ReadError:
    return ReadError(f"line {number}: {message}, in {text.strip()[:100]!r}")


_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes) -> str:
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ReadError(f"the file is truncated, or is not valid {encoding} text") from None
        text = raw.decode("latin-1")  # keywords and numbers are ASCII in every code page
    text = text.rstrip("\x1a\0")
    text = re.sub(r"(?<!\r)\r++\n|\r", "\n", text) if "\r" in text else text
    text = text.replace("\ufeff", "").replace("\xa0", " ").replace("\u2212", "-")
    if not text or text.isspace():
        raise ReadError("the file is empty")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ReadError("the file holds binary data; expected MPS or LP text, plain or compressed")
    return text


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.9 * len(zeros) > 0:
            return encoding
    return "utf-8"
