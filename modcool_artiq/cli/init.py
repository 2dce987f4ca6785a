"""`modcool init`."""

import argparse
import re
import shlex
from pathlib import Path

from modcool_artiq.cli.common import Report
from modcool_artiq.errors import InputError
from modcool_artiq.lab.repository import TEMPLATE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dir", metavar="DIR", help="the folder; files already in it are kept")


def _create(file: Path, content: bytes) -> bool:
    """Write a file unless it exists. A failed write leaves nothing that a retry would keep."""
    try:
        stream = file.open("xb")
    except FileExistsError:
        return False
    try:
        with stream:
            stream.write(content)
    except BaseException:
        file.unlink()
        raise
    return True


def _classes(file: Path) -> set[bytes]:
    """Return the names of a file's top-level classes, without running it."""
    try:
        return set(re.findall(rb"(?m)^(?:\xef\xbb\xbf)?class +(\w+)", file.read_bytes()))
    except OSError:
        return set()


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{folder} cannot be a folder: a file is in the way") from None


def execute(args: argparse.Namespace) -> Report:
    folder = Path(args.dir)
    _make(folder / "repository")
    homes = {name: file for file in folder.glob("repository/**/*.py") for name in _classes(file)}
    written: list[str] = []
    kept: list[str] = []
    for source in (TEMPLATE / "device_db.py", *sorted(TEMPLATE.glob("repository/**/*.py"))):
        name = source.relative_to(TEMPLATE).as_posix()
        # A master would list an experiment twice if a second file defined it.
        others = sorted(homes[known] for known in _classes(source) & homes.keys())
        if others and not (folder / name).exists():
            kept.append(others[0].relative_to(folder).as_posix())
            continue
        _make((folder / name).parent)
        (written if _create(folder / name, source.read_bytes()) else kept).append(name)
    kept = list(dict.fromkeys(kept))
    lines = [f"wrote {folder / name}" for name in written]
    lines += [f"kept  {folder / name}, which was there already" for name in kept]
    device_db = shlex.quote(str(folder / "device_db.py"))
    lines.append(f"Describe your crate and beams in {device_db}, then: modcool check {device_db}")
    return Report({"dir": str(folder), "written": written, "kept": kept}, "\n".join(lines))
