"""RTIO inputs, DMA and I²C as ARTIQ's own drivers use them, one word at a time."""

import numpy as np
import pytest
from crates import local
from scan_experiments import Flop

from modcool_artiq.emulator import NotEmulated
from modcool_artiq.language import DMAError, RTIOOverflow

PMT, TRIGGER, SPARE, OUTPUT, URUKUL, UNKNOWN_BUS = 0, 1, 2, 4, 12, 40
SENSITIVITY, SAMPLE = 2, 3
GATE_MU, LATENCY_MU = 200_000, 104


@pytest.fixture
def crate(emulated_lab, device_db):
    """A crate with a glowing ion, whose PMT is on a TTL input."""
    device_db["modcool"]["arguments"]["pmt"] = "ttl0"
    device_db["bus"] = local("spi2", "SPIMaster", channel=UNKNOWN_BUS)
    lab = emulated_lab("ideal", nbar=1, device_db=device_db)
    lab.run(Flop, points=1, shots=1)
    return lab.crate


def gate(crate, channel, length_mu=GATE_MU):
    start_mu = crate.counter_mu + 125_000
    crate.gateware.write(start_mu, channel << 8 | SENSITIVITY, 1)
    crate.gateware.write(start_mu + length_mu, channel << 8 | SENSITIVITY, 0)
    return start_mu, start_mu + length_mu + LATENCY_MU


def timestamps(crate, channel, timeout_mu):
    return list(iter(lambda: crate.gateware.read(timeout_mu, channel)[0], -1))


def test_photons_come_in_order_within_their_gate_at_the_ions_rate(crate):
    crate.ion.change(bright_rate=200e3)
    counts = []
    for _ in range(50):
        start_mu, end_mu = gate(crate, PMT)
        times = timestamps(crate, PMT, end_mu)
        assert start_mu <= times[0] and times == sorted(times) and times[-1] < end_mu
        assert 0 <= crate.counter_mu - end_mu < 10_000
        counts.append(len(times))
    mean = (200e3 + crate.ion.parameters.background_rate) * 200e-6
    assert np.mean(counts) == pytest.approx(mean, abs=4 * np.sqrt(mean / 50))


def test_a_fifo_that_is_read_late_overflows_once_and_keeps_its_first_64(crate):
    crate.ion.change(bright_rate=500e3)
    _, end_mu = gate(crate, PMT)
    crate.wait_until(end_mu)
    with pytest.raises(RTIOOverflow, match=r"channel 0 \(ttl0\)"):
        crate.gateware.read(end_mu, PMT)
    assert len(timestamps(crate, PMT, end_mu)) == 64


def test_reacting_to_a_photon_within_its_gate_is_refused(crate):
    _, end_mu = gate(crate, PMT)
    first_mu, _ = crate.gateware.read(end_mu, PMT)
    assert crate.counter_mu - first_mu < 2000
    with pytest.raises(NotEmulated, match="reacts to a photon"):
        crate.gateware.write(first_mu + 10_000, OUTPUT << 8, 1)


def test_a_watch_gives_its_sample_and_then_the_first_mains_edge(crate):
    start_mu = crate.counter_mu + -crate.counter_mu % 20_000_000 + 15_000_000
    crate.gateware.write(start_mu, TRIGGER << 8 | SAMPLE, 1)
    assert crate.gateware.read(-1, TRIGGER) == (start_mu, 0)
    assert crate.gateware.read(start_mu + 10**8, TRIGGER)[0] == start_mu + 5_000_000
    assert crate.counter_mu < start_mu + 5_002_000


def read_status(crate, start_mu):
    crate.gateware.write(start_mu, URUKUL << 8 | 1, 1 << 24 | 14 << 16 | 23 << 8 | 0b1110)
    crate.gateware.write(start_mu + 8, URUKUL << 8, 0)


def test_an_unread_answer_stays_until_a_reset(crate):
    for step in (100_000, 200_000):
        read_status(crate, crate.counter_mu + step)
    time_mu, status = crate.gateware.read(-1, URUKUL)
    assert status >> 16 == crate.topology.cards[URUKUL].revision
    assert 0 <= crate.counter_mu - time_mu < 8
    crate.reset()
    with pytest.raises(NotEmulated, match="would wait for ever"):
        crate.gateware.read(-1, URUKUL)


def test_a_trace_asks_for_its_inputs_at_each_playback(crate):
    gateware = crate.gateware
    crate.traces.clear()
    gateware.start_recording()
    with pytest.raises(DMAError, match="already recording"):
        gateware.start_recording()
    gateware.write(80, SPARE << 8 | SAMPLE, 0)
    gateware.stop_recording("sample", 100)
    address = gateware.address_of(crate.trace("sample")[0])
    for crate.levels[SPARE] in (1, 0):
        gateware.play(start_mu := crate.counter_mu + 100_000, address)
        assert gateware.read(-1, SPARE) == (start_mu + 80, crate.levels[SPARE])


def test_what_has_no_model_is_not_read_as_zero(crate):
    time_mu = crate.counter_mu + 100_000
    crate.gateware.write(time_mu, UNKNOWN_BUS << 8 | 1, 15 << 8 | 0b0110)
    crate.i2c.start()
    crate.i2c.write(0, 0x7D)
    for read in (
        lambda: crate.gateware.write(time_mu + 8, UNKNOWN_BUS << 8, 0),
        lambda: crate.gateware.read(time_mu, 77),
        crate.i2c.read,
    ):
        with pytest.raises(NotEmulated, match="stand_ins"):
            read()


def test_each_port_has_its_own_eeprom(crate):
    def send(port, *data):
        crate.i2c.select(0, 0x70, 1 << port)
        crate.i2c.start()
        for byte in data:
            crate.i2c.write(0, byte)

    def byte_at(port, position):
        send(port, 0xA0, position)
        send(port, 0xA1)
        return crate.i2c.read()

    send(1, 0xA0, 8, 11, 12)
    assert [byte_at(1, 9), byte_at(2, 9), byte_at(1, 8)] == [12, 0, 11]
