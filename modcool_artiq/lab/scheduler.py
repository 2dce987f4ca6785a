"""ARTIQ's scheduler for one pipeline, on a clock that need not be the real one."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from modcool_artiq.lab.managers import as_submitted
from modcool_artiq.language import TerminationRequested

logger = logging.getLogger(__name__)


@dataclass
class Entry:
    """A submitted run."""

    rid: int
    experiment: type
    arguments: dict[str, Any]
    priority: int = 0
    due_date: float | None = None
    status: str = "pending"
    terminating: bool = False

    @property
    def expid(self) -> dict[str, Any]:
        name, module = self.experiment.__name__, self.experiment.__module__
        # The dashboard's "Load HDF5" refuses an expid without a log level.
        options = {"arguments": self.arguments, "log_level": logging.WARNING}
        return {"file": module, "class_name": name, **options}

    @property
    def urgency(self) -> tuple[float, ...]:
        return self.priority, -(self.due_date or 0), -self.rid


class Schedule:
    """The waiting and running entries. `execute` carries one out."""

    def __init__(
        self, now: Callable[[], float], new_rid: Callable[[], int], execute: Callable[[Entry], Any]
    ) -> None:
        self.entries: dict[int, Entry] = {}
        self._now, self._new_rid, self._execute = now, new_rid, execute

    def submit(
        self,
        experiment: type,
        arguments: dict[str, Any],
        priority: int = 0,
        due_date: float | None = None,
    ) -> Entry:
        """Add a run."""
        arguments = {key: as_submitted(value) for key, value in arguments.items()}
        entry = Entry(self._new_rid(), experiment, arguments, priority, due_date)
        self.entries[entry.rid] = entry
        return entry

    def next_due(self, above: Entry | None = None) -> Entry | None:
        """Return the most urgent entry that is due, if it is more urgent than `above`."""
        waiting = (e for e in self.entries.values() if e.status == "pending")
        due = [e for e in waiting if (e.due_date or 0) <= self._now()]
        best = max(due, key=lambda entry: entry.urgency, default=None)
        return best if best and (above is None or best.urgency > above.urgency) else None

    def run(self, entry: Entry) -> Any:
        """Carry an entry out, and take it off the schedule."""
        entry.status = "running"
        try:
            return self._execute(entry)
        finally:
            self.entries.pop(entry.rid, None)

    def request_termination(self, rid: int) -> None:
        """Ask a running entry to stop, or delete a waiting one."""
        if rid in self.entries and self.entries[rid].status == "pending":
            del self.entries[rid]
        elif rid in self.entries:
            self.entries[rid].terminating = True


class Scheduler:
    """The `scheduler` device of one run."""

    pipeline_name = "main"

    def __init__(self, schedule: Schedule, entry: Entry, results_folder: Path) -> None:
        self._schedule, self._entry, self.results_folder = schedule, entry, results_folder
        self.rid, self.priority, self.expid = entry.rid, entry.priority, entry.expid
        self.request_termination = self.delete = schedule.request_termination

    def check_termination(self) -> bool:
        return self._entry.terminating

    def check_pause(self) -> bool:
        return self._entry.terminating or self._schedule.next_due(self._entry) is not None

    def pause(self) -> None:
        self._entry.status = "paused"
        while entry := self._schedule.next_due(self._entry):
            try:
                self._schedule.run(entry)
            except Exception:  # As under a master, another run's failure is not this run's.
                logger.exception("RID %d failed", entry.rid)
        self._entry.status = "running"
        if self._entry.terminating:
            self._entry.terminating = False
            raise TerminationRequested

    def submit(
        self,
        pipeline_name: str | None = None,
        expid: dict[str, Any] | None = None,
        priority: int | None = None,
        due_date: float | None = None,
        flush: bool = False,
    ) -> int:
        """Submit this experiment again; offline, no other can be found from an expid."""
        expid = expid or self.expid
        if expid["class_name"] != self.expid["class_name"]:
            raise NotImplementedError("offline, an experiment can submit only itself")
        priority = self.priority if priority is None else priority
        return self._schedule.submit(
            self._entry.experiment, expid["arguments"], priority, due_date
        ).rid

    def get_status(self) -> dict[int, dict[str, Any]]:
        fields = ("expid", "priority", "due_date", "status")
        return {
            rid: {"pipeline": self.pipeline_name, **{name: getattr(entry, name) for name in fields}}
            for rid, entry in self._schedule.entries.items()
        }


class Dashboard:
    """The `ccb` device: offline there is no dashboard, so requests are only kept."""

    def __init__(self) -> None:
        self.requests: list[tuple[str, tuple[Any, ...], dict[str, Any]]] = []

    def issue(self, service: str, *args: Any, **kwargs: Any) -> None:
        self.requests.append((service, args, kwargs))
