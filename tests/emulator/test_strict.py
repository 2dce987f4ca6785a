"""The emulated crate fails where a real one would, shown with small kernels."""

import pytest
from crates import change, run_kernel, wiring

from modcool_artiq.emulator import IonParameters, LoggedRTIOError, NotEmulated
from modcool_artiq.language import (
    DMAError,
    EnvExperiment,
    RTIOOverflow,
    RTIOUnderflow,
    at_mu,
    delay,
    delay_mu,
    kernel,
    ms,
    now_mu,
    parallel,
    sequential,
    us,
)
from modcool_artiq.wiring.devices import artiq_release

CONTINUOUS, ABSOLUTE, TRACKING = range(3)
BUS, RED = 12, (12, 4)
LATENCY_MU = 79


@pytest.fixture
def lab(emulated_lab):
    return emulated_lab("ideal", nbar=0)


def fired(recording, channel):
    return [(time_mu, data) for time_mu, target, data in recording.events if target == channel << 8]


def test_an_event_needs_more_than_twelve_coarse_cycles_of_slack(lab):
    def with_slack(cycles):
        def body(core, device):
            at_mu((lab.crate.counter_mu + 480 & ~7) + 8 * cycles)  # The write itself takes 480 ns.
            device("ttl4").on()

        return body

    with pytest.raises(RTIOUnderflow, match=r"channel 4 \(ttl4\)"):
        run_kernel(lab, with_slack(12))
    assert not lab.crate.bench.registers["ttl", 4]
    run_kernel(lab, with_slack(13))
    assert lab.crate.bench.registers["ttl", 4]


@pytest.mark.parametrize(
    ("write", "too_fast_mu", "sustained_mu"),
    [
        (lambda device: device("ttl4").on(), 400, 488),
        (lambda device: device("urukul0_ch3").set_mu(1), 9_000, 10_000),
        (lambda device: device("urukul0_ch3").set(1e6), 60_000, 70_000),
    ],
)
def test_the_cpu_sustains_only_the_rates_that_artiq_promises(lab, write, too_fast_mu, sustained_mu):
    def train(pause_mu):
        def body(core, device):
            for _ in range(130_000 // (sustained_mu - too_fast_mu) + 50):
                write(device)
                delay_mu(pause_mu)

        return body

    run_kernel(lab, train(sustained_mu))
    with pytest.raises(RTIOUnderflow):
        run_kernel(lab, train(too_fast_mu))


@pytest.mark.parametrize("read", ["count", "DDS"])
def test_a_read_uses_up_the_slack_and_break_realtime_restores_it(lab, read):
    def body(core, device, recover=False):
        if read == "count":
            device("ttl0_counter").gate_rising(10 * us)
            device("ttl0_counter").fetch_count()
        else:
            device("urukul0_ch3").get_ftw()
        if recover:
            core.break_realtime()
        slack_mu = now_mu() - lab.crate.counter_mu
        device("ttl4").on()
        return slack_mu

    with pytest.raises(RTIOUnderflow):
        run_kernel(lab, body)
    assert run_kernel(lab, lambda *both: body(*both, recover=True)) == 125_000


def test_an_rpc_takes_more_time_than_break_realtime_gives(lab):
    class Chatty(EnvExperiment):
        def build(self):
            self.core, self.ttl = self.get_device("core"), self.get_device("ttl4")

        def ask_host(self):
            pass

        @kernel
        def run(self):
            self.core.reset()
            self.ask_host()
            self.ttl.on()

    with pytest.raises(RTIOUnderflow):
        lab.run(Chatty)


def test_seconds_to_mu_floors_where_delay_rounds(lab):
    def body(core, device):
        start_mu = now_mu()
        delay(1 * us)
        return core.seconds_to_mu(1 * us), now_mu() - start_mu

    assert run_kernel(lab, body) == (999, 1000)


def test_eight_lanes_take_eight_steps_back_in_time_and_the_ninth_is_dropped(lab):
    def backwards(count):
        def body(core, device):
            for _ in range(count):
                delay_mu(-8)
                device("ttl4").on()

        return body

    run_kernel(lab, backwards(8))
    recording = lab.crate.record()
    with pytest.raises(LoggedRTIOError, match=r"1 RTIO event.* sequence error on channel 4"):
        run_kernel(lab, backwards(9))
    assert len(fired(recording, 4)) == 8


def test_a_full_lane_blocks_the_cpu_until_an_event_has_fired(lab):
    def waited(count):
        def body(core, device):
            delay(10 * ms)
            first_mu = now_mu()
            for _ in range(count):
                device("ttl4").on()
                delay(1 * us)
            return lab.crate.counter_mu >= first_mu

        return run_kernel(lab, body)

    assert (waited(127), waited(129)) == (False, True)


def test_reset_drops_queued_events_but_keeps_levels(lab):
    def body(core, device):
        device("ttl4").on()
        core.wait_until_mu(now_mu() + 8)
        delay(1 * ms)
        device("ttl4").off()
        core.reset()

    run_kernel(lab, body)
    assert lab.crate.bench.registers["ttl", 4]


def test_a_zero_length_pulse_is_replaced_and_a_sub_cycle_pulse_collides(lab):
    run_kernel(lab, lambda core, device: device("ttl4").pulse_mu(0))
    assert not lab.crate.bench.registers["ttl", 4]

    def body(core, device):
        at_mu(now_mu() & ~7)
        device("ttl4").pulse_mu(7)

    with pytest.raises(LoggedRTIOError, match="collision on channel 4"):
        run_kernel(lab, body)


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("ttl2", lambda ttl: ttl.output(), lambda ttl: ttl.on()),
        ("ttl0_counter", lambda c: c.gate_rising(1 * us), lambda c: c.gate_rising(1 * us)),
    ],
)
def test_other_addresses_and_edge_counters_collide_at_one_timestamp(lab, name, first, second):
    with pytest.raises(LoggedRTIOError, match=f"collision on .*{name}"):
        run_kernel(lab, lambda core, device: (first(device(name)), second(device(name))))


def test_a_cards_channels_share_one_spi_bus(lab):
    def overlapping(other, offset_mu):
        def body(core, device):
            with parallel:
                device("urukul0_ch0").set_mu(1)
                with sequential:
                    delay_mu(offset_mu)
                    device(other).set_mu(2)

        return body

    with pytest.raises(LoggedRTIOError, match=r"collision on .*spi_urukul0"):
        run_kernel(lab, overlapping("urukul0_ch1", 0))
    with pytest.raises(LoggedRTIOError, match=r"busy error on .*spi_urukul0"):
        run_kernel(lab, overlapping("urukul0_ch1", 400))
    run_kernel(lab, overlapping("urukul1_ch1", 0))
    assert lab.crate.bench.registers.profile((19, 5))[0] == 2


def test_set_att_rewrites_all_four_attenuators_unless_they_are_read_first(lab):
    def careful(core, device):
        device("urukul0_cpld").get_att_mu()
        core.break_realtime()
        device("urukul0_ch0").set_att(6.0)

    def attenuations(body):
        run_kernel(lab, lambda core, device: device("urukul0_ch3").set_att(3.0))
        run_kernel(lab, body)
        return [lab.crate.bench.registers.attenuation((BUS, select)) for select in (4, 7)]

    assert attenuations(careful) == [6, 3]
    assert attenuations(lambda core, device: device("urukul0_ch0").set_att(6.0)) == [6, 31.5]


def test_io_update_is_shared_and_cfg_sw_rewrites_the_whole_card(lab):
    def body(core, device):
        device("urukul0_ch0").set_mu(1)
        device("urukul0_ch0").set_cfr1(power_down=0b1111)
        device("urukul0_ch3").cfg_sw(True)

    run_kernel(lab, body)
    registers = lab.crate.bench.registers
    assert (registers.profile(RED), registers["config", BUS] & 15) == ((1, 0, 0x3FFF), 0b1000)
    run_kernel(lab, lambda core, device: device("urukul0_ch1").set_mu(2))
    run_kernel(lab, lambda core, device: device("urukul0_ch1").cfg_sw(True))
    registers = lab.crate.bench.registers
    assert (registers.profile(RED), registers["config", BUS] & 15) == ((1, 0, 0), 0b0010)


@pytest.mark.parametrize(("revision", "took_mu"), [(8, 416), (9, 896), (None, None)])
def test_the_cpld_revision_sets_the_configuration_word(emulated_lab, device_db, revision, took_mu):
    def body(core, device):
        start_mu = now_mu()
        device("urukul0_ch0").cfg_sw(True)
        return now_mu() - start_mu

    change(device_db, "urukul0_cpld", proto_rev=revision)
    default_mu = 416 if artiq_release() == 8 else 896
    assert run_kernel(emulated_lab("ideal", device_db=device_db), body) == (took_mu or default_mu)


def test_words_wrap_at_their_widths(lab):
    run_kernel(lab, lambda core, device: device("urukul0_ch0").set_mu(-1, 0x10005, 0x4000))
    assert lab.crate.bench.registers.profile(RED) == (2**32 - 1, 5, 0)
    for call in (lambda dds: dds.set(1e6, amplitude=1.01), lambda dds: dds.set_att(32.0)):
        with pytest.raises(ValueError, match="outside"):
            run_kernel(lab, lambda core, device, call=call: call(device("urukul0_ch0")))


@pytest.fixture
def red_light(emulated_lab, device_db):
    """Return a function that runs `body(dds, core, device)` and gives the red tone's segments."""
    del wiring(device_db)["beams"]["common"]
    change(device_db, "urukul0_ch0", io_update_delay=2)

    def record(body):
        def lit(core, device):
            dds = device("urukul0_ch0")
            dds.set_att(6.0)
            dds.sw.on()
            at_mu(10**9)
            body(dds, core, device)
            delay(1 * us)
            dds.sw.off()

        lab = emulated_lab("ideal", device_db=device_db)
        recording = lab.crate.record()
        run_kernel(lab, lit)
        return [(s.start_mu, *s.light.tones) for s in recording.segments if s.light.tones]

    return record


def rf_phase(segment, time_mu):
    """Return the RF phase at a time; the light's own is relative to 80 MHz since time 0."""
    start_mu, tone = segment
    return (tone.phase + tone.frequency * 1e-9 * (time_mu - start_mu) + time_mu % 25 * 0.08) % 1


def same_phase(turns):
    return pytest.approx(0, abs=2 / 2**16) == (turns + 0.5) % 1 - 0.5


FTW, OTHER_FTW = 345_678_901, 351_234_567


@pytest.mark.parametrize(("mode", "update_mu", "took_mu"), [(0, 1248, 1256), (1, 1952, 2664)])
def test_a_write_takes_effect_after_io_update_and_the_pipeline(red_light, mode, update_mu, took_mu):
    def body(dds, core, device):
        delay_mu(5)  # The driver rounds the cursor down.
        dds.set_mu(FTW, 0, 0x1000, mode)
        assert now_mu() == 10**9 + took_mu

    ((start_mu, tone),) = red_light(body)
    assert start_mu == 10**9 + update_mu + 2 + LATENCY_MU
    assert tone.frequency == pytest.approx(FTW / 2**32 * 1e9 - 80e6)
    assert tone.level == pytest.approx(0x1000 / 0x3FFF / 0.35)


@pytest.mark.parametrize("mode", [CONTINUOUS, ABSOLUTE])
def test_continuous_mode_keeps_the_phase_and_absolute_mode_restarts_it(red_light, mode):
    def body(dds, core, device):
        dds.set_mu(FTW, 0, 0x1000, ABSOLUTE)
        dds.set_mu(OTHER_FTW, 0x4000, 0x1000, mode, 123 if mode == CONTINUOUS else -1)

    before, after = red_light(body)
    assert same_phase(rf_phase(before, before[0]))
    carried = rf_phase(before, after[0]) if mode == CONTINUOUS else 0
    assert same_phase(rf_phase(after, after[0]) - carried - 0.25)


@pytest.mark.parametrize("time_mu", [10**9 + 8, 2**31 - 1000, 2**31 + 8, 2**32 - 1000, 2**33 + 72])
def test_tracking_follows_its_reference_time_across_32_bits(red_light, time_mu):
    reference_mu = 10**9 - 13

    def body(dds, core, device):
        at_mu(time_mu)
        dds.set_mu(FTW, 0x2000, 0x1000, TRACKING, reference_mu)

    (segment,) = red_light(body)
    elapsed_mu = segment[0] - reference_mu - 1248 - 2 - LATENCY_MU
    assert same_phase(rf_phase(segment, segment[0]) - 0.125 - FTW * elapsed_mu % 2**32 / 2**32)


@pytest.mark.parametrize(("offset_mu", "slip_mu"), [(8, 8), (1, 4), (5, 8)])
def test_dma_off_the_coarse_clock_slips_by_a_sync_period(red_light, offset_mu, slip_mu):
    def body(dds, core, device):
        with device("core_dma").record("tone"):
            dds.set_mu(FTW, 0, 0x1000, ABSOLUTE)
        delay_mu(offset_mu)
        device("core_dma").playback("tone")

    ((start_mu, _),) = red_light(body)
    assert start_mu == 10**9 + 1952 + 2 + LATENCY_MU + slip_mu


@pytest.mark.parametrize("spoil", ["record", "erase"])
def test_any_recording_or_erasure_spoils_every_dma_handle(lab, spoil):
    def body(core, device):
        dma = device("core_dma")
        with dma.record("pulse"):
            device("ttl4").pulse_mu(1000)
        handle = dma.get_handle("pulse")
        core.break_realtime()
        dma.playback_handle(handle)
        if spoil == "erase":
            dma.erase("another")
        else:
            with dma.record("another"):
                pass
        dma.playback_handle(handle)

    recording = lab.crate.record()
    with pytest.raises(DMAError, match="Invalid handle"):
        run_kernel(lab, body)
    assert [data for _, data in fired(recording, 4)] == [1, 0]


def test_dma_replays_events_and_not_the_drivers_state(lab):
    def body(core, device):
        dma = device("core_dma")
        with dma.record("attenuate"):
            device("urukul0_ch0").set_att(6.0)
        core.break_realtime()
        device("urukul0_ch3").set_att(3.0)
        dma.playback("attenuate")

    run_kernel(lab, body)
    assert lab.crate.bench.registers.attenuation((BUS, 7)) == 31.5
    with pytest.raises(DMAError, match="not found"):
        run_kernel(lab, lambda core, device: device("core_dma").playback("missing"))


def test_dma_is_faster_than_the_cpu_but_can_underflow_too(lab):
    def train(pulse_mu):
        def body(core, device):
            with device("core_dma").record("train"):
                for _ in range(1000):
                    device("ttl4").pulse_mu(pulse_mu)
                    delay_mu(pulse_mu)
            handle = device("core_dma").get_handle("train")
            core.break_realtime()
            device("core_dma").playback_handle(handle)

        return body

    run_kernel(lab, train(200))
    with pytest.raises(RTIOUnderflow):
        run_kernel(lab, train(16))


def counting(emulated_lab, device_db, pmt, rate, body):
    """Run `body(pmt, core)` with the ion fluorescing at `rate`."""
    wiring(device_db)["pmt"] = pmt
    lab = emulated_lab(IonParameters(bright_rate=rate), device_db=device_db)
    lab.run("InitialiseCrate")
    return run_kernel(lab, lambda core, device: body(device(pmt), core))


def test_a_bright_ion_overflows_a_ttl_input_but_not_an_edge_counter(emulated_lab, device_db):
    def count(pmt, core):
        return pmt.count(pmt.gate_rising(1 * ms))

    def count_late(pmt, core):
        core.wait_until_mu(end_mu := pmt.gate_rising(1 * ms))
        return pmt.count(end_mu)

    def fetch(pmt, core):
        pmt.gate_rising(1 * ms)
        return pmt.fetch_count()

    assert counting(emulated_lab, device_db, "ttl0", 3e5, count) == pytest.approx(300, abs=70)
    assert counting(emulated_lab, device_db, "ttl0", 3e4, count_late) == pytest.approx(30, abs=22)
    for rate, body in ((3e6, count), (3e5, count_late)):
        with pytest.raises(RTIOOverflow, match="ttl0"):
            counting(emulated_lab, device_db, "ttl0", rate, body)
    assert counting(emulated_lab, device_db, "ttl0_counter", 3e6, fetch) == pytest.approx(3e3, 0.1)


def test_an_edge_counter_holds_64_totals(lab):
    def gates(count):
        def body(core, device):
            for _ in range(count):
                device("ttl0_counter").gate_rising(2 * us)
                delay(1 * us)
            core.wait_until_mu(now_mu())
            return [device("ttl0_counter").fetch_count() for _ in range(count)]

        return body

    assert run_kernel(lab, gates(64)) == [0] * 64
    with pytest.raises(RTIOOverflow):
        run_kernel(lab, gates(66))


def test_a_bidirectional_ttl_drives_nothing_until_it_is_an_output(emulated_lab, device_db):
    wiring(device_db)["beams"]["doppler"] = "ttl2"
    lab = emulated_lab("ideal", device_db=device_db)
    run_kernel(lab, lambda core, device: device("ttl2").on())
    assert lab.crate.bench.light.doppler == 0
    run_kernel(lab, lambda core, device: device("ttl2").output())
    assert lab.crate.bench.light.doppler == 1


def read_while_recording(device):
    with device("core_dma").record("stuck"):
        device("urukul0_cpld").get_att_mu()


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("AD9910.write_ram", lambda device: device("urukul0_ch0").write_ram([0])),
        ("RAM modes", lambda device: device("urukul0_ch0").set_mu(ram_destination=0)),
        ("set_cfr1 with ram_enable", lambda device: device("urukul0_ch0").set_cfr1(ram_enable=1)),
        ("set_cfr2 with drg_enable", lambda device: device("urukul0_ch0").set_cfr2(drg_enable=1)),
        ("register 0xb", lambda device: device("urukul0_ch0").write32(0xB, 1)),
        ("SPIMaster.write", lambda device: device("spi_urukul0").write(0)),
        ("wait for ever", lambda device: device("ttl0_counter").fetch_count()),
        ("wait for ever", read_while_recording),
    ],
)
def test_a_call_that_is_not_emulated_says_so(lab, message, call):
    with pytest.raises(NotEmulated, match=message):
        run_kernel(lab, lambda core, device: call(device))
