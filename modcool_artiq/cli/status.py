"""`modcool status`."""

import argparse
import ast
import base64
import dataclasses
import json
import os
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.analysis.calibration_history import draw_histories, duration_text
from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.plots import check_plot_file, new_figure, save_figure
from modcool_artiq.calibration.store import OK, PREFIXES, Store
from modcool_artiq.cli.common import Report, table
from modcool_artiq.errors import InputError
from modcool_artiq.lab.folder import FILE_NAME, Folder

_MASTER_FILE = "dataset_db.mdb"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dir", type=Path, default=Path(), help="the lab folder")
    parser.add_argument(
        "--dataset-db",
        type=Path,
        metavar="FILE",
        help=f"a master's datasets; default: the newer of {_MASTER_FILE} and {FILE_NAME} in --dir",
    )
    parser.add_argument(
        "--emulated", action="store_true", help="the emulated ion's values, where there are both"
    )
    parser.add_argument("--history", metavar="NAME", help="list every stored entry of one value")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="plot the history")


def _plain(key: str, text: str) -> Any:
    """Return the number or text in a master's (value, metadata), without evaluating anything."""
    try:
        if text.startswith("{"):  # PYON 2, of ARTIQ 9.
            return json.loads(text)["__jsonclass__"][1][0][0]
        if text.startswith("(null,"):
            return None
        if scalar := re.match(r'\(npscalar\("(<[fi][48])", b"(.*?)"\)', text):
            return np.frombuffer(base64.b64decode(scalar[2]), scalar[1]).item()
        return ast.literal_eval(text)[0]
    except (ValueError, SyntaxError, LookupError, TypeError):
        raise InputError(f"the dataset {key} is neither a number nor a text") from None


def _master_datasets(file: Path) -> dict[str, Any]:
    """Read our datasets from the file that a master, running or not, saves every 30 seconds."""
    try:
        import lmdb
    except ImportError:
        raise InputError(f"{file} is a master's: read it in ARTIQ's environment") from None
    try:
        with lmdb.open(str(file), subdir=False, readonly=True) as store, store.begin() as reader:
            texts = {key.decode(): text.decode() for key, text in reader.cursor()}
    except (lmdb.Error, UnicodeError) as error:
        raise InputError(f"cannot read the master's datasets: {error}") from None
    return {key: _plain(key, text) for key, text in texts.items() if key.startswith(PREFIXES)}


def _source(args: argparse.Namespace) -> tuple[Path, Mapping[str, Any], float]:
    """Return the file to read, its datasets, and the time by its own clock."""
    if args.dataset_db is None and not args.dir.is_dir():
        raise InputError(f"--dir must be a lab folder, and {args.dir} is no folder")
    offline, master = args.dir / FILE_NAME, args.dir / _MASTER_FILE
    present = [file for file in (offline, master) if os.path.exists(file)]
    file = args.dataset_db or max(present, key=lambda f: f.stat().st_mtime, default=offline)
    if file != offline:
        return file, _master_datasets(file), time.time()
    folder = Folder(args.dir)
    return file, folder.datasets, folder.birth + folder.age


def execute(args: argparse.Namespace) -> Report:
    if args.plot:
        check_plot_file(args.plot)
    file, datasets, now = _source(args)
    store = Store.reading(datasets, args.emulated)
    healths = store.health(now)
    data = {
        "file": str(file),
        "namespace": store.namespace,
        "ok": all(health.state == OK for health in healths),
        "values": [dataclasses.asdict(health) for health in healths],
    }
    rows = [
        {
            "name": health.name,
            "value": value_text(health.value, health.error, health.unit, 7),
            "rid": health.rid,
            "age": duration_text(health.age),
            "lifetime": duration_text(health.lifetime),
            "state": health.state + (f": {health.note}" if health.note else ""),
        }
        for health in healths
    ]
    if args.history:
        entries = store.history(args.history)
        data["history"] = [dataclasses.asdict(entry) for entry in entries]
        rows = [
            {
                "rid": entry.rid if entry.rid >= 0 else None,
                "time": time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(entry.time)),
                args.history: value_text(entry.value, entry.error, entry.unit, 7),
                "note": f"rolled back to {entry.origin}" if entry.restored else "",
            }
            for entry in entries
        ]
    lines = [f"{store.namespace} in {file}", table(rows) or f"{args.history} has no history"]
    if args.plot:
        figure = new_figure(*((7, 4.5) if args.history else (12, 8)))
        draw_histories(figure, store, now, [args.history] if args.history else [])
        figure.suptitle(lines[0], parse_math=False)
        save_figure(figure, args.plot)
        data["plot"] = str(args.plot)
        lines.append(f"plot: {args.plot}")
    return Report(data, "\n".join(lines))
