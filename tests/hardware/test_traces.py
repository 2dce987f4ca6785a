"""Our DMA traces stay within the core device's memory."""

import pytest
from long_tests import long

from modcool_artiq import CoolingSequence, InputError, Round, Schedule
from modcool_artiq.hardware.traces import MAX_TRACE_BYTES

# ARTIQ's firmware stores a header of 13 bytes and a word of data for each event.
EVENT_BYTES = 17


def schedules(count, rounds):
    return [Schedule((Round(0.1 + n / 1e4, 0.1),) * rounds) for n in range(count)]


def held(lab):
    """Return the bytes of each trace that is in the crate."""
    return [EVENT_BYTES * len(trace.events) for trace, _ in lab.crate.traces.values()]


def loaded(environment, given):
    sequence = CoolingSequence(environment)
    sequence.load(given)
    return sequence


def test_schedules_are_refused_just_when_their_traces_would_not_fit(emulated_lab, monkeypatch):
    lab = emulated_lab("ideal")
    loaded(lab._environment(), schedules(5, 30)).setup()
    monkeypatch.setattr("modcool_artiq.hardware.traces.MAX_TRACE_BYTES", sum(held(lab)))
    environment = lab._environment()
    sequence = loaded(environment, schedules(5, 30))
    sequence.load(schedules(5, 30))  # These take the place of the others.
    with pytest.raises(InputError, match=r"do not fit .* Load fewer or shorter schedules"):
        sequence.load(schedules(6, 30))
    with pytest.raises(InputError, match="do not fit"):
        loaded(environment, schedules(1, 1))
    sequence.select(4)  # It has kept its five.
    sequence.cool()


@long
def test_the_longest_list_of_long_schedules_is_refused(emulated_lab):
    lab = emulated_lab("ideal")
    loaded(lab._environment(), schedules(1, 100)).setup()
    assert 1001 * max(held(lab)) > 64e6 > 3 * MAX_TRACE_BYTES
    with pytest.raises(InputError, match="core device's memory"):
        loaded(lab._environment(), schedules(1001, 100))


def test_a_set_up_that_is_cut_off_while_erasing_strands_no_trace(emulated_lab):
    lab = emulated_lab("ideal")
    loaded(lab._environment(), schedules(9, 1)).setup()
    sequence = loaded(lab._environment(), schedules(1, 1))
    erase = sequence.rig.dma.erase

    def erase_one(name):
        erase(name)
        raise ConnectionResetError

    sequence.rig.dma.erase = erase_one
    with pytest.raises(ConnectionResetError):
        sequence.setup()
    loaded(lab._environment(), schedules(1, 1)).setup()
    assert sum("trace" in name for name in lab.crate.traces) == 2


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.artiq)])
def test_a_set_up_erases_the_traces_of_an_earlier_run_and_no_others(emulated_lab, compiled):
    if compiled:
        pytest.importorskip("unicorn")
    earlier, lab = emulated_lab("ideal"), emulated_lab("ideal", compiled=compiled)
    earlier.crate = lab.crate
    loaded(earlier._environment(), schedules(120, 1)).setup()
    lab.crate.traces["theirs"] = lab.crate.traces["modcool_trace_0120"]
    loaded(lab._environment(), schedules(1, 1)).setup()
    kept = {"theirs", "modcool_empty", "modcool_trace_0000", "modcool_trace_0001"}
    assert set(lab.crate.traces) == kept
