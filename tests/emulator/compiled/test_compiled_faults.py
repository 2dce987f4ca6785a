"""The scan loop's fault tests, run again with its kernel compiled.

Those tests strike in calls of the Python drivers. Here the same moments are calls of the gateware.
"""

import functools
import math
import types

import pytest
from long_tests import long
from places import ROOT

from modcool_artiq.emulator.crate.fifos import Fifos
from modcool_artiq.emulator.crate.gateware import Gateware

pytestmark = pytest.mark.artiq
_ORIGINAL = {"__name__": __name__}
_FILE = ROOT / "tests/experiments/test_faults.py"
exec(compile(_FILE.read_text("utf-8"), _FILE, "exec"), _ORIGINAL)
_ALWAYS = {"test_retries_are_bounded", "test_a_missing_trigger_times_out"}
# Two start processes of their own. Two strike inside a kernel's method, and are rewritten below.
_NOT_REPEATED = {
    "test_a_killed_process_loses_at_most_its_current_block",
    "test_the_repository_loads_without_the_slow_libraries",
    "test_an_underflow_on_the_way_out_still_ends_cooling",
    "test_an_overflow_costs_only_its_own_shot",
}
for _name, _value in _ORIGINAL.items():
    if _name in ("make_lab", "lab", "ttl_lab"):
        globals()[_name] = _value
    elif _name.startswith("test_") and _name not in _NOT_REPEATED:
        globals()[_name] = _value if _name in _ALWAYS else long(_value)


@pytest.fixture
def emulated_lab(emulated_lab, monkeypatch):
    from modcool_artiq.emulator.compiled.core import CompiledCore

    play, total = Gateware.play, Fifos._total
    dma = type("CoreDMA", (), {"playback_handle": play})
    counter = type("EdgeCounter", (), {"fetch_count": lambda count: count})

    def counted(fifos, channel, deadline_mu):
        event = total(fifos, channel, deadline_mu)
        if deadline_mu == math.inf:
            return event._replace(data=counter.fetch_count(event.data))
        return event

    monkeypatch.setattr(Gateware, "play", lambda *args: dma.playback_handle(*args))
    monkeypatch.setattr(Fifos, "_total", counted)
    drivers = types.SimpleNamespace(CoreDMA=dma, EdgeCounter=counter, Core=CompiledCore)
    monkeypatch.setitem(_ORIGINAL, "drivers", drivers)
    return functools.partial(emulated_lab, compiled=True)


def test_an_overflow_costs_only_its_own_shot(ttl_lab):
    ttl_lab.ion.change(bright_rate=500e3)
    ttl_lab.crate.after(0.55, lambda: ttl_lab.crate.stall(0.01, "input"))
    run = ttl_lab.run(_ORIGINAL["Flop"], shots=20, step=0)
    assert run.group("faults") == {"overflows": 1}
    assert run.scans[0].counts.size == 60 and run.scans[0].counts.min() > 64
    _ORIGINAL["assert_cooling"](ttl_lab)


@long
def test_an_underflow_on_the_way_out_still_ends_cooling(lab, monkeypatch):
    feed_class, struck = _ORIGINAL["ScanFeed"], []
    next_block = feed_class.next_block

    def sabotage(feed):
        if not (block := next_block(feed)) and not struck:
            struck.append(lab.crate.stall(0.1, after_events=3))
        return block

    monkeypatch.setattr(feed_class, "next_block", sabotage)
    run = lab.run(_ORIGINAL["Flop"])
    assert run.group("faults") == {"underflows": 1}
    _ORIGINAL["assert_true_counts"](run)
    _ORIGINAL["assert_cooling"](lab)
