"""Read what a run left behind: its HDF5 file, or the checkpoint of a run that was killed."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.analysis.scan import MISSING, ScanData
from modcool_artiq.errors import InputError

FORMAT_VERSION = 1
CHECKPOINT_SUFFIX = ".checkpoint"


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
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _read_hdf5(path: Path) -> dict[str, Any]:
    import h5py

    with h5py.File(path, "r") as file:
        values = {name: item[()] for name, item in file["datasets"].items()}
    return {name: v if isinstance(v, np.ndarray) else plain(v) for name, v in values.items()}


def _read_checkpoint(path: Path) -> dict[str, Any]:
    datasets: dict[str, Any] = {}
    # What follows the last line end is a write that the kill cut short.
    for line in path.read_bytes().split(b"\n")[:-1]:
        entry = json.loads(line)
        if "set" in entry:
            for key, value in entry["set"].items():
                is_numbers = isinstance(value, list) and not any(isinstance(x, str) for x in value)
                datasets[key] = np.array(value, dtype=float) if is_numbers else value
            if datasets.get("format_version") != FORMAT_VERSION:
                break
        elif "shape" in entry:
            datasets[entry["key"]] = np.full(entry["shape"], MISSING, np.int32)
        else:
            row = datasets[entry["key"]][entry["point"]]
            row[entry["first"] : entry["first"] + len(entry["counts"])] = entry["counts"]
    if datasets.get("status") == "running":
        datasets["status"] = "unfinished"
    return datasets


def read_results(file: str | os.PathLike[str]) -> Results:
    """Open a results file or a checkpoint that one of our experiments wrote."""
    path = Path(file)
    try:
        datasets = _read_checkpoint(path) if path.suffix == CHECKPOINT_SUFFIX else _read_hdf5(path)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    version = datasets.get("format_version")
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}; {FORMAT_VERSION} is allowed")
    return Results(datasets)
