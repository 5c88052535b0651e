"""Text files in any common encoding."""

import codecs
from pathlib import Path

from ..._errors import InputError
from ..files import read_bytes

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UTF16_ZEROS = 0.25  # a larger share of zero bytes means UTF-16, in which every other byte of Latin text is zero
_PADDING = "\0\x1a"  # zeros and the end-of-file mark of DOS, which may follow the text


def read_text(path: Path) -> str:
    """Return the text of a file, whatever its encoding, with a plain line feed at the end of each line."""
    content = read_bytes(path)
    try:
        text = content.decode(_guess_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")  # digits are the same in every legacy code page
    text = text.rstrip(_PADDING)
    if "\0" in text:
        raise InputError("this is not a text file; if it is an array in raw binary, give its dtype and shape")
    text = text.replace("\ufeff", "")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return text


def _guess_encoding(content: bytes) -> str:
    """Return the encoding that a byte order mark states, or else that the zero bytes suggest."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    if content.count(0) <= _UTF16_ZEROS * len(content):
        return "utf-8"
    zeros_come_first = content[::2].count(0) > content[1::2].count(0)
    return "utf-16-be" if zeros_come_first else "utf-16-le"
