"""Bring the Urukul cards up after power-on, for a lab whose start-up kernel does not."""

import logging
from typing import Any

from modcool_artiq.calibration.pulses import Sequence
from modcool_artiq.channels import Survey
from modcool_artiq.devices import Device
from modcool_artiq.errors import ApparatusError
from modcool_artiq.hardware.rig import Rig
from modcool_artiq.language import EnvExperiment, kernel, now_mu
from modcool_artiq.wiring import DEVICE, TONES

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


def cards_and_chips(survey: Survey) -> list[Device]:
    """Return what a wiring needs initialised, in order."""
    channels = survey.channels.values()
    devices = [*(c.card for c in channels), *(c.dds for c in channels)]
    return list({device.name: device for device in devices if device}.values())


class InitialiseCrate(EnvExperiment):
    """Initialise our Urukul cards and channels after power-up.

    This resets the switch bits and profile pins of every channel on those cards, which is why
    no other experiment does it. It ends with Doppler cooling on.
    """

    def build(self) -> None:
        self.core = self.get_device("core")
        self.apparatus = self.get_device(DEVICE)

    def run(self) -> None:
        survey = self.apparatus.survey()
        idle = Sequence(survey, self.apparatus.store(self).current()).idle().program()
        rig = Rig(self, survey, mains_trigger=False)
        rig.outputs.darken()  # A PLL that is locking sweeps the RF far outside its limits.
        for device in cards_and_chips(survey):
            try:
                Starter(self.core, self.get_device(device.name)).start()
            except ValueError as error:
                rig.rest(list(idle.words), idle.duration_mu)
                raise ApparatusError(
                    f"{device.name!r} did not start ({error}): {_ADVICE[device.kind]}"
                ) from error
        rig.setup(list(idle.words), idle.duration_mu)
        for channel in (survey.channels[tone] for tone in TONES):
            name = channel.beam.device
            if channel.synchronised and self.get_device(name).sync_data.sync_delay_seed < 0:
                logger.warning(
                    "%r is not synchronised, since its EEPROM is blank: artiq_sinara_tester "
                    "measures and stores the values",
                    name,
                )
