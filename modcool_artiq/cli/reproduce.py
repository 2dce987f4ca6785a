"""`modcool reproduce` repeats the paper's measurements on the emulator, and compares them.

The paper is that of de Neeve et al., whose cooling method this package implements.
"""

import argparse
from pathlib import Path

from modcool_artiq.cli.common import Report, progress_bar, table
from modcool_artiq.files.text import check_folder
from modcool_artiq.reproduce.comparison import Comparison, compare
from modcool_artiq.reproduce.figures import draw_all
from modcool_artiq.reproduce.measurements import FULL, QUICK, measure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument("--dir", type=Path, default=Path(), help="figures/ is written here")
    parser.add_argument("--seed", type=int, default=0, help="fixes every shot")
    parser.add_argument("--ion", default="paper", help="ideal, nonlinear, paper or FILE.toml")
    parser.add_argument("--quick", action="store_true", help="a rough look, from far fewer shots")


def execute(args: argparse.Namespace) -> Report:
    """Take the data, draw the figures, and tabulate the paper's numbers beside ours."""
    figure_folder = args.dir / "figures"
    data_folder = figure_folder / "data"
    check_folder(figure_folder, "figures")
    effort = QUICK if args.quick else FULL
    with progress_bar() as show:
        measurements = measure(data_folder, args.ion, args.seed, effort, show)
        show("drawing", 1.0)
        files = [str(file) for file in draw_all(measurements, figure_folder)]
    comparisons = compare(measurements)

    title = f"de Neeve et al. beside the {measurements.apparatus}"
    if args.quick:
        title += ", from a quick run"
    lines = [
        title,
        table([_rounded(comparison) for comparison in comparisons]),
        "low and high bound a 95 % interval. A thermometry fit sees the thermal fraction, as the "
        "paper's does;",
        "the true mean includes the hot tail.",
        *(f"figure: {file}" for file in files),
        f"data: {data_folder}",
    ]
    data = {
        "comparison": [comparison._asdict() for comparison in comparisons],
        "figures": files,
        "data": str(data_folder),
        "ion": args.ion,
        "seed": args.seed,
        "quick": args.quick,
    }
    return Report(data, "\n".join(lines))


def _rounded(comparison: Comparison) -> dict[str, object]:
    """Return a row of the table, with three digits to each number, as the paper gives them."""
    return {
        key: float(f"{value:.3g}") if isinstance(value, float) else value
        for key, value in comparison._asdict().items()
    }
