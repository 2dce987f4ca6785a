"""Set up an environment in .venv, then run `modcool` or the tests in it.

python quickstart.py run ModularCooling    any `modcool` command
python quickstart.py test                  the test suite; further arguments go to pytest
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def set_up() -> None:
    """Install the package, unless the environment was made from this pyproject.toml."""
    stamp, wanted = HOME / "installed-from.toml", (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == wanted:
        return
    print(f"Setting up {HOME} ...", file=sys.stderr)
    venv.create(HOME, with_pip=True)
    install = [str(PYTHON), "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}[test]"]
    if subprocess.call(install, stdout=sys.stderr):
        sys.exit("pip could not install the package; see its message above")
    stamp.write_bytes(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("modcool-artiq needs Python 3.11 or newer")
    set_up()
    if arguments[:1] == ["test"]:
        pytest = [
            str(PYTHON),
            "-m",
            "pytest",
            "--numprocesses=auto",
            "--maxprocesses=4",
            "--dist=worksteal",
        ]
        return subprocess.call([*pytest, *arguments[1:]], cwd=ROOT)
    return subprocess.call([str(PYTHON), "-m", "modcool_artiq", *(arguments or ["--help"])])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
