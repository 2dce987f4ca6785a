"""`modcool reproduce`."""

import argparse
from pathlib import Path

from modcool_artiq.cli.common import Report, progress_bar, table
from modcool_artiq.files.text import check_folder
from modcool_artiq.reproduce.comparison import compare
from modcool_artiq.reproduce.figures import draw_all
from modcool_artiq.reproduce.measurements import FULL, QUICK, measure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dir", type=Path, default=Path(), help="figures/ is written here")
    parser.add_argument("--seed", type=int, default=0, help="fixes every shot")
    parser.add_argument("--ion", default="paper", help="ideal, nonlinear, paper or FILE.toml")
    parser.add_argument("--quick", action="store_true", help="a rough look, from far fewer shots")


def execute(args: argparse.Namespace) -> Report:
    folder = args.dir / "figures"
    check_folder(folder, "figures")
    with progress_bar() as show:
        data = measure(folder / "data", args.ion, args.seed, QUICK if args.quick else FULL, show)
        show("drawing", 1.0)
        files = [str(file) for file in draw_all(data, folder)]
    rows = compare(data)
    shown = [
        {key: float(f"{x:.3g}") if isinstance(x, float) else x for key, x in row.items()}
        for row in rows
    ]
    lines = [
        f"de Neeve et al. beside the {data.readout.datasets['apparatus']}"
        + (", from a quick run" if args.quick else ""),
        table(shown),
        "low and high bound a 95 % interval. A thermometry fit sees the thermal fraction, as the "
        "paper's does;\nthe true mean includes the hot tail.",
        *(f"figure: {file}" for file in files),
        f"data: {folder / 'data'}",
    ]
    found = {"comparison": rows, "figures": files, "data": str(folder / "data")}
    return Report(
        {**found, "ion": args.ion, "seed": args.seed, "quick": args.quick}, "\n".join(lines)
    )
