"""`modcool init` starts a lab folder, by copying our `device_db.py` and `repository/` into it."""

import argparse
import os
import re
import shlex
from pathlib import Path

from modcool_artiq.cli.common import Report
from modcool_artiq.files.text import check_folder, make_folder, write_error
from modcool_artiq.lab.repository import TEMPLATE

# A top-level class definition. The first line of a file may start with UTF-8's byte order mark.
_CLASS_DEFINITION = re.compile(rb"^(?:\xef\xbb\xbf)?class +(\w+)", re.MULTILINE)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument("dir", metavar="DIR", help="the folder; files already in it are kept")


def execute(args: argparse.Namespace) -> Report:
    """Write those of our files that the folder lacks."""
    folder = Path(args.dir)
    missing, kept = _compare_with_template(folder)
    written = _copy_from_template(folder, missing)
    kept += [name for name in missing if name not in written]
    kept = list(dict.fromkeys(kept))  # One of the lab's files may stand for several of ours.

    lines = [f"wrote {folder / name}" for name in written]
    lines += [f"kept  {folder / name}, which was there already" for name in kept]
    device_db = shlex.quote(str(folder / "device_db.py"))
    lines.append(f"Describe your crate and beams in {device_db}, then: modcool check {device_db}")
    return Report({"dir": str(folder), "written": written, "kept": kept}, "\n".join(lines))


def _compare_with_template(folder: Path) -> tuple[list[str], list[str]]:
    """Return our files that the folder lacks, and the lab's files that stand in place of the rest.

    Both are lists of paths within the folder. The template is the set of files that we ship. A file
    of ours is not wanted if the lab has one of its experiments in a file of another name. A master
    would then list that experiment twice.
    """
    file_of_class = {}
    if os.path.isdir(folder / "repository"):
        for file in folder.glob("repository/**/*.py"):
            file_of_class.update(dict.fromkeys(_class_names(file), file))
    missing, kept = [], []
    for source in (TEMPLATE / "device_db.py", *sorted(TEMPLATE.glob("repository/**/*.py"))):
        name = source.relative_to(TEMPLATE).as_posix()
        shared_classes = _class_names(source) & file_of_class.keys()
        if os.path.lexists(folder / name):
            kept.append(name)
        elif shared_classes:
            labs_file = min(file_of_class[class_name] for class_name in shared_classes)
            kept.append(labs_file.relative_to(folder).as_posix())
        else:
            missing.append(name)
    return missing, kept


def _class_names(file: Path) -> set[bytes]:
    """Return the names of a file's top-level classes, without running it."""
    try:
        return set(_CLASS_DEFINITION.findall(file.read_bytes()))
    except OSError:
        return set()


def _copy_from_template(folder: Path, names: list[str]) -> list[str]:
    """Copy our files of these names, and return those written. No file is overwritten."""
    purpose = "a lab's files"
    for name in names:  # All are checked first, so that a refusal leaves no half of a lab.
        check_folder((folder / name).parent, purpose)
    written = []
    for name in names:
        file = folder / name
        content = (TEMPLATE / name).read_bytes()
        make_folder(file.parent, purpose)
        try:
            if _create(file, content):
                written.append(name)
        except OSError as error:
            raise write_error(error, f"cannot write {file}") from None
    return written


def _create(file: Path, content: bytes) -> bool:
    """Write a file unless it exists, and tell whether it was written."""
    try:
        stream = file.open("xb")
    except FileExistsError:
        return False
    try:
        with stream:
            stream.write(content)
    except BaseException:
        file.unlink()  # A second try would keep half a file.
        raise
    return True
