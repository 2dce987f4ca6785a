"""The cooling sequence as a building block for a lab's own experiments."""

from typing import Any

from modcool_artiq.calibration.planning.strategies import DEFAULT_STRATEGY, plan
from modcool_artiq.calibration.schedule import Schedule
from modcool_artiq.hardware.rig import IDLE_TRACE, LEAD_TRACE, Rig
from modcool_artiq.language import HasEnvironment, int32, int64, kernel
from modcool_artiq.pulses.sequence import Sequence
from modcool_artiq.wiring.entry import DEVICE


class CoolingSequence(HasEnvironment):
    """Doppler cooling, state preparation and cooling rounds, played from DMA.

    Create it in `build`, call `plan` or `load` in `prepare`, and in the kernel call `setup`
    once, `cool` at the start of each shot, and `finish` in a `finally` clause.
    """

    kernel_invariants = {
        *("core", "rig", "threshold", "doppler_mu", "detection_mu"),
        *("idle", "idle_mu", "lead", "lead_mu", "probe", "probe_mu"),
    }

    def build(self, mains_trigger: bool = False) -> None:
        self.core = self.get_device("core")
        self._apparatus = self.get_device(DEVICE)
        self._mains_trigger = mains_trigger

    def plan(
        self,
        rounds: int | None = None,
        nbar: float | None = None,
        strategy: str = DEFAULT_STRATEGY,
        **options: Any,
    ) -> Schedule:
        """Plan and load `rounds` rounds from `nbar`, by default the calibrated Doppler n̄.

        The options are those of `modcool_artiq.plan`, such as `target` and `sideband_pulses`.
        """
        calibration = self._apparatus.store(self).current()
        start = calibration.doppler_nbar if nbar is None else nbar
        schedule = plan(start, rounds, strategy, calibration=calibration, **options)
        self.load(schedule)
        return schedule

    def load(self, schedule: Schedule) -> None:
        """Turn a schedule into pulses with the current calibration; refuse what cannot play."""
        survey = self._apparatus.survey()
        calibration = self._apparatus.store(self).current()
        idle = Sequence(survey, calibration).idle().program()
        lead = Sequence(survey, calibration).prepare().cool(schedule.rounds).program()
        probe = Sequence(survey, calibration).detect().program()
        self.idle, self.idle_mu = list(idle.words), idle.duration_mu
        self.lead, self.lead_mu = list(lead.words), lead.duration_mu
        self.probe, self.probe_mu = list(probe.words), probe.duration_mu
        self.doppler_mu = round(calibration.doppler_time / survey.ref_period)
        self.detection_mu = round(calibration.detection_time / survey.ref_period)
        self.threshold = calibration.threshold
        self.rig = Rig(self, survey, self._mains_trigger)
        # Whether the traces are ours, and whether all that we began to play was played whole.
        self.recorded = self.intact = False

    @kernel
    def setup(self) -> None:
        """Set our channels and record the sequence; call it again after yielding the crate."""
        self.recorded = False
        self.rig.setup(self.idle, self.idle_mu)
        self.rig.record(LEAD_TRACE, self.lead, self.lead_mu)
        self._discard_inputs()
        self.recorded = self.intact = True

    @kernel
    def _discard_inputs(self) -> None:
        self.rig.pmt.discard()
        self.rig.trigger.discard()
        self.core.break_realtime()

    @kernel
    def _begin(self) -> None:
        """Mend what a fault that the experiment caught has left, before any switch closes."""
        if not self.recorded:
            self.setup()
        elif not self.intact:
            self.rig.rest(self.idle, self.idle_mu)
            self.rig.outputs.check()
            self._discard_inputs()
        self.intact = False

    @kernel
    def cool(self) -> None:
        """Leave the ion cold and in |+Z⟩, with only 866 nm on, at the cursor."""
        self._begin()
        # Fresh handles stay valid whatever else the experiment has recorded since.
        idle = self.rig.dma.get_handle(IDLE_TRACE)
        lead = self.rig.dma.get_handle(LEAD_TRACE)
        self.rig.doppler_cool(idle, self.doppler_mu)
        self.rig.dma.playback_handle(lead)
        self.intact = True

    @kernel
    def detect(self) -> int32:
        """Return the PMT count, which is at least `threshold` for |+Z⟩. This uses up all slack."""
        self._begin()
        self.rig.outputs.play(self.probe, self.probe_mu)
        count = self.rig.pmt.count(self.rig.pmt.device.gate_rising_mu(int64(self.detection_mu)))
        self.intact = True
        return count

    @kernel
    def finish(self) -> None:
        """From any state, turn 729 nm off and Doppler cooling on, and wait for the timeline."""
        intact, self.intact = self.intact, False
        self.rig.rest(self.idle, self.idle_mu)
        self.intact = intact and self.rig.outputs.unknown == 0
