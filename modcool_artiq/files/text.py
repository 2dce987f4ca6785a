"""Read text in whatever encoding it was saved, and write files whole or not at all.

A name or a folder that will not do for writing can be refused before the work is done.
"""

import codecs
import contextlib
import errno
import os
import re
import shutil
import uuid
from collections.abc import Sequence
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
# Other programs take a file with one of these suffixes to be of that format. Any other suffix
# promises nothing, and may be a lab's own habit or part of a number, as in "nbar_0.5".
_FORMAT_SUFFIXES = {
    *(".csv", ".tsv", ".json", ".toml", ".yaml", ".yml", ".xml", ".html", ".htm", ".tex"),
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers", ".docx", ".doc", ".odt", ".rtf"),
    *(".h5", ".hdf5", ".hdf", ".nc", ".npy", ".npz", ".mat", ".fits", ".parquet", ".feather"),
    *(".pkl", ".pickle", ".sqlite", ".db", ".mdb", ".checkpoint", ".pyon", ".py", ".ipynb"),
    *(".png", ".jpg", ".jpeg", ".gif", ".bmp", ".tif", ".tiff", ".webp"),
    *(".pdf", ".svg", ".eps", ".ps", ".vcd", ".fst", ".ghw", ".gtkw"),
    *(".zip", ".gz", ".bz2", ".xz", ".zst", ".7z", ".tar", ".tgz"),
}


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


def check_text_name(file: str | os.PathLike[str], what: str, suffixes: Sequence[str]) -> None:
    """Refuse a name that promises another format than those of `suffixes`, in which `what` is."""
    suffix = Path(file).suffix.lower()
    if suffix in _FORMAT_SUFFIXES and suffix not in suffixes:
        raise InputError(
            f"cannot write {what} as {file}, since {suffix} is another format; allowed: "
            f"{', '.join(suffixes)}, a suffix of plain text such as .txt or .dat, or none"
        )


def write_error(error: OSError, message: str, remedy: str = "") -> ModcoolError:
    """Return the error for a failed write. A bad path is bad input, and a failing disk is not."""
    if error.errno in _DISK_FAULTS:
        return ModcoolError(f"{message}: {error.strerror}")
    if remedy:
        return InputError(f"{message}: {error.strerror}; {remedy}")
    return InputError(f"{message}: {error.strerror}")


def _partial_file(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.partial"


def check_folder(folder: Path, what: str) -> None:
    """Refuse a folder in which `what` could not be written, so that no work is done in vain.

    The folder need not exist yet, and nothing is left behind. The test is a real write, since
    permission bits tell nothing of a read-only disk or of a network share's own rules.
    """
    nearest = next((path for path in (folder, *folder.parents) if os.path.lexists(path)), folder)
    if not os.path.isdir(nearest):
        obstacle = "a file" if os.path.exists(nearest) else "a broken link"
        raise InputError(
            f"cannot write {what} in {nearest.absolute()}: {obstacle} is in the way; move it away, "
            "or choose another folder"
        )
    probe = _partial_file(nearest)
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        message = f"cannot write {what} in {nearest.absolute()}"
        raise write_error(error, message, "make that folder writable, or choose another") from None
    with contextlib.suppress(OSError):
        probe.unlink()


def make_folder(folder: Path, what: str) -> None:
    """Make a folder for `what` unless it exists, and refuse it as `check_folder` does."""
    check_folder(folder, what)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(error, f"cannot make {folder}", "choose another folder") from None


def write_whole(file: str | os.PathLike[str], content: str | bytes | memoryview) -> None:
    """Write a file, in UTF-8 if it is text. After any failure its former content is untouched.

    A bad path raises InputError, and a full or failing disk ModcoolError.
    """
    data = content.encode() if isinstance(content, str) else content
    path = Path(os.path.realpath(file))
    partial = _partial_file(path.parent)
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
        raise write_error(error, f"cannot write {file}") from None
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
