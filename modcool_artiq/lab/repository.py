"""Find an experiment in a lab folder's repository, and the files that we ship for a new folder."""

import inspect
import re
from pathlib import Path

from modcool_artiq import experiments
from modcool_artiq.errors import InputError, correction, unknown
from modcool_artiq.files.python import import_file
from modcool_artiq.language import EnvExperiment

_PACKAGE = Path(__file__).parents[1]
# The folder with our `device_db.py` and `repository/`. An installed package has copies of them,
# which setup.py makes. In a checkout they lie beside the package.
TEMPLATE = _PACKAGE / "lab_template"
if not TEMPLATE.is_dir():
    TEMPLATE = _PACKAGE.parent

_FILE_AND_CLASS = re.compile(r"(?P<file>.*\.py)(:(?P<class_name>\w+))?")
_PUBLIC_SUBCLASS = re.compile(rb"^class ([A-Za-z]\w*)\(", re.MULTILINE)


def find_experiment(name: str, folder: Path) -> type:
    """Return the experiment `Class`, `FILE.py` or `FILE.py:Class`.

    A bare class name is looked for in the lab folder's `repository/`, and then among ours.
    """
    if match := _FILE_AND_CLASS.fullmatch(name):
        return _find_in_file(Path(match["file"]), match["class_name"] or "")
    in_repository = _experiments_near(name, folder)
    if name in in_repository:
        return in_repository[name]
    if name not in experiments.__all__:
        raise _unknown_experiment(name, folder)
    return getattr(experiments, name)


def _unknown_experiment(name: str, folder: Path) -> InputError:
    """Return the error for a class name that is no experiment, with the likeliest correction.

    The repository's files are only searched as text, so any of their subclasses may be suggested.
    """
    candidates = set(experiments.__all__)
    for file in _repository_files(folder):
        candidates.update(found.decode() for found in _PUBLIC_SUBCLASS.findall(file.read_bytes()))
    hint = correction(name, sorted(candidates - {name}))
    return InputError(
        f"unknown experiment {name!r}{hint}; allowed: {', '.join(experiments.__all__)}, and those "
        "in the lab folder's repository/"
    )


def _repository_files(folder: Path) -> list[Path]:
    """Return the Python files in a lab folder's `repository/`, at any depth."""
    return sorted(folder.glob("repository/**/*.py"))


def _find_in_file(file: Path, class_name: str) -> type:
    """Return a file's experiment of this name. Without a name, the file must have only one."""
    in_file = _experiments_in(file)
    if not class_name and len(in_file) == 1:
        [class_name] = in_file
    if class_name not in in_file:
        raise unknown("experiment", class_name, in_file)
    return in_file[class_name]


def _experiments_near(class_name: str, folder: Path) -> dict[str, type]:
    """Return the experiments in those of the repository's files that define this class.

    Importing a file runs it, so the files are first searched as text, and no other is imported.
    """
    definition = re.compile(rf"^class {re.escape(class_name)}\b".encode(), re.MULTILINE)
    found = {}
    for file in _repository_files(folder):
        if definition.search(file.read_bytes()):
            found.update(_experiments_in(file))
    return found


def _experiments_in(file: Path) -> dict[str, type]:
    """Run a file, and return the public experiments that it defines and does not merely import."""
    module = import_file(file)
    return {
        name: item
        for name, item in inspect.getmembers(module, inspect.isclass)
        if issubclass(item, EnvExperiment)
        and item.__module__ == module.__name__
        and not name.startswith("_")
    }
