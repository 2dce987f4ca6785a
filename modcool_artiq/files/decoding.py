"""Turn a file's bytes into plain text, in whatever encoding they were saved."""

import codecs

from modcool_artiq.errors import InputError
from modcool_artiq.files.formats import HDF5_SIGNATURE, ZIP_SIGNATURE

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPREADSHEET = "a spreadsheet or an archive; save the table as CSV or .xlsx"
# What a file is if it begins with these bytes.
_NOT_TEXT = {
    ZIP_SIGNATURE: _SPREADSHEET,
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,  # Excel's older .xls
    b"\x1f\x8b": "compressed; unpack it first",
    HDF5_SIGNATURE: "an HDF5 file, not text",
}
# UTF-16 without a byte-order mark is recognised from this many bytes at the start.
_SAMPLE_BYTES = 200
# Half the bytes of Latin text are zero in UTF-16, and none in UTF-8. This share lies between.
_UTF16_ZERO_SHARE = 0.25

# Bytes that are not UTF-8 are read as Windows-1252. Digits, separators and µ are the same in the
# other single-byte Windows code pages, so a wrong guess garbles words but changes no number.
# Python's "surrogateescape" leaves such a byte in the text as this code point plus its value.
_ESCAPED_BYTES = 0xDC00
_WINDOWS_1252 = {
    _ESCAPED_BYTES + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}

# East Asian keyboards type full-width copies of ASCII, which lie this far up in Unicode.
_FULL_WIDTH_OFFSET = 0xFEE0
_PLAIN_SIGNS = {
    **{code + _FULL_WIDTH_OFFSET: chr(code) for code in range(ord("!"), ord("~") + 1)},
    **dict.fromkeys(map(ord, "−–"), "-"),
    **dict.fromkeys(map(ord, "“”„"), '"'),
    **dict.fromkeys(map(ord, "‘’"), "'"),
    ord("\N{IDEOGRAPHIC SPACE}"): " ",
    # These are invisible: marks of byte order and direction, a zero-width space, and DOS's end.
    **dict.fromkeys(map(ord, "\ufeff\u200e\u200f\u200b\x1a"), ""),
}


def decode(data: bytes, file: str) -> str:
    """Return the text in `data`, or raise an InputError that names the `file`."""
    for signature, description in _NOT_TEXT.items():
        if data.startswith(signature):
            raise InputError(f"{file} is {description}")
    encoding = _wide_encoding(data)
    if encoding is None:
        text = data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)
    else:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(f"{file} is not text, or is {encoding.upper()} cut short") from None
    if "\0" in text:
        raise InputError(f"{file} holds zero bytes: it is not text, or it is damaged")
    return text


def _wide_encoding(data: bytes) -> str | None:
    """Return the name of the encoding if it is UTF-16 or UTF-32, and otherwise None.

    Without a byte-order mark, many zero bytes show UTF-16. The zero of an ASCII character is its
    second byte in little-endian order, and its first in big-endian order.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE_BYTES]
    if sample.count(0) <= _UTF16_ZERO_SHARE * len(sample):
        return None
    zeros_come_second = sample[1::2].count(0) > sample[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def plain_signs(text: str) -> str:
    """Return `text` with ASCII for typographic minus signs and quotes and full-width characters."""
    return text.translate(_PLAIN_SIGNS)
