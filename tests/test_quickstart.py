"""quickstart.py uses an environment that suits, explains one that does not, and spoils nothing.

Every Python here is a throwaway copy, and nothing links to a real one, so even a faulty
quickstart.py can do no harm. The copy's ensurepip and pip are stand-ins that need no network.
"""

import ast
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from places import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="copies a Python of Linux's layout")

VERSION = "python{}.{}".format(*sys.version_info)
SITE = f"lib/{VERSION}/site-packages"
STDLIB = Path(sysconfig.get_path("stdlib"))
UNNEEDED = (
    *("site-packages", "ensurepip", "test", "tests", "config-*", "*.opt-?.pyc", "_test*"),
    *("idlelib", "lib2to3", "tkinter", "turtledemo", "pydoc_data", "distutils", "unittest"),
)
ENSUREPIP = """
import os, shutil, sysconfig
shutil.copy(os.path.join(os.path.dirname(__file__), "pip.py"), sysconfig.get_path("purelib"))
"""
PIP = """
import os, sys
if "install" in sys.argv:
    with open(os.path.join(sys.prefix, "installs"), "a") as file:
        file.write("x")
    site = next(folder for folder in sys.path if folder.endswith("site-packages"))
    with open(os.path.join(site, "clone.pth"), "w") as file:
        file.write(sys.argv[-1].removesuffix("[test]"))
    sys.exit(os.environ.get("FAIL_TO_INSTALL"))
"""
# Run as `sitecustomize`, this refuses writes as a read-only disk does, which holds for root too.
READ_ONLY = """
import os, sys
def refuse(event, arguments):
    if event == "os.mkdir" and not os.path.exists(arguments[0]):
        raise OSError(30, "Read-only file system", arguments[0])
sys.addaudithook(refuse)
"""
# With these the real pip can install the clone from nothing but its own files.
PROJECT = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
BACKEND = """
import os, zipfile
def build_editable(folder, config_settings=None, metadata_directory=None):
    with open("seen", "w") as file:
        file.write(" ".join(os.environ[name] for name in ("PIP_RETRIES", "PIP_TIMEOUT", "TMPDIR")))
    name = "clone-1-py3-none-any.whl"
    with zipfile.ZipFile(os.path.join(folder, name), "w") as wheel:
        wheel.writestr("clone.pth", os.getcwd())
        about = "Metadata-Version: 2.1\\nName: clone\\nVersion: 1\\nProvides-Extra: test\\n"
        wheel.writestr("clone-1.dist-info/METADATA", about)
        wheel.writestr("clone-1.dist-info/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\n")
        wheel.writestr("clone-1.dist-info/RECORD", "")
    return name
"""


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """A copy of this Python, with its library."""
    prefix = tmp_path_factory.mktemp("python")
    library = prefix / sys.platlibdir / VERSION
    shutil.copytree(
        STDLIB, library, ignore=shutil.ignore_patterns(*UNNEEDED), ignore_dangling_symlinks=True
    )
    for shared in STDLIB.parent.glob(f"lib{VERSION}.so.*"):
        shutil.copy(shared, library.parent)
    (library / "ensurepip").mkdir()
    for name, text in {"__init__": "", "__main__": ENSUREPIP, "pip": PIP}.items():
        (library / f"ensurepip/{name}.py").write_text(text)
    (prefix / "bin").mkdir()
    copy = Path(shutil.copy(os.path.realpath(sys.executable), prefix / "bin" / VERSION))
    trial = [copy, "-I", "-c", "import sys, subprocess, zlib; print(sys.prefix)"]
    if subprocess.run(trial, capture_output=True, text=True).stdout.strip() != str(prefix):
        pytest.skip("a copy of this Python does not run")
    return copy


def state(folder):
    """Return what would change if anything in a folder were written, added or deleted."""
    return {
        path: (path.lstat().st_size, path.lstat().st_mtime_ns)
        for path in folder.rglob("*")
        if path.is_symlink() or not path.is_dir()
    }


class Clone:
    """A clone whose `modcool` prints where its code is, beside a folder that is not to change."""

    def __init__(self, folder, python):
        self.root, self.outside, self.python = folder / "my clone", folder / "outside", python
        self.outside.mkdir()
        (self.root / "modcool_artiq").mkdir(parents=True)
        (self.root / "modcool_artiq/__init__.py").touch()
        (self.root / "modcool_artiq/__main__.py").write_text("print(__file__)")
        (self.root / "pyproject.toml").write_text(PROJECT)
        shutil.copy(ROOT / "quickstart.py", self.root)

    @property
    def home(self):
        return self.root / ".venv"

    @property
    def installs(self):
        return len((self.home / "installs").read_text())

    def add_environment(self, home=None, interpreter=None):
        """Lay out an environment as `python -m venv --without-pip` and uv do."""
        home = home or self.home
        (home / SITE).mkdir(parents=True)
        (home / "bin").mkdir()
        (home / "pyvenv.cfg").write_text(f"home = {self.python.parent}\n")
        (home / "bin/activate").write_text(f"VIRTUAL_ENV='{home}'\n")
        (home / "bin" / VERSION).symlink_to(interpreter or self.python)
        (home / "bin/python").symlink_to(VERSION)

    def replace_python(self, script):
        (self.home / "bin/python").unlink()
        (self.home / "bin/python").write_text(script)
        (self.home / "bin/python").chmod(0o755)

    def customised(self, code):
        """Return the variables with which quickstart.py's own Python first runs `code`."""
        (self.outside / "sitecustomize.py").write_text(code)
        return {"PYTHONPATH": str(self.outside)}

    def start(self, **variables):
        before = state(self.outside), state(self.python.parent)
        usual = {"HOME": str(self.outside), "PIP_NO_INDEX": "1", "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run(
            [self.python, self.root / "quickstart.py", "--version"],
            cwd=self.outside,
            env=usual | variables,
            capture_output=True,
            text=True,
        )
        assert (state(self.outside), state(self.python.parent)) == before
        assert "Traceback" not in done.stderr
        return done

    def works(self, **variables):
        done = self.start(**variables)
        assert done.stdout == f"{self.root}/modcool_artiq/__main__.py\n", done.stderr
        assert done.returncode == 0

    def refusal(self, **variables):
        before = state(self.root)
        done = self.start(**variables)
        assert (done.returncode, done.stdout, state(self.root)) == (1, "", before)
        (message,) = done.stderr.splitlines()
        return message


@pytest.fixture
def clone(tmp_path, python):
    return Clone(tmp_path, python)


def test_a_fresh_clone_is_installed_once_and_again_when_its_needs_change(clone):
    clone.works()
    clone.works()
    assert clone.installs == 1 and (clone.home / SITE / "pip.py").exists()
    (clone.root / "pyproject.toml").write_text("# changed")
    clone.works()
    assert clone.installs == 2


def test_an_environment_of_the_same_python_is_used(clone):
    clone.add_environment()
    clone.works()


def test_another_python_is_used_and_not_overwritten(clone):
    clone.add_environment(interpreter=shutil.copy(clone.python, clone.outside / "python3"))
    with (clone.home / "pyvenv.cfg").open("a") as file:
        file.write("prompt = mine\n")
    clone.works()
    assert "mine" in (clone.home / "pyvenv.cfg").read_text()


def test_an_empty_folder_becomes_the_environment(clone):
    clone.home.mkdir()
    clone.works()


@pytest.mark.parametrize("name", [".venv", ".venv/notes.txt"])
def test_what_is_no_environment_is_left_alone(clone, name):
    (clone.root / name).parent.mkdir(exist_ok=True)
    (clone.root / name).write_text("mine")
    message = clone.refusal()
    assert "not a virtual environment" in message and f"Move {clone.home} away" in message


def test_an_interpreter_that_is_gone_is_named(clone):
    clone.add_environment(interpreter=clone.outside / "gone")
    assert f"{clone.outside}/gone, which no longer exists" in clone.refusal()
    (clone.home / "bin/python").unlink()
    assert "unfinished" in clone.refusal()


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("", "does not start"),
        ("#!/bin/sh\necho no libpython >&2; exit 127", "no libpython"),
        ("#!/bin/sh\necho '[[3, 10], [], \"\"]'", "made with Python 3.10"),
        ('#!/bin/sh\nexec {python} "$@"', "would install into"),
    ],
)
def test_an_interpreter_that_does_not_suit_is_explained(clone, script, cause):
    clone.add_environment()
    clone.replace_python(script.format(python=clone.python))
    assert cause in clone.refusal()


def test_a_link_to_an_environment_elsewhere_is_not_followed(clone):
    clone.add_environment(clone.outside / "shared")
    clone.home.symlink_to(clone.outside / "shared")
    assert "outside the clone" in clone.refusal()


def test_a_link_to_an_environment_elsewhere_is_used_if_it_runs_this_clone(clone):
    shared = clone.outside / "shared"
    clone.add_environment(shared)
    (shared / SITE / "clone.pth").write_text(f"{clone.root}\n")
    clone.home.symlink_to(shared)
    clone.works()


def test_a_link_to_an_environment_within_the_clone_is_used(clone):
    clone.add_environment(clone.root / "env")
    clone.home.symlink_to("env")
    clone.works()


@pytest.mark.parametrize("name", [SITE, f"{SITE}/clone.pth", "installed-from.toml"])
def test_no_link_within_the_environment_is_written_through(clone, name):
    clone.add_environment()
    if name == SITE:
        (clone.home / name).rename(clone.outside / "theirs")
    (clone.home / name).symlink_to(clone.outside / "theirs")
    assert f"{clone.outside}/theirs" in clone.refusal()


@pytest.mark.parametrize("carry", [shutil.move, shutil.copytree])
def test_a_moved_or_copied_clone_never_runs_the_old_code(clone, carry):
    clone.works()
    old = clone.home
    clone.root = Path(carry(clone.root, clone.root.with_name("new")))
    assert f"moved or copied from {old}" in clone.refusal()
    (clone.home / "bin/activate").unlink()  # A relocatable environment names no place either.
    clone.works()


def test_a_failed_installation_is_explained_and_tried_again(clone):
    clone.works()
    (clone.root / "pyproject.toml").write_text("# changed")
    done = clone.start(FAIL_TO_INSTALL="no network")
    assert done.returncode == 1 and "no network" in done.stderr
    assert "run this command again" in done.stderr.splitlines()[-1]
    (clone.root / "pyproject.toml").write_text(PROJECT)
    clone.works()
    assert clone.installs == 3


def test_a_python_without_ensurepip_names_its_package(clone):
    module = clone.python.parents[1] / sys.platlibdir / VERSION / "ensurepip"
    hidden = module.rename(module.with_name("hidden"))
    try:
        assert f"apt install {VERSION}-venv" in clone.refusal()
        clone.add_environment()
        assert "uv pip install pip" in clone.start().stderr
    finally:
        hidden.rename(module)
    clone.works()


def test_a_read_only_clone_is_explained_unless_it_is_set_up(clone):
    read_only = clone.customised(READ_ONLY)
    assert f"Make {clone.root} and all in it writable" in clone.refusal(**read_only)
    clone.add_environment()
    assert "Read-only file system" in clone.refusal(**read_only)
    clone.works()
    clone.works(**read_only)


def test_the_real_pip_keeps_its_settings_but_writes_only_in_the_clone(clone):
    pip = pytest.importorskip("pip")
    clone.add_environment()
    shutil.copytree(pip.__path__[0], clone.home / SITE / "pip")
    (clone.root / "backend.py").write_text(BACKEND)
    (clone.outside / ".pip").mkdir()
    (clone.outside / ".pip/pip.conf").write_text(
        f"[global]\nuser = true\nquiet = 1\nretries = 1\nlog = {clone.outside}/log\n"
        f"[install]\ntarget = {clone.outside}/target\nretries = 2\ntimeout = 3\n"
    )
    places = {f"PIP_{name}": str(clone.outside / name) for name in ("PREFIX", "ROOT", "REPORT")}
    clone.works(PIP_USER="1", PIP_TIMEOUT="4", **places)
    assert (clone.root / "seen").read_text().startswith(f"2 4 {clone.home}")


def test_an_old_python_is_told_the_version_that_is_needed(clone):
    ast.parse((ROOT / "quickstart.py").read_text("ascii"), feature_version=(3, 6))
    # Before 3.9, an annotation such as list[str] raises an error where it stands.
    old = "import builtins, sys\nsys.version_info = (3, 8, 0)\nbuiltins.list = None"
    assert "needs Python 3.11 or newer" in clone.refusal(**clone.customised(old))
