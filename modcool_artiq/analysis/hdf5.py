"""The datasets of any ARTIQ results file. Nothing in it is evaluated, and no link is followed."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import MAX_RESULTS_BYTES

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

    def __contains__(self, name: str) -> bool:
        return name in self._items

    def read(self, name: str) -> Any:
        """Return a dataset as h5py gives it, or None if it is empty."""
        if name not in self._items:
            raise InputError(f"{self.path}: {unknown('dataset', name, self._items)}")
        item = self._items[name]
        if item.is_virtual or item.external:
            raise InputError(f"{self.path}: the dataset {name} lies in another file; copy it in")
        if item.shape is None:
            return None
        each = _OBJECT_BYTES if item.dtype.hasobject else item.dtype.itemsize
        self._room -= each * math.prod(item.shape)
        if self._room < 0:
            raise too_large(self.path)
        return item[()]

    def unit(self, name: str) -> str:
        """Return the unit in which ARTIQ displays a dataset, or ""."""
        unit = self._items[name].attrs.get("unit", "")
        return unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)

    def scale(self, name: str) -> float | None:
        """Return the number by which ARTIQ divides a dataset to display it, if that is stored."""
        scale = self._items[name].attrs.get("scale")
        return None if scale is None else float(scale)


def too_large(path: Path) -> InputError:
    """Return the error for a file whose data would not fit the limit once loaded."""
    return InputError(f"{path} holds more than the {MAX_RESULTS_BYTES / 1e9:g} GB of data allowed")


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
        raise InputError(f"{path} is cut short, damaged or still being written: {cause}") from None
