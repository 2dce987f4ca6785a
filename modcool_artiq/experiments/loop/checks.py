"""What a run's checks have found amiss, and how the user and the next Autocalibrate learn of it.

A check is a test of something that the run's result rests on, such as the carrier's frequency. The
`record` writes the run's datasets, and the `store` keeps the calibration values between runs.
"""

import logging
from collections.abc import Callable, Iterable

from modcool_artiq.calibration.store import HealthState, Store
from modcool_artiq.experiments.loop.record import Record

logger = logging.getLogger(__name__)


class Checks:
    """Collects the warnings and the failures of one run's checks.

    A result stands in spite of a warning, but after a failure it is not `ok`. Each may name
    calibration values that are `doubted`. Those are marked in the store, so that the next
    Autocalibrate checks them however fresh they are.
    """

    def __init__(self, record: Record, store: Store, now: Callable[[], float]) -> None:
        self._record, self._store, self._now = record, store, now
        # The cause of each failure and the values that it casts doubt on, by its subject.
        self._failures: dict[str, tuple[str, set[str]]] = {}
        self._warnings: dict[str, str] = {}
        self._duration = 0.0
        # Whether checks are still to come, without which the result cannot be trusted.
        self.are_pending = False

    @property
    def failures(self) -> list[str]:
        """The causes that rule out the result, in the order in which they were found."""
        return [cause for cause, _ in self._failures.values()]

    def warn(self, subject: str, text: str, doubted: Iterable[str] = ()) -> None:
        """Tell the user. A later warning on the same `subject` replaces this one in the file."""
        if subject not in self._warnings:
            logger.warning("%s", text)
        self._warnings[subject] = text
        self._record.set({"warning": "; ".join(self._warnings.values())}, "checks")
        self._doubt(doubted, text)

    def fail(self, cause: str, doubted: Iterable[str] = (), subject: str = "") -> None:
        """Rule out the run's result. A later failure on the same `subject` replaces this one."""
        subject, names = subject or cause, set(doubted)
        if subject not in self._failures:
            logger.warning("A check has failed: %s", cause)
        self._failures[subject] = cause, names
        self._doubt(names, cause)

    def spend(self, seconds: float) -> None:
        """Record that a check's scans have taken this long."""
        self._duration += seconds
        self._record.set({"duration": self._duration}, "checks")

    def resolve(self, measured: Iterable[str]) -> None:
        """Forget each failure whose doubted values are all among those since `measured`."""
        mended = set(measured)
        for subject, (_, doubted) in list(self._failures.items()):
            if doubted and doubted <= mended:
                del self._failures[subject]

    def _doubt(self, names: Iterable[str], note: str) -> None:
        """Mark stored values as unchecked, unless they are failed or unchecked already."""
        for health in self._store.health(self._now(), names):
            if health.state not in (HealthState.FAILED, HealthState.UNCHECKED):
                self._store.doubt(health.name, HealthState.UNCHECKED, f"a run found that {note}")
