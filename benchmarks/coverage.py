"""Whether error bars are honest over many seeds: those of the fits, and of `simulate`."""

import argparse
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy import stats
from tqdm import tqdm

from modcool_artiq import Lab
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.heating import fit_heating_rate
from modcool_artiq.analysis.fits.motion.sideband import fit_sideband_flop
from modcool_artiq.analysis.fits.motion.sideband_ratio import fit_sideband_ratio
from modcool_artiq.analysis.fits.motion.thermal_flop import fit_thermal_flop
from modcool_artiq.analysis.fits.motion.thermometry import fit_thermometry
from modcool_artiq.analysis.fits.spin.histogram import fit_histogram
from modcool_artiq.analysis.fits.spin.rabi import fit_rabi
from modcool_artiq.analysis.fits.spin.resonance import fit_resonance
from modcool_artiq.cli.common import table

SHOTS, NOISES = 200, ("none", "even", "drift")
LEVELS = np.arange(80)
HISTOGRAM_SHOTS = 5000

Judged = tuple[Fit, dict[str, float]]  # a fit, and the truth of some of its values


class Apparatus:
    """Draws counts. Beyond shot noise, points scatter evenly or a parameter drifts."""

    def __init__(self, noise: str, seed: int) -> None:
        self.noise, self._rng = noise, np.random.default_rng(seed)

    def drift(self, size: float, points: int) -> np.ndarray:
        """Return a parameter's offset at each point."""
        return self._rng.normal(0, size * (self.noise == "drift"), points)

    def counts(self, probability: np.ndarray) -> np.ndarray:
        """Return bright counts. Even scatter is 2.5 times shot noise."""
        p = probability.clip(1e-6, 1 - 1e-6)
        if self.noise == "even":
            weight = (SHOTS - 1) / (2.5**2 - 1) - 1
            p = self._rng.beta(weight * p, weight * (1 - p))
        return self._rng.binomial(SHOTS, p)

    def occurrences(self, chances: np.ndarray) -> np.ndarray:
        """Return a histogram. With even scatter, shots come in runs of one count."""
        if self.noise != "even":
            return self._rng.multinomial(HISTOGRAM_SHOTS, chances / chances.sum())
        return 6 * self._rng.multinomial(HISTOGRAM_SHOTS // 6, chances / chances.sum())


@dataclass(frozen=True)
class Detector:
    """Mean counts, and the rates per gate at which a dark ion decays and a bright one leaks."""

    dark: float
    bright: float
    decay: float = 1e-9
    leak: float = 1e-9

    @cache  # noqa: B019
    def chances(self, noise: str) -> tuple[np.ndarray, np.ndarray]:
        """Return each count's probability for a dark and a bright ion, by direct sums."""
        edges = np.linspace(0, 1, 101)
        before = np.append((edges[1:] + edges[:-1]) / 2, 1)  # the share of the gate before a jump
        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        glow = (self.bright - self.dark) * (1 + 0.1 * (noise == "drift") * nodes)
        counts = np.arange(4 * self.bright + 10)[:, None, None]
        found = []
        for rate, lit in ((self.decay, 1 - before), (self.leak, before)):
            jumps = -np.diff(np.append(np.exp(-rate * edges), 0))
            chances = stats.poisson.pmf(counts, self.dark + np.outer(lit, glow))
            found.append(chances @ weights @ jumps / weights.sum())
        return found[0], found[1]


def thermal(nbar: np.ndarray | float) -> np.ndarray:
    """Return the populations of thermal states, one in each row."""
    return np.asarray(stats.geom.pmf(LEVELS + 1, 1 / (1 + np.reshape(nbar, (-1, 1)))))


def excitation(populations: np.ndarray, step: int, angles: np.ndarray) -> np.ndarray:
    """Return the excitation on the red (0) or the blue (1) sideband."""
    return (np.sin(np.outer(angles, np.sqrt(LEVELS + step)) / 2) ** 2 * populations).sum(axis=1)


def flop(lab: Apparatus) -> Fit:
    time = np.linspace(0, 40e-6, 31)
    wave = np.exp(-time / 100e-6) * np.cos(2 * np.pi * 50e3 * time * (1 + lab.drift(0.03, 31)))
    return fit_rabi(time, lab.counts(0.5 + 0.47 * wave), SHOTS, profiled=["rabi_frequency"])


def line(lab: Apparatus) -> Fit:
    frequency = np.linspace(-50e3, 50e3, 31)
    shape = 1 / (1 + ((frequency - 3e3 - lab.drift(2e3, 31)) / 10e3) ** 2)
    return fit_resonance(frequency, lab.counts(0.95 - 0.7 * shape), SHOTS, profiled=["centre"])


def peak(lab: Apparatus) -> Fit:
    beta = np.linspace(0, 0.6, 21)
    bright = (1 + np.exp(-15.5 * (beta * (1 + lab.drift(0.15, 21))) ** 2)) / 2
    return fit_thermometry(beta, lab.counts(bright), SHOTS)


def thermal_flop(lab: Apparatus) -> Fit:
    time = np.linspace(0, 200e-6, 31)
    angles = 2 * np.pi * 15e3 * time * (1 + lab.drift(0.02, 31))
    bright = lab.counts(0.98 - 0.9 * excitation(thermal(0.5), 1, angles))
    return fit_thermal_flop(time, bright, SHOTS, eta=0, decay="exponential", profiled=["nbar"])


def pairs(lab: Apparatus, nbar: float, angles: np.ndarray) -> Fit:
    red, blue = (
        lab.counts(1 - excitation(thermal(nbar), step, angles * (1 + lab.drift(0.1, angles.size))))
        for step in (0, 1)
    )
    return fit_sideband_ratio(red, SHOTS, blue, SHOTS)


def heating(lab: Apparatus) -> Fit:
    wait = np.linspace(0, 0.08, 8)
    nbars = 0.1 + 10 * wait * (1 + lab.drift(0.3, 8)).clip(0)
    fits = [pairs(lab, nbar, np.array([0.6 * np.pi])) for nbar in nbars]
    found = np.array([(fit.values["nbar"], fit.errors["nbar"]) for fit in fits])
    return fit_heating_rate(wait, *found.T)


TAILED = 0.9 * thermal(0.15) + 0.1 * thermal(12)


def free_populations(lab: Apparatus) -> Judged:
    time = np.linspace(0, 280e-6, 41)
    angles = 2 * np.pi * 15e3 * time * (1 + lab.drift(0.02, 41))
    swing = (excitation(TAILED, 1, angles) - 0.5) * np.exp(-time / 1e-3)
    bright = lab.counts(0.98 - 0.9 * (0.5 + swing))
    fit = fit_sideband_flop(time, bright, SHOTS, eta=0)
    return fit, {"p0": TAILED[0, 0], "p1": TAILED[0, 1], "tail": TAILED[0, 4:].sum()}


def histogram(detector: Detector, model: str, lab: Apparatus) -> Judged:
    dark, bright = detector.chances(lab.noise)
    occurrences = lab.occurrences(0.6 * dark + 0.4 * bright)
    names = "bright_fraction", "bright_error", "dark_error"
    fit = fit_histogram(np.arange(dark.size), occurrences, model=model, profiled=names)
    threshold = int(np.nan_to_num(fit.values["threshold"]))
    truths = 0.4, bright[:threshold].sum(), dark[threshold:].sum()
    return fit, dict(zip(names, truths, strict=True))


CASES: dict[str, Callable[[Apparatus], Judged]] = {
    "rabi": lambda lab: (flop(lab), {"rabi_frequency": 50e3}),
    "resonance": lambda lab: (line(lab), {"centre": 3e3}),
    "thermometry": lambda lab: (peak(lab), {"nbar": 15}),
    "thermal": lambda lab: (thermal_flop(lab), {"nbar": 0.5}),
    "sideband": free_populations,
    "ratio": lambda lab: (pairs(lab, 0.3, np.linspace(0.5, np.pi, 10)), {"nbar": 0.3}),
    "heating": lambda lab: (heating(lab), {"heating_rate": 10}),
    "histogram-leak": partial(histogram, Detector(0.1, 7, leak=0.4), "either"),
    "histogram-decay": partial(histogram, Detector(1.5, 14, decay=0.02), "decay"),
    "histogram-either": partial(histogram, Detector(1.5, 14, decay=0.02), "either"),
    "histogram-more-decay": partial(histogram, Detector(1.5, 14, decay=0.07), "either"),
}


def synthetic(kind: str, noise: str, seeds: range) -> list[dict[str, float | str]]:
    """Judge one kind of fit on synthetic counts. Only fits that are ok have a claim to check."""
    made = [CASES[kind](Apparatus(noise, s)) for s in tqdm(seeds, kind, leave=False, disable=None)]
    rows: list[dict[str, float | str]] = []
    for name in made[0][1]:
        found = [
            (fit.values[name], fit.errors[name], *fit.intervals[name], truths[name])
            for fit, truths in made
            if fit.ok
        ]
        values, errors, low, high, truth = np.array(found).T
        scatter = (values - truth).std(ddof=1)
        figures = {
            "ok": len(found) / len(made),
            "covered": np.mean((low <= truth) & (truth <= high)),
            "err / scatter": np.sqrt(np.mean(errors**2)) / scatter,
            "bias / scatter": np.mean(values - truth) / scatter,
        }
        rounded = {key: round(float(x), 3) for key, x in figures.items()}
        rows.append({"fit": kind, "value": name, "excess": noise, **rounded})
    return rows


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
    parser.add_argument("--only", choices=("synthetic", "thermometry", "simulate"))
    parser.add_argument("--kinds", nargs="+", choices=CASES, default=[*CASES])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000, help="of the synthetic scans")
    parser.add_argument("--points", type=int, default=15)
    parser.add_argument("--shots", type=int, default=200)
    parser.add_argument("--trajectories", type=int, default=1024)
    args = parser.parse_args()
    if args.only in (None, "synthetic"):
        seeds = range(args.first_seed, args.first_seed + args.seeds)
        print(f"{SHOTS} shots a point, {HISTOGRAM_SHOTS} a histogram, {args.seeds} seeds each")
        judged = (synthetic(kind, noise, seeds) for kind in args.kinds for noise in NOISES)
        print(table([row for rows in judged for row in rows]))
    if args.only in (None, "thermometry"):
        # Each temperature has seeds of its own, so that the three results are independent.
        rows = [
            thermometry(nbar, range(i * args.seeds, (i + 1) * args.seeds), args.points, args.shots)
            for i, nbar in enumerate((15, 34, 51))
        ]
        print(f"Thermometry, {args.points} points × {args.shots} shots, {args.seeds} seeds each")
        print(table(rows))
    if args.only in (None, "simulate"):
        print(f"simulate, {args.trajectories} trajectories, {args.seeds} seeds")
        print(table(simulation(range(args.seeds), args.trajectories)))
        print(f"Chance alone moves each ratio by {(2 * args.seeds - 2) ** -0.5:.2f}.")


if __name__ == "__main__":
    main()
