"""Take the paper's data sets with our experiments, on emulated labs that are then thrown away.

The paper is that of de Neeve et al. A round is one cycle of cooling. Thermometry, also called the
readout, finds n̄ from a scan of displacement. A flop is a scan of sideband pulse length. The truth
is the emulated ion's own state, averaged over random trajectories.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from modcool_artiq.analysis.readers.results import Results
from modcool_artiq.emulator.ion.truth import DEFAULT_TRAJECTORIES
from modcool_artiq.experiments import ModularCooling, SidebandFlop, Thermometry
from modcool_artiq.files.text import make_folder, write_whole
from modcool_artiq.lab.laboratory import Lab
from modcool_artiq.lab.simulation import Simulation

STRATEGY = "paper"
# Each series has a cooling run, a sideband flop and a simulation of the truth.
_TASKS_PER_SERIES = 3
# A scan's range goes as 1/√n̄. Expecting a quarter of the true n̄ doubles the range, which brings
# the wings of the readout into view.
_WIDE_SCAN_NBAR_SHARE = 1 / 4


@dataclass(frozen=True)
class PaperSeries:
    """One of the paper's series, each of which starts from its own Doppler-cooled `nbar`.

    The paper measured n̄ after each round, with `thermometry_shots` at each point. After
    `flop_rounds` rounds it took a blue-sideband flop, with `flop_shots` at each point. It fitted
    the lowest `flop_levels` Fock levels to that flop, and found the population `tail` in all higher
    ones.
    """

    nbar: float
    thermometry_shots: int
    flop_rounds: int
    flop_shots: int
    flop_levels: int
    tail: float


# The paper gives no number of thermometry shots for the coldest start.
STARTS = (
    PaperSeries(14.7, 200, flop_rounds=16, flop_shots=400, flop_levels=2, tail=0.026),
    PaperSeries(34.0, 400, flop_rounds=17, flop_shots=600, flop_levels=2, tail=0.07),
    PaperSeries(51.1, 200, flop_rounds=16, flop_shots=300, flop_levels=4, tail=0.13),
)


@dataclass(frozen=True)
class Effort:
    """How much to measure: the `rounds` with thermometry, and the `points` of each such scan.

    `share` multiplies the paper's numbers of shots, and the trajectories of a simulation.
    """

    rounds: int
    points: int
    share: float

    @property
    def long_scan_points(self) -> int:
        """The points of a scan that has twice as many intervals as one of `points` points."""
        return 2 * self.points - 1


FULL = Effort(rounds=10, points=21, share=1.0)
QUICK = Effort(rounds=3, points=9, share=0.1)


@dataclass(frozen=True)
class EmulatedSeries:
    """Our runs that repeat the `paper`'s series, and the ion's `truth` under the same schedule."""

    paper: PaperSeries
    cooling: Results
    flop: Results
    truth: Simulation


@dataclass(frozen=True)
class Measurements:
    """All our data: a `series` for each of the paper's, from the coldest start to the hottest.

    `wide_readout` is a thermometry scan of the hottest start over twice the usual range. `ideal`
    is one round on an ideal ion, from the middle start.
    """

    series: tuple[EmulatedSeries, ...]
    wide_readout: Results
    ideal: Simulation

    @property
    def middle(self) -> EmulatedSeries:
        """The series from the middle start, which the paper shows in most detail."""
        return self.series[1]

    @property
    def apparatus(self) -> str:
        """The description of the emulated ion."""
        return self.wide_readout.datasets["apparatus"]


def measure(
    folder: Path, ion: str, seed: int, effort: Effort, progress: Callable[[str, float], None]
) -> Measurements:
    """Take every data set, and keep its results file in `folder`.

    `progress` is told the name of the current task, and the fraction of all the work that is done.
    """
    _, middle, hottest = STARTS
    campaign = _Campaign(folder, effort, progress)
    with tempfile.TemporaryDirectory() as scratch:
        labs = {
            paper: Lab(Path(scratch, str(paper.nbar)), ion, nbar=paper.nbar, seed=seed)
            for paper in STARTS
        }
        make_folder(folder, "the figures' data")
        series = tuple(campaign.take_series(lab, paper) for paper, lab in labs.items())
        wide_readout = campaign.take_wide_readout(labs[hottest], hottest)
        ideal = Lab(Path(scratch, "ideal"), "ideal", nbar=middle.nbar)
        return Measurements(series, wide_readout, ideal.simulate(ideal.plan(1, STRATEGY)))


class _Campaign:
    """Takes one data set after another, keeps their files, and reports the progress of all."""

    def __init__(
        self, folder: Path, effort: Effort, progress: Callable[[str, float], None]
    ) -> None:
        self._folder = folder
        self._effort = effort
        self._progress = progress
        self._tasks_begun = 0

    def take_series(self, lab: Lab, paper: PaperSeries) -> EmulatedSeries:
        """Measure n̄ round by round, take the final flop, and simulate that flop's schedule."""
        effort = self._effort
        cooling = self._run(
            lab,
            f"cooling_{paper.nbar:.0f}",
            ModularCooling,
            paper.thermometry_shots,
            rounds=effort.rounds,
            points=effort.points,
        )
        measured_nbar = cooling.datasets["results.initial_nbar"]
        flop = self._run(
            lab,
            f"flop_{paper.nbar:.0f}",
            SidebandFlop,
            paper.flop_shots,
            initial_nbar=measured_nbar,
            rounds=paper.flop_rounds,
            points=effort.long_scan_points,
            levels=paper.flop_levels,
        )
        truth = lab.simulate(
            lab.plan(paper.flop_rounds, STRATEGY, measured_nbar),
            int(DEFAULT_TRAJECTORIES * effort.share),
            self._begin_task(f"truth_{paper.nbar:.0f}"),
        )
        return EmulatedSeries(paper, cooling, flop, truth)

    def take_wide_readout(self, lab: Lab, paper: PaperSeries) -> Results:
        """Take a thermometry scan before any cooling, over twice the usual range."""
        return self._run(
            lab,
            f"readout_{paper.nbar:.0f}",
            Thermometry,
            paper.thermometry_shots,
            initial_nbar=paper.nbar * _WIDE_SCAN_NBAR_SHARE,
            points=self._effort.long_scan_points,
        )

    def _run(
        self, lab: Lab, name: str, experiment: type, paper_shots: int, **arguments: object
    ) -> Results:
        """Run an experiment, and keep a copy of its results file under `name`."""
        show = self._begin_task(name)
        lab.broadcasts.follow_progress(lambda _scan, fraction: show(fraction))
        shots = int(paper_shots * self._effort.share)
        run = lab.run(experiment, strategy=STRATEGY, shots=shots, **arguments)
        write_whole(self._folder / f"{name}.h5", run.file.read_bytes())
        return run

    def _begin_task(self, name: str) -> Callable[[float], None]:
        """Return a function that reports the finished fraction of the next task."""
        finished = self._tasks_begun
        self._tasks_begun += 1
        total = _TASKS_PER_SERIES * len(STARTS) + 1  # The last is the wide readout.
        return lambda fraction: self._progress(name, (finished + fraction) / total)
