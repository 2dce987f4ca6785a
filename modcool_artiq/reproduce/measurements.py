"""Take the paper's data sets with the real experiments, on emulated labs that are thrown away."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from modcool_artiq.analysis.readers.results import Results
from modcool_artiq.emulator.ion.truth import DEFAULT_TRAJECTORIES
from modcool_artiq.experiments.cooling import ModularCooling, Thermometry
from modcool_artiq.experiments.loop.live import PREFIX
from modcool_artiq.experiments.sideband import SidebandFlop
from modcool_artiq.files.text import make_folder, write_whole
from modcool_artiq.lab.laboratory import Lab
from modcool_artiq.lab.simulation import Simulation

STRATEGY = "paper"


@dataclass(frozen=True)
class Start:
    """One of the paper's initial temperatures: how it was measured, and the tail found."""

    nbar: float
    thermometry_shots: int
    flop_rounds: int
    flop_shots: int
    flop_levels: int
    tail: float


# The paper gives no number of thermometry shots for the coldest start.
STARTS = (
    Start(14.7, 200, 16, 400, 2, 0.026),
    Start(34.0, 400, 17, 600, 2, 0.07),
    Start(51.1, 200, 16, 300, 4, 0.13),
)


@dataclass(frozen=True)
class Effort:
    """Rounds with thermometry, the points of a scan, and the share of the paper's shots."""

    rounds: int
    points: int
    share: float


FULL, QUICK = Effort(10, 21, 1.0), Effort(3, 9, 0.1)


@dataclass(frozen=True)
class Series:
    """What was measured from one start, and the ion's `truth` under the same schedule."""

    start: Start
    cooling: Results
    flop: Results
    truth: Simulation


@dataclass(frozen=True)
class Measurements:
    """A series for each start, a wide `readout` of the hottest, and an `ideal` ion's one round."""

    series: tuple[Series, ...]
    readout: Results
    ideal: Simulation


def measure(
    folder: Path, ion: str, seed: int, effort: Effort, progress: Callable[[str, float], None]
) -> Measurements:
    """Take every data set, and keep its results file in `folder`."""
    steps = iter(range(total := 3 * len(STARTS) + 1))
    long_scan = 2 * effort.points - 1

    def step(task: str) -> Callable[[float], None]:
        done = next(steps)
        return lambda fraction: progress(task, (done + fraction) / total)

    def run(lab: Lab, name: str, experiment: type, shots: int, **arguments: Any) -> Results:
        show = step(name)

        def watch(key: str, value: Any) -> None:
            if key == f"{PREFIX}.progress":
                show(value["done"] / value["total"])

        lab.broadcasts.watcher = watch
        found = lab.run(experiment, strategy=STRATEGY, shots=int(shots * effort.share), **arguments)
        write_whole(folder / f"{name}.h5", found.file.read_bytes())
        return found

    def follow(lab: Lab, start: Start) -> Series:
        name = f"{start.nbar:.0f}"
        size: dict[str, Any] = {"rounds": effort.rounds, "points": effort.points}
        cooling = run(lab, f"cooling_{name}", ModularCooling, start.thermometry_shots, **size)
        nbar = cooling.datasets["results.initial_nbar"]
        size = {"rounds": start.flop_rounds, "points": long_scan, "levels": start.flop_levels}
        flop = run(lab, f"flop_{name}", SidebandFlop, start.flop_shots, initial_nbar=nbar, **size)
        schedule = lab.plan(start.flop_rounds, STRATEGY, nbar)
        trajectories = int(DEFAULT_TRAJECTORIES * effort.share)
        truth = lab.simulate(schedule, trajectories, step(f"truth_{name}"))
        return Series(start, cooling, flop, truth)

    with tempfile.TemporaryDirectory() as scratch:
        labs = [Lab(Path(scratch, str(s.nbar)), ion, nbar=s.nbar, seed=seed) for s in STARTS]
        make_folder(folder, "the figures' data")
        series = tuple(map(follow, labs, STARTS))
        # Expecting a quarter of the n̄ doubles the scan's range, which brings the wings into view.
        hottest = STARTS[-1]
        wide: dict[str, Any] = {"initial_nbar": hottest.nbar / 4, "points": long_scan}
        name = f"readout_{hottest.nbar:.0f}"
        readout = run(labs[-1], name, Thermometry, hottest.thermometry_shots, **wide)
        ideal = Lab(Path(scratch, "ideal"), "ideal", nbar=STARTS[1].nbar)
        return Measurements(series, readout, ideal.simulate(ideal.plan(1, STRATEGY)))
