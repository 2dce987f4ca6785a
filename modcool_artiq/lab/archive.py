"""Write an offline run's HDF5 file, in the layout that ARTIQ gives its own.

An offline run is one without an ARTIQ master. The group "datasets" holds what the run has set, and
"archive" the datasets of other runs that it has read.
"""

import io
import json
from collections.abc import Mapping
from pathlib import Path

from modcool_artiq.analysis.readers.results import plain
from modcool_artiq.errors import InputError, ModcoolError
from modcool_artiq.files.hdf5 import checkpoint_advice
from modcool_artiq.files.text import write_whole
from modcool_artiq.lab.managers import DatasetManager


def write_results(
    path: Path,
    datasets: DatasetManager,
    expid: Mapping[str, object],
    rid: int,
    start_time: float,
    run_time: float,
) -> None:
    """Write the results file of run `rid`, whole or not at all.

    `expid` is ARTIQ's description of the submitted experiment. `start_time` and `run_time` are the
    Unix times at which the run was built and at which it began to use the apparatus. If HDF5
    cannot hold some dataset, the others are written, and InputError is raised afterwards.
    """
    import h5py

    content = io.BytesIO()
    refused = []
    with h5py.File(content, "w") as file:
        for group_name, values in (("datasets", datasets.local), ("archive", datasets.archive)):
            group = file.create_group(group_name)
            for key, value in values.items():
                try:
                    group[key] = value
                    group[key].attrs.update(datasets.metadata.get(key, {}))
                except (TypeError, ValueError, OSError):
                    refused.append(key)
        file["artiq_version"] = "offline"
        file["rid"] = rid
        file["start_time"] = start_time
        file["run_time"] = run_time
        # ARTIQ writes this in its notation PYON. JSON is valid in both versions of that.
        file["expid"] = json.dumps(plain(expid))
    try:
        write_whole(path, content.getbuffer())
    except ModcoolError as error:
        raise type(error)(f"{error}{checkpoint_advice(path)}") from None
    if refused:
        raise InputError(f"HDF5 cannot hold the datasets {', '.join(refused)}; {path} has the rest")
