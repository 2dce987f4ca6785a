"""Read the calibration out of the file in which an ARTIQ master keeps its persistent datasets.

The file is an LMDB database. Each record is a pair of value and metadata in PYON, ARTIQ's own
notation. Reading neither writes, locks nor creates any file, so a master may be running.
"""

import ast
import base64
import json
import re
from pathlib import Path

import numpy as np

from modcool_artiq.calibration.store import PREFIXES
from modcool_artiq.errors import InputError

# ARTIQ's default name for the file.
MASTER_FILE_NAME = "dataset_db.mdb"

# How a record of ARTIQ 8 begins if its value is None, True or False, or a numpy number.
_PYON_1_WORDS = {"(null,": None, "(true,": True, "(false,": False}
_PYON_1_NUMPY_NUMBER = re.compile(r'\(npscalar\("(?P<dtype>.*?)", b"(?P<encoded>.*?)"\)')


def read_master_file(file: Path) -> dict[str, object]:
    """Return the calibration's datasets as the master last saved them, which it does every 30 s."""
    try:
        import lmdb
    except ImportError:
        raise InputError(
            f"{file} is a master's: read it in ARTIQ's environment, or install the package lmdb"
        ) from None
    try:
        # With a lock, LMDB would write to the master's lock file, or create it. None is needed,
        # since the pages that we read stay as they are until the master has saved twice more.
        with (
            lmdb.open(str(file), subdir=False, readonly=True, lock=False) as database,
            database.begin() as reader,
        ):
            records = {key.decode(): record.decode() for key, record in reader.cursor()}
    except (lmdb.Error, UnicodeError) as error:
        raise InputError(f"cannot read the master's datasets: {error}") from None
    return {key: _value_in(record) for key, record in records.items() if key.startswith(PREFIXES)}


def _value_in(record: str) -> object:
    """Return the number or text in a record, without running any code that the record holds.

    Anything else is returned as the record's text, which a store then refuses by its name.
    """
    try:
        if record.startswith("{"):
            return _value_in_pyon_2(record)
        return _value_in_pyon_1(record)
    except (ValueError, SyntaxError, LookupError, TypeError):
        return record


def _value_in_pyon_1(record: str) -> object:
    """Read a record of ARTIQ 8, which is a Python tuple but for a few words."""
    for start, value in _PYON_1_WORDS.items():
        if record.startswith(start):
            return value
    if number := _PYON_1_NUMPY_NUMBER.match(record):
        return _numpy_number(number["dtype"], number["encoded"])
    value, _metadata = ast.literal_eval(record)
    return value


def _value_in_pyon_2(record: str) -> object:
    """Read a record of ARTIQ 9. It is JSON, with other types as a class name and its arguments."""
    # A record is {"__jsonclass__": ["tuple", [[value, metadata]]]}.
    _tuple, [(value, _metadata)] = json.loads(record)["__jsonclass__"]
    if isinstance(value, dict):
        _npscalar, (dtype, encoded) = value["__jsonclass__"]
        return _numpy_number(dtype, encoded)
    return value


def _numpy_number(dtype: str, encoded: str) -> object:
    """Return a Python number from a numpy number's type and its bytes in base 64."""
    return np.frombuffer(base64.b64decode(encoded), dtype).item()
