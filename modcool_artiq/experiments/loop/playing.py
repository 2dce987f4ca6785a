"""Playing shots to their end: trying again after a real-time fault, and recapturing a lost ion.

The `Sampler` is the kernel that plays shots. A feed tells it which, and takes their counts. Each
shot ends with a reference count, taken after the ion is brought back from D5/2, which is bright if
the ion is still there. A shot is kept if it was taken with the ion present. The `survey` says which
device drives which beam. Names that end in `_mu` are in machine units.
"""

import logging
from collections import Counter
from collections.abc import Callable

from modcool_artiq.errors import ApparatusError
from modcool_artiq.experiments.loop.feed import FixedFeed, ScanFeed
from modcool_artiq.experiments.loop.record import Record
from modcool_artiq.hardware.inputs import TRIGGER_TIMEOUT, MissingTrigger
from modcool_artiq.hardware.sampler import Feed, Routine, Sampler, Shot
from modcool_artiq.language import RTIOOverflow, RTIOUnderflow
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.channels import Survey

logger = logging.getLogger(__name__)

# After a fault, a run tries again at most this many times in a row without keeping a shot.
MAX_RETRIES = 3
# A run recaptures the ion at most this many times in a row. More than STEADY_SHOTS kept shots
# between two losses start the count afresh.
MAX_LOSSES = 5
STEADY_SHOTS = 5000
# To recapture a hot ion, the cooling light is moved by RECOVERY_DETUNING Hz, and shines for
# RECOVERY_TIME seconds before each of RECOVERY_SHOTS shots. The ion is back if the last two of
# those shots show it.
RECOVERY_DETUNING = -30e6
RECOVERY_TIME = 0.1
RECOVERY_SHOTS = 5
RECOVERY_ATTEMPTS = 3
# That detuning stays just inside the AOM's range, so that rounding cannot take it outside.
_INSIDE_RANGE = 0.999


class _Streak:
    """Counts mishaps in a row. More than `forgiven_after` kept shots between two end the row."""

    def __init__(self, forgiven_after: int) -> None:
        self._forgiven_after = forgiven_after
        self._length = 0
        self._kept_at_last = 0

    def add(self, kept: int) -> int:
        """Note a mishap, and return the row's length. `kept` is the total of shots kept so far."""
        if kept - self._kept_at_last > self._forgiven_after:
            self._length = 0
        self._length += 1
        self._kept_at_last = kept
        return self._length


class Player:
    """Runs the kernel for one run, and counts its mishaps in the datasets `faults.*`."""

    def __init__(self, sampler: Sampler, survey: Survey, record: Record) -> None:
        self._sampler, self._survey, self._record = sampler, survey, record
        self._faults: Counter[str] = Counter()

    def release(self) -> None:
        """Let go of the core device, which serves one connection at a time."""
        self._sampler.core.close()

    def play_all(self, feed: ScanFeed, get_ready: Callable[[], Calibration]) -> None:
        """Start kernels until the feed has no more blocks.

        `get_ready` is called before each, and returns the calibration to play it with. It is not
        called after a fault. A fault can cut an SPI transfer short, so a kernel that sets every
        channel must follow at once.
        """
        faults, losses = _Streak(forgiven_after=0), _Streak(forgiven_after=STEADY_SHOTS)
        fault = None
        while feed.blocks or fault:
            if not fault:
                calibration = get_ready()
                routine = self._routine(calibration)
            fault = self._play(routine, feed)
            if fault:
                in_a_row = faults.add(feed.kept)
                if in_a_row > MAX_RETRIES:
                    self._play(routine, FixedFeed())  # No shots: this restores Doppler cooling.
                    raise ApparatusError(
                        f"{feed.place} failed {in_a_row} times: {fault}. The data so far are kept"
                    )
            elif feed.ion_lost:
                self._recover(calibration, losses.add(feed.kept))
                feed.dark_references_in_a_row = 0

    def _routine(self, calibration: Calibration) -> Routine:
        """Return what all shots share: Doppler cooling, and the light for both counts."""
        return Routine(
            idle=Sequence(self._survey, calibration).idle().program(),
            clear=Sequence(self._survey, calibration).clear().program(),
            doppler_mu=round(calibration.doppler_time / self._survey.ref_period),
            detection_mu=round(calibration.detection_time / self._survey.ref_period),
        )

    def _play(self, routine: Routine, feed: Feed) -> str | None:
        """Run the kernel once, and describe the real-time fault that ended it, if one did."""
        try:
            self._sampler.run(routine, feed)
        except RTIOUnderflow as error:
            kind, fault = "underflows", f"{error}; a longer doppler_time gives more slack"
        except RTIOOverflow as error:
            kind, fault = "overflows", f"{error}; lower the count rate, or use an EdgeCounter"
        except MissingTrigger:
            kind = "missed_triggers"
            fault = (
                f"no mains edge came on {self._survey.wiring.trigger!r} within "
                f"{TRIGGER_TIMEOUT} s; check its cable, or turn mains_trigger off"
            )
        else:
            return None
        logger.warning("Real-time fault: %s", fault)
        self._count(kind)
        return fault

    def _count(self, kind: str) -> None:
        self._faults[kind] += 1
        self._record.set(self._faults, "faults")

    def _recover(self, calibration: Calibration, losses_in_a_row: int) -> None:
        """Get the ion back, or raise ApparatusError. Either way, end with normal cooling light."""
        logger.warning("The ion is dark; its last shots are discarded")
        self._count("ion_losses")
        try:
            if losses_in_a_row > MAX_LOSSES:
                cause = f"went dark {MAX_LOSSES + 1} times in a row"
            elif self._recapture(calibration):
                logger.warning("The ion is back")
                return
            else:
                cause = "did not come back"
        finally:
            self._play(self._routine(calibration), FixedFeed())
        raise ApparatusError(
            f"the ion {cause}: reload it, or check the 397, 866 and 854 nm beams and the "
            f"detection threshold ({calibration.threshold:g} counts). The data so far are kept"
        )

    def _recapture(self, calibration: Calibration) -> bool:
        """Cool with far-detuned light, and tell whether the ion glows again."""
        beam = self._survey.channels["doppler"].beam
        # The most negative detuning, in Hz, that the AOM's range of RF allows. The light moves by
        # `multiplier` Hz for each Hz of RF.
        reddest = min(beam.multiplier * (limit - beam.frequency) for limit in beam.frequency_range)
        detuning = max(calibration.doppler_detuning + RECOVERY_DETUNING, _INSIDE_RANGE * reddest)
        far_detuned = self._routine(
            calibration.replace(doppler_detuning=detuning, doppler_time=RECOVERY_TIME)
        )
        # The simplest shot: optical pumping, and then detection.
        lead = Sequence(self._survey, calibration).prepare()
        shot = Shot(lead.program(), lead.branch().detect().program())
        for _ in range(RECOVERY_ATTEMPTS):
            feed = FixedFeed((shot, RECOVERY_SHOTS))
            self._play(far_detuned, feed)
            if feed.references and min(feed.references[-2:]) >= calibration.threshold:
                return True
        return False
