"""A run's datasets, each also appended to a checkpoint file as soon as it is known.

ARTIQ writes its HDF5 file only when a run ends, so a killed worker would lose everything.
"""

import atexit
import contextlib
import copy
import json
import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.readers.results import plain
from modcool_artiq.analysis.scan import ScanData
from modcool_artiq.files.formats import CHECKPOINT_SUFFIX
from modcool_artiq.language import HasEnvironment

logger = logging.getLogger(__name__)
# A fitted curve is stored at this many points, or at this many per scan point if that is more.
_CURVE_POINTS = 200
_CURVE_POINTS_PER_POINT = 8


def fit_curve(scan: ScanData, fit: Fit | None) -> dict[str, np.ndarray]:
    """Return "fit_x" and "fit_y" across a scan, or nothing if there is no fitted curve."""
    if fit is None or fit.curve is None:
        return {}
    points = max(_CURVE_POINTS, _CURVE_POINTS_PER_POINT * len(scan.x))
    x = np.linspace(scan.x.min(), scan.x.max(), points)
    return {"fit_x": x, "fit_y": fit.curve(x)}


def _storable(value: object) -> object:
    """Return a value in a form that HDF5 can hold.

    ARTIQ gives up at the first dataset that it cannot write, which would cost all the later ones.
    """
    if value is None:
        return np.nan
    if isinstance(value, str):
        return value.replace("\0", "").encode(errors="replace").decode()
    with contextlib.suppress(ValueError):  # Ragged lists.
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return value
        if array.dtype.kind == "U" and array.ndim == 1:
            return [_storable(text) for text in array.tolist()]
    return json.dumps(plain(value), default=repr)


def _unused_checkpoint(stem: Path) -> Path:
    """Return the checkpoint's path, with a number added if an earlier run has left one there."""
    path, number = Path(f"{stem}{CHECKPOINT_SUFFIX}"), 0
    while path.exists():
        number += 1
        path = Path(f"{stem}-{number}{CHECKPOINT_SUFFIX}")
    return path


class Record:
    """Writes the archived datasets of one run. `stem` is its HDF5 file's path without suffix."""

    def __init__(self, environment: HasEnvironment, stem: Path) -> None:
        self._environment = environment
        # What the names of this record's datasets begin with, and the scans' names in each group.
        self._group = ""
        self._scans: dict[str, set[str]] = {}
        self._texts: dict[str, str] = {}
        stem = stem.absolute()
        self._path: Path | None = _unused_checkpoint(stem)
        self._results_file = Path(f"{stem}.h5")
        self._tidy_later = not self._results_file.exists()

    def within(self, group: str) -> "Record":
        """Return a record of the same run whose datasets all have names that start with `group`."""
        inner = copy.copy(self)
        inner._group = f"{group}."
        return inner

    def last(self, key: str) -> str:
        """Return the text that was last stored under a name, if any."""
        return self._texts.get(self._group + key, "")

    def set(self, values: Mapping[str, object], prefix: str = "") -> None:
        """Store numbers, texts and arrays. None becomes NaN, and anything else JSON text."""
        start = self._group + (f"{prefix}." if prefix else "")
        named = {start + key: _storable(value) for key, value in values.items()}
        for key, value in named.items():
            self._environment.set_dataset(key, value)
            if isinstance(value, str):
                self._texts[key] = value
        self._append({"set": plain(named)})

    def begin_scan(self, scan: ScanData) -> None:
        """Store an empty scan, renamed if its name is taken.

        The dataset is the scan's own array of counts, of shape (points, shots), and not a copy. So
        it fills as `add_counts` writes to that array.
        """
        taken = self._scans.setdefault(self._group, set())
        wanted, number = scan.name, 1
        while scan.name in taken:
            number += 1
            scan.name = f"{wanted}_{number}"
        key = f"{self._group}scan.{scan.name}.counts"
        self._environment.set_dataset(key, scan.counts)
        self._append({"key": key, "shape": scan.counts.shape})
        self.set({**scan.description(), "index": len(taken)}, f"scan.{scan.name}")
        taken.add(scan.name)

    def add_counts(self, scan: ScanData, point: int, first: int, counts: list[int]) -> None:
        """Store the counts of a point's shots from number `first` on."""
        scan.counts[point, first : first + len(counts)] = counts
        key = f"{self._group}scan.{scan.name}.counts"
        self._append({"key": key, "point": point, "first": first, "counts": counts})

    def _append(self, entry: Mapping[str, object]) -> None:
        """Add one line of JSON to the checkpoint. If that fails, warn and write no more."""
        if self._path is None:
            return
        try:
            # Closed each time, since a network share may hold back what is only flushed.
            with self._path.open("ab") as file:
                file.write(json.dumps(entry).encode() + b"\n")
        except OSError as error:
            logger.warning(
                "No further checkpoints; the data stay in memory: cannot write in %s: %s. Make "
                "that folder writable, with room on its disk, before the run ends.",
                self._path.parent,
                error.strerror,
            )
            self._path = None

    def tidy_at_exit(self) -> None:
        """Have the checkpoint deleted when the process ends, if the HDF5 file is whole by then."""
        if self._path and self._tidy_later:
            atexit.register(drop_checkpoint, self._path, self._results_file)


def drop_checkpoint(checkpoint: Path, results_file: Path) -> None:
    """Delete a checkpoint if its results file was written to the end."""
    import h5py

    with contextlib.suppress(OSError), h5py.File(results_file, "r") as file:
        # "expid" is the last thing to be written to a results file.
        if "expid" in file:
            checkpoint.unlink()
