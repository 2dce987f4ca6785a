"""Read what a run left behind: its HDF5 file, or the checkpoint of a run that was killed."""

import json
import logging
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.analysis.scan import MISSING, ScanData
from modcool_artiq.errors import InputError
from modcool_artiq.files.hdf5 import CHECKPOINT_SUFFIX, SIGNATURE, open_archive, too_large
from modcool_artiq.files.text import check_version
from modcool_artiq.limits import MAX_RESULTS_BYTES

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
# Every run of ours stores these before anything else.
_IDENTITY = ("format_version", "experiment", "rid", "apparatus", "emulated", "status")
_CHECKPOINT_START = b'{"set"'
_MATLAB_HEADER = 512  # the bytes before the HDF5 in a file of its version 7.3
_SIGNATURES = {_CHECKPOINT_START: "checkpoint", b"\x93NUMPY": "npy", b"MATLAB 5.0 MAT": "matlab"}
_SUFFIXES = {".h5": "hdf5", ".hdf5": "hdf5", CHECKPOINT_SUFFIX: "checkpoint", ".mat": "matlab"}
_SUFFIXES |= {".npy": "npy", ".npz": "npz", ".xlsx": "xlsx", ".xlsm": "xlsx"}
_LONGEST_ENTRY = 20_000_000


@dataclass(frozen=True)
class Results:
    """The datasets of one run."""

    datasets: Mapping[str, Any]

    def group(self, prefix: str) -> dict[str, Any]:
        """Return the datasets named `prefix.*`, without the prefix."""
        start = f"{prefix}."
        return {k.removeprefix(start): v for k, v in self.datasets.items() if k.startswith(start)}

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


def plain(value: Any) -> Any:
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


def file_kind(path: Path) -> str:
    """Return "hdf5", "checkpoint", "npy", "npz", "matlab", "xlsx" or "other".

    A file's first bytes decide, or else its suffix.
    """
    try:
        if path.is_fifo():  # What is read from a pipe cannot be read again.
            return "other"
        with path.open("rb") as file:
            start = file.read(_MATLAB_HEADER + len(SIGNATURE))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if start.startswith(SIGNATURE) or start[_MATLAB_HEADER:] == SIGNATURE:
        return "hdf5"
    if start.startswith(b"PK\x03\x04") and b".npy" in start:
        return "npz"
    signed = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    return next(signed, None) or _SUFFIXES.get(path.suffix.lower(), "other")


def _read_hdf5(path: Path) -> dict[str, Any]:
    with open_archive(path) as archive:
        if "format_version" not in archive.names:
            names = ", ".join(archive.names[:20]) or "none"
            raise InputError(
                f"{path} is not from a run of modcool-artiq, or from one that failed before it "
                f"began; `modcool fit` can fit its datasets by name: {names}"
            )
        check_version(path, plain(archive.read("format_version")), FORMAT_VERSION)
        values = {name: archive.read(name) for name in archive.names}
    return {name: v if isinstance(v, np.ndarray) else plain(v) for name, v in values.items()}


def _restored(value: Any) -> Any:
    """Return a checkpoint's value as the HDF5 file would hold it."""
    if not isinstance(value, list):
        return value
    array = np.array(value)
    return array.astype(float) if array.dtype.hasobject else array


def _apply(entry: dict[str, Any], datasets: dict[str, Any]) -> None:
    if "set" in entry:
        datasets.update({key: _restored(value) for key, value in entry["set"].items()})
    elif "shape" in entry:
        held = sum(value.nbytes for value in datasets.values() if isinstance(value, np.ndarray))
        if held + 4 * math.prod(map(int, entry["shape"])) > MAX_RESULTS_BYTES:
            raise MemoryError
        datasets[entry["key"]] = np.full(entry["shape"], MISSING, np.int32)
    else:
        row = datasets[entry["key"]][entry["point"]]
        row[entry["first"] : entry["first"] + len(entry["counts"])] = entry["counts"]


def _read_checkpoint(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_RESULTS_BYTES:
        raise too_large(path)
    datasets: dict[str, Any] = {}
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_ENTRY), b""), 1):
            try:
                _apply(json.loads(line), datasets)
            except MemoryError:
                raise too_large(path) from None
            except (
                ValueError,
                LookupError,
                TypeError,
                AttributeError,
                OverflowError,
                RuntimeError,
            ):
                # A last line without its end is merely a write that the kill cut short.
                if datasets and (line.endswith(b"\n") or file.read(1)):
                    logger.warning("%s is damaged at line %d; the rest is left out", path, number)
                break
            if number == 1:
                check_version(path, datasets.get("format_version"), FORMAT_VERSION)
    if not datasets:
        raise InputError(f"{path} holds no data: it is cut short or damaged in its first line")
    if datasets.get("status") == "running":
        datasets["status"] = "unfinished"
    return datasets


def read_results(file: str | os.PathLike[str]) -> Results:
    """Open a results file or a checkpoint that one of our experiments wrote.

    A checkpoint gives all that was written before it was cut short. Any file that cannot be used
    raises InputError.
    """
    path = Path(file)
    kind = file_kind(path)
    if kind not in ("hdf5", "checkpoint"):
        raise InputError(f"{path} is neither an HDF5 results file nor a checkpoint")
    run = Results(_read_hdf5(path) if kind == "hdf5" else _read_checkpoint(path))
    try:
        for key in _IDENTITY:
            if np.ndim(run.datasets[key]):
                raise ValueError(f"{key} is an array")
        _ = run.scans
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks the dataset {error}") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    return run
