"""The datasets of an HDF5, numpy or MATLAB file, offered as a table offers its columns."""

import dataclasses
import math
import re
from dataclasses import dataclass

import numpy as np

from modcool_artiq.analysis.readers.ndscan import find_roles
from modcool_artiq.errors import InputError
from modcool_artiq.files.arrays import Arrays
from modcool_artiq.files.hdf5 import Archive, grouped
from modcool_artiq.files.notation import name_key, split_heading, unit_size
from modcool_artiq.limits import MAX_TOTAL_SHOTS

# ARTIQ displays a value in these units by scaling it, so the stored number is in SI units.
_SCALED_UNITS = re.compile(r"(?P<s>[pnum]?s)|(?P<Hz>[mkMG]?Hz)")


@dataclass(frozen=True, eq=False)
class Dataset:
    """Numbers of any shape, in `unit` once divided by `scale`. NaN marks a point not reached.

    If the file has one dataset `per_point`, the first axis is known to be that of the points.
    If it `is_one_column`, its last axis had the length 1, as for one ion, and has been dropped.
    """

    file: str
    heading: str
    name: str
    unit: str
    values: np.ndarray
    scale: float
    per_point: bool = False
    is_one_column: bool = False

    def __str__(self) -> str:
        return f"dataset {self.heading!r}"

    def where(self, row: int) -> str:
        """Name a value's file, dataset and index, to begin a message."""
        return f"{self.file}, {self}, index {row}"

    def in_unit(self, unit: str) -> "Dataset":
        """Return a copy whose stored numbers are taken to be in `unit`."""
        return dataclasses.replace(self, unit=unit, scale=1.0)

    def column(self, number: int) -> "Dataset":
        """Return one slice across the shortest axis of a dataset that has two or three."""
        shape = self.values.shape
        if self.is_one_column:
            if number != 1:
                raise InputError(f"{self.file}: {self} has only one column, and no column {number}")
            return self
        across = shape[1:] if self.per_point else shape
        if len(shape) not in (2, 3) or not 1 <= number <= min(across):
            raise InputError(f"{self.file}: {self} has the shape {shape}, and no column {number}")
        values = self.values.take(number - 1, len(shape) - 1 - shape[::-1].index(min(across)))
        return dataclasses.replace(self, heading=f"{self.heading}:{number}", values=values)

    def numbers(self, unit: str = "", **_: bool) -> np.ndarray:
        """Return the values in the SI unit `unit`. The options are for a table's text."""
        return self.values * (unit_size(self.unit, unit, f"{self.file}: {self}") / self.scale)


class Datasets:
    """An open file of arrays. `roles` are those of an ndscan run's points."""

    def __init__(self, archive: Archive | Arrays) -> None:
        self._archive, self.file = archive, str(archive.path)
        self.roles = find_roles(archive) if isinstance(archive, Archive) else {}
        self.headings = list(self.roles) or archive.names
        self._numeric = [name for name in self.headings if archive.holds_numbers(name)]
        self._group = ""

    def shape(self, heading: str) -> tuple[int, ...]:
        """Return a dataset's shape, without the axes of length 1 that MATLAB adds."""
        return tuple(size for size in self._archive.shape(heading) if size != 1)

    @property
    def only_matrix(self) -> tuple[int, ...]:
        """The shape of the file's only array if that has two axes, and otherwise nothing."""
        shapes = [shape for heading in self.headings if (shape := self.shape(heading))]
        return shapes[0] if len(shapes) == 1 and len(shapes[0]) == 2 else ()

    def stay_beside(self, dataset: Dataset) -> None:
        """Where a name occurs in several groups, prefer that of `dataset` from now on."""
        self._group = _split_path(dataset.heading)[0]

    def is_beside(self, dataset: Dataset) -> bool:
        """Whether `dataset` lies in the group that `stay_beside` has chosen."""
        return _split_path(dataset.heading)[0] == self._group

    @property
    def arrays(self) -> list[str]:
        """The headings of the datasets that hold several numbers. The others are settings."""
        return [name for name in self._numeric if self.shape(name)]

    def find(self, *names: str) -> Dataset | None:
        """Return the numbers whose name, without its group, is the first of `names` to occur."""
        return self._first_named(names, self._numeric)

    def find_array(self, *names: str) -> Dataset | None:
        """Return the same, but pass over single numbers."""
        return self._first_named(names, self.arrays)

    def _first_named(self, names: tuple[str, ...], headings: list[str]) -> Dataset | None:
        keys = {name: {*map(name_key, self._spellings(name))} for name in headings}
        for key in filter(None, map(name_key, names)):
            found = [name for name in headings if key in keys[name]]
            found = [name for name in found if _split_path(name)[0] == self._group] or found
            found = [name for name in found if self.shape(name)] or found
            if len(found) > 1:
                raise InputError(
                    f"{self.file} has both {found[0]} and {found[1]}; choose by option"
                )
            if found:
                return self._read(found[0])
        return None

    def _spellings(self, heading: str) -> tuple[str, ...]:
        last = _split_path(heading)[1]
        own = [self.roles[heading].name] if heading in self.roles else []
        return last, split_heading(last)[0], *own

    def column(self, choice: str) -> Dataset:
        """Return a dataset by its full or short name. NAME:N is its column N, counted from 1.

        A number alone is a column of the file's only array. The name of a group stands for the
        datasets NAME/0, NAME/1, … in it, one for each point, as DAX writes them.
        """
        if choice.lstrip("/") in self._archive.names:
            return self._read(choice.lstrip("/"))
        if match := re.fullmatch(r"(?:(.+):)?(\d{1,8})", choice):
            if match[1]:
                return self.column(match[1]).column(int(match[2]))
            if self.only_matrix:
                return self._read(next(filter(self.shape, self.headings))).column(int(match[2]))
        if found := self.find(choice):
            return found
        if members := self._numbered(choice.strip("/")):
            return self._stacked(choice.strip("/"), members)
        endings = f"/{choice}", f".{choice}"
        longer = [name for name in self.headings if name.endswith(endings)]
        longer = longer or [name for name in grouped(self.headings) if name.endswith(endings)]
        if len(longer) > 1:
            raise InputError(
                f"{self.file} has both {longer[0]} and {longer[1]}; give the full name"
            )
        return self.column(longer[0]) if longer else self._read(choice)

    def _numbered(self, group: str) -> list[str]:
        """Return the headings of a group's numbered datasets, in the order of their numbers."""
        pattern = re.compile(re.escape(group) + r"[./]([0-9]{1,9})")
        matches = filter(None, map(pattern.fullmatch, self._archive.names))
        members = sorted((int(match[1]), match[0]) for match in matches)
        for expected, (number, heading) in enumerate(members):
            if number != expected:
                raise InputError(
                    f"{self.file}: the datasets in {group} must be numbered 0, 1, 2, …, one for "
                    f"each point, but {heading} stands in the place of number {expected}"
                )
        return [heading for _, heading in members]

    def _stacked(self, group: str, members: list[str]) -> Dataset:
        """Return one row for each of a group's datasets. Short ones are filled up with NaN."""
        shapes = [self._archive.shape(name) for name in members]
        longest = max(shapes)
        for name, shape in zip(members, shapes, strict=True):
            is_untaken = math.prod(shape) == 0
            if not is_untaken and (len(shape) != len(longest) or shape[1:] != longest[1:]):
                raise InputError(
                    f"{self.file}: the dataset {name!r} has the shape {shape}, which does not "
                    f"match the {longest} of another point"
                )
        if len(members) * math.prod(longest) > MAX_TOTAL_SHOTS:
            raise InputError(f"{self.file}: {group} has more than {MAX_TOTAL_SHOTS} values")
        points = [self._read(name) for name in members]
        rows = np.full((len(points), math.prod(longest)), np.nan)
        for row, point in zip(rows, points, strict=True):
            row[: point.values.size] = point.values.ravel()
        values = rows.reshape(len(points), *(size for size in longest if size != 1))
        name = _split_path(group)[1]
        return dataclasses.replace(
            points[shapes.index(longest)], heading=group, name=name, values=values, per_point=True
        )

    def _read(self, heading: str) -> Dataset:
        values = np.squeeze(self._archive.read(heading, MAX_TOTAL_SHOTS))
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self.file}: the dataset {heading!r} does not hold real numbers")
        name, unit = split_heading(_split_path(heading)[1])
        values = values.astype(float)
        if role := self.roles.get(heading):
            name, values = role.name, self._padded(np.atleast_1d(values), role.root)
        shown, scale = self.unit(heading)
        stored_shape = self._archive.shape(heading)
        is_one_column = len(stored_shape) > 1 and stored_shape[-1] == 1
        return Dataset(
            self.file, heading, name, shown or unit, values, scale, is_one_column=is_one_column
        )

    def unit(self, heading: str) -> tuple[str, float]:
        """Return the unit that a dataset is stated to have, and the stored number for one of it."""
        shown, scale = self._archive.display(heading)
        if role := self.roles.get(heading):
            shown, scale = role.unit, role.scale
        if scale is None and self._archive.is_artiq and (match := _SCALED_UNITS.fullmatch(shown)):
            shown = str(match.lastgroup)
        elif scale is not None and not 0 < scale < np.inf:
            raise InputError(f"{self.file}: the dataset {heading!r} has the scale {scale}")
        return shown, scale if shown and scale else 1.0

    def _padded(self, values: np.ndarray, root: str) -> np.ndarray:
        """Give NaN to the last point of an ndscan run that stopped between two of its datasets."""
        others = (name for name, role in self.roles.items() if role.root == root)
        longest = max((self._archive.shape(name) or (1,))[0] for name in others)
        missing = np.full((int(longest == len(values) + 1), *values.shape[1:]), np.nan)
        return np.concatenate([values, missing])


def _split_path(heading: str) -> tuple[str, str]:
    """Return a dataset's group and its own name."""
    cut = max(map(heading.rfind, "./")) + 1
    return heading[:cut], heading[cut:]
