"""One run's use of the apparatus: building its scans, taking them, and yielding to other runs.

A shot's lead is its first part, which prepares the ion and may cool it. Its probe is the pulses
that follow, up to detection. A `Sequence` collects such pulses, and `program()` encodes them for
the kernel. |+Z⟩ is the bright S1/2 state.

A session's `survey` says which device drives which beam. Its `store` keeps the calibration between
runs, its `record` writes the run's datasets, and `live` broadcasts to the applets. Its `checks`
collect what could make the result untrustworthy. A follower measures drifting values again while
the scans go on; each such measurement is a look.
"""

import copy
from collections.abc import Callable, Iterable
from typing import Protocol

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Detection, Fit
from modcool_artiq.analysis.scan import MISSING, Purpose
from modcool_artiq.errors import InputError
from modcool_artiq.experiments.loop.checks import Checks
from modcool_artiq.experiments.loop.feed import ScanFeed, interleave
from modcool_artiq.experiments.loop.live import Live, Monitor
from modcool_artiq.experiments.loop.playing import Player
from modcool_artiq.experiments.loop.record import Record, fit_curve
from modcool_artiq.experiments.loop.reference import ReferenceCounts
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.hardware.apparatus import Apparatus
from modcool_artiq.hardware.rig import Rig
from modcool_artiq.hardware.sampler import Sampler, Shot
from modcool_artiq.language import HasEnvironment
from modcool_artiq.limits import MAX_TOTAL_SHOTS, check_integer
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import AXIAL, Mode
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.entry import DEVICE

# Makes the lead of a shot, which prepares and cools the ion, with the calibration of that moment.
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
    A stored value that is out of bounds stops the run, unless it is told to `ignore_refused` ones.
    """

    def __init__(
        self,
        environment: HasEnvironment,
        record: Record,
        live: Live,
        mains_trigger: bool,
        ignore_refused: bool = False,
    ) -> None:
        self.apparatus: Apparatus = environment.get_device(DEVICE)
        self.scheduler = environment.get_device("scheduler")
        self.survey = self.apparatus.survey()
        self.store = self.apparatus.store(environment)
        self.calibration: Calibration = self.store.current(ignore_refused)
        self.mode_name = AXIAL
        self.record, self.live = record, live
        sampler = Sampler(Rig(environment, self.survey, mains_trigger))
        self._player = Player(sampler, self.survey, record)
        self._rng = np.random.default_rng(0)
        self.checks = Checks(record, self.store, self.apparatus.now)
        self.follower: Following | None = None
        self._references = ReferenceCounts(self.calibration)
        self._run_record = record

    def aside(self, mode: str | None = None) -> "Session":
        """Return a session for the scans of a check, which are stored under `checks`.

        It is a copy whose calibration and `mode` can differ from ours. It has no follower, and
        leaves the scan applet alone.
        """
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
        """Begin a shot with the ion Doppler cooled and in |+Z⟩. Its pulses act on `mode`.

        `changes` replace calibration values for this sequence alone.
        """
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
        purpose: Purpose = Purpose.OTHER,
    ) -> Scan:
        """Build a scan's programs, refusing any that cannot be played. `axis` is (label, unit).

        A shot begins with `lead`, which is one sequence for all points or a function of x. Only a
        function can follow a change of the calibration. `probe` then appends the point's own
        pulses to the sequence that it is given, and detection comes last. The `purpose` tells
        `modcool fit` and the plots what the stored scan is.
        """
        values = np.array(list(x), dtype=float)
        check_integer("points × shots", len(values) * shots, 1, MAX_TOTAL_SHOTS)

        def shot(value: float) -> Shot:
            first = lead if isinstance(lead, Sequence) else lead(value)
            # `branch` starts a second program that stays in phase with the first, so that points
            # can share one lead.
            probed = probe(first.branch(), value)
            if not isinstance(probed, Sequence):
                raise InputError(f"the probe of scan {name} must return the sequence that it gets")
            return Shot(first.program(), probed.detect().program())

        def build() -> list[Shot]:
            return [shot(value) for value in values.tolist()]

        counts = np.full((len(values), shots), MISSING, np.int32)
        label, unit = axis
        return Scan(
            name,
            label,
            unit,
            values,
            self.calibration.threshold,
            counts,
            programs=build(),
            build=build,
            built_with=self.calibration,
            fitter=fitter,
            purpose=purpose,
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
        applet keeps what it showed before. Without `check_ion`, no shot is discarded, and an ion
        that stays dark does not count as lost.
        """
        for scan in scans:
            self.record.begin_scan(scan)
        monitor = Monitor(scans, self.live, on_fit, show)
        blocks = interleave(scans, self._rng)
        # The light may change at any time, so these scans' own counts give their detection errors.
        self._references = ReferenceCounts(self.calibration)
        references = self._references if check_ion else None
        feed = ScanFeed(blocks, self.record, references, self._should_stop, monitor.count)
        began = self.apparatus.now()
        try:
            self._player.play_all(feed, lambda: self._get_ready(scans))
        finally:
            # Only a session from `aside` has another record, and its time counts as that of checks.
            if self.record is not self._run_record:
                self.checks.spend(self.apparatus.now() - began)
            for scan in scans:
                self._conclude(scan)
            monitor.show(scans[-1])
        self._references.report(self.checks)

    def _conclude(self, scan: Scan) -> None:
        """Fit a scan with the detection errors that its own counts have shown, and record it."""
        scan.detection = self.detection
        scan.refit()
        found = {
            "discarded": scan.discarded,
            "bright_error": scan.detection.bright_error,
            "dark_error": scan.detection.dark_error,
        }
        self.record.set(found | fit_curve(scan, scan.fit), f"scan.{scan.name}")

    def _should_stop(self) -> bool:
        """Tell whether the kernel must end, for another run or for a look at the frequencies."""
        if self.scheduler.check_pause():
            return True
        return self.follower is not None and self.follower.is_due()

    def _get_ready(self, scans: Iterable[Scan]) -> Calibration:
        """Do what is due before a kernel starts, and return the calibration that then holds."""
        self.yield_if_asked()
        if self.follower is not None:
            if self.follower.is_due():
                self.follower.refresh()
            for scan in scans:
                if scan.built_with != self.calibration:
                    scan.programs, scan.built_with = scan.build(), self.calibration
        return self.calibration

    def yield_if_asked(self) -> None:
        """Let runs of higher priority have the crate. This raises TerminationRequested to stop."""
        if self.scheduler.check_pause():
            self._player.release()
            self.scheduler.pause()
        self.apparatus.warn_of_other_pipelines()
