"""Whether error bars are honest over many seeds: those of thermometry, and of `simulate`."""

import argparse
import os
import tempfile

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from tqdm import tqdm

from modcool_artiq import Lab
from modcool_artiq.cli.common import table


def thermometry(nbar: float, seeds: range, points: int, shots: int) -> dict[str, float]:
    """Run Thermometry on the `paper` ion for each seed, and judge its fits against `nbar`."""
    runs = []
    for seed in tqdm(seeds, f"thermometry at {nbar:g}", leave=False, disable=None):
        with tempfile.TemporaryDirectory() as folder:
            lab = Lab(folder, "paper", nbar=nbar, seed=seed)
            runs.append(lab.run("Thermometry", points=points, shots=shots).results)
    found, error, low, high, gaussian = (
        np.array([run[f"nbar{suffix}"] for run in runs])
        for suffix in ("", "_err", "_low", "_high", "_gaussian")
    )
    return {
        "true": nbar,
        "covered": float(np.mean((low <= nbar) & (nbar <= high))),
        "mean": found.mean(),
        "mean_err": found.std(ddof=1) / len(seeds) ** 0.5,
        "scatter": found.std(ddof=1),
        "nbar_err": np.sqrt(np.mean(error**2)),
        "gaussian_mean": gaussian.mean(),
    }


def simulation(seeds: range, trajectories: int) -> list[dict[str, float | str]]:
    """Simulate 17 `paper` rounds from 34 for each seed, and compare the scatter with the errors."""
    runs = []
    for seed in tqdm(seeds, "simulate", leave=False, disable=None):
        with tempfile.TemporaryDirectory() as folder:
            lab = Lab(folder, "paper", nbar=34, seed=seed)
            runs.append(lab.simulate(lab.plan(17, "paper"), trajectories).rounds)
    rows: list[dict[str, float | str]] = []
    for name, count in (("nbar", 1), ("nbar", 3), ("nbar", 10), ("nbar", 17), ("p0", 17)):
        values, errors = (
            np.array([getattr(run[count - 1], key) for run in runs])
            for key in (name, f"{name}_err")
        )
        scatter, error = values.std(ddof=1), np.sqrt(np.mean(errors**2))
        figures = {"mean": values.mean(), "scatter": scatter, "err": error}
        rows.append({"value": name, "round": count, **figures, "ratio": scatter / error})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("thermometry", "simulate"))
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--points", type=int, default=15)
    parser.add_argument("--shots", type=int, default=200)
    parser.add_argument("--trajectories", type=int, default=1024)
    args = parser.parse_args()
    if args.only != "simulate":
        # Each temperature has seeds of its own, so that the three results are independent.
        rows = [
            thermometry(nbar, range(i * args.seeds, (i + 1) * args.seeds), args.points, args.shots)
            for i, nbar in enumerate((15, 34, 51))
        ]
        print(f"Thermometry, {args.points} points × {args.shots} shots, {args.seeds} seeds each")
        print(table(rows))
    if args.only != "thermometry":
        print(f"simulate, {args.trajectories} trajectories, {args.seeds} seeds")
        print(table(simulation(range(args.seeds), args.trajectories)))
        print(f"Chance alone moves each ratio by {(2 * args.seeds - 2) ** -0.5:.2f}.")


if __name__ == "__main__":
    main()
