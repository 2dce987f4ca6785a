"""Set up an environment in .venv, then run `modcool` or the tests in it.

python quickstart.py run ModularCooling    any `modcool` command
python quickstart.py test                  the test suite; further arguments go to pytest

An environment that is there already is used if it suits, and is left untouched if it does not.
Setting up writes only inside the clone.
"""

import sys

# An old Python must get this far, so the whole file keeps to ASCII and to the syntax of 3.6. A
# still older one stops at the f-string and shows that line, which says what is needed.
if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit(f"modcool-artiq needs Python 3.11 or newer, and this is {sys.version.split()[0]}")

import ast
import importlib.util
import json
import os
import re
import shlex
import shutil
import subprocess
import uuid
from pathlib import Path
from typing import NamedTuple, NoReturn

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# A copy of the pyproject.toml from which the last finished installation was made.
STAMP = HOME / "installed-from.toml"

START_AFRESH = f"Move {HOME} away or delete it, and run this command again to get a new one."

# The settings of pip that would make it write elsewhere, or install less than is asked. All others
# are kept, since a lab may need its own index, proxy or certificates.
IGNORED_PIP_SETTINGS = {
    *("user", "target", "prefix", "root", "python", "cache-dir", "report"),
    *("log", "log-file", "local-log", "src", "source", "source-dir", "source-directory"),
    *("dry-run", "no-deps", "no-dependencies"),
}
# These would make the environment's Python read or write outside the environment.
IGNORED_PYTHON_VARIABLES = {"PYTHONHOME", "PYTHONPATH", "PYTHONPYCACHEPREFIX"}

# The environment's Python runs this to describe itself. It may be of any version, even 2.7.
DESCRIBE = """
import sys
sys.path = [folder for folder in sys.path if folder]
import json, sysconfig
package = ""
if sys.version_info >= (3, 4):
    import importlib.util
    package = getattr(importlib.util.find_spec("modcool_artiq"), "origin", None) or ""
folders = [sys.prefix] + [sysconfig.get_path(name) for name in ("purelib", "platlib", "scripts")]
print(json.dumps([sys.version_info[:2], folders, package]))
"""


class Description(NamedTuple):
    """A Python's version, the folders into which it installs, and its modcool_artiq if any."""

    version: list[int]
    folders: list[str]
    package: str

    def runs_this_clone(self) -> bool:
        """Tell whether its modcool_artiq is the one beside this file."""
        return real(self.package) == real(ROOT / "modcool_artiq" / "__init__.py")


def stop(cause: str, remedy: str = START_AFRESH) -> NoReturn:
    """End with one message, which says what is wrong and what to do."""
    sys.exit(f"quickstart: {cause}. {remedy}")


def real(path: str | Path) -> Path:
    """Return where a path leads once every link in it is followed."""
    return Path(os.path.realpath(path))


def plain_variables() -> dict[str, str]:
    """Return the environment variables for setting up, with none of pip's settings."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if name not in IGNORED_PYTHON_VARIABLES and not name.startswith("PIP_")
    }
    return kept | {"PIP_CONFIG_FILE": os.devnull, "PYTHONDONTWRITEBYTECODE": "1"}


def ask(arguments: list[str], variables: dict[str, str]) -> subprocess.CompletedProcess[str]:
    """Run the environment's Python, and keep what it prints."""
    return subprocess.run(
        [str(PYTHON), *arguments],
        env=variables | {"PYTHONIOENCODING": "utf-8"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )


def last_words(done: subprocess.CompletedProcess[str]) -> str:
    """Return the line in which a failed program most likely names the cause."""
    lines = (done.stderr.strip() or done.stdout.strip()).splitlines()
    return lines[-1] if lines else f"exit status {done.returncode}"


def stop_without_ensurepip(version: list[int], other_way: str) -> NoReturn:
    """Explain a Python that cannot install pip, as Debian's and Ubuntu's cannot at first."""
    name = "python{}.{}".format(*version)
    stop(
        f"{name} lacks the module ensurepip, which puts pip into {HOME}",
        f"On Debian or Ubuntu, run `sudo apt install {name}-venv`; or else {other_way}.",
    )


def create() -> None:
    """Make a new environment, as yet without pip.

    This must never be done over an existing one: `venv` would write through its links, and so
    overwrite the interpreter from which it was made.
    """
    if not (importlib.util.find_spec("venv") and importlib.util.find_spec("ensurepip")):
        stop_without_ensurepip(list(sys.version_info[:2]), "run this with another Python")
    import venv

    try:
        venv.create(real(HOME), symlinks=os.name != "nt")
    except ValueError as error:
        stop(f"cannot make {HOME} ({error})", "Move the clone to a folder with a plainer name.")


def made_at() -> Path | None:
    """Return where the environment was made, if its `activate` script tells."""
    script = PYTHON.with_name("activate")
    if not script.is_file():
        return None
    text = script.read_text("utf-8", "surrogateescape")
    for value in re.findall(r"(?m)^\s*(?:export )?VIRTUAL_ENV=(.+)", text):
        try:
            # Older Pythons put the path between double quotes as it is, with nothing escaped.
            path = value[1:-1] if value.startswith('"') else shlex.split(value)[0]
        except (ValueError, IndexError):
            continue
        if os.path.isabs(path):
            return Path(path)
    return None


def describe() -> Description:
    """Have the environment's Python describe itself."""
    try:
        done = ask(["-E", "-s", "-B", "-c", DESCRIBE], plain_variables())
    except OSError as error:
        stop(f"{PYTHON} does not start ({error.strerror})")
    try:
        return Description(*json.loads(done.stdout.splitlines()[-1]))
    except (IndexError, TypeError, ValueError):
        stop(f"{PYTHON} does not work as a Python ({last_words(done)})")


def check_environment() -> Description:
    """Stop unless .venv is a working virtual environment that belongs to this clone."""
    if not (HOME / "pyvenv.cfg").is_file():
        stop(f"{HOME} is not a virtual environment, or only the beginning of one")
    if PYTHON.is_symlink() and not PYTHON.exists():
        stop(f"{PYTHON} is a link to {real(PYTHON)}, which no longer exists")
    if not PYTHON.exists():
        stop(f"{PYTHON} is missing, so the environment is unfinished or is for another system")
    origin = made_at()
    if origin and not (os.path.exists(origin) and HOME.samefile(origin)):
        stop(f"{HOME} was moved or copied from {origin}, and its scripts still point there")
    found = describe()
    if tuple(found.version) < (3, 11):
        version = "{}.{}".format(*found.version)
        stop(f"{HOME} was made with Python {version}, and modcool-artiq needs 3.11 or newer")
    for folder in found.folders:
        if not real(folder).is_relative_to(real(HOME)):
            stop(f"{PYTHON} would install into {real(folder)}, which is outside {HOME}")
    return found


def check_links() -> None:
    """Stop if pip could follow a link out of the clone. It never writes to the interpreter's."""
    interpreter = real(PYTHON)
    for folder, subfolders, files in os.walk(HOME):
        for name in subfolders + files:
            path = Path(folder, name)
            target = real(path)
            is_python = name.startswith("python") or target == interpreter
            if is_python and path.parent == PYTHON.parent:
                continue
            if not target.is_relative_to(ROOT):
                stop(f"{path} is a link to {target}, and installing could write through it")


def provide_pip(version: list[int], variables: dict[str, str]) -> None:
    """Put pip into an environment that has none: a new one, one of uv's, or an unfinished one."""
    if ask(["-P", "-m", "pip", "--version"], variables).returncode == 0:
        return
    if ask(["-P", "-c", "import ensurepip"], variables).returncode != 0:
        stop_without_ensurepip(version, "run `uv pip install pip` in the clone, if you use uv")
    done = ask(["-P", "-m", "ensurepip", "--default-pip"], variables)
    if done.returncode == 0:
        done = ask(["-P", "-m", "pip", "--version"], variables)
    if done.returncode != 0:
        stop(f"pip cannot be made to work in {HOME} ({last_words(done)})")


def pip_settings(variables: dict[str, str]) -> dict[str, str]:
    """Return the user's settings of pip as environment variables, without the ignored ones.

    No option of pip undoes a `target` in a configuration file. So the files are read here, and
    the pip that installs is told to read none.
    """
    # Left to the files, these would send the listing elsewhere, or cut it short.
    listing = variables | {"PIP_LOG": os.devnull, "PIP_PYTHON": str(PYTHON)}
    listing |= dict.fromkeys(("PIP_USER", "PIP_SITE", "PIP_GLOBAL", "PIP_QUIET"), "0")
    listing["PIP_CONFIG_FILE"] = os.environ.get("PIP_CONFIG_FILE", "")
    done = ask(["-P", "-m", "pip", "config", "list"], listing)
    if done.returncode != 0:
        stop(
            f"pip cannot read its settings ({last_words(done)})",
            "Correct its configuration file, and run this command again.",
        )
    settings = {}
    # As in pip itself, [install] overrides [global], and a variable overrides both.
    for section in ("global", "install"):
        for name, value in re.findall(rf"(?m)^{section}\.([\w-]+)=(['\"].*)", done.stdout):
            settings[name] = ast.literal_eval(value)
    for name, value in os.environ.items():
        if name.startswith("PIP_") and name != "PIP_CONFIG_FILE" and value:
            settings[name.removeprefix("PIP_").lower().replace("_", "-")] = value
    return {
        "PIP_" + name.upper().replace("-", "_"): value
        for name, value in settings.items()
        if name not in IGNORED_PIP_SETTINGS
    }


def new_folder(parent: Path) -> Path:
    """Make a temporary folder. `tempfile` would retry for hours in a read-only one on Windows."""
    folder = parent / f"tmp-{uuid.uuid4().hex[:8]}"
    folder.mkdir()
    return folder


def install(version: list[int], scratch: Path) -> None:
    """Install this clone and what it needs, with pip's temporary files in `scratch`."""
    variables = plain_variables() | {"TMPDIR": str(scratch)}
    provide_pip(version, variables)
    variables |= pip_settings(variables) | {"PIP_NO_CACHE_DIR": "1"}
    command = [str(PYTHON), "-P", "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}[test]"]
    if subprocess.call(command, env=variables, stdout=sys.stderr) != 0:
        stop(
            "pip could not install the package, for the reason that it gives above",
            "Mend that (most often it is the network or a proxy), and run this command again.",
        )
    if not describe().runs_this_clone():
        stop(f"pip has finished, but {PYTHON} does not find this clone's modcool_artiq")


def set_up() -> None:
    """Install the package, unless .venv already runs this clone with this pyproject.toml."""
    if not (ROOT / "pyproject.toml").is_file():
        stop(f"{ROOT} has no pyproject.toml", "Run the quickstart.py of a whole clone.")
    wanted = (ROOT / "pyproject.toml").read_bytes()
    if not real(HOME).is_relative_to(ROOT):
        if PYTHON.is_file() and check_environment().runs_this_clone():
            return  # It is the user's to keep up to date, since we write nothing there.
        stop(
            f"{HOME} is a link to {real(HOME)}, which is outside the clone",
            "Remove the link and run this command again, or install there yourself with "
            "`python -m pip install --editable .[test]`.",
        )
    if not os.path.lexists(HOME) or (HOME.is_dir() and not any(HOME.iterdir())):
        create()
    found = check_environment()
    if found.runs_this_clone() and STAMP.is_file() and STAMP.read_bytes() == wanted:
        return
    check_links()
    new_folder(ROOT).rmdir()  # pip writes there too, and would report a refusal obscurely.
    scratch = new_folder(HOME)
    try:
        print(f"Setting up {HOME} ...", file=sys.stderr)
        STAMP.unlink(missing_ok=True)  # An interrupted installation must not pass for a whole one.
        install(found.version, scratch)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    STAMP.write_bytes(wanted)


def main(arguments: list[str]) -> int:
    try:
        set_up()
    except OSError as error:
        stop(
            f"cannot set up {HOME} ({error.strerror or error})",
            f"Make {ROOT} and all in it writable, with room on its disk, or clone it elsewhere.",
        )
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
