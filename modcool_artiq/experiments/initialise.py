"""Bring the Urukul cards up after power-on, for a lab whose start-up kernel does not."""

import logging
from typing import Any

from modcool_artiq.calibration.store import OK, STALE, UNCHECKED
from modcool_artiq.errors import ApparatusError
from modcool_artiq.hardware.rig import Rig
from modcool_artiq.hardware.urukul import beams_on, switch_bits
from modcool_artiq.language import EnvExperiment, RTIOUnderflow, int32, kernel, now_mu
from modcool_artiq.model.timing import TONES
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.channels import Survey
from modcool_artiq.wiring.devices import Device
from modcool_artiq.wiring.entry import DEVICE

logger = logging.getLogger(__name__)

_ADVICE = {
    "CPLD": "check its cable, and that proto_rev is the card's own (ARTIQ 9 assumes 9)",
    "AD9910": "check the card's clock cable, refclk, clk_sel, pll_n and sync_delay_seed",
    "AD9912": "check the card's clock cable, refclk and clk_sel",
}


class Starter:
    """Initialises one card or chip. Each has its own kernel, since their types can differ."""

    kernel_invariants = {"core", "device"}

    def __init__(self, core: Any, device: Any) -> None:
        self.core, self.device = core, device

    @kernel
    def start(self) -> None:
        self.core.reset()
        self.device.init()
        self.core.wait_until_mu(now_mu())


class CardStarter(Starter):
    """Also sets the switch bits of a card."""

    @kernel
    def set_switches(self, closed: int32) -> None:
        self.core.break_realtime()
        self.device.cfg_switches(closed)
        self.core.wait_until_mu(now_mu())


def _closed(survey: Survey, card: str, unknown: int) -> int:
    """Return the switch bits that a card should have while the `unknown` beams must stay off."""
    closed, beams = switch_bits(survey, card, survey.wiring.exclusive_cards)
    return closed & ~sum(1 << n for n, beam in enumerate(beams) if beam & unknown)


def cards_and_chips(survey: Survey) -> list[Device]:
    """Return what a wiring needs initialised, in order."""
    channels = survey.channels.values()
    devices = [*(c.card for c in channels), *(c.dds for c in channels)]
    return list({device.name: device for device in devices if device}.values())


class InitialiseCrate(EnvExperiment):
    """Initialise our Urukul cards and channels after power-up.

    This resets the switch bits and profile pins of every channel on those cards, which is why
    no other experiment does it. It ends with Doppler cooling on, as far as its channels work.
    The phase between the tones may have changed, so `beat_phase` then needs a check.
    """

    def build(self) -> None:
        self.core = self.get_device("core")
        self.apparatus = self.get_device(DEVICE)

    def run(self) -> None:
        survey = self.apparatus.survey()
        store = self.apparatus.store(self)
        idle = Sequence(survey, store.current()).idle().program()
        rig = Rig(self, survey, mains_trigger=False)
        rig.darken()  # A PLL that is locking sweeps the RF far outside its limits.
        # Even synchronised chips can start with another phase between them (m-labs/artiq#1692).
        if store.health_of("beat_phase", self.apparatus.now()).state in (OK, STALE):
            store.doubt("beat_phase", UNCHECKED, "the crate has been initialised since")
        devices, cards, failure = cards_and_chips(survey), [], None
        for device in devices:
            if failure := self._start(survey, device):
                rig.outputs.barred = beams_on(survey, device.name)
                break
            if device.kind == "CPLD":
                cards.append(device.name)
        rig.rest(list(idle.words), idle.duration_mu)
        unknown = int(rig.outputs.unknown)
        for name in cards:
            if (closed := _closed(survey, name, unknown)) != _closed(survey, name, -1):
                CardStarter(self.core, self.get_device(name)).set_switches(closed)
        if failure:
            raise ApparatusError(failure)
        for device in devices:
            if device.kind != "CPLD" and beams_on(survey, device.name) & unknown:
                raise ApparatusError(
                    f"{device.name!r} started, but does not read back what was written to it, so "
                    f"its beam is off: {_ADVICE['CPLD']}"
                )
        for channel in (survey.channels[tone] for tone in TONES):
            name = channel.beam.device
            if channel.synchronised and self.get_device(name).sync_data.sync_delay_seed < 0:
                logger.warning(
                    "%r is not synchronised, since its EEPROM is blank: artiq_sinara_tester "
                    "measures and stores the values",
                    name,
                )

    def _start(self, survey: Survey, device: Device) -> str | None:
        """Initialise a card or chip; return what went wrong if that fails twice."""
        driver, is_card = self.get_device(device.name), device.kind == "CPLD"
        if is_card:  # Our switches stay open, even those that rf_sw names, until the chips work.
            word = int(driver.cfg_reg) & ~0xF | _closed(survey, device.name, -1)
            config = type(driver.cfg_reg)(word)
        for attempt in range(2):  # After an aborted kernel, a sound device can fail once.
            if is_card:
                driver.cfg_reg = config
            try:
                Starter(self.core, driver).start()
                return None
            except (ValueError, RTIOUnderflow) as error:
                cause = str(error)
                if not attempt:
                    logger.warning("%r did not start (%s); trying again", device.name, cause)
        return f"{device.name!r} did not start ({cause}): {_ADVICE[device.kind]}"
