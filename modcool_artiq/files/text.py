"""Read text in whatever encoding it was saved, and write files whole or not at all."""

import codecs
import contextlib
import errno
import os
import re
import shutil
import uuid
from pathlib import Path

from modcool_artiq.errors import InputError, ModcoolError
from modcool_artiq.limits import MAX_TEXT_BYTES

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    (
        b"PK\x03\x04",
        b"\xd0\xcf\x11\xe0",
    ): "a spreadsheet or an archive; save the table as CSV or .xlsx",
    (b"\x1f\x8b",): "compressed; unpack it first",
    (b"\x89HDF",): "an HDF5 file, not text",
}
# Bytes that are not UTF-8 are read as Windows-1252. Digits, separators and µ are the same in the
# other single-byte Windows code pages, so a wrong guess garbles words but changes no number.
_CODE_PAGE = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_FULL_WIDTH = {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_TYPOGRAPHY = str.maketrans("−–“”„‘’\u3000", '--"""\'\' ', "\ufeff\u200b\u200e\u200f\x1a")
_PLAIN = _FULL_WIDTH | _TYPOGRAPHY
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


def _decode(data: bytes, file: object) -> str:
    for starts, kind in _NOT_TEXT.items():
        if data.startswith(starts):
            raise InputError(f"{file} is {kind}")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "")
    if not encoding and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"{file} is not text, or is {encoding.upper()} cut short") from None
    if "\0" in text:
        raise InputError(f"{file} holds zero bytes: it is not text, or it is damaged")
    return text


def plain_signs(text: str) -> str:
    """Return `text` with ASCII for typographic minus signs and quotes and full-width characters."""
    return text.translate(_PLAIN)


def read_text(file: str | os.PathLike[str]) -> str:
    """Return a file's text with "\\n" line ends, or raise an InputError that names the file.

    It may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or in a Windows code
    page. Typographic minus signs and quotes and full-width characters become their ASCII forms,
    and the lines of a Markdown code fence become empty. An empty file is refused.
    """
    try:
        with open(file, "rb") as stream:
            data = stream.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{file} is larger than the {MAX_TEXT_BYTES / 1e6:g} MB allowed for text")
    text = plain_signs(_decode(data, file).translate(_CODE_PAGE))
    text = re.sub(r"(?m)^```.*", "", text.replace("\r\n", "\n").replace("\r", "\n"))
    if not text.strip():
        raise InputError(f"{file} is empty")
    return text


def write_whole(file: str | os.PathLike[str], content: str | bytes | memoryview) -> None:
    """Write a file, in UTF-8 if it is text. After any failure its former content is untouched.

    A bad path raises InputError, and a full or failing disk ModcoolError.
    """
    data = content.encode() if isinstance(content, str) else content
    path = Path(os.path.realpath(file))
    partial = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        if os.path.exists(file) and not os.path.isfile(file):  # A pipe must not be replaced.
            Path(file).write_bytes(data)
            return
        with partial.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, partial)
        os.replace(partial, path)
    except OSError as error:
        kind = ModcoolError if error.errno in _DISK_FAULTS else InputError
        raise kind(f"cannot write {file}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def check_version(what: object, version: object, newest: int) -> None:
    """Refuse a stored format's version unless it is a whole number from 1 to `newest`."""
    if isinstance(version, bool) or not isinstance(version, int | float) or version % 1:
        raise InputError(f"{what} has the format version {version!r}, which is no whole number")
    if not 1 <= version <= newest:
        advice = "; upgrade modcool-artiq" * (version > newest)
        raise InputError(
            f"{what} has format version {version:g}, and the newest that this package reads is "
            f"{newest}{advice}"
        )
