"""The cooling sequence as a building block for a lab's own experiments.

A schedule is a list of rounds, and a round is one step of the cooling below the Doppler limit. A
program is a fixed list of switch edges and DDS words, as `words` and a length in machine units. A
trace is a program that has been recorded for DMA. There are three kinds of program here:

- `idle` turns 729 nm off and Doppler cooling on.
- A lead begins a shot: it prepares the ion's state and plays the rounds of one schedule.
- `probe` turns the detection light on.

The `stage` is shared by all sequences of a run. It holds their traces and the devices (`rig`), and
its `begin` restores the channels if an earlier shot was broken off. |+Z⟩ is the bright S1/2 state.
"""

import logging
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from modcool_artiq.calibration.planning.expectation import expect
from modcool_artiq.calibration.planning.strategies import DEFAULT_STRATEGY, plan
from modcool_artiq.errors import InputError
from modcool_artiq.hardware.stage import Stage
from modcool_artiq.language import HasEnvironment, int32, int64, kernel, portable
from modcool_artiq.limits import MAX_POINTS
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.rounds import ContinuousStep
from modcool_artiq.model.schedule import Schedule
from modcool_artiq.model.upkeep import values_that_matter
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.entry import DEVICE

logger = logging.getLogger(__name__)
# A sequence's first trace is its idle program, and those of its schedules follow.
IDLE_INDEX = 0
# The attributes that kernels need, and that exist only after `plan` or `load`.
_LOADED = {
    *("stage", "rig", "number", "threshold", "doppler_mu", "detection_mu"),
    *("idle", "idle_mu", "lead_indices", "probe", "probe_mu"),
}


def _is_several(given: object) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)


def _listed(given: Any, what: str) -> list[Any]:
    """Return one item, or a list or scan of them, as a list."""
    items = list(given) if _is_several(given) else [given]
    if not 1 <= len(items) <= MAX_POINTS:
        raise InputError(f"give 1 to {MAX_POINTS} {what}, not {len(items)}")
    return items


class CoolingSequence(HasEnvironment):
    """Doppler cooling, state preparation and cooling rounds, played from DMA.

    Create it in `build`, call `plan` or `load` in `prepare`, and in the kernel call `setup`
    once, `cool` at the start of each shot, and `finish` in a `finally` clause. An experiment may
    hold several, and each may hold several schedules, among which `select` chooses.
    """

    kernel_invariants = {"core", "mains_trigger", *_LOADED}

    def build(self, mains_trigger: bool = False) -> None:
        self.core = self.get_device("core")
        self._apparatus = self.get_device(DEVICE)
        self.mains_trigger = bool(mains_trigger)
        self.selected = 0
        self._warned: set[str] = set()

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name in _LOADED:  # ARTIQ's compiler would reword an AttributeError.
                raise InputError(
                    f"this {type(self).__name__} has no schedule yet: call its plan() or load() "
                    "on the host, for example in prepare, before a kernel uses it"
                )
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def lead_mu(self) -> int:
        """The length of the selected schedule with its state preparation, in machine units."""
        return self._leads[self.selected].program().duration_mu

    def plan(
        self,
        rounds: int | Iterable[int] | None = None,
        nbar: float | Mapping[str, float] | None = None,
        strategy: str = DEFAULT_STRATEGY,
        **options: Any,
    ) -> Any:
        """Plan and load `rounds` rounds from `nbar`, by default the calibrated Doppler n̄.

        The options are those of `modcool_artiq.plan`, such as `target`, `duration` and `modes`.
        Return the Schedule; for a list or a scan of `rounds`, return a list with one for each.
        """
        calibration = self._apparatus.store(self).current()
        counts = _listed(rounds, "numbers of rounds")
        planned = {
            count: self._planned(calibration, count, nbar, strategy, options)
            for count in dict.fromkeys(counts)
        }
        schedules = [planned[count] for count in counts]
        self._load(schedules, calibration)
        return schedules if _is_several(rounds) else schedules[0]

    def _planned(
        self,
        calibration: Calibration,
        rounds: int | None,
        nbar: float | Mapping[str, float] | None,
        strategy: str,
        options: Mapping[str, Any],
    ) -> Schedule:
        """Plan one schedule, and log each warning about it that has not been logged yet."""
        start = calibration.axial.doppler_nbar if nbar is None else nbar
        schedule = plan(start, rounds, strategy, calibration=calibration, **options)
        warnings = list(expect(schedule, start, calibration).warnings) if schedule.rounds else []
        modes = {item.mode for item in schedule.rounds}
        quenches = any(isinstance(item, ContinuousStep) for item in schedule.rounds)
        names = values_that_matter(calibration, modes, may_quench=quenches)
        if doubts := self._apparatus.doubts(self._apparatus.store(self), names):
            warnings.append(f"Some calibration values are in doubt ({doubts}). Run Autocalibrate")
        for warning in warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                logger.warning("%s", warning)
        return schedule

    def load(self, schedule: Schedule | Iterable[Schedule]) -> None:
        """Turn a schedule, or several, into pulses with the current calibration.

        Refuse what cannot play. The first schedule is then the selected one.
        """
        schedules = _listed(schedule, "schedules")
        for item in schedules:
            if not isinstance(item, Schedule):
                raise InputError(f"load takes a Schedule or a list of them, not {item!r}")
        self._load(schedules, self._apparatus.store(self).current())

    def _load(self, schedules: list[Schedule], calibration: Calibration) -> None:
        """Build the programs. Each schedule gives a lead, which prepares the ion and cools it."""
        stage: Stage = self._apparatus.stage(self)
        survey = stage.survey
        idle = Sequence(survey, calibration).idle().program()
        probe = Sequence(survey, calibration).detect().program()
        budget = stage.budget(self)
        budget.add(idle)
        leads: dict[Schedule, Sequence] = {}
        for item in dict.fromkeys(schedules):
            leads[item] = Sequence(survey, calibration).prepare().cool(item.rounds)
            budget.add(leads[item].program())
        self.number = stage.enrol(self, self.mains_trigger)
        stage.hold(self, [idle, *(lead.program() for lead in leads.values())])
        indices = {item: index for index, item in enumerate(leads, IDLE_INDEX + 1)}
        self.stage = stage
        self.rig = stage.rig
        self._calibration = calibration
        self._leads = [leads[item] for item in schedules]
        self.lead_indices = [indices[item] for item in schedules]
        self.selected = 0
        self.idle, self.idle_mu = list(idle.words), idle.duration_mu
        self.probe, self.probe_mu = list(probe.words), probe.duration_mu
        self.doppler_mu = round(calibration.doppler_time / survey.ref_period)
        self.detection_mu = round(calibration.detection_time / survey.ref_period)
        self.threshold = calibration.threshold

    @portable
    def select(self, index: int32) -> None:
        """Choose the schedule that `cool` plays from now on, by its place in `plan` or `load`."""
        if index < 0 or index >= len(self.lead_indices):
            raise IndexError("select() got an index that is not that of a planned schedule")
        self.selected = index

    @kernel
    def setup(self) -> None:
        """Set our channels and record every sequence; call it again after yielding the crate."""
        self.stage.setup(self.idle, self.idle_mu)

    @kernel
    def cool(self) -> None:
        """Leave the ion cold and in |+Z⟩, with only 866 nm on, at the cursor."""
        self.stage.begin(self.idle, self.idle_mu)
        self._cool()

    @kernel
    def _cool(self) -> None:
        """Doppler cool, and play the selected lead. `stage.begin` must have been called."""
        rig = self.rig
        # Fresh handles stay valid whatever else the experiment has recorded since.
        idle = rig.dma.get_handle(self.stage.trace(self.number, IDLE_INDEX))
        lead = rig.dma.get_handle(self.stage.trace(self.number, self.lead_indices[self.selected]))
        rig.doppler_cool(idle, self.doppler_mu, self.mains_trigger)
        rig.dma.playback_handle(lead)
        # Note that nothing was broken off, and that this sequence was the last to play.
        self.stage.intact, self.stage.cooled = True, self.number

    @kernel
    def detect(self) -> int32:
        """Return the PMT count, which is at least `threshold` for |+Z⟩. The CPU waits for it.

        No slack is left afterwards.
        """
        return self._detect(int64(self.detection_mu))

    @kernel
    def _check_played(self) -> None:
        """Let a subclass refuse to detect before its pulses are over."""

    @kernel
    def _detect(self, gate_mu: int64) -> int32:
        """Turn the detection light on, and return the PMT's count in `gate_mu` machine units."""
        self._check_played()
        self.stage.begin(self.idle, self.idle_mu)
        self.rig.outputs.play(self.probe, self.probe_mu)
        count = self.rig.pmt.count(self.rig.pmt.device.gate_rising_mu(gate_mu))
        self.stage.intact = True
        return count

    @kernel
    def finish(self) -> None:
        """From any state, turn 729 nm off and Doppler cooling on, and wait for the timeline."""
        self.stage.finish(self.idle, self.idle_mu)
