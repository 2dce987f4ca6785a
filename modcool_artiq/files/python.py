"""Run a lab's own Python files."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from modcool_artiq.errors import InputError


def import_file(path: Path) -> ModuleType:
    """Run a Python file as ARTIQ does, with its folder on the import path.

    It is run afresh at each call. Whatever it raises becomes an InputError that names the file.
    """
    spec = importlib.util.spec_from_file_location(f"modcool_lab_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"{path} is not a Python file")
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    sys.path.insert(0, str(path.parent))
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} failed to load: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    return module
