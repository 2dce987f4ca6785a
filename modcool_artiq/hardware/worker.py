"""What must be done differently in the worker process that an ARTIQ master starts for a run."""

import io
import sys
from collections.abc import Mapping
from typing import Any

# The states of a run that has done with the core device.
_FINISHED = ("run_done", "analyzing", "deleting")


def in_worker() -> bool:
    """Return whether this process is a master's worker."""
    spec = getattr(sys.modules["__main__"], "__spec__", None)
    return spec is not None and spec.name == "artiq.master.worker_impl"


def log_in_utf8() -> None:
    """Make a worker's output UTF-8, which on Windows it is not.

    The master drops all the rest of a run's log at the first byte that is not UTF-8.
    """
    if in_worker():
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def other_pipelines(scheduler: Any) -> dict[int, str]:
    """Describe, by run id, the runs that the scheduler may let run at the same time as this one.

    Those are the unfinished runs in other pipelines, since only runs in one pipeline take turns.
    """

    def describe(run: Mapping[str, Any]) -> str:
        name = run["expid"].get("class_name") or run["expid"].get("file", "unnamed")
        return f"{name}, {run['status']} in pipeline {run['pipeline']!r}"

    return {
        rid: describe(run)
        for rid, run in scheduler.get_status().items()
        if run["pipeline"] != scheduler.pipeline_name and run["status"] not in _FINISHED
    }
