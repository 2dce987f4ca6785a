"""The datasets of any ARTIQ results file, offered as a table offers its columns."""

import dataclasses
import re
from dataclasses import dataclass

import numpy as np

from modcool_artiq.errors import InputError
from modcool_artiq.files.hdf5 import Archive
from modcool_artiq.files.notation import name_key, split_heading, unit_size
from modcool_artiq.limits import MAX_TOTAL_SHOTS

# ARTIQ displays a value in these units by scaling it, so the stored number is in SI units.
_SCALED_UNITS = re.compile(r"(?P<s>[pnum]?s)|(?P<Hz>[mkMG]?Hz)")


@dataclass(frozen=True, eq=False)
class Dataset:
    """Numbers of any shape, in `unit` once divided by `scale`. NaN marks a point not reached."""

    file: str
    heading: str
    name: str
    unit: str
    values: np.ndarray
    scale: float

    def __str__(self) -> str:
        return f"dataset {self.heading!r}"

    def where(self, row: int) -> str:
        """Name a value's file, dataset and index, to begin a message."""
        return f"{self.file}, {self}, index {row}"

    def in_unit(self, unit: str) -> "Dataset":
        """Return a copy whose stored numbers are taken to be in `unit`."""
        return dataclasses.replace(self, unit=unit, scale=1.0)

    def numbers(self, unit: str = "", *, whole: bool = False) -> np.ndarray:
        """Return the values in the SI unit `unit`. Only a table's text has any use for `whole`."""
        return self.values * (unit_size(self.unit, unit, f"{self.file}: {self}") / self.scale)


class Datasets:
    """An open results file."""

    def __init__(self, archive: Archive) -> None:
        self._archive, self.file = archive, str(archive.path)
        self.headings = archive.names

    def find(self, *names: str) -> Dataset | None:
        """Return the dataset whose name, after its last dot, is the first of `names` to occur."""
        for key in map(name_key, names):
            found = [name for name in self.headings if key in map(name_key, self._spellings(name))]
            if len(found) > 1:
                raise InputError(
                    f"{self.file} has both {found[0]} and {found[1]}; choose by option"
                )
            if found:
                return self.column(found[0])
        return None

    @staticmethod
    def _spellings(heading: str) -> tuple[str, str]:
        last = heading.rpartition(".")[2]
        return last, split_heading(last)[0]

    def column(self, choice: str) -> Dataset:
        """Return the dataset of exactly this name."""
        values = np.asarray(self._archive.read(choice, MAX_TOTAL_SHOTS))
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self.file}: the dataset {choice!r} does not hold real numbers")
        name, unit = split_heading(choice.rpartition(".")[2])
        shown, scale = self._archive.display(choice)
        if scale is None and (match := _SCALED_UNITS.fullmatch(shown)):
            shown = str(match.lastgroup)
        elif scale is not None and not 0 < scale < np.inf:
            raise InputError(f"{self.file}: the dataset {choice!r} has the scale {scale}")
        scale = scale if shown and scale else 1.0
        return Dataset(self.file, choice, name, shown or unit, values.astype(float), scale)
