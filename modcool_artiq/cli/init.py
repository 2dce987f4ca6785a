"""`modcool init`."""

import argparse
import os
import re
import shlex
from pathlib import Path

from modcool_artiq.cli.common import Report
from modcool_artiq.files.text import check_folder, make_folder, write_error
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


def _write(folder: Path, names: list[str]) -> list[str]:
    """Copy our files of these names, and return those that did not exist by then."""
    what = "a lab's files"
    for name in names:  # All are checked first, so that a refusal leaves no half of a lab.
        check_folder((folder / name).parent, what)
    written = []
    for name in names:
        file, content = folder / name, (TEMPLATE / name).read_bytes()
        make_folder(file.parent, what)
        try:
            if _create(file, content):
                written.append(name)
        except OSError as error:
            raise write_error(error, f"cannot write {file}") from None
    return written


def execute(args: argparse.Namespace) -> Report:
    folder = Path(args.dir)
    present = folder.glob("repository/**/*.py") if os.path.isdir(folder / "repository") else ()
    homes = {name: file for file in present for name in _classes(file)}
    missing: list[str] = []
    kept: list[str] = []
    for source in (TEMPLATE / "device_db.py", *sorted(TEMPLATE.glob("repository/**/*.py"))):
        name = source.relative_to(TEMPLATE).as_posix()
        # A master would list an experiment twice if a second file defined it.
        others = sorted(homes[known] for known in _classes(source) & homes.keys())
        if os.path.lexists(folder / name):
            kept.append(name)
        elif others:
            kept.append(others[0].relative_to(folder).as_posix())
        else:
            missing.append(name)
    written = _write(folder, missing)
    kept += [name for name in missing if name not in written]
    kept = list(dict.fromkeys(kept))
    lines = [f"wrote {folder / name}" for name in written]
    lines += [f"kept  {folder / name}, which was there already" for name in kept]
    device_db = shlex.quote(str(folder / "device_db.py"))
    lines.append(f"Describe your crate and beams in {device_db}, then: modcool check {device_db}")
    return Report({"dir": str(folder), "written": written, "kept": kept}, "\n".join(lines))
