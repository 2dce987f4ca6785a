"""The named arrays of numpy's and MATLAB's files. Nothing is ever unpickled."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.errors import InputError
from modcool_artiq.files.hdf5 import NUMBER_KINDS, too_large, unknown_dataset
from modcool_artiq.limits import MAX_RESULTS_BYTES

_DEEPEST = 8


class Arrays:
    """Arrays by their `names`, offered as an HDF5 `Archive` offers its datasets."""

    is_artiq = False

    def __init__(self, path: Path, arrays: dict[str, np.ndarray | None]) -> None:
        self.path, self._arrays, self.names = path, arrays, list(arrays)

    def shape(self, name: str) -> tuple[int, ...]:
        """Return an array's shape."""
        return np.shape(self._arrays[name])  # type: ignore[arg-type]

    def holds_numbers(self, name: str) -> bool:
        """Whether an array may hold numbers. A pickled one may, though `read` refuses it."""
        array = self._arrays[name]
        return array is None or array.dtype.kind in NUMBER_KINDS

    def read(self, name: str, most: float = math.inf) -> Any:
        """Return an array of at `most` so many values."""
        if name not in self._arrays:
            raise unknown_dataset(self.path, name, {key: self.shape(key) for key in self.names})
        if self._arrays[name] is None:
            raise _pickled(self.path, f"the array {name}")
        if math.prod(self.shape(name)) > most:
            raise InputError(f"{self.path}: the dataset {name} has more than {most} values")
        return self._arrays[name]

    def display(self, name: str) -> tuple[str, float | None]:
        """Return no unit, since these files hold none."""
        return "", None


def _pickled(path: Path, what: str) -> InputError:
    return InputError(
        f"{path}: {what} holds Python objects, and unpickling those could run any code; save "
        "plain arrays, as by numpy.savez(file, time=..., probability=...)"
    )


def _from_numpy(file: Any, size: int) -> np.ndarray | None:
    """Return the array of a .npy stream of `size` bytes, or None if it is pickled."""
    formats = np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (
        formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        return None
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"an array of shape {shape} is cut short")
    file.seek(0)
    return np.asarray(formats.read_array(file, allow_pickle=False))


def _from_matlab(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the numeric arrays in a variable, with a structure's fields as name.field."""
    if isinstance(value, dict) and depth < _DEEPEST:
        for field, item in value.items():
            if not field.startswith("__"):
                yield from _from_matlab(f"{name}.{field}".lstrip("."), item, depth + 1)
    elif isinstance(value, list) and depth < _DEEPEST:
        for number, item in enumerate(value, 1):
            yield from _from_matlab(f"{name}({number})", item, depth + 1)
    elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "biufc":
        yield name, np.asarray(value)


def _load(path: Path, kind: str) -> dict[str, np.ndarray | None]:
    if kind == "matlab":
        from scipy.io import loadmat, whosmat

        if 8 * sum(math.prod(shape) for _, shape, _ in whosmat(path)) > MAX_RESULTS_BYTES:
            raise too_large(path)
        return dict(_from_matlab("", loadmat(path, simplify_cells=True)))
    if kind == "npy":
        with path.open("rb") as file:
            if (array := _from_numpy(file, path.stat().st_size)) is None:
                raise _pickled(path, "it")
            return {"array": array}
    with zipfile.ZipFile(path) as archive:
        entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
        if sum(entry.file_size for entry in entries) > MAX_RESULTS_BYTES:
            raise too_large(path)
        return {e.filename[:-4]: _from_numpy(archive.open(e), e.file_size) for e in entries}


def read_arrays(path: Path, kind: str) -> Arrays:
    """Read a file of the `kind` "npy", "npz" or "matlab"."""
    if path.stat().st_size > MAX_RESULTS_BYTES:
        raise too_large(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            arrays = _load(path, kind)
    except InputError:
        raise
    except Exception as error:  # The readers let through whatever zlib or a parser raises.
        raise InputError(f"{path} is cut short or damaged: {error}") from None
    for name, array in list(arrays.items()):
        if array is not None and array.dtype.names:
            del arrays[name]
            stem = "" if kind == "npy" else f"{name}."
            arrays |= {stem + field: array[field] for field in array.dtype.names}
    return Arrays(path, arrays)
