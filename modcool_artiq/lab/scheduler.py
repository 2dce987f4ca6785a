"""Our offline version of ARTIQ's scheduler. It has one pipeline, and runs on the lab's clock.

Offline means without a master. A RID is a run id. All runs share one process, so a run that pauses
carries out the more urgent ones itself, within its call of `pause`.
"""

import enum
import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, NamedTuple, TypedDict, TypeVar

from modcool_artiq.lab.managers import as_submitted
from modcool_artiq.language import TerminationRequested

logger = logging.getLogger(__name__)

_Outcome = TypeVar("_Outcome")


class QueueStatus(enum.StrEnum):
    """How far a submitted run has come, in ARTIQ's words."""

    PENDING = "pending"
    RUNNING = "running"
    PAUSED = "paused"


class Expid(TypedDict):
    """ARTIQ's description of a submitted experiment."""

    file: str
    class_name: str
    arguments: dict[str, object]
    log_level: int


@dataclass
class Submission:
    """A run that is waiting or under way. It does not start before the Unix time `due_date`."""

    rid: int
    experiment: type
    arguments: dict[str, object]
    priority: int = 0
    due_date: float | None = None
    status: QueueStatus = QueueStatus.PENDING
    termination_requested: bool = False

    @property
    def expid(self) -> Expid:
        """The description that ARTIQ keeps in a results file."""
        return Expid(
            file=self.experiment.__module__,
            class_name=self.experiment.__name__,
            arguments=self.arguments,
            # The dashboard's "Load HDF5" refuses an expid without a log level.
            log_level=logging.WARNING,
        )

    @property
    def earliest_start(self) -> float:
        """The due date, or 0 for a run that may start at any time."""
        return self.due_date or 0.0

    @property
    def urgency(self) -> tuple[int, float, int]:
        """The greatest goes first: by higher priority, then earlier due date, then lower run id."""
        return self.priority, -self.earliest_start, -self.rid


class RunQueue(Generic[_Outcome]):
    """The runs that are waiting or under way, which `entries` holds by run id.

    `now` gives the lab's Unix time, `new_rid` a fresh run id, and `execute` carries out a run.
    """

    def __init__(
        self,
        now: Callable[[], float],
        new_rid: Callable[[], int],
        execute: Callable[[Submission], _Outcome],
    ) -> None:
        self.entries: dict[int, Submission] = {}
        self._now = now
        self._new_rid = new_rid
        self._execute = execute

    def submit(
        self,
        experiment: type,
        arguments: dict[str, object],
        priority: int = 0,
        due_date: float | None = None,
    ) -> Submission:
        """Add a run to the queue."""
        arguments = {key: as_submitted(value) for key, value in arguments.items()}
        submission = Submission(self._new_rid(), experiment, arguments, priority, due_date)
        self.entries[submission.rid] = submission
        return submission

    def next_due(self, ahead_of: Submission | None = None) -> Submission | None:
        """Return the most urgent waiting run that is due, if it is more urgent than `ahead_of`."""
        due = [
            submission
            for submission in self.entries.values()
            if submission.status is QueueStatus.PENDING and submission.earliest_start <= self._now()
        ]
        if ahead_of is not None:
            due = [submission for submission in due if submission.urgency > ahead_of.urgency]
        return max(due, key=lambda submission: submission.urgency, default=None)

    def run(self, submission: Submission) -> _Outcome:
        """Carry out a run, and take it off the queue."""
        submission.status = QueueStatus.RUNNING
        try:
            return self._execute(submission)
        finally:
            self.entries.pop(submission.rid, None)

    def request_termination(self, rid: int) -> None:
        """Delete a waiting run, or ask one that is under way to stop."""
        if rid not in self.entries:
            return
        if self.entries[rid].status is QueueStatus.PENDING:
            del self.entries[rid]
        else:
            self.entries[rid].termination_requested = True


class Scheduler(Generic[_Outcome]):
    """The `scheduler` device of one run, with the methods that ARTIQ's has.

    It also tells our experiments the `results_folder`, where they put their checkpoints.
    """

    pipeline_name = "main"

    def __init__(
        self, queue: RunQueue[_Outcome], submission: Submission, results_folder: Path
    ) -> None:
        self._queue = queue
        self._submission = submission
        self.results_folder = results_folder
        self.rid = submission.rid
        self.priority = submission.priority
        self.expid = submission.expid

    def request_termination(self, rid: int) -> None:
        """Delete a waiting run, or ask one that is under way to stop."""
        self._queue.request_termination(rid)

    def delete(self, rid: int) -> None:
        """Do as `request_termination` does, since offline no run has a process to kill."""
        self._queue.request_termination(rid)

    def check_termination(self) -> bool:
        """Tell whether this run has been asked to stop."""
        return self._submission.termination_requested

    def check_pause(self) -> bool:
        """Tell whether `pause` would stop this run, or let another go first."""
        return self.check_termination() or self._queue.next_due(self._submission) is not None

    def pause(self) -> None:
        """Carry out all more urgent runs. Raise TerminationRequested if this one is to stop."""
        self._submission.status = QueueStatus.PAUSED
        while other := self._queue.next_due(self._submission):
            try:
                self._queue.run(other)
            except Exception:  # As under a master, another run's failure is not this run's.
                logger.exception("RID %d failed", other.rid)
        self._submission.status = QueueStatus.RUNNING
        if self._submission.termination_requested:
            self._submission.termination_requested = False
            raise TerminationRequested

    def submit(
        self,
        pipeline_name: str | None = None,
        expid: Expid | None = None,
        priority: int | None = None,
        due_date: float | None = None,
        flush: bool = False,
    ) -> int:
        """Submit this experiment again, and return the run id. Offline, no other can be found."""
        expid = expid or self.expid
        if expid["class_name"] != self.expid["class_name"]:
            raise NotImplementedError("offline, an experiment can submit only itself")
        if priority is None:
            priority = self.priority
        experiment = self._submission.experiment
        return self._queue.submit(experiment, expid["arguments"], priority, due_date).rid

    def get_status(self) -> dict[int, dict[str, object]]:
        """Describe each run in the queue, by its run id."""
        return {
            rid: {
                "pipeline": self.pipeline_name,
                "expid": submission.expid,
                "priority": submission.priority,
                "due_date": submission.due_date,
                "status": submission.status.value,
            }
            for rid, submission in self._queue.entries.items()
        }


class DashboardRequest(NamedTuple):
    """Something that a run has asked of the dashboard, such as the service `create_applet`."""

    service: str
    args: tuple[object, ...]
    kwargs: dict[str, object]


class Dashboard:
    """ARTIQ's `ccb` device, by which a run asks for applets. Offline, requests are only kept."""

    def __init__(self) -> None:
        self.requests: list[DashboardRequest] = []

    def issue(self, service: str, *args: object, **kwargs: object) -> None:
        """Note a request."""
        self.requests.append(DashboardRequest(service, args, kwargs))
