"""What a kernel that is cut off, or that leaves an answer unread, does to the emulated crate."""

import crates
import leftovers
import pytest
from leftovers import cut_off, other_kernel
from rf_watch import NEIGHBOUR

from modcool_artiq.emulator import NotEmulated
from modcool_artiq.language import RTIOUnderflow, delay, kernel, us


@pytest.fixture
def lab(emulated_lab):
    return emulated_lab("ideal")


def outputs_work(lab):
    level = not lab.crate.bench.registers["ttl", 6]
    crates.run_kernel(lab, lambda core, device: device("ttl6").set_o(level))
    return lab.crate.bench.registers["ttl", 6] == level


def play_nothing(core, device):
    with device("core_dma").record("nothing"):
        pass
    device("core_dma").playback("nothing")


def test_a_kernel_that_is_cut_off_never_reaches_its_finally_clause(lab):
    def body(core, device):
        lab.crate.cut_off(after_events=3)
        try:
            leftovers.blink(device, 5, 10 * us)
        finally:
            device("ttl7").off()

    recording = lab.crate.record()
    cut_off(lab, body)
    lab.crate.drain()
    assert [level for _, _, level in recording.events] == [1, 0, 1]
    assert outputs_work(lab)


def test_a_playback_that_is_cut_off_plays_on_and_keeps_the_bus_through_a_reset(lab):
    recording = lab.crate.record()
    leftovers.stopped_in_playback(lab)
    lab.crate.drain()
    assert len(recording.events) == 20
    assert not outputs_work(lab)
    assert crates.run_kernel(lab, lambda core, device: device("urukul0_ch0").read32(2)) == 0
    other_kernel(lab, play_nothing)
    assert outputs_work(lab)


def test_a_kasli_soc_stays_deaf_after_another_playback(emulated_lab, device_db):
    crates.change(device_db, "core", target="cortexa9")
    lab = emulated_lab("ideal", device_db=device_db)
    leftovers.stopped_in_playback(lab)
    other_kernel(lab, play_nothing)
    assert not outputs_work(lab)


def test_the_next_playback_gets_the_underflow_of_the_one_that_was_cut_off(lab):
    leftovers.stopped_in_a_late_playback(lab)
    with pytest.raises(RTIOUnderflow, match="earlier kernel"):
        other_kernel(lab, play_nothing)
    other_kernel(lab, play_nothing)
    assert outputs_work(lab)


def test_an_unread_answer_becomes_the_attenuation_of_the_next_kernel_that_does_not_reset(make_lab):
    lab = make_lab()
    leftovers.light_the_neighbour(lab)
    leftovers.underflow_in_get_mu(lab)
    environment = lab._environment()
    environment.core, card = environment.get_device("core"), environment.get_device("urukul0_cpld")

    @kernel
    def read_attenuators(self):
        self.core.break_realtime()
        card.get_att_mu()
        delay(10 * us)

    read_attenuators(environment)
    lab.crate.drain()
    assert lab.crate.bench.registers.attenuation(NEIGHBOUR) != 25


def test_the_bus_of_a_card_that_is_not_emulated_refuses_raw_transfers(emulated_lab, device_db):
    device_db["spi"] = crates.local("spi2", "SPIMaster", channel=40)
    lab = emulated_lab("ideal", device_db=device_db)
    with pytest.raises(NotEmulated, match="set_config_mu"):
        crates.run_kernel(lab, lambda core, device: device("spi").set_config_mu(0, 8, 2, 1))
