"""What the crate remembers gives the same as playing each event, on random kernels."""

import collections
import contextlib
import importlib
import inspect
import random

import crates
import numpy as np
import pytest
from crates import run_kernel
from scipy import stats
from seeds import SHIFT
from short_cooling import ION, SCHEDULE, CoolAndCount

from modcool_artiq.emulator import LoggedRTIOError, NotEmulated, drivers
from modcool_artiq.emulator.cards.events import burst
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.crate.inputs import Gates, windows
from modcool_artiq.emulator.crate.photons import Photons
from modcool_artiq.emulator.ion.shots import ShotCache
from modcool_artiq.emulator.optics.bench import Bench
from modcool_artiq.hardware.rig import Rig
from modcool_artiq.language import RTIOOverflow, RTIOUnderflow, at_mu, delay_mu, now_mu
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.survey import survey

SLOW = ION.replace(tone_delay=400e-9, doppler_delay=900e-9, pump_delay=200e-9, rise_time=90e-9)
GATE_MU = 30_000


class RandomKernel:
    """Shots that mostly recur, with now and then a part misplaced, left out or added."""

    def __init__(self, lab, seed):
        self.lab, self.rng, self.log = lab, random.Random(seed), []

    def __call__(self, core, device):
        self.core, self.get_device = core, device
        self.record()
        for _ in range(120):
            try:
                self.shot()
            except (RTIOUnderflow, RTIOOverflow, NotEmulated) as error:
                self.log.append(f"{type(error).__name__}: {error}")
                core.reset()
                self.rig.rest(*self.idle)
            crate = self.lab.crate
            self.log += [*crate.errors, crate.counter_mu, now_mu(), crate.min_slack_mu]
            self.log.append(sorted(item for item in crate.bench.registers.items() if item[1]))
            crate.errors.clear()

    def record(self):
        wiring, known = survey(self.lab.device_db), self.lab.calibration
        rig = self.rig = Rig(self, wiring, False)
        idle = Sequence(wiring, known).idle().program()
        self.idle = list(idle.words), idle.duration_mu
        rig.setup(*self.idle)
        lead = Sequence(wiring, known).prepare().cool(SCHEDULE.rounds[:1])
        probes = (lead.branch().tone(-1, time).detect() for time in (2e-6, 5e-6))
        for name, sequence in zip(("lead", "short", "long"), (lead, *probes), strict=True):
            rig.record(name, list(sequence.program().words), sequence.program().duration_mu)
        names = "modcool_idle", "lead", "short", "long"
        self.handles = {name: rig.dma.get_handle(name) for name in names}

    def shot(self):
        rng, rig = self.rng, self.rig
        self.core.break_realtime()
        for name in ("modcool_idle", "lead", rng.choice(("short", "long"))):
            at_mu(now_mu() + 7 & ~7)
            if rng.random() < 0.97:
                rig.dma.playback_handle(self.handles[name])
            if rng.random() < 0.12:
                self.disturb()
            delay_mu(200_000 * (name == "modcool_idle"))
        end_mu = rig.pmt.device.gate_rising_mu(GATE_MU)
        if rng.random() < 0.2:
            self.core.wait_until_mu(end_mu - rng.choice((-5000, 29_000, 31_000, 50_000)))
            self.lab.crate.catch_up()
        self.log.append(rig.pmt.count(end_mu))

    def disturb(self):
        rng, crate, ion = self.rng, self.lab.crate, self.lab.ion
        dds = self.get_device(rng.choice(("urukul0_ch0", "urukul1_ch0", "urukul1_ch3")))
        delay_mu(rng.choice((0, 0, -3, -24, -1000, -3000, -20_000, 5000)))
        match rng.randrange(8):
            case 0:
                dds.sw.pulse_mu(rng.choice((0, 3, 500)))
            case 1:
                dds.set_mu(0x147AE148, 0, 0x1000, rng.randrange(2))
            case 2:
                dds.write32(0x07, 1)
            case 3:
                crate.stall(rng.choice((1e-5, 1e-3)), after_events=rng.choice((0, 20)))
            case 4:
                for _ in range(10):
                    dds.sw.on()
                    delay_mu(-8)
            case 5:
                crate.after(rng.choice((1e-4, 3e-4)), ion.load if not ion.present else ion.lose)
            case 6:
                ion.change(off_resonant_carrier=rng.random() < 0.5)
            case 7:
                for _ in range(70):
                    self.rig.pmt.device.gate_rising_mu(1000)
                    delay_mu(1000)
                self.core.wait_until_mu(now_mu())


def leaves(value):
    if isinstance(value, tuple | list):
        return [leaf for item in value for leaf in leaves(item)]
    return [value]


def note_shots(monkeypatch):
    """Return a list that fills with the light and the starting state of each shot."""
    outcomes, shots = random.Random(0), []

    def is_dark(self, shot, start):
        shots.append(leaves((shot.operations, start)))
        return outcomes.random() < 0.4

    monkeypatch.setattr(ShotCache, "is_dark", is_dark)
    return shots


def assert_same_shots(shots, plain_shots):
    assert len(shots) == len(plain_shots) > 0
    for shot, plain_shot in zip(shots, plain_shots, strict=True):
        for a, b in zip(shot, plain_shot, strict=True):
            # Phases are rounded to 2^-20 turns, and may fall on either side of a step.
            assert a == b or abs((a - b + 0.5) % 1 - 0.5) == 2**-20 or abs(a - b) < 1e-12 * a


@pytest.fixture
def plain_stretches(monkeypatch):
    """Counts, for each bench, the stretches that it has played event by event."""
    play_events, played = Bench._play_events, collections.Counter()

    def counted(bench, *arguments):
        played[bench] += 1
        play_events(bench, *arguments)

    monkeypatch.setattr(Bench, "_play_events", counted)
    return played


def observed(lab, seed, monkeypatch):
    kernel, shots = RandomKernel(lab, seed), note_shots(monkeypatch)
    with contextlib.suppress(LoggedRTIOError):
        run_kernel(lab, kernel)
    return kernel.log, shots


@pytest.mark.parametrize(
    ("seed", "ion", "vary"),
    [(0, ION, crates.wiring), (1, SLOW, crates.wiring), (6, SLOW, crates.ttl_pmt)],
)
def test_remembering_changes_nothing_in_a_kernel(
    emulated_lab, device_db, monkeypatch, plain_stretches, seed, ion, vary
):
    vary(device_db)
    lab = emulated_lab(ion, device_db=device_db)
    log, shots = observed(lab, seed, monkeypatch)
    write = Crate._write

    def forgetful(crate, lanes, submission):
        write(crate, lanes, submission)
        return lanes.results.pop(submission)

    monkeypatch.setattr(Crate, "_write", forgetful)
    plain = emulated_lab(ion, device_db=device_db)
    plain.crate.record()
    plain_log, plain_shots = observed(plain, seed, monkeypatch)

    assert log == plain_log
    assert_same_shots(shots, plain_shots)
    # The seeds above were chosen for long kernels that repeat themselves and have every fault.
    if SHIFT:
        return
    assert len(shots) > 50
    assert plain_stretches[lab.crate.bench] < plain_stretches[plain.crate.bench] - 50
    faults = " ".join(entry for entry in log if isinstance(entry, str))
    for kind in ("RTIOUnderflow", "sequence error", "collision", "busy error"):
        assert kind in faults


def small_bursts(core, device):
    red, blue, doppler = (device(name) for name in ("urukul0_ch0", "urukul0_ch1", "urukul1_ch0"))

    def tune(mode):
        red.set_mu(0x147AE148, 0, 0x1000, mode)
        blue.set_mu(0x14800000, 0, 0x1000, mode)

    def pulse():
        for switch, on in ((doppler, 0), (red, 1), (blue, 1), (red, 0), (blue, 0), (doppler, 1)):
            switch.sw.set_o(on)
            delay_mu(1000)

    parts = [lambda: tune(0), lambda: tune(1), lambda: (tune(1), pulse()), pulse]
    parts += [lambda: red.write32(0x07, 1), lambda: doppler.sw.pulse_mu(2), doppler.sw.on]
    parts += [device("ttl4").on, device("ttl4").off, device("urukul0_ch2").sw.on]
    device("urukul1_ch3").sw.off()  # Two tones and 854 nm light are not emulated together.
    for part in parts:
        with device("core_dma").record("part"):
            part()
        yield device("core_dma").get_handle("part")[2]


@pytest.mark.parametrize("ion", [ION, SLOW])
def test_remembering_changes_nothing_where_bursts_crowd(
    emulated_lab, monkeypatch, plain_stretches, ion
):
    def play(lab, plain):
        bench, rng, shots = lab.crate.bench, random.Random(0), note_shots(monkeypatch)
        lab.run(CoolAndCount)
        bursts = run_kernel(lab, lambda *devices: list(small_bursts(*devices)))
        if plain:
            lab.crate.record()
        gaps_mu = 1, 4, 8, 90, 400, 2000
        stretches = [
            [(rng.choice(bursts), rng.choice(gaps_mu)) for _ in range(rng.randint(1, 3))]
            for _ in range(120)
        ]
        stretches.append([(bursts[-3], 4), (bursts[-2], 8)])  # One line, twice in a coarse cycle.
        lab.ion.bright_spells.clear()
        for stretch in rng.choices(stretches, k=500):
            time_mu = bench.time_mu + rng.choice((0, 3000, 3000)) + 7 & ~7
            for events, gap_mu in stretch:
                bench.queue.append((time_mu, events))
                time_mu += events.last_mu + gap_mu
            bench.run_until(time_mu + rng.choice((0, 3000, 3000)))
        bench.run_until(bench.time_mu + 3000)
        spells = [spell for spell in lab.ion.bright_spells if spell[0] < spell[1]]
        return shots, lab.crate.errors, leaves(spells)

    labs = emulated_lab(ion), emulated_lab(ion)
    (shots, errors, spells), plain = play(labs[0], False), play(labs[1], True)
    assert_same_shots(shots, plain[0])
    assert len(shots) > 50
    assert errors == plain[1] and {error.split()[0] for error in errors} == {"busy", "collision"}
    assert spells == pytest.approx(plain[2], rel=1e-12)
    assert plain_stretches[labs[0].crate.bench] < plain_stretches[labs[1].crate.bench] - 100


def test_a_bursts_windows_are_its_events_taken_one_by_one():
    rng, gates = random.Random(0), collections.defaultdict(Gates)
    since, closed = {}, collections.defaultdict(list)
    for start_mu in range(0, 30_000, 100):
        times = sorted(rng.sample(range(100), rng.randrange(7)))
        events = [(time, rng.choice((0x100, 0x202, 0x200)), rng.randrange(2)) for time in times]
        for gate, *window in windows(burst(tuple(events)), {1}, gates):
            gate.switch(start_mu, *window)
        for time, target, opens in (event for event in events if event[1] != 0x200):
            if opens:
                since.setdefault(target >> 8, start_mu + time)
            elif target >> 8 in since:
                closed[target >> 8].append((since.pop(target >> 8), start_mu + time))
    assert {channel: list(gate.closed) for channel, gate in gates.items()} == closed
    assert min(map(len, closed.values())) > 50


def test_counts_from_stock_are_poissonian_about_the_light_in_each_gate(emulated_lab):
    ion = emulated_lab(ION.replace(background_rate=1e4)).ion
    photons, counts = Photons(ion, 1e-9), []
    for start_mu in range(0, 3000 * 10**6, 10**6):
        spells = (0, 150_000, 4e4), (150_000, 250_000, 2e4), (450_000, 700_000, 1e5)
        ion.bright_spells.extend((start_mu + a, start_mu + b, rate) for a, b, rate in spells)
        gates = (100_000, 300_000), (300_000, 400_000), (400_000, 600_000)
        counts.append([photons.count(start_mu + a, start_mu + b) for a, b in gates])
    for found, mean in zip(np.transpose(counts), (2 + 2 + 2, 1, 2 + 15), strict=True):
        values = np.arange(60)
        shares = np.mean(found[:, None] <= values, axis=0)
        assert shares == pytest.approx(stats.poisson.cdf(values, mean), abs=0.03)
        assert abs(np.corrcoef(found[1:], found[:-1])[0, 1]) < 0.06
        assert not np.array_equal(found[1:129], found[129:257])


@pytest.mark.parametrize(
    ("device", "name"), [("core", "get_rtio_destination_status"), ("ttl0_counter", "gate_both")]
)
def test_what_a_shots_drivers_lack_says_so(emulated_lab, device, name):
    with pytest.raises(NotEmulated, match=f"{name} is not emulated"):
        run_kernel(emulated_lab(ION), lambda core, get: getattr(get(device), name)(0))


@pytest.mark.artiq
@pytest.mark.parametrize("path", ["core.Core", "dma.CoreDMA", "edge_counter.EdgeCounter"])
def test_a_shots_drivers_know_every_method_of_artiqs(path):
    module, name = path.split(".")
    real = getattr(importlib.import_module(f"artiq.coredevice.{module}"), name)
    methods = {key for key, _ in inspect.getmembers(real, callable) if not key.startswith("_")}
    assert methods <= set(dir(getattr(drivers, name)))
