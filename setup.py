"""Build the package with a copy of the lab files; pyproject.toml holds the metadata."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithLabFiles(build_py):
    """Add device_db.py and repository/, which `modcool init` and `modcool run` need."""

    def run(self) -> None:
        super().run()
        target = Path(self.build_lib, "modcool_artiq", "lab_template")
        shutil.rmtree(target, ignore_errors=True)
        for file in (Path("device_db.py"), *Path("repository").rglob("*.py")):
            (target / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target / file)


setup(cmdclass={"build_py": BuildWithLabFiles})
