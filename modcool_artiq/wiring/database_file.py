"""Load a device database from its Python file."""

from pathlib import Path
from typing import Any

from modcool_artiq.errors import InputError
from modcool_artiq.files.python import import_file


def load_database_file(path: Path) -> tuple[dict[str, Any], Any]:
    """Return the `device_db` that a Python file defines, and its `EMULATED_ION` or else None.

    The file is executed. `EMULATED_ION` is the lab's choice of ion for emulated runs.
    """
    module = import_file(path)
    device_db = getattr(module, "device_db", None)
    if not isinstance(device_db, dict):
        raise InputError(f"{path} defines no dict named device_db")
    return device_db, getattr(module, "EMULATED_ION", None)


def load_device_db(path: Path) -> dict[str, Any]:
    """Return the `device_db` that a Python file defines."""
    return load_database_file(path)[0]
