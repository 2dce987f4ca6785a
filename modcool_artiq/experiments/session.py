"""The scan loop that every experiment shares: interleaving, yielding, retries and ion recovery."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from modcool_artiq.analysis.likelihood import Detection, Fit
from modcool_artiq.analysis.scan import MISSING
from modcool_artiq.calibration.pulses import Sequence
from modcool_artiq.calibration.values import Calibration
from modcool_artiq.errors import ApparatusError
from modcool_artiq.experiments.feed import RecoveryFeed, ScanFeed, interleave
from modcool_artiq.experiments.live import Live
from modcool_artiq.experiments.record import Record, fit_curve
from modcool_artiq.experiments.scan import Scan
from modcool_artiq.hardware.inputs import TRIGGER_TIMEOUT, MissingTrigger
from modcool_artiq.hardware.rig import Rig
from modcool_artiq.hardware.sampler import Feed, Routine, Sampler, Shot
from modcool_artiq.language import HasEnvironment, RTIOOverflow, RTIOUnderflow
from modcool_artiq.limits import MAX_TOTAL_SHOTS, check_integer
from modcool_artiq.wiring import DEVICE

logger = logging.getLogger(__name__)

MAX_RETRIES = 3
MAX_LOSSES = 5
RECOVERY_ATTEMPTS, RECOVERY_SHOTS = 3, 5
RECOVERY_DETUNING, RECOVERY_TIME = -30e6, 0.1
_LIVE_INTERVAL = 1.5


class Session:
    """One run's use of the apparatus. `calibration` may be replaced between scans."""

    def __init__(
        self, environment: HasEnvironment, record: Record, live: Live, mains_trigger: bool
    ) -> None:
        self.apparatus = environment.get_device(DEVICE)
        self.scheduler = environment.get_device("scheduler")
        self.survey = self.apparatus.survey()
        self.store = self.apparatus.store(environment)
        self.calibration: Calibration = self.store.current()
        self.record, self.live = record, live
        self.faults: Counter[str] = Counter()
        self._sampler = Sampler(Rig(environment, self.survey, mains_trigger))
        self._rng = np.random.default_rng(0)

    @property
    def detection(self) -> Detection:
        """The calibrated detection errors."""
        return Detection(self.calibration.bright_error, self.calibration.dark_error)

    def prepared(self, **changes: float) -> Sequence:
        """Begin a shot with the ion Doppler cooled and in |+Z⟩."""
        return Sequence(self.survey, self.calibration, **changes).prepare()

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
        the sequence that it is given, then detection.
        """
        values = np.array(list(x), dtype=float)
        check_integer("points × shots", len(values) * shots, 1, MAX_TOTAL_SHOTS)
        programs = []
        for value in values.tolist():
            first = lead if isinstance(lead, Sequence) else lead(value)
            programs.append(Shot(first.program(), probe(first.branch(), value).detect().program()))
        counts = np.full((len(values), shots), MISSING, np.int32)
        return Scan(name, *axis, values, self.calibration.threshold, counts, programs, fitter)

    def acquire(
        self, *scans: Scan, check_ion: bool = True, on_fit: Callable[[], None] = lambda: None
    ) -> None:
        """Take the scans, interleaved, and fit them; `on_fit` is called whenever a fit changes.

        However this ends, the counts so far are recorded and fitted.
        """
        routine = self._routine(self.calibration)
        for scan in scans:
            self.record.begin_scan(scan)
        total, done, shown_at = sum(scan.counts.size for scan in scans), 0, time.monotonic()
        task = scans[0].name if len(scans) == 1 else f"{scans[0].name} to {scans[-1].name}"

        def on_counts(scan: Scan, kept: int) -> None:
            nonlocal done, shown_at
            done += kept
            self.live.show("progress", task=task, done=done, total=total)
            if time.monotonic() - shown_at > _LIVE_INTERVAL:
                scan.refit()
                self.live.show_scan(scan, scan.fit)
                on_fit()
                shown_at = time.monotonic()

        blocks = interleave(scans, self._rng)
        feed = ScanFeed(blocks, self.record, check_ion, self.scheduler.check_pause, on_counts)
        try:
            self._drain(routine, feed)
        finally:
            for scan in scans:
                scan.refit()
                notes = {"discarded": scan.discarded, **fit_curve(scan, scan.fit)}
                self.record.set(notes, f"scan.{scan.name}")
            self.live.show_scan(scans[-1], scans[-1].fit)
            on_fit()

    def yield_if_asked(self) -> None:
        """Let runs of higher priority have the crate; raise TerminationRequested to stop."""
        if self.scheduler.check_pause():
            self._sampler.core.close()  # The core device serves one connection at a time.
            self.scheduler.pause()

    def _routine(self, known: Calibration) -> Routine:
        return Routine(
            Sequence(self.survey, known).idle().program(),
            Sequence(self.survey, known).clear().program(),
            round(known.doppler_time / self.survey.ref_period),
            round(known.detection_time / self.survey.ref_period),
        )

    def _drain(self, routine: Routine, feed: ScanFeed) -> None:
        retries: Counter[Any] = Counter()
        losses = 0
        while feed.blocks:
            self.yield_if_asked()
            if fault := self._play(routine, feed):
                place = (feed.blocks[0].scan.name, feed.blocks[0].point) if feed.blocks else None
                retries[place] += 1
                if place and retries[place] > MAX_RETRIES:
                    where = f"point {place[1]} of scan {place[0]}"
                    raise ApparatusError(f"{where} failed {MAX_RETRIES + 1} times: {fault}")
            elif feed.ion_lost:
                losses += 1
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
        self.record.set(self.faults, "faults")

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
        for _ in range(RECOVERY_ATTEMPTS * may_try):
            feed = RecoveryFeed(shot, RECOVERY_SHOTS)
            self._play(far, feed)
            if feed.checks and min(feed.checks[-2:]) >= known.threshold:
                logger.warning("The ion is back")
                break
        else:
            self._play(routine, RecoveryFeed(shot, 1))
            cause = (
                "did not come back" if may_try else f"went dark {MAX_LOSSES + 1} times in a scan"
            )
            raise ApparatusError(
                f"the ion {cause}: reload it, or check the 397, 866 and 854 nm beams and the "
                f"detection threshold ({known.threshold:g} counts). The data so far are kept"
            )
        self._play(routine, RecoveryFeed(shot, 1))
