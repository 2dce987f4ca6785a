"""Read the datasets of any HDF5 file. Nothing in it is evaluated, and no link is followed."""

import contextlib
import difflib
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from modcool_artiq.errors import InputError
from modcool_artiq.files.formats import CHECKPOINT_SUFFIX
from modcool_artiq.limits import MAX_RESULTS_BYTES

if TYPE_CHECKING:
    import h5py

# A dataset's content as h5py gives it: a number, a text or an array. Only its name tells which.
StoredValue: TypeAlias = Any

# These are numpy's `dtype.kind` for booleans, integers, unsigned integers, floats and complex.
NUMBER_KINDS = "biufc"
# A text of variable length takes at least this many bytes of memory once it is loaded.
_BYTES_PER_TEXT = 100
# A file may hold thousands of settings, and a message that listed them all could not be read.
_MOST_SUGGESTED = 5


class DisplayUnit(NamedTuple):
    """A dataset's `unit`, or "". If there is a `scale`, stored number / scale is in that unit."""

    unit: str
    scale: float | None


class Archive:
    """An open HDF5 file. Datasets are read one at a time, so camera images need never be loaded.

    ARTIQ puts what a run wrote in the group "datasets", and what it only read in "archive".
    `names` lists the former, but the latter can be read by name too. In any other file, `names`
    are the paths of all datasets. Each field of a compound dataset is listed as "path/field".
    """

    def __init__(self, path: Path, file: "h5py.File") -> None:
        self.path = path
        self._bytes_left = MAX_RESULTS_BYTES
        self.is_artiq = _has_group(file, "datasets")
        if self.is_artiq:
            own = _datasets_in(file["datasets"])
            only_read = _datasets_in(file["archive"]) if _has_group(file, "archive") else {}
        else:
            own = _datasets_in(file)
            only_read = {}
        self._datasets = only_read | own
        self.names = list(own)
        self._fields: dict[str, str] = {}
        for name, dataset in own.items():
            if dataset.dtype.names:
                self._list_by_fields(name, dataset)

    def _list_by_fields(self, name: str, dataset: "h5py.Dataset") -> None:
        """Replace a compound dataset in `names` by its fields, each as "name/field"."""
        self.names.remove(name)
        for field in dataset.dtype.names:
            path = f"{name}/{field}"
            self.names.append(path)
            self._fields[path] = field
            self._datasets[path] = dataset

    def shape(self, name: str) -> tuple[int, ...]:
        """Return a dataset's shape without reading it."""
        return tuple(self._datasets[name].shape or ())

    def holds_numbers(self, name: str) -> bool:
        """Whether a dataset holds numbers, and not text, without reading it."""
        dtype = self._datasets[name].dtype
        if name in self._fields:
            dtype = dtype[self._fields[name]]
        return dtype.base.kind in NUMBER_KINDS

    def read(self, name: str, most_values: float = math.inf) -> StoredValue:
        """Return a dataset's content, or None if it is empty.

        InputError is raised if it has more than `most_values` values, or if all that has been
        read from this file would pass MAX_RESULTS_BYTES.
        """
        if name not in self._datasets:
            raise unknown_dataset(self.path, name, {key: self.shape(key) for key in self._datasets})
        dataset = self._datasets[name]
        if dataset.is_virtual or dataset.external:
            raise InputError(f"{self.path}: the dataset {name} lies in another file; copy it in")
        if dataset.shape is None:
            return None
        size = math.prod(dataset.shape)
        if size > most_values:
            raise InputError(f"{self.path}: the dataset {name} has more than {most_values} values")
        bytes_each = _BYTES_PER_TEXT if dataset.dtype.hasobject else dataset.dtype.itemsize
        self._bytes_left -= bytes_each * size
        if self._bytes_left < 0:
            raise too_large(self.path)
        if name in self._fields:
            return dataset[self._fields[name]]
        return dataset[()]

    def preview(self, most_values: int) -> dict[str, StoredValue]:
        """Return the datasets in `names`. Any with over `most_values` values is only described."""
        contents = {}
        for name in self.names:
            shape = self.shape(name)
            if math.prod(shape) <= most_values:
                contents[name] = self.read(name)
            else:
                contents[name] = f"an array of shape {shape}"
        return contents

    def display_unit(self, name: str) -> DisplayUnit:
        """Return the unit that a dataset's attributes state. Only ARTIQ's files have a scale."""
        unit = self._attribute(name, "unit")
        if unit is None:
            unit = self._attribute(name, "units")
        if isinstance(unit, np.ndarray) and unit.size:
            unit = unit.flat[0]
        if isinstance(unit, bytes):
            unit = unit.decode(errors="replace")
        scale = self._attribute(name, "scale") if self.is_artiq else None
        return DisplayUnit(str(unit or ""), None if scale is None else float(scale))

    def _attribute(self, name: str, attribute: str) -> StoredValue:
        """Return a dataset's attribute in whatever letter case it is written, or None."""
        attributes = self._datasets[name].attrs
        spellings = {key.lower(): key for key in attributes}
        return attributes[spellings[attribute]] if attribute in spellings else None


def _has_group(file: "h5py.File", name: str) -> bool:
    """Whether the file itself holds this group, and not merely a link to one."""
    import h5py

    link = file.get(name, getlink=True)
    return isinstance(link, h5py.HardLink) and isinstance(file[name], h5py.Group)


def _datasets_in(group: "h5py.Group") -> dict[str, "h5py.Dataset"]:
    """Return all datasets below a group, by their paths."""
    import h5py

    items: dict[str, object] = {}
    group.visititems(items.__setitem__)  # This passes over soft and external links.
    return {str(name): item for name, item in items.items() if isinstance(item, h5py.Dataset)}


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    """Open an HDF5 file. Any damage met while it is open raises InputError."""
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


def without_numbering(names: Iterable[str]) -> list[str]:
    """Return the names with each numbered set, such as "raw/0", "raw/1", …, as one name "raw"."""
    return list(dict.fromkeys(re.sub(r"[./][0-9]+$", "", name) for name in names))


def unknown_dataset(path: Path, name: str, shapes: Mapping[str, tuple[int, ...]]) -> InputError:
    """Return the error for a `name` that is not in `shapes`.

    It suggests a few names: first those that are spelt alike, then arrays, then single values.
    """
    every_name = without_numbering(shapes)
    alike = difflib.get_close_matches(name, every_name, _MOST_SUGGESTED)
    arrays = without_numbering(other for other, shape in shapes.items() if shape)
    suggested = list(dict.fromkeys([*alike, *arrays, *every_name]))[:_MOST_SUGGESTED]
    hint = f" (did you mean {alike[0]!r}?)" if alike else ""
    listed = ", ".join(suggested) or "none"
    if len(every_name) > len(suggested):
        listed += f" and {len(every_name) - len(suggested)} more"
    return InputError(f"{path}: unknown dataset {name!r}{hint}; allowed: {listed}")


def too_large(path: Path) -> InputError:
    """Return the error for a file whose data would pass the limit once loaded."""
    return InputError(f"{path} holds more than the {MAX_RESULTS_BYTES / 1e9:g} GB of data allowed")


def checkpoint_advice(path: Path) -> str:
    """Return the end of a message that points to a results file's checkpoint, if it has one.

    A checkpoint is the file that one of our runs writes as it goes, in case it is killed.
    """
    checkpoint = path.with_suffix(CHECKPOINT_SUFFIX)
    return f"; `modcool show {checkpoint}` opens what was saved" if checkpoint.exists() else ""
