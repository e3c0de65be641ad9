"""Bytes to text."""

import codecs
import re

from charset_normalizer import from_bytes

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_SAMPLE_BYTES = 4096


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file. A code page that had to be guessed is named in `notes`."""
    if encoding is None and (encoding := _unicode_form(data)) is None:
        encoding = _code_page(data)
        notes.append(f"the text was read as {encoding}; if names look wrong, pass --encoding")
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is unknown; try utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        problem = f"line {line}: byte 0x{data[error.start]:02x} is not {encoding} text"
        raise ValueError(f"{problem}; save the file as UTF-8, or pass its --encoding") from None
    return text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")


def _unicode_form(data: bytes) -> str | None:
    for name, marks in _MARKS.items():
        if data.startswith(marks):
            return name
    head = data[:_SAMPLE_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # every other byte of a digit in UTF-16 is zero
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        remedy = "unpack it, or save it as CSV or xlsx"
        raise ValueError(f"the file is not text, xlsx or NetCDF; {remedy}")
    if data.isascii():
        return "utf-8"
    text = data.decode("utf-8", "replace")
    invalid = text.count("\ufffd")
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    # UTF-8 with an invalid byte is damaged UTF-8: a code page would garble all its other letters.
    return "utf-8" if valid >= invalid else None


def _code_page(data: bytes) -> str:
    # Digits tell the detector nothing, so it sees only the words with other letters.
    words = [word for word in re.split(rb"[,;\t\r\n]", data) if not word.isascii()]
    sample = b" ".join(dict.fromkeys(words))
    # Western text has lone accents among ASCII letters, too few to tell Latin code pages apart.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = from_bytes(sample).best()
    if best is None or best.encoding.startswith("utf"):
        best = from_bytes(data).best()
    if best is None:
        raise ValueError("the file's encoding is unclear; pass --encoding, such as cp1252")
    return best.encoding
