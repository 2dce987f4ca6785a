"""A lab folder's repository of experiments, and the files that we ship for a new one."""

import inspect
import re
from pathlib import Path

from modcool_artiq import experiments
from modcool_artiq.errors import unknown
from modcool_artiq.files.python import import_file
from modcool_artiq.language import EnvExperiment

_PACKAGE = Path(__file__).parents[1]
# A wheel carries copies of the checkout's device_db.py and repository/; see setup.py.
TEMPLATE = _PACKAGE / "lab_template" if (_PACKAGE / "lab_template").is_dir() else _PACKAGE.parent


def _experiments_in(path: Path) -> dict[str, type]:
    module = import_file(path)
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
