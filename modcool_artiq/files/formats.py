"""Tell which format a data file has."""

import enum
from pathlib import Path

from modcool_artiq.errors import InputError

CHECKPOINT_SUFFIX = ".checkpoint"
HDF5_SIGNATURE = b"\x89HDF"
ZIP_SIGNATURE = b"PK\x03\x04"
# A MATLAB file of version 7.3 is an HDF5 file behind a header of this many bytes.
_MATLAB_HEADER_BYTES = 512


class FileFormat(enum.Enum):
    """The formats from which data can be read."""

    HDF5 = enum.auto()
    # The lines of JSON that one of our runs writes as it goes, in case it is killed.
    CHECKPOINT = enum.auto()
    NPY = enum.auto()
    NPZ = enum.auto()
    MATLAB = enum.auto()
    XLSX = enum.auto()
    TEXT = enum.auto()


_BY_FIRST_BYTES = {
    b'{"set"': FileFormat.CHECKPOINT,
    b"\x93NUMPY": FileFormat.NPY,
    b"MATLAB 5.0 MAT": FileFormat.MATLAB,
}
_BY_SUFFIX = {
    ".h5": FileFormat.HDF5,
    ".hdf5": FileFormat.HDF5,
    CHECKPOINT_SUFFIX: FileFormat.CHECKPOINT,
    ".mat": FileFormat.MATLAB,
    ".npy": FileFormat.NPY,
    ".npz": FileFormat.NPZ,
    ".xlsx": FileFormat.XLSX,
    ".xlsm": FileFormat.XLSX,
}


def file_format(path: Path) -> FileFormat:
    """Return a file's format by its first bytes, or else by its suffix. The default is text."""
    try:
        # Looking into a pipe would use up its first bytes.
        if path.is_fifo():
            return FileFormat.TEXT
        with path.open("rb") as file:
            start = file.read(_MATLAB_HEADER_BYTES + len(HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if start.startswith(HDF5_SIGNATURE) or start[_MATLAB_HEADER_BYTES:] == HDF5_SIGNATURE:
        return FileFormat.HDF5
    # An .npz file is a zip of .npy files, and its first name stands near the start. An .xlsx file
    # is a zip too, and is known by its suffix.
    if start.startswith(ZIP_SIGNATURE) and b".npy" in start:
        return FileFormat.NPZ
    for signature, found in _BY_FIRST_BYTES.items():
        if start.startswith(signature):
            return found
    return _BY_SUFFIX.get(path.suffix.lower(), FileFormat.TEXT)
