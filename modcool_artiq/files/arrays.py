"""Read the named arrays of numpy's and MATLAB's files. Nothing is ever unpickled."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from modcool_artiq.errors import InputError
from modcool_artiq.files.formats import FileFormat
from modcool_artiq.files.hdf5 import NUMBER_KINDS, DisplayUnit, too_large, unknown_dataset
from modcool_artiq.limits import MAX_RESULTS_BYTES

# MATLAB's structures and cell arrays are followed this many levels down, and no further.
_DEEPEST_NESTING = 8
# MATLAB's numbers are doubles unless they are declared otherwise.
_BYTES_PER_MATLAB_NUMBER = 8

# None stands for an array of pickled objects, which is not loaded.
NamedArrays = dict[str, np.ndarray | None]


class ArrayFile:
    """The arrays of a numpy or MATLAB file. It has the methods of an HDF5 `Archive`.

    `is_artiq` says whether a file is one of ARTIQ's results files, which these never are.
    """

    is_artiq = False

    def __init__(self, path: Path, arrays: NamedArrays) -> None:
        self.path = path
        self.names = list(arrays)
        self._arrays = arrays

    def shape(self, name: str) -> tuple[int, ...]:
        """Return an array's shape."""
        array = self._arrays[name]
        return () if array is None else array.shape

    def holds_numbers(self, name: str) -> bool:
        """Whether an array may hold numbers. A pickled one may, though `read` refuses it."""
        array = self._arrays[name]
        return array is None or array.dtype.kind in NUMBER_KINDS

    def read(self, name: str, most_values: float = math.inf) -> np.ndarray:
        """Return an array, or raise InputError if it has more than `most_values` values."""
        if name not in self._arrays:
            raise unknown_dataset(self.path, name, {key: self.shape(key) for key in self.names})
        array = self._arrays[name]
        if array is None:
            raise _pickled(self.path, f"the array {name}")
        if array.size > most_values:
            raise InputError(f"{self.path}: the dataset {name} has more than {most_values} values")
        return array

    def display_unit(self, name: str) -> DisplayUnit:
        """Return no unit, since these files hold none."""
        return DisplayUnit("", None)


def read_arrays(path: Path, file_format: FileFormat) -> ArrayFile:
    """Read a file whose format is NPY, NPZ or MATLAB."""
    if path.stat().st_size > MAX_RESULTS_BYTES:
        raise too_large(path)
    load = {FileFormat.NPY: _load_npy, FileFormat.NPZ: _load_npz, FileFormat.MATLAB: _load_matlab}
    try:
        with warnings.catch_warnings(action="ignore"):
            arrays = load[file_format](path)
    except InputError:
        raise
    except Exception as error:  # The libraries let through whatever zlib or a parser raises.
        raise InputError(f"{path} is cut short or damaged: {error}") from None
    # Each field of a structured array becomes an array of its own.
    for name, array in list(arrays.items()):
        if array is not None and array.dtype.names:
            del arrays[name]
            prefix = "" if file_format is FileFormat.NPY else f"{name}."
            arrays |= {prefix + field: array[field] for field in array.dtype.names}
    return ArrayFile(path, arrays)


def _pickled(path: Path, what: str) -> InputError:
    """Return the error that refuses an array of Python objects, which the message calls `what`."""
    return InputError(
        f"{path}: {what} holds Python objects, and unpickling those could run any code; save "
        "plain arrays, as by numpy.savez(file, time=..., probability=...)"
    )


def _load_npy(path: Path) -> NamedArrays:
    with path.open("rb") as file:
        array = _read_npy_stream(file, path.stat().st_size)
    if array is None:
        raise _pickled(path, "it")
    return {"array": array}


def _load_npz(path: Path) -> NamedArrays:
    arrays: NamedArrays = {}
    with zipfile.ZipFile(path) as archive:
        entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
        if sum(entry.file_size for entry in entries) > MAX_RESULTS_BYTES:
            raise too_large(path)
        for entry in entries:
            name = entry.filename.removesuffix(".npy")
            arrays[name] = _read_npy_stream(archive.open(entry), entry.file_size)
    return arrays


def _read_npy_stream(file: IO[bytes], size: int) -> np.ndarray | None:
    """Return the array in a .npy stream of `size` bytes, or None if it is pickled.

    The header is checked first, since numpy would allocate whatever shape it claims.
    """
    npy = np.lib.format
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        return None
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"an array of shape {shape} is cut short")
    file.seek(0)
    return np.asarray(npy.read_array(file, allow_pickle=False))


def _load_matlab(path: Path) -> NamedArrays:
    from scipy.io import loadmat, whosmat

    numbers = sum(math.prod(shape) for _, shape, _ in whosmat(path))
    if _BYTES_PER_MATLAB_NUMBER * numbers > MAX_RESULTS_BYTES:
        raise too_large(path)
    return dict(_matlab_arrays("", loadmat(path, simplify_cells=True)))


def _matlab_arrays(name: str, value: object, depth: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the numeric arrays in a variable, named as in MATLAB: `name.field` or `name(1)`."""
    if isinstance(value, dict) and depth < _DEEPEST_NESTING:
        for field, item in value.items():
            if not field.startswith("__"):  # scipy adds entries such as "__header__".
                yield from _matlab_arrays(f"{name}.{field}".lstrip("."), item, depth + 1)
    elif isinstance(value, list) and depth < _DEEPEST_NESTING:
        for number, item in enumerate(value, 1):
            yield from _matlab_arrays(f"{name}({number})", item, depth + 1)
    elif isinstance(value, np.ndarray | int | float):
        array = np.asarray(value)
        if array.dtype.kind in NUMBER_KINDS:
            yield name, array
