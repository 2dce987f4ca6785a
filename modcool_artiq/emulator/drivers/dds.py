"""What the two kinds of DDS channel on an Urukul card share, and the simpler kind, the AD9912.

A closed RF switch passes the RF, and an open one blocks it.
"""

from typing import Any

from modcool_artiq.emulator.cards import protocol, rtio
from modcool_artiq.emulator.cards.events import Event
from modcool_artiq.emulator.drivers.base import Driver, Unemulated
from modcool_artiq.emulator.drivers.urukul import CPLD
from modcool_artiq.emulator.settings import DeviceSource
from modcool_artiq.wiring.devices import dds_clock

# The emulated chips are ready at once. `init` advances the cursor by this many seconds all the
# same, which is about what ARTIQ's does for an AD9910.
_INIT_TIME = 5e-3
# ARTIQ's `init` waits for the chip's answers, so it ends with only about this many seconds of
# slack.
_SLACK_AFTER_INIT = 1e-3
# The seconds for which ARTIQ's ad9912.py raises IO_UPDATE.
_AD9912_UPDATE_TIME = 10e-9


class UrukulChannel(Driver, Unemulated):
    """One direct digital synthesiser (DDS), with its attenuator and its RF switch `sw`.

    `sysclk` is the chip's clock, in Hz.
    """

    def __init__(
        self,
        dmgr: DeviceSource,
        chip_select: int,
        cpld_device: str,
        sw_device: str | None = None,
        **arguments: Any,
    ) -> None:
        self.cpld: CPLD = dmgr.get(cpld_device)
        super().__init__(self.cpld.core)
        self.bus = self.cpld.bus
        self.chip_select = chip_select
        self._card_channel = chip_select - protocol.SELECT_FIRST_DDS
        if sw_device:
            self.sw = dmgr.get(sw_device)
        self.sysclk = dds_clock(type(self).__name__, arguments, self.cpld.arguments)

    def init(self, blind: bool = False) -> None:
        """Take about as long as initialising the chip does on hardware."""
        end_mu = self._timeline.now_mu + self._crate.mu(_INIT_TIME)
        self._crate.wait_until(end_mu - self._crate.mu(_SLACK_AFTER_INIT))
        self._timeline.set_time_mu(end_mu)

    def set_att(self, att: float) -> None:
        """Set the attenuation, in dB."""
        self.cpld.set_att(self._card_channel, att)

    def set_att_mu(self, att: int) -> None:
        """Set the attenuator's byte, which counts down from 255 at 0 dB in eighths of a dB."""
        self.cpld.set_att_mu(self._card_channel, att)

    def get_att(self) -> float:
        """Read the attenuation from the card, in dB."""
        return self.cpld.get_channel_att(self._card_channel)

    def get_att_mu(self) -> int:
        """Read the attenuator's byte from the card."""
        return self.cpld.get_channel_att_mu(self._card_channel)

    def cfg_sw(self, state: bool) -> None:
        """Close the RF switch through the card's configuration, or leave it to its TTL."""
        self.cpld.cfg_sw(self._card_channel, state)

    def _io_update_events(self, start_mu: int, duration_mu: int) -> list[Event]:
        """Return a pulse on IO_UPDATE, which puts into force what the chips have been sent."""
        target = rtio.target_of(self.cpld.io_update.channel, rtio.LEVEL)
        return [(start_mu, target, 1), (start_mu + duration_mu, target, 0)]


class AD9912(UrukulChannel):
    """A DDS with a 48-bit frequency and a 14-bit phase, at a fixed amplitude."""

    def set_mu(self, ftw: int, pow_: int = 0) -> None:
        """Set the frequency tuning word and the phase offset word."""
        tuning = int(pow_) << protocol.AD9912_FTW_BITS
        tuning |= rtio.low_bits(int(ftw), protocol.AD9912_FTW_BITS)
        words = [
            (protocol.AD9912_INSTRUCTION_BITS, protocol.AD9912_TUNING),
            (rtio.WORD_BITS, (tuning >> rtio.WORD_BITS) & rtio.WORD_MASK),
            (rtio.WORD_BITS, tuning & rtio.WORD_MASK),
        ]
        events, sent_mu = self.bus.transaction(0, self.chip_select, words)
        pulse_mu = self._crate.mu(_AD9912_UPDATE_TIME)
        events += self._io_update_events(sent_mu, pulse_mu)
        self._emit(tuple(events), sent_mu + pulse_mu, self._crate.dds_event_mu)

    def set(self, frequency: float, phase: float = 0.0) -> None:
        """Set the frequency, in Hz, and the phase, in turns."""
        # ARTIQ's driver keeps 16 bits of the phase word, though the chip uses only 14.
        pow_ = round(phase * 2**protocol.AD9912_POW_BITS) & 0xFFFF
        self.set_mu(self.frequency_to_ftw(frequency), pow_)

    def frequency_to_ftw(self, frequency: float) -> int:
        """Convert a frequency in Hz to the tuning word."""
        full_scale = 2**protocol.AD9912_FTW_BITS
        return round(frequency / self.sysclk * full_scale) % full_scale
