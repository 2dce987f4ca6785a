"""`modcool init`."""

import argparse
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


def execute(args: argparse.Namespace) -> Report:
    folder = Path(args.dir)
    try:
        (folder / "repository").mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(
            f"{folder / 'repository'} cannot be a folder: a file is in the way"
        ) from None
    written: list[str] = []
    kept: list[str] = []
    for source in (TEMPLATE / "device_db.py", *sorted(TEMPLATE.glob("repository/*.py"))):
        name = source.relative_to(TEMPLATE).as_posix()
        (written if _create(folder / name, source.read_bytes()) else kept).append(name)
    lines = [f"wrote {folder / name}" for name in written]
    lines += [f"kept  {folder / name}, which was there already" for name in kept]
    device_db = shlex.quote(str(folder / "device_db.py"))
    lines.append(f"Describe your crate and beams in {device_db}, then: modcool check {device_db}")
    return Report({"dir": str(folder), "written": written, "kept": kept}, "\n".join(lines))
