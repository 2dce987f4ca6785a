"""ARTIQ's own drivers, run as host Python on the emulated crate, as the reference for ours."""

import dataclasses

import crates
import pytest
from crates import change, run_kernel
from real_drivers import int32
from short_cooling import ION, CoolAndCount, assert_cools

from modcool_artiq.emulator.crate.gateware import Gateware
from modcool_artiq.emulator.crate.speeds import Speeds
from modcool_artiq.language import at_mu, delay, delay_mu, now_mu, us
from modcool_artiq.wiring.devices import artiq_release

pytestmark = pytest.mark.artiq


@pytest.fixture
def assert_same(emulated_lab, with_real_drivers):
    """Return a function that holds `action(lab)`'s result and events to the real drivers'."""

    def compare(device_db, action):
        outcomes = []
        for convert in (lambda lab: lab, with_real_drivers):
            lab = convert(emulated_lab(ION, device_db=device_db))
            lab.ion.lose()
            lab.crate.mains_connected = False
            # On the host, ARTIQ's drivers cost no more than their events.
            cost = 8 * Speeds.event
            lab.crate.speeds = dataclasses.replace(Speeds(), dds_set_mu=cost, dds_set=cost)
            lab.crate.gateware = Gateware(lab.crate)
            recording = lab.crate.record()
            outcomes.append((action(lab), recording.events, lab.crate.timeline.now_mu))
        assert outcomes[0] == outcomes[1]
        return outcomes[0]

    return compare


def ad9910_calls(core, device):
    dds, results = device("urukul0_ch3"), []
    for time_mu in (10**9 + 3, 2**31 - 12_003, 2**31 + 2**20, 2**32 - 14_700, 2**33 + 6):
        at_mu(time_mu)
        for mode in range(3):
            for reference_mu in (-1, 0, time_mu - 12_345):
                pow_ = dds.set_mu(0x7123_4567, 0x1_FFF0, 0x2ABC, mode, reference_mu, profile=mode)
                results.append((pow_ & 0xFFFF, now_mu()))
    dds.set_phase_mode(2)
    results.append(dds.set(81.234567e6, -0.3, 0.456) % 1)
    dds.set_mu(-5, -1, 0x4001, 0)
    dds.set_cfr1(power_down=0b0101, phase_autoclear=1)
    dds.set_cfr2(0, sync_validation_disable=1)
    dds.set_cfr2()
    dds.set_mu(77, phase_mode=0)
    delay(1 * us)
    results += [dds.get_ftw(), dds.sysclk, dds.frequency_to_ftw(0.7 * dds.sysclk)]
    return [*results, dds.turns_to_pow(1.75), dds.amplitude_to_asf(0.5), dds.ftw_to_frequency(9)]


def register_calls(core, device):
    dds, results = device("urukul0_ch3"), []
    dds.set(81.234567e6, 0.7, 0.456)
    dds.set(600e6, 0.1, 0.2, profile=2)  # Above Nyquist, its word is negative.
    dds.set_frequency(123e6)
    dds.set_phase(-0.2)
    dds.set_amplitude(0.9)
    for read in (dds.get_amplitude, dds.get_phase, dds.get_frequency, dds.get):
        results.append(read())  # The registers take their words only at the next IO_UPDATE.
        core.break_realtime()
        dds.cpld.io_update.pulse_mu(8)
        delay(1 * us)
        results.append(read())
        core.break_realtime()
    dds.set_cfr2(effective_ftw=0)
    dds.cpld.io_update.pulse_mu(8)
    delay(1 * us)
    results.append(dds.get_frequency())
    core.break_realtime()
    return [*results, dds.get_mu(2)]


def sampling_calls(core, device):
    line, results = device("ttl2"), []
    line.output()
    for level in (True, False):
        delay_mu(16)
        line.set_o(level)
        delay_mu(16)
        line.sample_input()
    results += [line.sample_get(), line.sample_get()]
    core.break_realtime()
    line.input()
    for level in (1, 0):
        core.crate.levels[2] = level
        for call in (line.sample_get_nonrt, line.watch_stay_on, line.watch_stay_off):
            core.break_realtime()
            delay_mu(16)
            results.append(call())
        core.break_realtime()
        results.append(line.watch_done())
    assert results == [1, 0, 1, True, False, True, 0, False, True, True]
    core.crate.mains_connected, mains = True, device("ttl1")
    for start, length in ((0.805, 0.01), (0.835, 0.01), (0.855, 0.001)):
        at_mu(core.seconds_to_mu(start))
        results.append(mains.watch_stay_off())
        delay(length)
        results.append(mains.watch_done())
    assert results[-6:] == [False, True, True, False, True, True]
    return results


def card_calls(core, device):
    cpld, dds = device("urukul1_cpld"), device("urukul1_ch3")
    dds.set_att(0.5)
    cpld.set_att(0, 31.5)
    cpld.set_att_mu(1, 0x84)
    dds.cfg_sw(True)
    cpld.cfg_switches(0b0110)
    cpld.set_profile(*(2, 5)[artiq_release() == 8 :])
    cpld.io_rst()
    assert cpld.sta_read() >> 16 == getattr(cpld, "proto_rev", 8)
    core.break_realtime()
    dds.set(123.456e6, 0.25)
    return dds.get_att(), int32(cpld.att_reg), cpld.cfg_reg


def ttl_calls(core, device):
    out, both, counter = device("ttl4"), device("ttl1"), device("ttl0_counter")
    out.pulse(1 * us)
    both.output()
    delay_mu(11)
    out.pulse_mu(25)
    both.pulse(33.4e-9)
    delay_mu(16)
    both.input()
    delay_mu(16)
    results = [counter.gate_rising(1 * us), both.count(both.gate_rising(1 * us))]
    core.break_realtime()
    results += [counter.fetch_count(), both.watch_stay_off(), both.timestamp_mu(now_mu() + 999)]
    core.break_realtime()
    return [*results, both.watch_done()]


def revision_8(db):
    change(db, "urukul1_cpld", clk_sel=3, proto_rev=8 if artiq_release() > 8 else None)


@pytest.mark.parametrize(
    ("calls", "vary"),
    [
        (ad9910_calls, lambda db: change(db, "urukul0_ch3", io_update_delay=3)),
        (ad9910_calls, crates.clocked(100e6, 0, 32, 1.25e-9, pll_vco=4)),
        (card_calls, lambda db: change(db, "urukul1_cpld", clk_sel=3, sync_sel=1, att=0x1200)),
        (card_calls, revision_8),
        (card_calls, crates.ad9912_card),
        (card_calls, crates.clocked(10e6, 1, 100)),
        (ttl_calls, lambda db: None),
        (register_calls, lambda db: None),
        (sampling_calls, lambda db: None),
    ],
)
def test_our_drivers_send_the_same_words_at_the_same_times(assert_same, device_db, calls, vary):
    vary(device_db)
    _, events, _ = assert_same(device_db, lambda lab: run_kernel(lab, calls))
    assert len(events) > 10


@pytest.mark.parametrize(
    "vary", [lambda db: None, crates.every_driver, crates.clocked(100e6, 0, 32, 1.25e-9, pll_vco=4)]
)
def test_our_kernels_make_the_same_events_and_cool_with_artiqs_drivers(
    assert_same, emulated_lab, with_real_drivers, device_db, vary
):
    vary(device_db)
    _, events, _ = assert_same(device_db, lambda lab: lab.run(CoolAndCount).experiment.count)
    assert len(events) > 500
    assert_cools(with_real_drivers(emulated_lab(ION, device_db=device_db)))


def test_the_delay_in_eeprom_reaches_the_dma_trace(emulated_lab, with_real_drivers, device_db):
    crates.eeprom_on_one_card(device_db)
    change(device_db, "urukul1_ch0", io_update_delay=1)
    lab = with_real_drivers(emulated_lab(ION, device_db=device_db), eeprom_word=0x0F03_0000)
    lab.run(CoolAndCount)
    events = lab.crate.traces["modcool_trace_0000"][0].events
    delays = {card: {t % 8 for t, target, _ in events if target >> 8 == card} for card in (14, 21)}
    assert delays == {14: {3}, 21: {0, 1}}


def test_initialise_crate_runs_artiqs_own_init(emulated_lab, with_real_drivers, device_db, caplog):
    crates.eeprom_on_one_card(device_db)
    lab = with_real_drivers(emulated_lab(ION, device_db=device_db), eeprom_word=-1)
    lab.run("InitialiseCrate")
    assert lab.crate.bench.light.doppler == pytest.approx(1, abs=1e-3)
    assert "'urukul0_ch0' is not synchronised, since its EEPROM is blank" in caplog.text


def test_set_profile_takes_only_the_installed_versions_arguments(emulated_lab):
    other_versions = (2, 5)[artiq_release() > 8 :]
    with pytest.raises(TypeError, match="set_profile takes"):
        run_kernel(
            emulated_lab(ION), lambda _, device: device("urukul0_cpld").set_profile(*other_versions)
        )
