"""Read text in whatever encoding it was saved, and write files whole or not at all.

A name or a folder that will not do for writing can be refused before the work is done, and so can
a stored file of a newer format than this package reads.
"""

import contextlib
import errno
import os
import re
import shutil
import uuid
from collections.abc import Sequence
from pathlib import Path

from modcool_artiq.errors import InputError, ModcoolError
from modcool_artiq.files.decoding import decode, plain_signs
from modcool_artiq.limits import MAX_TEXT_BYTES

# These errors are the disk's fault, and not that of the path which the user gave.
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
    text = plain_signs(decode(data, str(file)))
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r"(?m)^```.*", "", text)
    if not text.strip():
        raise InputError(f"{file} is empty")
    return text


def check_text_name(file: str | os.PathLike[str], what: str, suffixes: Sequence[str]) -> None:
    """Refuse to write `what` under a name whose suffix promises another format.

    `suffixes` are those of the formats in which `what` can be written.
    """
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
    """Return an unused name in `folder`, for a file that is still being written."""
    return folder / f".{uuid.uuid4().hex}.partial"


def check_folder(folder: Path, what: str) -> None:
    """Refuse a folder in which `what` could not be written, so that no work is done in vain.

    The folder need not exist yet, and nothing is left behind. The test is a real write, since
    permission bits tell nothing of a read-only disk or of a network share's own rules.
    """
    existing = [path for path in (folder, *folder.parents) if os.path.lexists(path)]
    nearest = existing[0] if existing else folder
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

    The content goes into a temporary file in the same folder, which then replaces the file.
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
    """Refuse a stored format's version unless it is a whole number from 1 to `newest`.

    `what` names the file or the store in the message.
    """
    if isinstance(version, bool) or not isinstance(version, int | float) or version % 1:
        raise InputError(f"{what} has the format version {version!r}, which is no whole number")
    if not 1 <= version <= newest:
        advice = "; upgrade modcool-artiq" if version > newest else ""
        raise InputError(
            f"{what} has format version {version:g}, and the newest that this package reads is "
            f"{newest}{advice}"
        )
