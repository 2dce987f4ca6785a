"""Every kind of wiring that we accept, with the warnings that each should get."""

import crates
from crates import change

STEADY = ", ".join(crates.STEADY)
UNSYNCHRONISED = ["red, blue: .* not synchronised"]
USABLE = {
    "shipped": (lambda db: None, []),
    "no sync": (crates.no_sync, UNSYNCHRONISED),
    "EEPROM sync": (crates.eeprom_on_one_card, []),
    "aliases": (crates.aliases_and_spaces, []),
    "controllers": (crates.controllers_and_third_parties, []),
    "no EdgeCounter": (crates.ttl_pmt, ["pmt: .* overflows"]),
    "common AOM gates": (crates.common_aom_gates, []),
    "one switch": (crates.one_switch_for_both_tones, ["red, blue: .* input bank"]),
    "no switches": (crates.no_switches_on_an_exclusive_card, [f"{STEADY}: .* has no switch"]),
    "AD9912": (crates.ad9912_card, [f"{STEADY}: .* is an AD9912"]),
    "100 MHz": (crates.clocked(100e6, 0, 40), []),
    "10 MHz": (crates.clocked(10e6, 1, 100), []),
    "no PLL": (crates.clocked(1e9, 1, 40, pll_en=0), []),
    "800 MHz": (crates.clocked(100e6, 0, 32, 1.25e-9, pll_vco=4), []),
    "odd clock ratio": (crates.clocked(100e6, 0, 40, 1.25e-9), UNSYNCHRONISED),
    "TTL beams": (crates.ttl_beams, ["repump_854: .* input bank"]),
    "no common AOM": (crates.no_common_aom, []),
    "negative orders": (crates.aoms(order=-1), []),
    "double pass": (crates.aoms(passes=2), ["red, blue: .* multi-pass"]),
    "two cards": (crates.tones_on_two_cards, []),
    "two revisions": (crates.two_revisions, []),
    "satellite": (crates.satellite, [f"{STEADY}: .* DRTIO satellite"]),
    "own oscillator": (
        lambda db: change(db, "urukul0_cpld", clk_sel=0),
        ["red, blue, common: .* free oscillator"],
    ),
    "every driver": (
        crates.every_driver,
        ["input bank", "has no switch", "is an AD9912", "overflows"],
    ),
    "active-low switches": (crates.active_low, []),
    "detection beam": (crates.detection_beam, []),
    "two AOMs": (crates.two_aoms(frequency=110.3e6), []),
    "two orders": (crates.two_aoms(order=-1, frequency=200e6, passes=2), []),
    "stated delays": (crates.delays(red=3e-6, blue=2e-6, common=0.4e-6, repump_854=6e-6), []),
}
