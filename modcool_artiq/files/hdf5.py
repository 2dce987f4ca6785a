"""The datasets of any ARTIQ results file. Nothing in it is evaluated, and no link is followed."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import MAX_RESULTS_BYTES

CHECKPOINT_SUFFIX = ".checkpoint"
SIGNATURE = b"\x89HDF"
_OBJECT_BYTES = 100  # what a text of variable length costs in memory, at least


class Archive:
    """Reads datasets one at a time, so that a lab's camera images need never be loaded.

    `names` are those of the run's own datasets. Those that it only read can be had by name too.
    """

    def __init__(self, path: Path, file: Any) -> None:
        self.path, self._room = path, MAX_RESULTS_BYTES
        own = self._datasets(file, "datasets")
        if own is None:
            raise InputError(f"{path} is HDF5 but no ARTIQ results file: it has no group datasets")
        self.names = list(own)
        self._items = (self._datasets(file, "archive") or {}) | own

    @staticmethod
    def _datasets(file: Any, group: str) -> dict[str, Any] | None:
        import h5py

        is_here = isinstance(file.get(group, getlink=True), h5py.HardLink)
        if not is_here or not isinstance(file[group], h5py.Group):
            return None
        found: dict[str, Any] = {}
        file[group].visititems(found.__setitem__)  # This passes over soft and external links.
        return {str(name): item for name, item in found.items() if isinstance(item, h5py.Dataset)}

    def read(self, name: str, most: float = math.inf) -> Any:
        """Return a dataset of at `most` so many values as h5py gives it, or None if it is empty."""
        if name not in self._items:
            raise InputError(f"{self.path}: {unknown('dataset', name, self._items)}")
        item = self._items[name]
        if item.is_virtual or item.external:
            raise InputError(f"{self.path}: the dataset {name} lies in another file; copy it in")
        if item.shape is None:
            return None
        if math.prod(item.shape) > most:
            raise InputError(f"{self.path}: the dataset {name} has more than {most} values")
        each = _OBJECT_BYTES if item.dtype.hasobject else item.dtype.itemsize
        self._room -= each * math.prod(item.shape)
        if self._room < 0:
            raise too_large(self.path)
        return item[()]

    def preview(self, most: int) -> dict[str, Any]:
        """Return the run's own datasets, with words for each that has over `most` values."""
        shapes = {name: self._items[name].shape or () for name in self.names}
        return {
            name: self.read(name) if math.prod(shape) <= most else f"an array of shape {shape}"
            for name, shape in shapes.items()
        }

    def display(self, name: str) -> tuple[str, float | None]:
        """Return a dataset's unit or "", and the stored number that ARTIQ divides it by, if any."""
        unit, scale = (self._items[name].attrs.get(key) for key in ("unit", "scale"))
        unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit or "")
        return unit, None if scale is None else float(scale)


def too_large(path: Path) -> InputError:
    """Return the error for a file whose data would not fit the limit once loaded."""
    return InputError(f"{path} holds more than the {MAX_RESULTS_BYTES / 1e9:g} GB of data allowed")


def checkpoint_advice(path: Path) -> str:
    """Return the end of a message that points to a results file's checkpoint, if it has one."""
    spare = path.with_suffix(CHECKPOINT_SUFFIX)
    return f"; `modcool show {spare}` opens what was saved" if spare.exists() else ""


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    """Open a results file. Any damage met while it is open raises InputError."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield Archive(path, file)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        cause = " ".join(str(error).split())
        problem = f"{path} is cut short, damaged or still being written: {cause}"
        raise InputError(problem + checkpoint_advice(path)) from None
