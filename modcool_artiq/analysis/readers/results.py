"""Read what one of our runs left behind: its HDF5 file, or its checkpoint if it was killed.

A checkpoint is a file of JSON lines, which a run writes as it goes.
"""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from modcool_artiq.analysis.readers.checkpoint import read_checkpoint
from modcool_artiq.analysis.scan import ScanData
from modcool_artiq.errors import InputError
from modcool_artiq.files.formats import FileFormat, file_format
from modcool_artiq.files.hdf5 import Archive, StoredValue, open_archive
from modcool_artiq.files.text import check_version

FORMAT_VERSION = 1
# Every run of ours stores these single values before anything else.
_IDENTITY = ("format_version", "experiment", "rid", "apparatus", "emulated", "status")
# The message about a file that is not ours lists this many of its datasets.
_MOST_LISTED = 20


@dataclass(frozen=True)
class Results:
    """The datasets of one run, by their names."""

    datasets: Mapping[str, StoredValue]

    def group(self, prefix: str) -> dict[str, StoredValue]:
        """Return the datasets named `prefix.*`, without the prefix.

        For example, `group("results")` has the dataset "results.nbar" under the key "nbar".
        """
        start = f"{prefix}."
        return {
            name.removeprefix(start): value
            for name, value in self.datasets.items()
            if name.startswith(start)
        }

    @property
    def scans(self) -> list[ScanData]:
        """The scans, in the order in which they were begun."""
        names = [key.removesuffix(".index") for key in self.group("scan") if key.endswith(".index")]
        names.sort(key=lambda name: self.datasets[f"scan.{name}.index"])
        return [ScanData.from_datasets(name, self.datasets) for name in names]

    @property
    def title(self) -> str:
        """The experiment, its run id and its apparatus."""
        return "{experiment}, RID {rid} ({apparatus})".format_map(self.datasets)


def read_results(file: str | os.PathLike[str]) -> Results:
    """Open a results file or a checkpoint that one of our experiments wrote.

    A checkpoint gives all that was written before it was cut short. Any file that cannot be used
    raises InputError.
    """
    path = Path(file)
    found_format = file_format(path)
    if found_format is FileFormat.HDF5:
        run = Results(_read_hdf5(path))
    elif found_format is FileFormat.CHECKPOINT:
        run = Results(read_checkpoint(path, FORMAT_VERSION))
    else:
        raise InputError(f"{path} is neither an HDF5 results file nor a checkpoint")
    _check_complete(run, path)
    return run


def is_our_run(archive: Archive) -> bool:
    """Whether one of our experiments wrote an HDF5 file, and not one of the lab's own."""
    return archive.is_artiq and "format_version" in archive.names


def plain(value: object) -> StoredValue:
    """Return `value` as JSON can hold it, with None for numbers that are not finite."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def _read_hdf5(path: Path) -> dict[str, StoredValue]:
    """Return a run's datasets. Arrays stay arrays, and single values get Python's own types."""
    datasets = {}
    with open_archive(path) as archive:
        if "format_version" not in archive.names:
            names = ", ".join(archive.names[:_MOST_LISTED]) or "none"
            raise InputError(
                f"{path} is not from a run of modcool-artiq, or from one that failed before it "
                f"began; `modcool fit` can fit its datasets by name: {names}"
            )
        check_version(path, plain(archive.read("format_version")), FORMAT_VERSION)
        for name in archive.names:
            value = archive.read(name)
            datasets[name] = value if isinstance(value, np.ndarray) else plain(value)
    return datasets


def _check_complete(run: Results, path: Path) -> None:
    """Raise InputError unless the run says what it is and all its scans can be rebuilt."""
    try:
        for name in _IDENTITY:
            if np.ndim(run.datasets[name]) > 0:
                raise ValueError(f"{name} is an array")
        _ = run.scans
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks the dataset {error}") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
