"""Other labs' crates: each cools, warns or is refused, and leaves other channels alone."""

import math
import re

import crates
import pytest
from crates import beams, change, local, run_kernel, wiring
from long_tests import long
from programs import rows_of
from short_cooling import ION, CoolAndCount, assert_cools, beat_errors
from usable_crates import USABLE

from modcool_artiq import ApparatusError, InputError, plan
from modcool_artiq.emulator import IonParameters, NotEmulated, emulate
from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.lab.oscilloscope import dead_times_mu
from modcool_artiq.language import delay, us
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.sinara.rows import SEND_32
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.survey import survey


def start_a_neighbour(core, device):
    """Use the channel that is not ours on the tones' card, and a TTL that is not ours either."""
    dds = device("urukul0_ch3")
    dds.set(123e6, amplitude=0.7)
    dds.set_att(3.5)
    dds.sw.on()
    device("ttl7").on()


def not_ours(lab):
    """Return the state of the neighbour's channels."""
    registers, chip = lab.crate.bench.registers, (12, 7)
    words = registers["active", chip], registers["buffer", chip], registers.profile(chip)
    return *words, registers.attenuation(chip), registers["config", 12], registers["ttl", 18]


@pytest.mark.parametrize("name", USABLE)
def test_a_usable_crate_cools_within_its_limits_and_disturbs_nothing(emulated_lab, device_db, name):
    vary, warnings = USABLE[name]
    vary(device_db)
    found = survey(device_db).usable()
    for warning, pattern in zip(found.warnings, warnings, strict=True):
        assert re.search(pattern, warning)
    lab = emulated_lab(ION, device_db=device_db)
    run_kernel(lab, start_a_neighbour)
    before, recording = not_ours(lab), lab.crate.record()

    assert lab.run(CoolAndCount).experiment.count >= 8
    lab.crate.bench.recording = None
    assert_cools(lab)

    assert not_ours(lab) == before
    assert before[2:4] == ((round(123e6 / found.channels["red"].sysclk * 2**32), 0, 11468), 3.5)
    ports = [d for c in found.channels.values() for d in (c.bus, c.io_update, c.switch, c.held)]
    ours = {port.arguments["channel"] for port in (*ports, *found.inputs.values()) if port}
    assert {target >> 8 for _, target, _ in recording.events} <= ours - {7, 18}
    assert (12 << 8 | protocol.SPI_CONFIG, 7) not in {(t, d >> 24) for _, t, d in recording.events}

    lights = [segment.light for segment in recording.segments]
    beam = found.channels["red"].beam
    assert max(t.level for light in lights for t in light.tones) <= (0.45 / 0.35) ** beam.passes
    assert max(max(light.doppler, light.pump, light.repump_854) for light in lights) <= 1
    assert (lights[-1].tones, round(lights[-1].doppler, 3)) == ((), 1)
    assert len(gaps := dead_times_mu(recording.segments)) == 4
    # Where the common AOM gates, it also waits out the tones' delay before and after each write.
    assert max(gaps) * found.ref_period <= (4e-6 if name == "common AOM gates" else 3e-6)
    if found.channels["red"].synchronised:
        assert max(beat_errors(recording.segments)) < 0.01


@pytest.mark.unshifted  # The seeds choose the chips' skews, of which some are harmless.
@long
def test_without_sync_the_ion_still_cools_but_the_carrier_harms_it_more(emulated_lab, device_db):
    def ground_state(seed, carrier=True):
        ion = IonParameters(doppler_nbar=5, off_resonant_carrier=carrier)
        lab = emulated_lab(ion, device_db=device_db, seed=seed)
        return lab.simulate(plan(5, 8, "paper"), 16384).final.p0

    synchronised = ground_state(1)
    assert synchronised == pytest.approx(ground_state(1, carrier=False), abs=0.005)
    crates.no_sync(device_db)
    skewed = [ground_state(seed) for seed in (1, 2, 4)]
    assert 0.9 < min(skewed) < synchronised - 0.01
    assert max(skewed) < synchronised


def test_experiments_log_the_warnings_and_measure_on_an_unusual_crate(
    emulated_lab, device_db, caplog
):
    def measure():
        lab = emulated_lab(ION, device_db=device_db)
        options = {"rounds": 2, "initial_nbar": 1, "strategy": "paper", "points": 11, "shots": 600}
        results = lab.run("Thermometry", **options).results
        return results["nbar"], results["nbar_err"]

    usual, usual_err = measure()
    crates.every_driver(device_db)
    unusual, unusual_err = measure()
    assert unusual == pytest.approx(usual, abs=4 * math.hypot(usual_err, unusual_err))
    assert unusual < ION.doppler_nbar / 2 and max(usual_err, unusual_err) < 0.1
    assert "pmt: a TTLInOut overflows" in caplog.text


def beam(role, **settings):
    return lambda db: beams(db)[role].update(settings)


def device(name, **arguments):
    return lambda db: change(db, name, **arguments)


def entry(name, value):
    return lambda db: db.update({name: value})


def both(*changes):
    return lambda db: [vary(db) for vary in changes]


def wired(**keys):
    return lambda db: wiring(db).update(keys)


REFUSED = {
    "has no 'modcool' entry": lambda db: db.pop("modcool"),
    "'modcool' entry must have these keys": lambda db: db["modcool"].update(module="modcool"),
    r"lacks 'pump'.* one Zeeman level": lambda db: beams(db).pop("pump"),
    r"lacks 'blue'.* one DDS channel makes one tone": lambda db: beams(db).pop("blue"),
    "are both 'urukul0_ch0'.* one DDS channel makes one tone": beam("blue", device="urukul0_ch0"),
    "counts of several PMTs are not added": wired(pmt=["ttl0_counter", "ttl2_counter"]),
    "invert must be True or False": beam("pump", invert=1),
    r"delay \(s\) must be a number from 0 to 2e-05, not 1.5": beam("pump", delay=1.5),
    "has no TTL to invert": both(
        crates.no_switches_on_an_exclusive_card, beam("pump", invert=True)
    ),
    "share a switch, so give them the same 'delay'": both(
        crates.one_switch_for_both_tones, beam("red", delay=1e-6)
    ),
    "tone_aoms is 1": both(crates.two_aoms(order=-1), wired(tone_aoms=1)),
    "did you mean 'attenuation'": beam("red", atenuation=3),
    "did you mean 'axial_frequency'": wired(calibration={"axial_frequncy": 1e6}),
    "exclusive_cards must be True or False": wired(exclusive_cards="no"),
    "multiple of the attenuator's 0.5 dB step": beam("red", attenuation=6.2),
    "max_amplitude must be a number from 0.35": beam("red", max_amplitude=0.2),
    r"frequency \(Hz\) must be a number from 1e\+06": beam("pump", frequency=220),
    "not that of their sideband": both(
        beam("red", frequency=78.3e6), beam("blue", frequency=81.7e6)
    ),
    "give both the RF frequency that would hit": beam("red", frequency=78.3e6),
    "add a local entry of artiq.coredevice.dma.CoreDMA": lambda db: db.pop("core_dma"),
    r"no device 'dds9': name ARTIQ's AD9910 \('urukul0_ch0'": beam("red", device="dds9"),
    "form a loop": both(entry("a", "b"), entry("b", "a"), wired(pmt="a")),
    "ref_multiplier must be 8": device("core", ref_multiplier=4),
    "AD9912.*phase that can be restarted": entry(
        "urukul0_ch0", local("ad9912", "AD9912", chip_select=4, cpld_device="urukul0_cpld")
    ),
    "of type their.drivers.AD9910": entry("urukul1_ch0", local("their.drivers", "AD9910")),
    "of type controller": entry("ttl0_counter", {"type": "controller", "host": "127.0.0.1"}),
    "pmt: 'ttl5' is of type artiq.coredevice.ttl.TTLOut": wired(pmt="ttl5"),
    "AD9912, which always runs at full scale": both(
        crates.ad9912_card, beam("pump", amplitude=0.5)
    ),
    "AD9912 with no switch": both(crates.ad9912_card, crates.no_switches_on_an_exclusive_card),
    "set bit 0b0010 in rf_sw": device("urukul1_ch1", sw_device=None),
    "cannot gate it: clear bit 0b0001": device("urukul0_cpld", rf_sw=1),
    "nothing can gate 'urukul0_ch0'": both(crates.common_aom_gates, crates.no_common_aom),
    "has no io_update_device": device("urukul0_cpld", io_update_device=None),
    "chip_select from 4 to 7": device("urukul0_ch0", chip_select=3),
    "1250 MHz clock": device("urukul0_ch0", pll_n=None),
    "500 MHz clock, and needs 550": device("urukul0_ch0", pll_n=16, pll_vco=1),
    r"pll_vco: use one of \[3, 4\]": crates.clocked(100e6, 0, 32, 1.25e-9),
    "io_update_delay 9": device("urukul0_ch0", io_update_delay=9),
    "clk_div of 'urukul0_cpld' must be a whole number": device("urukul0_cpld", clk_div=4),
    "KasliEEPROM": both(crates.eeprom_on_one_card, lambda db: db.pop("eeprom")),
    "serves both doppler and pump": device("urukul1_ch1", chip_select=4),
    "serves both IO_UPDATE and pump": beam("pump", switch="ttl_urukul0_io_update"),
    "serves both trigger and pump": both(device("ttl5", channel=1), beam("pump", switch="ttl5")),
    "differ in proto_rev": both(crates.two_revisions, wired(exclusive_cards=True)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_an_unsuitable_crate_is_refused_with_its_remedy(device_db, message):
    REFUSED[message](device_db)
    with pytest.raises(InputError, match=message):
        survey(device_db).usable()


def test_the_emulator_refuses_what_hardware_would_in_the_same_words(emulated_lab, device_db):
    device_db["urukul1_ch0"] = local("their.drivers", "AD9910")
    with pytest.raises(InputError, match=r"doppler: 'urukul1_ch0' is of type their\.drivers"):
        emulated_lab(ION, device_db=device_db)


def test_rf_limits_bound_every_program(device_db):
    beams(device_db)["blue"]["frequency_range"] = (79e6, 82e6)
    found, known = survey(device_db), Calibration()
    rows = rows_of(Sequence(found, known).force(5e-6, level=100).program())
    amplitudes = [row.high for row in rows if not row.is_switch and row.step == SEND_32]
    assert max(amplitudes) == math.floor(0.45 * 0x3FFF)
    for message, build in {
        "blue tone needs 82.1000 MHz, outside": lambda s: s.tone(1, 1e-6, 0.4e6, level=1e-3),
        "must be 0 or more, not -1": lambda s: s.tone(0, 1e-6, level=-1),
        "needs nan MHz": lambda s: s.tone(0, 1e-6, level=math.nan),
        "needs amplitude 0.6, above its max_amplitude 0.5": lambda s: Sequence(
            found, known, detection_level=1.44
        ).detect(),
    }.items():
        with pytest.raises(InputError, match=message):
            build(Sequence(found, known))


def leave_a_mess(core, device):
    """Leave our channels on, each within its limits in a way that our settings would exceed."""
    doppler, pump, red = device("urukul1_ch0"), device("urukul1_ch1"), device("urukul0_ch0")
    delay(500 * us)
    doppler.set(200e6, amplitude=0.1)
    doppler.set_att(0.0)
    pump.set_cfr2(asf_profile_enable=0)
    pump.set(220e6, amplitude=0.0)
    red.set_cfr1(power_down=0b1111, phase_autoclear=1)
    red.set(80e6)
    for dds in (doppler, pump):
        dds.sw.on()
    cpld = red.cpld
    cpld.cfg_write(cpld.cfg_reg & ~(0xFFF << 8 if cpld.proto_rev == 9 else 7 << 8) | 2 << 8)
    device("urukul0_ch3").set(123e6, amplitude=0.7, profile=0 if cpld.proto_rev == 9 else 2)


@pytest.mark.parametrize("revision", [8, 9])
def test_we_take_over_from_another_experiment_within_the_limits(emulated_lab, device_db, revision):
    change(device_db, "urukul0_cpld", proto_rev=revision)
    lab = emulated_lab(ION, device_db=device_db)
    run_kernel(lab, leave_a_mess)
    before, recording = not_ours(lab), lab.crate.record()
    assert_cools(lab)
    assert max(max(s.light.doppler, s.light.pump) for s in recording.segments) <= 1
    assert not_ours(lab) == before
    assert before[2][2] == 11468


def test_exclusive_cards_open_a_switch_that_cfg_sw_left_closed(emulated_lab, device_db):
    wiring(device_db)["exclusive_cards"] = True
    lab = emulated_lab(ION, device_db=device_db)
    run_kernel(lab, lambda core, device: device("urukul1_ch0").cfg_sw(True))
    assert_cools(lab)


def test_an_uninitialised_chip_is_named_and_initialise_crate_mends_it(emulated_lab):
    def lose_power(core, device):
        device("urukul0_ch1").write32(protocol.CFR3, 0x1F3F4000)
        device("ttl_urukul0_io_update").pulse(1 * us)

    lab = emulated_lab(ION)
    run_kernel(lab, lose_power)
    with pytest.raises(ApparatusError, match=r"chip_select 5 on SPI channel 12 .* InitialiseCrate"):
        lab.run(CoolAndCount)
    run_kernel(lab, start_a_neighbour)
    before = not_ours(lab)
    lab.run("InitialiseCrate")
    assert lab.crate.bench.light.doppler == pytest.approx(1, abs=1e-3)
    assert not_ours(lab) == before
    assert_cools(lab)


def test_initialise_crate_says_what_failed_and_restores_cooling(emulated_lab, monkeypatch):
    def mismatch(self):
        raise ValueError("Urukul proto_rev mismatch")

    lab = emulated_lab(ION)
    lab.run(CoolAndCount)
    monkeypatch.setattr("modcool_artiq.emulator.drivers.CPLD.init", mismatch)
    with pytest.raises(ApparatusError, match=r"'urukul0_cpld' did not start .*ARTIQ 9 assumes 9"):
        lab.run("InitialiseCrate")
    assert lab.crate.bench.light.doppler == pytest.approx(1, abs=1e-3)


def test_emulate_leaves_nothing_that_reaches_out_and_can_be_undone(device_db):
    crates.every_driver(device_db)
    change(device_db, "kasli", host="127.0.0.1")
    device_db["second_core"] = local("core", "Core", host="127.0.0.1", ref_period=1e-9)
    emulated = emulate(emulate(device_db, "lab"), "ideal")
    drivers = [entry for entry in emulated.values() if isinstance(entry, dict) and "type" in entry]
    assert {(e["type"], e["module"]) for e in drivers} == {
        ("local", "modcool_artiq.emulator.drivers")
    }
    assert not any(entry["arguments"].get("host") for entry in drivers)
    assert hardware_of(emulated) == device_db


def test_a_database_without_our_entry_runs_its_own_kernels(emulated_lab, device_db):
    crates.controllers_and_third_parties(device_db)
    del device_db["modcool"]
    device_db["core"] = local("their.drivers", "Core")
    lab = emulated_lab(ION, device_db=device_db)

    def body(core, device):
        start_a_neighbour(core, device)
        delay(1 * us)
        return device("ttl0").count(device("ttl0").gate_rising(10 * us))

    assert run_kernel(lab, body) == 0
    assert not_ours(lab)[3] == 3.5
    with pytest.raises(NotEmulated, match=r"wavemeter\.read is not emulated"):
        run_kernel(lab, lambda core, device: device("wavemeter").read())
