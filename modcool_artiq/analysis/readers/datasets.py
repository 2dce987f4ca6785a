"""Offer the datasets of an HDF5, numpy or MATLAB file as a table offers its columns.

A dataset's heading is its full name in the file, such as "flop/time_us". Its group is "flop/", its
name is "time", and its unit is "us".

Names are compared by `name_key`, which ignores letter case, spaces and punctuation. ndscan and DAX
are frameworks for ARTIQ experiments. In an ndscan run, an axis is a scanned parameter and a result
channel is a measured quantity.
"""

import dataclasses
import math
import re
from dataclasses import dataclass

import numpy as np

from modcool_artiq.analysis.readers.ndscan import find_roles
from modcool_artiq.errors import InputError
from modcool_artiq.files.arrays import ArrayFile
from modcool_artiq.files.hdf5 import Archive, without_numbering
from modcool_artiq.files.notation import name_key, si_unit, split_heading, unit_size
from modcool_artiq.limits import MAX_TOTAL_SHOTS

# ARTIQ displays a value in these units by scaling it, so the stored number is in the SI unit.
_SI_UNIT_IN_ARTIQ = {
    **dict.fromkeys(("ps", "ns", "us", "ms", "s"), "s"),
    **dict.fromkeys(("mHz", "Hz", "kHz", "MHz", "GHz"), "Hz"),
}


@dataclass(frozen=True, eq=False)
class Dataset:
    """Numbers of any shape, which are in `unit` once divided by `scale`. NaN marks a gap.

    `values` has no axes of length 1. If the last of the stored axes was such a one, as for a
    single ion, the dataset `is_one_column`. If the file has one dataset for each point, they are
    stacked into one that `has_row_per_point`.
    """

    file: str
    heading: str
    name: str
    unit: str
    values: np.ndarray
    scale: float = 1.0
    has_row_per_point: bool = False
    is_one_column: bool = False

    def __str__(self) -> str:
        return f"dataset {self.heading!r}"

    @property
    def key(self) -> str:
        """What tells this dataset from the others in its file, whatever unit it is taken in."""
        return self.heading

    def where(self, row: int) -> str:
        """Name a value's file, dataset and index, to begin a message."""
        return f"{self.file}, {self}, index {row}"

    def in_unit(self, unit: str) -> "Dataset":
        """Return a copy whose stored numbers are taken to be in `unit`."""
        return dataclasses.replace(self, unit=unit, scale=1.0)

    def column(self, number: int) -> "Dataset":
        """Return one column, counted from 1, of a dataset with two or three axes.

        The columns lie along the shortest axis, or along the last of several that are as short.

        For example, column 2 of the shape (50, 3) is `values[:, 1]`. The axis of the points of a
        dataset that `has_row_per_point` does not count in finding the shortest length.
        """
        if self.is_one_column:
            if number != 1:
                raise InputError(f"{self.file}: {self} has only one column, and no column {number}")
            return self
        shape = self.values.shape
        lengths = shape[1:] if self.has_row_per_point else shape
        if len(shape) not in (2, 3) or not 1 <= number <= min(lengths):
            raise InputError(f"{self.file}: {self} has the shape {shape}, and no column {number}")
        axis = max(axis for axis, length in enumerate(shape) if length == min(lengths))
        values = self.values.take(number - 1, axis)
        return dataclasses.replace(self, heading=f"{self.heading}:{number}", values=values)

    def numbers(self, unit: str = "", *, whole: bool = False, gaps: bool = False) -> np.ndarray:
        """Return the values in the SI unit `unit`.

        `whole` and `gaps` do nothing here. They let a caller treat a dataset like a table's column.
        """
        return self.values * (unit_size(self.unit, unit, f"{self.file}: {self}") / self.scale)


class DatasetFile:
    """An open file of datasets. In an ndscan run, only the scan's points are among the `headings`.

    `roles` is what ndscan says of each of those. It is empty for any other file.
    """

    def __init__(self, archive: Archive | ArrayFile) -> None:
        self.file = str(archive.path)
        self.roles = find_roles(archive) if isinstance(archive, Archive) else {}
        self.headings = list(self.roles) or archive.names
        self._archive = archive
        self._numeric = [heading for heading in self.headings if archive.holds_numbers(heading)]
        self._preferred_group = ""

    def shape(self, heading: str) -> tuple[int, ...]:
        """Return a dataset's shape, without the axes of length 1 that MATLAB adds."""
        return tuple(size for size in self._archive.shape(heading) if size != 1)

    @property
    def arrays(self) -> list[str]:
        """The headings of the datasets that hold several numbers. The others are settings."""
        return [heading for heading in self._numeric if self.shape(heading)]

    @property
    def only_matrix_shape(self) -> tuple[int, ...]:
        """The shape of the file's only array if that has two axes, and otherwise ()."""
        shapes = [shape for shape in map(self.shape, self.headings) if shape]
        if len(shapes) == 1 and len(shapes[0]) == 2:
            return shapes[0]
        return ()

    def prefer_group_of(self, dataset: Dataset) -> None:
        """Where a name occurs in several groups, take it from that of `dataset` from now on."""
        self._preferred_group = _group_of(dataset.heading)

    def is_in_preferred_group(self, dataset: Dataset) -> bool:
        """Whether `dataset` lies in the group that `prefer_group_of` has chosen."""
        return _group_of(dataset.heading) == self._preferred_group

    def ndscan_axis(self, unit: str) -> Dataset | None:
        """Return an ndscan run's only axis, or its only one in the SI `unit`, or else None."""
        axes = [heading for heading, role in self.roles.items() if role.is_axis]
        in_unit = [heading for heading in axes if si_unit(self.roles[heading].unit) == unit]
        candidates = in_unit or axes
        return self._read(candidates[0]) if len(candidates) == 1 else None

    def ndscan_result(self) -> Dataset | None:
        """Return an ndscan run's only result channel, not counting error bars and hidden ones."""
        results = []
        for heading, role in self.roles.items():
            is_error_bar = bool(role.error_of) or role.name.endswith("_err")
            if not (role.is_axis or role.is_hidden or is_error_bar):
                results.append(heading)
        return self._read(results[0]) if len(results) == 1 else None

    def is_ndscan_axis(self, heading: str) -> bool:
        """Whether a dataset is one of an ndscan run's scanned parameters."""
        return heading in self.roles and self.roles[heading].is_axis

    def error_channel_of(self, heading: str) -> str | None:
        """Return the heading of the error bars that ndscan links to a result, if there are any."""
        return next((name for name, role in self.roles.items() if role.error_of == heading), None)

    def find(self, *names: str) -> Dataset | None:
        """Return the numeric dataset, in any group, with the first of `names` to occur, or None."""
        return self._first_named(names, self._numeric)

    def find_array(self, *names: str) -> Dataset | None:
        """Return what `find` does, but pass over single numbers."""
        return self._first_named(names, self.arrays)

    def _first_named(self, names: tuple[str, ...], headings: list[str]) -> Dataset | None:
        """Return the dataset among `headings` with the first of `names` that occurs, or None.

        If several have that name, one in the preferred group wins, and then an array wins over a
        single number. A tie that remains is refused.
        """
        keys = {heading: self._name_keys(heading) for heading in headings}
        for key in filter(None, map(name_key, names)):
            named = [heading for heading in headings if key in keys[heading]]
            in_group = [heading for heading in named if _group_of(heading) == self._preferred_group]
            candidates = in_group or named
            arrays = [heading for heading in candidates if self.shape(heading)]
            candidates = arrays or candidates
            if len(candidates) > 1:
                raise InputError(
                    f"{self.file} has both {candidates[0]} and {candidates[1]}; choose by option"
                )
            if candidates:
                return self._read(candidates[0])
        return None

    def _name_keys(self, heading: str) -> set[str]:
        """Return the `name_key` of each name that a dataset goes by.

        Those are its name with its unit, its name without, and any name that ndscan gives it.
        """
        with_unit = _without_group(heading)
        spellings = [with_unit, split_heading(with_unit)[0]]
        if heading in self.roles:
            spellings.append(self.roles[heading].name)
        return {name_key(spelling) for spelling in spellings}

    def column(self, choice: str) -> Dataset:
        """Return a dataset by its full or short name. NAME:N is its column N, counted from 1.

        A number alone is a column of the file's only array. The name of a group stands for the
        datasets NAME/0, NAME/1, … in it, one for each point, as DAX writes them.
        """
        if choice.lstrip("/") in self._archive.names:
            return self._read(choice.lstrip("/"))
        numbered = re.fullmatch(r"(?:(?P<name>.+):)?(?P<number>\d{1,8})", choice)
        if numbered and numbered["name"]:
            return self.column(numbered["name"]).column(int(numbered["number"]))
        if numbered and self.only_matrix_shape:
            matrix = next(heading for heading in self.headings if self.shape(heading))
            return self._read(matrix).column(int(numbered["number"]))
        found = self.find(choice)
        if found is not None:
            return found
        group = choice.strip("/")
        members = self._numbered_members(group)
        if members:
            return self._stack(group, members)
        full_name = self._full_name(choice)
        if full_name is not None:
            return self.column(full_name)
        # This finds a dataset that the run only read, or else refuses with suggestions.
        return self._read(choice)

    def _full_name(self, ending: str) -> str | None:
        """Return the full name that ends in `ending`, such as "run/flop/time" for "flop/time".

        Datasets are searched first, and then groups of numbered datasets. Two matches are refused,
        and no match gives None.
        """
        for names in (self.headings, without_numbering(self.headings)):
            found = [name for name in names if name.endswith((f"/{ending}", f".{ending}"))]
            if len(found) > 1:
                raise InputError(
                    f"{self.file} has both {found[0]} and {found[1]}; give the full name"
                )
            if found:
                return found[0]
        return None

    def _numbered_members(self, group: str) -> list[str]:
        """Return the headings of a group's numbered datasets, in the order of their numbers."""
        pattern = re.compile(re.escape(group) + r"[./](?P<number>[0-9]{1,9})")
        matches = filter(None, map(pattern.fullmatch, self._archive.names))
        members = sorted((int(match["number"]), match.string) for match in matches)
        for expected, (number, heading) in enumerate(members):
            if number != expected:
                raise InputError(
                    f"{self.file}: the datasets in {group} must be numbered 0, 1, 2, …, one for "
                    f"each point, but {heading} stands in the place of number {expected}"
                )
        return [heading for _, heading in members]

    def _stack(self, group: str, members: list[str]) -> Dataset:
        """Join a group's datasets into one, with a row for each. Short rows are padded with NaN."""
        shapes = [self._archive.shape(heading) for heading in members]
        longest = max(shapes)
        for heading, shape in zip(members, shapes, strict=True):
            is_empty = math.prod(shape) == 0
            differs_only_in_length = len(shape) == len(longest) and shape[1:] == longest[1:]
            if not (is_empty or differs_only_in_length):
                raise InputError(
                    f"{self.file}: the dataset {heading!r} has the shape {shape}, which does not "
                    f"match the {longest} of another point"
                )
        if len(members) * math.prod(longest) > MAX_TOTAL_SHOTS:
            raise InputError(f"{self.file}: {group} has more than {MAX_TOTAL_SHOTS} values")
        points = [self._read(heading) for heading in members]
        rows = np.full((len(points), math.prod(longest)), np.nan)
        for row, point in zip(rows, points, strict=True):
            row[: point.values.size] = point.values.ravel()
        row_shape = [size for size in longest if size != 1]
        return dataclasses.replace(
            points[shapes.index(longest)],
            heading=group,
            name=_without_group(group),
            values=rows.reshape(len(points), *row_shape),
            has_row_per_point=True,
        )

    def _read(self, heading: str) -> Dataset:
        """Load the dataset with exactly this heading."""
        values = np.squeeze(self._archive.read(heading, MAX_TOTAL_SHOTS))
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self.file}: the dataset {heading!r} does not hold real numbers")
        values = values.astype(float)
        name, unit_in_name = split_heading(_without_group(heading))
        if heading in self.roles:
            name = self.roles[heading].name
            values = self._with_last_point(np.atleast_1d(values), self.roles[heading].root)
        stated_unit, scale = self.stated_unit(heading)
        unit = stated_unit or unit_in_name
        stored_shape = self._archive.shape(heading)
        is_one_column = len(stored_shape) > 1 and stored_shape[-1] == 1
        return Dataset(self.file, heading, name, unit, values, scale, is_one_column=is_one_column)

    def stated_unit(self, heading: str) -> tuple[str, float]:
        """Return the unit that the file states for a dataset, or "", and its scale.

        The stored numbers divided by the scale are in that unit. For example, ("us", 1e-6) means
        that seconds are stored and microseconds are shown.
        """
        unit, scale = self._archive.display_unit(heading)
        if heading in self.roles:
            unit = self.roles[heading].unit
            scale = self.roles[heading].scale
        if scale is None:
            if self._archive.is_artiq:
                unit = _SI_UNIT_IN_ARTIQ.get(unit, unit)
            return unit, 1.0
        if not 0 < scale < np.inf:
            raise InputError(f"{self.file}: the dataset {heading!r} has the scale {scale}")
        return unit, scale if unit else 1.0

    def _with_last_point(self, values: np.ndarray, root: str) -> np.ndarray:
        """Add a point of NaN if an ndscan run stopped while it was storing its last point.

        Such a run leaves some datasets one point shorter than the others. `root` is the prefix that
        all datasets of the scan share.
        """
        headings = [heading for heading, role in self.roles.items() if role.root == root]
        shapes = [self._archive.shape(heading) for heading in headings]
        points = max(shape[0] if shape else 1 for shape in shapes)
        if len(values) != points - 1:
            return values
        return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])


def _group_of(heading: str) -> str:
    """Return a heading up to and with its last dot or slash."""
    last_mark = max(heading.rfind("."), heading.rfind("/"))
    return heading[: last_mark + 1]


def _without_group(heading: str) -> str:
    return heading.removeprefix(_group_of(heading))
