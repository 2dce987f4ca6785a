"""Variations of the shipped crate, after those in real labs, and a way to run small kernels."""

from modcool_artiq.language import EnvExperiment, kernel

TONES, STEADY = ("red", "blue"), ("doppler", "pump", "repump_866", "repump_854")
CARDS = ("urukul0", "urukul1")


def local(module, kind, **arguments):
    module = module if "." in module else f"artiq.coredevice.{module}"
    return {"type": "local", "module": module, "class": kind, "arguments": arguments}


def wiring(db):
    return db["modcool"]["arguments"]


def beams(db):
    return wiring(db)["beams"]


def chips(db, *cards):
    return [db[f"{card}_ch{n}"]["arguments"] for card in cards or CARDS for n in range(4)]


def change(db, name, **arguments):
    """Set a device's arguments, and remove those given as None."""
    merged = {**db[name]["arguments"], **arguments}
    db[name]["arguments"] = {key: value for key, value in merged.items() if value is not None}


def run_kernel(lab, body):
    """Run `body(core, device)` as a kernel after a reset, and return what it returns."""

    class Small(EnvExperiment):
        def build(self):
            self.setattr_device("core")
            self.body, self.device = body, self.get_device

        @kernel
        def run(self):
            self.core.reset()
            self.result = self.body(self.core, self.device)

    return lab.run(Small).experiment.result


def no_sync(db, cards=CARDS):
    for card in cards:
        change(db, f"{card}_cpld", sync_device=None)
    for chip in chips(db, *cards):
        del chip["sync_delay_seed"], chip["io_update_delay"]


def eeprom_on_one_card(db):
    db["i2c_switch0"] = local("i2c", "I2CSwitch", address=0xE0)
    db["i2c_switch1"] = local("i2c", "I2CSwitch", address=0xE2)
    db["eeprom"] = local("kasli_i2c", "KasliEEPROM", port="EEM1")
    for n, chip in enumerate(chips(db, "urukul0")):
        chip["sync_delay_seed"] = chip["io_update_delay"] = f"eeprom:{64 + 4 * n}"
    no_sync(db, ["urukul1"])


def aliases_and_spaces(db):
    db["729 red tone"], db["729 red"] = db.pop("urukul0_ch0"), "729 red tone"
    db.update(red="729 red", pmt="ttl0_counter", card="urukul0_cpld")
    db["kasli"], db["core"] = db["core"], "kasli"
    change(db, "urukul0_ch1", cpld_device="card")
    beams(db)["red"]["device"], wiring(db)["pmt"] = "red", "pmt"


def controllers_and_third_parties(db):
    db["wavemeter"] = {"type": "controller", "host": "127.0.0.1", "port": 3251}
    db["lock"] = {"type": "controller_aux_target", "controller": "wavemeter", "target_name": "lock"}
    db["trap"] = local("not_installed.drivers", "AD9910", chip_select=4)
    db["notes"] = {"owner": "room 1"}


def ttl_pmt(db):
    wiring(db)["pmt"] = "ttl0"


def common_aom_gates(db):
    change(db, "urukul0_cpld", rf_sw=0b0011)
    change(db, "urukul0_ch0", sw_device=None)
    change(db, "urukul0_ch1", sw_device=None)


def one_switch_for_both_tones(db):
    beams(db)["red"]["switch"] = beams(db)["blue"]["switch"] = "ttl2"


def no_switches_on_an_exclusive_card(db):
    wiring(db)["exclusive_cards"] = True
    for chip in chips(db, "urukul1"):
        del chip["sw_device"]


def ad9912_card(db):
    for n, role in enumerate(STEADY):
        db[f"urukul1_ch{n}"].update(module="artiq.coredevice.ad9912", **{"class": "AD9912"})
        change(db, f"urukul1_ch{n}", pll_n=8, sync_delay_seed=None, io_update_delay=None)
        beams(db)[role]["amplitude"] = 1.0


def clocked(refclk, clk_div, pll_n, ref_period=1e-9, **more):
    def vary(db):
        change(db, "core", ref_period=ref_period)
        for card in CARDS:
            change(db, f"{card}_cpld", refclk=refclk, clk_div=clk_div)
        for chip in chips(db):
            chip.update(pll_n=pll_n, **more)

    return vary


def ttl_beams(db):
    beams(db).update(common="ttl4", doppler="ttl5", pump="ttl6", repump_854="ttl3")
    del beams(db)["repump_866"]


def no_common_aom(db):
    del beams(db)["common"]


def aoms(**settings):
    def vary(db):
        for role in (*TONES, "common"):
            beams(db)[role].update(settings)

    return vary


def two_aoms(**blue):
    return lambda db: beams(db)["blue"].update(blue)


def delays(**seconds):
    def vary(db):
        for role, delay in seconds.items():
            beams(db)[role]["delay"] = delay

    return vary


def active_low(db):
    found = beams(db)
    found["doppler"].update(switch="ttl4", invert=True)
    found["common"].update(switch="ttl5", invert=True)
    found["repump_854"] = {"device": "ttl6", "invert": True}


def detection_beam(db):
    found = beams(db)
    found["detection"] = {**found.pop("repump_866"), "frequency": 110e6}


def tones_on_two_cards(db):
    found = beams(db)
    found["blue"]["device"], found["pump"]["device"] = "urukul1_ch1", "urukul0_ch1"
    change(db, "urukul1_ch1", io_update_delay=3)
    change(db, "urukul0_ch0", io_update_delay=1)


def two_revisions(db):
    change(db, "urukul0_cpld", proto_rev=8)
    change(db, "urukul1_cpld", proto_rev=9)


def satellite(db):
    for name, entry in db.items():
        if "urukul1" in name and "channel" in entry["arguments"]:
            entry["arguments"]["channel"] += 1 << 16


def every_driver(db):
    """All that compiles differently from the shipped crate, in one database."""
    eeprom_on_one_card(db)
    aliases_and_spaces(db)
    controllers_and_third_parties(db)
    one_switch_for_both_tones(db)
    ttl_pmt(db)
    db["urukul1_ch3"].update(module="artiq.coredevice.ad9912", **{"class": "AD9912"})
    change(db, "urukul1_ch3", pll_n=8)
    change(db, "urukul1_ch1", sw_device=None)
    beams(db)["repump_854"]["amplitude"] = 1.0
    wiring(db).update(exclusive_cards=True, trigger=None)
