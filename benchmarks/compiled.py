"""Experiments with compiled kernels against the same as Python: their speed, and their pulses.

It needs ARTIQ. A DMA trace holds every DDS word and switch edge of a shot, so runs that record
the same traces make the same light.
"""

import tempfile
import time
from typing import Any, NamedTuple
from unittest import mock

from artiq.coredevice.core import Core

from modcool_artiq import Lab
from modcool_artiq.wiring.devices import artiq_release

CASES = [
    ("ModularCooling", "paper", {"rounds": 5, "points": 21, "shots": 200, "checks": False}),
    ("Autocalibrate", "paper", {}),
]


class Traces(dict[str, Any]):
    """A crate's traces, with a hash of each that was ever recorded."""

    def __init__(self) -> None:
        self.hashes: list[int] = []

    def __setitem__(self, name: str, trace: Any) -> None:
        self.hashes.append(hash((name, trace[0].events, trace[1])))
        super().__setitem__(name, trace)


class Measurement(NamedTuple):
    running: float
    compiling: list[float]
    timeline: float
    traces: list[int]
    counts: list[bytes]
    ok: bool


def measure(experiment: str, ion: str, arguments: dict[str, Any], compiled: bool) -> Measurement:
    compiling: list[float] = []
    original = Core.compile

    def timed(*args: Any, **kwargs: Any) -> Any:
        began = time.process_time()
        result = original(*args, **kwargs)
        compiling.append(time.process_time() - began)
        return result

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Core, "compile", timed):
        lab = Lab(folder, ion, seed=3, compiled=compiled)
        lab.crate.traces = traces = Traces()
        began = time.process_time()
        run = lab.run(experiment, **arguments)
        running = time.process_time() - began - sum(compiling)
    ok = run.datasets["status"] == "complete" and not run.group("faults")
    ok &= bool(run.results.get("ok", True))
    counts = [scan.counts.tobytes() for scan in run.scans]
    return Measurement(running, compiling, lab.crate.elapsed, traces.hashes, counts, ok)


def main() -> None:
    for case in CASES:
        python, compiled = measure(*case, False), measure(*case, True)
        same = sum(a == b for a, b in zip(python.traces, compiled.traces, strict=False))
        print(
            f"ARTIQ {artiq_release()}, {case[0]}: {'ok' if compiled.ok else 'NOT OK'}; "
            f"{compiled.timeline:.0f} s of timeline in {compiled.running:.1f} s of CPU "
            f"({python.running:.1f} s as Python), after {len(compiled.compiling)} compilation(s) "
            f"in {sum(compiled.compiling):.1f} s; {same} of {len(compiled.traces)} DMA traces as "
            f"in Python, which has {len(python.traces)}; counts of {len(compiled.counts)} scans "
            f"{'are the same' if compiled.counts == python.counts else 'differ'}",
            flush=True,
        )


if __name__ == "__main__":
    main()
