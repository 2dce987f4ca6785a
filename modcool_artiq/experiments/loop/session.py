"""The scan loop that every experiment shares: interleaving, yielding, retries and ion recovery."""

import copy
import logging
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Protocol

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Detection, Fit
from modcool_artiq.analysis.scan import MISSING
from modcool_artiq.errors import ApparatusError
from modcool_artiq.experiments.loop.checks import Checks
from modcool_artiq.experiments.loop.feed import FixedFeed, ScanFeed, interleave
from modcool_artiq.experiments.loop.live import Live, Monitor
from modcool_artiq.experiments.loop.record import Record, fit_curve
from modcool_artiq.experiments.loop.reference import ReferenceCounts
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.hardware.inputs import TRIGGER_TIMEOUT, MissingTrigger
from modcool_artiq.hardware.rig import Rig
from modcool_artiq.hardware.sampler import Feed, Routine, Sampler, Shot
from modcool_artiq.language import HasEnvironment, RTIOOverflow, RTIOUnderflow
from modcool_artiq.limits import MAX_TOTAL_SHOTS, check_integer
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import AXIAL, Mode
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.entry import DEVICE

logger = logging.getLogger(__name__)

# Only faults with no kept shot between them count towards this.
MAX_RETRIES = 3
# Losses count as in a row unless this many good shots lie between them.
MAX_LOSSES, STEADY_SHOTS = 5, 5000
RECOVERY_ATTEMPTS, RECOVERY_SHOTS = 3, 5
RECOVERY_DETUNING, RECOVERY_TIME = -30e6, 0.1

# Makes the start of a shot, with the calibration that its session then has.
Lead = Callable[[], Sequence]


class Following(Protocol):
    """What keeps a session's calibration true while its scans go on."""

    def is_due(self) -> bool:
        """Tell whether the scans should stop for `refresh`."""

    def refresh(self) -> None:
        """Measure, and replace the session's calibration if the apparatus has changed."""


class Session:
    """One run's use of the apparatus. `calibration` and `mode_name` may be replaced between scans.

    A `follower` may also replace the calibration within a scan, whose shots are then built again.
    """

    def __init__(
        self,
        environment: HasEnvironment,
        record: Record,
        live: Live,
        mains_trigger: bool,
        ignore_refused: bool = False,
    ) -> None:
        self.apparatus = environment.get_device(DEVICE)
        self.scheduler = environment.get_device("scheduler")
        self.survey = self.apparatus.survey()
        self.store = self.apparatus.store(environment)
        self.calibration: Calibration = self.store.current(ignore_refused)
        self.mode_name = AXIAL
        self.record, self.live = record, live
        self.faults: Counter[str] = Counter()
        self._sampler = Sampler(Rig(environment, self.survey, mains_trigger))
        self._rng = np.random.default_rng(0)
        self.checks = Checks(record, self.store, self.apparatus.now)
        self.follower: Following | None = None
        self._references = ReferenceCounts(self.calibration)
        self._run_record = record

    def aside(self, mode: str | None = None) -> "Session":
        """Return a session for the scans of a check, which are stored under `checks`."""
        other = copy.copy(self)
        other.record, other.live = self._run_record.within("checks"), self.live.without_scans()
        other.follower, other.mode_name = None, mode or self.mode_name
        return other

    @property
    def detection(self) -> Detection:
        """The detection errors of the latest scans: the calibrated ones, unless ruled out."""
        return self._references.detection

    @property
    def mode(self) -> Mode:
        """The mode that is being measured, as the calibration now has it."""
        return self.calibration.mode(self.mode_name)

    def prepared(self, **changes: float) -> Sequence:
        """Begin a shot with the ion Doppler cooled and in |+Z⟩. Its pulses act on `mode`."""
        return Sequence(self.survey, self.calibration, **changes).prepare().on(self.mode)

    def scan(
        self,
        name: str,
        axis: tuple[str, str],
        x: Iterable[float],
        shots: int,
        lead: Sequence | Callable[[float], Sequence],
        probe: Callable[[Sequence, float], Sequence],
        fitter: Callable[[Scan], Fit] | None = None,
    ) -> Scan:
        """Build a scan's programs, refusing any that cannot be played. `axis` is (label, unit).

        Each shot is `lead`, the same for all points or made from x, then what `probe` appends to
        the sequence that it is given, then detection. Only a lead that is made from x can follow
        a change of the calibration.
        """
        values = np.array(list(x), dtype=float)
        check_integer("points × shots", len(values) * shots, 1, MAX_TOTAL_SHOTS)

        def shot(value: float) -> Shot:
            first = lead if isinstance(lead, Sequence) else lead(value)
            return Shot(first.program(), probe(first.branch(), value).detect().program())

        def build() -> list[Shot]:
            return [shot(value) for value in values.tolist()]

        counts = np.full((len(values), shots), MISSING, np.int32)
        threshold = self.calibration.threshold
        return Scan(
            name, *axis, values, threshold, counts, build(), build, self.calibration, fitter
        )

    def acquire(
        self,
        *scans: Scan,
        check_ion: bool = True,
        on_fit: Callable[[], None] = lambda: None,
        show: bool = True,
    ) -> None:
        """Take the scans, interleaved, and fit them; `on_fit` is called whenever a fit changes.

        However this ends, the counts so far are recorded and fitted. Without `show`, the scan
        applet keeps what it showed before.
        """
        for scan in scans:
            self.record.begin_scan(scan)
        monitor = Monitor(scans, self.live, on_fit, show)
        blocks = interleave(scans, self._rng)
        # The light may change at any time, so these scans go by their own counts alone.
        self._references = ReferenceCounts(self.calibration)
        references = self._references if check_ion else None
        feed = ScanFeed(blocks, self.record, references, self._should_stop, monitor.count)
        began = self.apparatus.now()
        try:
            self._drain(feed, scans)
        finally:
            if self.record is not self._run_record:
                self.checks.spend(self.apparatus.now() - began)
            found = self.detection
            errors = {"bright_error": found.bright_error, "dark_error": found.dark_error}
            for scan in scans:
                scan.detection = found
                scan.refit()
                notes = {"discarded": scan.discarded, **errors, **fit_curve(scan, scan.fit)}
                self.record.set(notes, f"scan.{scan.name}")
            monitor.show(scans[-1])
        self._references.report(self.checks)

    def _should_stop(self) -> bool:
        return self.scheduler.check_pause() or bool(self.follower and self.follower.is_due())

    def _keep_up(self, scans: Iterable[Scan]) -> None:
        """Let the follower measure, and build the shots again if the calibration has changed."""
        if self.follower is None:
            return
        if self.follower.is_due():
            self.follower.refresh()
        for scan in scans:
            if scan.built_with != self.calibration:
                scan.programs, scan.built_with = scan.build(), self.calibration

    def yield_if_asked(self) -> None:
        """Let runs of higher priority have the crate; raise TerminationRequested to stop."""
        if self.scheduler.check_pause():
            self._sampler.core.close()  # The core device serves one connection at a time.
            self.scheduler.pause()
        self.apparatus.warn_of_other_pipelines()

    def _routine(self, known: Calibration) -> Routine:
        return Routine(
            Sequence(self.survey, known).idle().program(),
            Sequence(self.survey, known).clear().program(),
            round(known.doppler_time / self.survey.ref_period),
            round(known.detection_time / self.survey.ref_period),
        )

    def _drain(self, feed: ScanFeed, scans: tuple[Scan, ...]) -> None:
        in_a_row, kept_at_fault = 0, 0
        losses, kept_at_loss, fault = 0, 0, None
        # A fault can cut an SPI transfer short, so a kernel that sets every channel follows each.
        while feed.blocks or fault:
            if not fault:
                self.yield_if_asked()
                self._keep_up(scans)
                routine = self._routine(self.calibration)
            if fault := self._play(routine, feed):
                in_a_row = 1 if feed.kept > kept_at_fault else in_a_row + 1
                kept_at_fault = feed.kept
                if in_a_row > MAX_RETRIES:
                    self._play(routine, FixedFeed())
                    raise ApparatusError(
                        f"{feed.place} failed {in_a_row} times: {fault}. The data so far are kept"
                    )
            elif feed.ion_lost:
                losses = 1 if feed.kept - kept_at_loss > STEADY_SHOTS else losses + 1
                kept_at_loss = feed.kept
                self._recover(routine, may_try=losses <= MAX_LOSSES)
                feed.dark_checks = 0

    def _play(self, routine: Routine, feed: Feed) -> str | None:
        """Run the kernel; return a description of the real-time fault that ended it, if any."""
        try:
            self._sampler.run(routine, feed)
        except RTIOUnderflow as error:
            kind, fault = "underflows", f"{error}; a longer doppler_time gives more slack"
        except RTIOOverflow as error:
            kind, fault = "overflows", f"{error}; lower the count rate, or use an EdgeCounter"
        except MissingTrigger:
            kind = "missed_triggers"
            fault = (
                f"no mains edge came on {self.survey.wiring.trigger!r} within {TRIGGER_TIMEOUT} s; "
                "check its cable, or turn mains_trigger off"
            )
        else:
            return None
        logger.warning("Real-time fault: %s", fault)
        self._count(kind)
        return fault

    def _count(self, kind: str) -> None:
        self.faults[kind] += 1
        self._run_record.set(self.faults, "faults")

    def _recover(self, routine: Routine, may_try: bool) -> None:
        """Recapture a hot ion with far-detuned light, and end with the normal setting."""
        logger.warning("The ion is dark; its last shots are discarded")
        self._count("ion_losses")
        known, beam = self.calibration, self.survey.channels["doppler"].beam
        lowest = min(beam.multiplier * (limit - beam.frequency) for limit in beam.frequency_range)
        detuning = max(known.doppler_detuning + RECOVERY_DETUNING, 0.999 * lowest)
        far = self._routine(known.replace(doppler_detuning=detuning, doppler_time=RECOVERY_TIME))
        lead = self.prepared()
        shot = Shot(lead.program(), lead.branch().detect().program())
        try:
            for _ in range(RECOVERY_ATTEMPTS * may_try):
                self._play(far, feed := FixedFeed((shot, RECOVERY_SHOTS)))
                if feed.checks and min(feed.checks[-2:]) >= known.threshold:
                    logger.warning("The ion is back")
                    return
        finally:
            self._play(routine, FixedFeed())
        cause = "did not come back" if may_try else f"went dark {MAX_LOSSES + 1} times in a row"
        raise ApparatusError(
            f"the ion {cause}: reload it, or check the 397, 866 and 854 nm beams and the "
            f"detection threshold ({known.threshold:g} counts). The data so far are kept"
        )
