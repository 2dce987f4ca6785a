"""The RTIO lanes: their number, event spreading and satellites, against ARTIQ's own gateware."""

import random

import crates
import pytest
from crates import run_kernel

from modcool_artiq import InputError
from modcool_artiq.emulator import LoggedRTIOError, emulate
from modcool_artiq.emulator.assembly import emulation_of
from modcool_artiq.emulator.cards.events import burst
from modcool_artiq.emulator.crate import lanes
from modcool_artiq.language import delay, delay_mu, ms


def lab_with(emulated_lab, device_db, **settings):
    return emulated_lab("ideal", device_db=emulate(device_db, **settings))


def steps_back(count):
    def body(core, device):
        for _ in range(count):
            device("ttl4").on()
            delay_mu(-8)

    return body


@pytest.mark.parametrize("count", [4, 8, 16])
def test_the_cursor_can_go_back_once_for_each_lane(emulated_lab, device_db, count):
    lab = lab_with(emulated_lab, device_db, sed_lanes=count)
    run_kernel(lab, steps_back(count))
    with pytest.raises(LoggedRTIOError, match=r"1 RTIO event.*sequence error on channel 4"):
        run_kernel(lab, steps_back(count + 1))


def a_train_and_an_edge_before_its_end(core, device):
    switch = device("urukul1_ch0").sw
    delay(1 * ms)
    for _ in range(400):
        switch.on()
        delay_mu(800)
    delay_mu(-12 * 800)
    device("urukul1_ch1").sw.on()


@pytest.mark.parametrize(
    ("on_satellite", "spreading", "dropped"),
    [(True, True, True), (True, False, False), (False, True, False)],
)
def test_spreading_fills_every_lane_of_a_satellite_with_the_newest_events(
    emulated_lab, device_db, on_satellite, spreading, dropped
):
    """Four lanes of a satellite reach their watermark with 384 events, and a master's with 512."""
    if on_satellite:
        crates.satellite(device_db)
    lab = lab_with(emulated_lab, device_db, sed_lanes=4, sed_spread_enable=spreading)
    if dropped:
        with pytest.raises(LoggedRTIOError, match="sequence error"):
            run_kernel(lab, a_train_and_an_edge_before_its_end)
    else:
        run_kernel(lab, a_train_and_an_edge_before_its_end)
        assert lab.crate.bench.registers[
            "ttl", lab.device_db["ttl_urukul1_sw1"]["arguments"]["channel"]
        ]


def test_a_satellite_has_lanes_of_its_own(emulated_lab, device_db):
    def body(core, device):
        for _ in range(4):
            device("ttl4").on()
            device("urukul1_ch0").sw.on()
            delay_mu(-8)

    with pytest.raises(LoggedRTIOError, match="4 RTIO event"):
        run_kernel(lab_with(emulated_lab, device_db, sed_lanes=4), body)
    crates.satellite(device_db)
    run_kernel(lab_with(emulated_lab, device_db, sed_lanes=4), body)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sed_lanes": 6}, "power of two"),
        ({"sed_lanes": 0}, "sed_lanes"),
        ({"sed_lanes": 2.5}, "sed_lanes"),
        ({"sed_spread_enable": "0"}, "True or False"),
    ],
)
def test_settings_that_no_gateware_has_are_refused(device_db, settings, message):
    with pytest.raises(InputError, match=message):
        emulate(device_db, **settings)


def test_a_database_that_is_emulated_again_keeps_its_lanes(device_db):
    first = emulate(device_db, sed_lanes=4, sed_spread_enable=True)
    again = emulation_of(emulate(first, "paper", sed_lanes=16))
    assert (again["sed_lanes"], again["sed_spread_enable"]) == (16, True)


DEPTH, WATERMARK = 8, 6
FAR_AHEAD = 10**6  # In coarse cycles, so that nothing fires during the simulation.


def dealt_by_artiqs_gateware(cycles, count, spreading):
    """Return whether each event was taken, up to the one after which the writer must wait."""
    migen = pytest.importorskip("migen", reason="Migen is not installed")
    pytest.importorskip("misoc", reason="MiSoC is not installed")
    from artiq.gateware import rtio
    from artiq.gateware.rtio.phy import ttl_simple
    from artiq.gateware.rtio.sed.core import SED

    channels = [rtio.Channel.from_phy(ttl_simple.Output(migen.Signal())) for _ in range(2)]
    sed = SED(channels, 0, count, DEPTH, WATERMARK / DEPTH)
    sed.comb += sed.enable_spread.eq(spreading)
    taken = []

    def write():
        for cycle in cycles:
            yield sed.cri.o_timestamp.eq(cycle)
            yield
            yield sed.cri.cmd.eq(rtio.cri.commands["write"])
            yield
            yield sed.cri.cmd.eq(rtio.cri.commands["nop"])
            yield
            taken.append(not (yield sed.sequence_error))
            yield from [None] * 3
            if (yield sed.cri.o_status) & 1:
                return

    migen.run_simulation(sed, write(), {"sys": 8, "rio": 8, "rio_phy": 8})
    return taken


@pytest.mark.artiq
@pytest.mark.parametrize(("count", "spreading"), [(4, False), (4, True), (8, True)])
def test_we_drop_the_events_that_artiqs_gateware_drops(monkeypatch, count, spreading):
    monkeypatch.setattr(lanes, "_MASTER", lanes.Limits(12, DEPTH + 1, WATERMARK))
    rng, drops = random.Random(count), 0
    for _ in range(3):
        cycles = [FAR_AHEAD + n - rng.choice([0, 0, 0, 0, 1, 3, 60]) for n in range(70)]
        expected = dealt_by_artiqs_gateware(cycles, count, spreading)
        queues, taken = lanes.Lanes(count, spreading), []
        for cycle in cycles:
            outcome = queues.write(burst(((0, 0, 0),)), 8 * cycle, 0, 0)
            queues = outcome.lanes
            taken.append(not outcome.out_of_sequence)
            if outcome.elapsed_mu:
                break
        assert taken == expected
        drops += taken.count(False)
    assert drops
