"""Write a run's HDF5 file in ARTIQ's layout."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from modcool_artiq.analysis.readers.results import plain
from modcool_artiq.errors import InputError, ModcoolError
from modcool_artiq.files.hdf5 import checkpoint_advice
from modcool_artiq.files.text import make_folder, write_whole
from modcool_artiq.lab.managers import Datasets


def make_results_folder(folder: Path) -> None:
    """Make a run's folder before the run, and refuse one that could not take its data."""
    make_folder(folder, "results")


def write_results(
    path: Path,
    datasets: Datasets,
    expid: Mapping[str, Any],
    rid: int,
    start_time: float,
    run_time: float,
) -> None:
    """Write the file whole or not at all. A dataset that HDF5 cannot hold costs no other."""
    import h5py

    image, refused = io.BytesIO(), []
    with h5py.File(image, "w") as file:
        for name, values in (("datasets", datasets.local), ("archive", datasets.archive)):
            group = file.create_group(name)
            for key, value in values.items():
                try:
                    group[key] = value
                    group[key].attrs.update(datasets.metadata.get(key, {}))
                except (TypeError, ValueError, OSError):
                    refused.append(key)
        file["artiq_version"] = "offline"
        file["rid"], file["start_time"], file["run_time"] = rid, start_time, run_time
        # JSON is valid in both versions of ARTIQ's PYON.
        file["expid"] = json.dumps(plain(expid))
    try:
        write_whole(path, image.getbuffer())
    except ModcoolError as error:
        raise type(error)(f"{error}{checkpoint_advice(path)}") from None
    if refused:
        raise InputError(f"HDF5 cannot hold the datasets {', '.join(refused)}; {path} has the rest")
