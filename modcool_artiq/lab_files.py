"""A lab folder's Python files: its device database and repository, and those that we ship."""

import importlib.util
import inspect
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from modcool_artiq import experiments
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.language import EnvExperiment

_PACKAGE = Path(__file__).parent
# A wheel carries copies of the checkout's device_db.py and repository/; see setup.py.
TEMPLATE = _PACKAGE / "lab_template" if (_PACKAGE / "lab_template").is_dir() else _PACKAGE.parent


def _import(path: Path) -> ModuleType:
    """Run a Python file as ARTIQ does, with its folder on the import path."""
    spec = importlib.util.spec_from_file_location(f"modcool_lab_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"{path} is not a Python file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} failed to load: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    return module


def load_database_file(path: Path) -> tuple[dict[str, Any], Any]:
    """Return the `device_db` that a Python file defines, and its `EMULATED_ION` or else None."""
    module = _import(path)
    device_db = getattr(module, "device_db", None)
    if not isinstance(device_db, dict):
        raise InputError(f"{path} defines no dict named device_db")
    return device_db, getattr(module, "EMULATED_ION", None)


def load_device_db(path: Path) -> dict[str, Any]:
    """Return the `device_db` that a Python file defines."""
    return load_database_file(path)[0]


def _experiments_in(path: Path) -> dict[str, type]:
    module = _import(path)
    return {
        name: item
        for name, item in inspect.getmembers(module, inspect.isclass)
        if issubclass(item, EnvExperiment) and item.__module__ == module.__name__ and name[0] != "_"
    }


def find_experiment(name: str, folder: Path) -> type:
    """Return the experiment `Class`, `FILE.py` or `FILE.py:Class`.

    A class is looked for in the folder's repository/, then among ours.
    """
    if match := re.fullmatch(r"(.*\.py)(?::(\w+))?", name):
        found = _experiments_in(Path(match[1]))
        name = match[2] or (next(iter(found)) if len(found) == 1 else "")
    else:
        found = {}
        definition = re.compile(rf"^class {re.escape(name)}\b".encode(), re.MULTILINE)
        for path in sorted(folder.glob("repository/**/*.py")):
            if definition.search(path.read_bytes()):
                found.update(_experiments_in(path))
        if name not in found:
            if name not in experiments.__all__:
                raise unknown("experiment", name, experiments.__all__)
            return getattr(experiments, name)
    if name not in found:
        raise unknown("experiment", name, found)
    return found[name]
