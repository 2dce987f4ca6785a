"""Read the checkpoint of a run that was killed before ARTIQ could write its results file.

A checkpoint has one JSON object on each line, of three sorts:

- `{"set": {name: value, …}}` stores datasets.
- `{"key": name, "shape": [points, shots]}` begins a scan's counts, with no shot taken yet.
- `{"key": name, "point": …, "first": …, "counts": […]}` fills in shots of one point.

A scan's counts are the photons of each shot, with MISSING for a shot not yet taken. `point` is the
index of their row, and `first` is the index of the first shot that the line fills in.
"""

import itertools
import json
import logging
import math
from pathlib import Path

import numpy as np

from modcool_artiq.analysis.scan import MISSING
from modcool_artiq.errors import InputError
from modcool_artiq.files.hdf5 import StoredValue, too_large
from modcool_artiq.files.text import check_version
from modcool_artiq.limits import MAX_RESULTS_BYTES

logger = logging.getLogger(__name__)

# A longer line, in bytes, counts as damaged, so that a file without line ends is not loaded whole.
_LONGEST_LINE = 20_000_000
_COUNT_TYPE = np.dtype(np.int32)
# A damaged line may raise any of these. RuntimeError covers JSON that is nested too deeply.
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RuntimeError)


def read_checkpoint(path: Path, newest_version: int) -> dict[str, StoredValue]:
    """Return the datasets up to the first damaged line, as a results file would hold them.

    A format version above `newest_version` is refused. A run whose status is still "running" is
    given the status "unfinished".
    """
    if path.stat().st_size > MAX_RESULTS_BYTES:
        raise too_large(path)
    datasets: dict[str, StoredValue] = {}
    with path.open("rb") as file:
        for number in itertools.count(1):
            line = file.readline(_LONGEST_LINE)
            if not line:
                break
            try:
                _apply_line(line, datasets)
            except MemoryError:
                raise too_large(path) from None
            except _DAMAGE:
                # A last line without its end is merely a write that the kill cut short.
                is_cut_short = not line.endswith(b"\n") and not file.read(1)
                if datasets and not is_cut_short:
                    logger.warning("%s is damaged at line %d; the rest is left out", path, number)
                break
            if number == 1:
                check_version(path, datasets.get("format_version"), newest_version)
    if not datasets:
        raise InputError(f"{path} holds no data: it is cut short or damaged in its first line")
    if datasets.get("status") == "running":
        datasets["status"] = "unfinished"
    return datasets


def _apply_line(line: bytes, datasets: dict[str, StoredValue]) -> None:
    """Change `datasets` as one line says. MemoryError is raised if they would pass the limit."""
    entry = json.loads(line)
    if "set" in entry:
        datasets.update({key: _as_stored(value) for key, value in entry["set"].items()})
    elif "shape" in entry:
        held = sum(value.nbytes for value in datasets.values() if isinstance(value, np.ndarray))
        needed = _COUNT_TYPE.itemsize * math.prod(map(int, entry["shape"]))
        if held + needed > MAX_RESULTS_BYTES:
            raise MemoryError
        datasets[entry["key"]] = np.full(entry["shape"], MISSING, _COUNT_TYPE)
    else:
        shots_of_point = datasets[entry["key"]][entry["point"]]
        first = entry["first"]
        shots_of_point[first : first + len(entry["counts"])] = entry["counts"]


def _as_stored(value: object) -> object:
    """Return a list as an array, with NaN for None. Any other value stays as it is."""
    if not isinstance(value, list):
        return value
    array = np.array(value)
    return array.astype(float) if array.dtype.hasobject else array
