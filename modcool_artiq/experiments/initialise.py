"""Bring the Urukul cards up after power-on, for a lab whose start-up kernel does not.

The wiring is the `modcool` entry of the device database, which says which channel drives which
beam. The `survey` holds the devices that it names, and the `Rig` drives them. A card is an Urukul's
CPLD, and a chip is one of its DDSs. A closed RF switch passes RF, so its beam is on. A set of beams
is an integer with one bit for each beam.
"""

import logging
from typing import Any

from modcool_artiq.calibration.store import HealthState
from modcool_artiq.errors import ApparatusError
from modcool_artiq.hardware.rig import Rig
from modcool_artiq.hardware.urukul import EVERY_BEAM, beams_on, switch_bits
from modcool_artiq.language import EnvExperiment, RTIOUnderflow, int32, kernel, now_mu
from modcool_artiq.model.timing import TONES
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.channels import Survey
from modcool_artiq.wiring.devices import Device
from modcool_artiq.wiring.entry import DEVICE

logger = logging.getLogger(__name__)

# The bits of a card's configuration that close its four RF switches.
_SWITCH_BITS = 0xF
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


def _closed_switches(survey: Survey, card: str, beams_off: int) -> int:
    """Return the switch bits that a card should have while a set of beams must stay off.

    Bit k of the result closes the switch of the card's channel k.
    """
    closed, beam_of_channel = switch_bits(survey, card, survey.wiring.exclusive_cards)
    for channel, beam in enumerate(beam_of_channel):
        if beam & beams_off:
            closed &= ~(1 << channel)
    return closed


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
        # The idle state has 729 nm off and Doppler cooling on.
        idle = Sequence(survey, store.current()).idle().program()
        rig = Rig(self, survey, mains_trigger=False)
        rig.darken()  # A PLL that is locking sweeps the RF far outside its limits.
        # Even synchronised chips can start with another phase between them (m-labs/artiq#1692).
        if store.health_of("beat_phase", self.apparatus.now()).state in (
            HealthState.OK,
            HealthState.STALE,
        ):
            store.doubt("beat_phase", HealthState.UNCHECKED, "the crate has been initialised since")
        started_cards, failure = self._start_all(survey, rig)
        # This plays the idle state. Beams whose channels do not answer stay off, and are left in
        # `outputs.unknown`.
        rig.rest(list(idle.words), idle.duration_mu)
        beams_off = int(rig.outputs.unknown)
        for name in started_cards:
            closed = _closed_switches(survey, name, beams_off)
            if closed != _closed_switches(survey, name, EVERY_BEAM):
                CardStarter(self.core, self.get_device(name)).set_switches(closed)
        if failure:
            raise ApparatusError(failure)
        for device in cards_and_chips(survey):
            if device.kind != "CPLD" and beams_on(survey, device.name) & beams_off:
                raise ApparatusError(
                    f"{device.name!r} started, but does not read back what was written to it, so "
                    f"its beam is off: {_ADVICE['CPLD']}"
                )
        self._warn_of_blank_eeproms(survey)

    def _start_all(self, survey: Survey, rig: Rig) -> tuple[list[str], str | None]:
        """Initialise devices until one fails. Return the cards that started, and the failure."""
        cards: list[str] = []
        for device in cards_and_chips(survey):
            failure = self._start(survey, device)
            if failure:
                # The beams of the failed device must not be turned on.
                rig.outputs.barred = beams_on(survey, device.name)
                return cards, failure
            if device.kind == "CPLD":
                cards.append(device.name)
        return cards, None

    def _start(self, survey: Survey, device: Device) -> str | None:
        """Initialise a card or chip, and say what went wrong if that fails twice.

        After an aborted kernel, a sound device can fail once.
        """
        driver = self.get_device(device.name)
        is_card = device.kind == "CPLD"
        if is_card:  # Our switches stay open, even those that rf_sw names, until the chips work.
            closed = _closed_switches(survey, device.name, EVERY_BEAM)
            configuration = type(driver.cfg_reg)(int(driver.cfg_reg) & ~_SWITCH_BITS | closed)
        for may_try_again in (True, False):
            if is_card:
                driver.cfg_reg = configuration
            try:
                Starter(self.core, driver).start()
                return None
            except (ValueError, RTIOUnderflow) as error:
                cause = str(error)
                if may_try_again:
                    logger.warning("%r did not start (%s); trying again", device.name, cause)
        return f"{device.name!r} did not start ({cause}): {_ADVICE[device.kind]}"

    def _warn_of_blank_eeproms(self, survey: Survey) -> None:
        """Warn of each 729 nm DDS that should be synchronised, but has no stored delay for it."""
        for tone in TONES:
            channel = survey.channels[tone]
            name = channel.beam.device
            if channel.synchronised and self.get_device(name).sync_data.sync_delay_seed < 0:
                logger.warning(
                    "%r is not synchronised, since its EEPROM is blank: artiq_sinara_tester "
                    "measures and stores the values",
                    name,
                )
