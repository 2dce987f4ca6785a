"""The datasets of any HDF5 file. Nothing in it is evaluated, and no link is followed."""

import contextlib
import difflib
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.errors import InputError
from modcool_artiq.limits import MAX_RESULTS_BYTES

CHECKPOINT_SUFFIX = ".checkpoint"
SIGNATURE = b"\x89HDF"
NUMBER_KINDS = "biufc"  # as numpy's dtype.kind names them
_OBJECT_BYTES = 100  # what a text of variable length costs in memory, at least
_MOST_SUGGESTED = 5  # A file may hold thousands of settings, which no one would read through.


class Archive:
    """Reads datasets one at a time, so that a lab's camera images need never be loaded.

    `names` are those of the run's own datasets. Those that it only read can be had by name too.
    In a file that ARTIQ did not write they are all datasets' paths. A record's field is path/field.
    """

    def __init__(self, path: Path, file: Any) -> None:
        self.path, self._room = path, MAX_RESULTS_BYTES
        own = self._datasets(file, "datasets")
        self.is_artiq = own is not None
        if own is None:
            self._items = self._within(file)
        else:
            self._items = (self._datasets(file, "archive") or {}) | own
        self.names = list(self._items if own is None else own)
        self._fields: dict[str, str] = {}
        for name in [name for name in self.names if self._items[name].dtype.names]:
            fields = {f"{name}/{field}": field for field in self._items[name].dtype.names}
            self._fields |= fields
            self._items |= dict.fromkeys(fields, self._items[name])
            self.names = [*(other for other in self.names if other != name), *fields]

    @classmethod
    def _datasets(cls, file: Any, group: str) -> dict[str, Any] | None:
        import h5py

        is_here = isinstance(file.get(group, getlink=True), h5py.HardLink)
        return cls._within(file[group]) if is_here and isinstance(file[group], h5py.Group) else None

    @staticmethod
    def _within(group: Any) -> dict[str, Any]:
        import h5py

        found: dict[str, Any] = {}
        group.visititems(found.__setitem__)  # This passes over soft and external links.
        return {str(name): item for name, item in found.items() if isinstance(item, h5py.Dataset)}

    def shape(self, name: str) -> tuple[int, ...]:
        """Return a dataset's shape without reading it."""
        return tuple(self._items[name].shape or ())

    def holds_numbers(self, name: str) -> bool:
        """Whether a dataset holds numbers, and not text, without reading it."""
        dtype = self._items[name].dtype
        if name in self._fields:
            dtype = dtype[self._fields[name]]
        return dtype.base.kind in NUMBER_KINDS

    def read(self, name: str, most: float = math.inf) -> Any:
        """Return a dataset of at `most` so many values as h5py gives it, or None if it is empty."""
        if name not in self._items:
            raise unknown_dataset(self.path, name, {key: self.shape(key) for key in self._items})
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
        return item[self._fields.get(name, ())]

    def preview(self, most: int) -> dict[str, Any]:
        """Return the run's own datasets, with words for each that has over `most` values."""
        shapes = {name: self.shape(name) for name in self.names}
        return {
            name: self.read(name) if math.prod(shape) <= most else f"an array of shape {shape}"
            for name, shape in shapes.items()
        }

    def display(self, name: str) -> tuple[str, float | None]:
        """Return a dataset's unit or "", and the stored number that ARTIQ divides it by, if any."""
        attributes = {key.lower(): key for key in self._items[name].attrs}
        unit, units, scale = (
            self._items[name].attrs[attributes[key]] if key in attributes else None
            for key in ("unit", "units", "scale")
        )
        unit = units if unit is None else unit
        unit = unit.flat[0] if isinstance(unit, np.ndarray) and unit.size else unit
        unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit or "")
        return unit, None if scale is None or not self.is_artiq else float(scale)


def grouped(names: Iterable[str]) -> list[str]:
    """Return the names with one, "raw", in place of a numbered series "raw/0", "raw/1", …"""
    return list(dict.fromkeys(re.sub(r"[./][0-9]+$", "", name) for name in names))


def unknown_dataset(path: Path, name: str, shapes: Mapping[str, tuple[int, ...]]) -> InputError:
    """Return the error for a `name` that is not in `shapes`, with the few that it may stand for."""
    known = grouped(shapes)
    alike = difflib.get_close_matches(name, known, _MOST_SUGGESTED)
    arrays = grouped(other for other, shape in shapes.items() if shape)
    likely = list(dict.fromkeys([*alike, *arrays, *known]))[:_MOST_SUGGESTED]
    hint = f" (did you mean {alike[0]!r}?)" if alike else ""
    listed = ", ".join(likely) or "none"
    if len(known) > len(likely):
        listed += f" and {len(known) - len(likely)} more"
    return InputError(f"{path}: unknown dataset {name!r}{hint}; allowed: {listed}")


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
