"""An AD9910 channel of an Urukul card, which plays one tone.

A tone is three words: the frequency tuning word (FTW), the phase offset word (POW) and the
amplitude scale factor (ASF). The chip has eight profiles that each hold a tone. What is written to
it takes effect at the next pulse on its IO_UPDATE line.

CFR1 to CFR3 are the chip's control registers. The cursor is the kernel's `now_mu()`, and a coarse
cycle is 8 machine units. A burst is a group of RTIO events that are submitted together.
"""

import logging
from collections.abc import Container
from typing import Any

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.events import Burst, Event, burst
from modcool_artiq.emulator.cards.protocol import FULL_ASF, INSTRUCTION_BITS, POW_BITS
from modcool_artiq.emulator.cards.rtio import COARSE_MASK, COARSE_MU, WORD_BITS, WORD_MASK, signed
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.drivers.base import Unemulated
from modcool_artiq.emulator.drivers.dds import UrukulChannel
from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.emulator.settings import DeviceSource
from modcool_artiq.wiring.devices import PLL_DETECTOR_RESET, pll_bits

logger = logging.getLogger(__name__)

# ARTIQ's phase modes. Kernels pass them as plain integers.
PHASE_MODE_CONTINUOUS = 0  # The phase runs on through a change of the tone.
PHASE_MODE_ABSOLUTE = 1  # It restarts at each change.
PHASE_MODE_TRACKING = 2  # It is what it would be if the new tone had played since `ref_time_mu`.
# ARTIQ's driver takes this for an argument that has been left out.
_NOT_GIVEN = -1

_HALF_WORD_MASK = 0xFFFF
_POW_PER_TURN = 2**POW_BITS
_ASF_SHIFT = 2  # In its own register, the ASF lies above two bits that serve shift keying.

# The 32-bit registers that the emulated chip has, with the bits whose effect it models.
_ALL_BITS = ~0
_EMULATED_BITS = {
    protocol.CFR1: protocol.CFR1_THREE_WIRE | protocol.CFR1_POWER_DOWN | protocol.CFR1_AUTOCLEAR,
    protocol.CFR2: protocol.CFR2_INITIALISED | protocol.CFR2_NO_VALIDATION,
    protocol.CFR3: _ALL_BITS,
    protocol.FTW: _ALL_BITS,
    protocol.ASF: _ALL_BITS,
}

# ARTIQ's `init` begins with this many seconds of slack.
_INIT_SLACK = 50e-3
# Our `init` raises IO_UPDATE for this long, as ARTIQ's does when it resets the PLL.
_INIT_UPDATE_MU = 1000
# The events of about this many different tones are kept for reuse. This bounds their memory.
_MOST_CACHED_TONES = 4096


class _SyncData(Unemulated):
    """A channel's values for synchronisation with the core device's clock.

    A string in place of a value names the EEPROM that holds it. The emulated EEPROM holds zeros.
    """

    def __init__(
        self, crate: Crate, sync_delay_seed: int | str, io_update_delay: int | str
    ) -> None:
        self._crate = crate
        self._in_eeprom = isinstance(sync_delay_seed, str)
        self.sync_delay_seed = 0 if isinstance(sync_delay_seed, str) else sync_delay_seed
        self.io_update_delay = 0 if isinstance(io_update_delay, str) else io_update_delay

    def init(self) -> None:
        """Keep the CPU busy for as long as reading the values takes, if they are in an EEPROM."""
        if self._in_eeprom:
            self._crate.keep_busy(self._crate.speeds.eeprom_read)


class AD9910(UrukulChannel):
    """Plays single tones in all three phase modes. It has no RAM, ramps or shift keying."""

    def __init__(self, dmgr: DeviceSource, **arguments: Any) -> None:
        super().__init__(dmgr, **arguments)
        self.sync_data = _SyncData(
            self._crate,
            sync_delay_seed=arguments.get("sync_delay_seed", _NOT_GIVEN),
            io_update_delay=arguments.get("io_update_delay", 0),
        )
        self.ftw_per_hz = 2**protocol.FTW_BITS / self.sysclk
        self.sysclk_per_mu = round(self.sysclk * self.core.ref_period)
        self.phase_mode = PHASE_MODE_CONTINUOUS
        self._pll = pll_bits(arguments)
        self._has_warned = False
        # The results of `_tone_events`, by its arguments.
        self._cached_tones: dict[tuple[int, int, int, int, bool], tuple[Burst, int]] = {}

    def init(self, blind: bool = False) -> None:
        """Set the control registers to their defaults, and restart the PLL."""
        self.sync_data.init()
        self._timeline.take_time(_INIT_SLACK)
        self.set_cfr1()
        self.set_cfr2()
        for word in (self._pll | PLL_DETECTOR_RESET, self._pll):
            self.write32(protocol.CFR3, word)
            self._emit(tuple(self._io_update_events(0, _INIT_UPDATE_MU)), _INIT_UPDATE_MU)
        super().init()

    # Playing a tone.

    def set_phase_mode(self, phase_mode: int) -> None:
        """Choose the phase mode that `set` and `set_mu` use unless they are given one."""
        self.phase_mode = phase_mode

    def set(
        self,
        frequency: float = 0.0,
        phase: float = 0.0,
        amplitude: float = 1.0,
        phase_mode: int = _NOT_GIVEN,
        ref_time_mu: int = _NOT_GIVEN,
        profile: int = protocol.DEFAULT_PROFILE,
        ram_destination: int = _NOT_GIVEN,
    ) -> float:
        """Do as `set_mu` with a frequency in Hz, a phase in turns and an amplitude from 0 to 1.

        Return the phase that was written, in turns.
        """
        crate = self._crate
        # Charge the CPU for the time by which `set` is slower than `set_mu`.
        crate.counter_mu += crate.mu(crate.speeds.dds_set - crate.speeds.dds_set_mu)
        ftw = self.frequency_to_ftw(frequency)
        asf = self.amplitude_to_asf(amplitude)
        pow_ = self.turns_to_pow(phase)
        written = self.set_mu(ftw, pow_, asf, phase_mode, ref_time_mu, profile, ram_destination)
        return self.pow_to_turns(written)

    def set_mu(
        self,
        ftw: int = 0,
        pow_: int = 0,
        asf: int = FULL_ASF,
        phase_mode: int = _NOT_GIVEN,
        ref_time_mu: int = _NOT_GIVEN,
        profile: int = protocol.DEFAULT_PROFILE,
        ram_destination: int = _NOT_GIVEN,
    ) -> int:
        """Write a tone to a profile, put it into force, and return the phase word that was written.

        The write begins at the start of the cursor's coarse cycle, and moves the cursor to its end.
        """
        if ram_destination != _NOT_GIVEN:
            raise NotEmulated("the AD9910's RAM modes are not emulated")
        if phase_mode == _NOT_GIVEN:
            phase_mode = self.phase_mode
        crate = self._crate
        start_mu = crate.timeline.now_mu & COARSE_MASK
        ftw = int(ftw)
        pow_ = int(pow_)
        if phase_mode == PHASE_MODE_TRACKING or (
            phase_mode == PHASE_MODE_ABSOLUTE and ref_time_mu >= 0
        ):
            pow_ = self._tracked_pow(ftw, pow_, start_mu, max(int(ref_time_mu), 0))
        restart = phase_mode != PHASE_MODE_CONTINUOUS
        tone = ftw & WORD_MASK, pow_ & _HALF_WORD_MASK, int(asf) & _HALF_WORD_MASK, profile, restart
        cached = self._cached_tones.get(tone)
        if cached is None:
            if len(self._cached_tones) > _MOST_CACHED_TONES:
                self._cached_tones.clear()
            cached = self._cached_tones[tone] = self._tone_events(*tone)
        events, duration_mu = cached
        crate.output(events, start_mu, crate.dds_event_mu)
        crate.timeline.set_time_mu(start_mu + duration_mu)
        return pow_

    def _tracked_pow(self, ftw: int, pow_: int, start_mu: int, ref_time_mu: int) -> int:
        """Add to a phase word the phase that the tone would have gained since `ref_time_mu`.

        The chip adds `ftw` to a 32-bit accumulator in each cycle of its clock, so the gain is ftw ×
        cycles modulo 2³². Its top 16 bits are in the units of a phase word.
        """
        # ARTIQ's driver reads the cursor after its first write, which is that to CFR1.
        _, cursor_mu = self._cfr1_events(start_mu, 0)
        gained = signed((cursor_mu - ref_time_mu) * ftw * self.sysclk_per_mu)
        return signed(pow_ + (gained >> (protocol.FTW_BITS - POW_BITS)))

    def _tone_events(
        self, ftw: int, pow_: int, asf: int, profile: int, restart: bool
    ) -> tuple[Burst, int]:
        """Return the events of one `set_mu`, and their duration in machine units.

        To `restart` the phase, CFR1's autoclear bit is set before the write and cleared after it.
        """
        events: list[Event] = []
        time_mu = 0
        if restart:
            events, time_mu = self._cfr1_events(time_mu, protocol.CFR1_AUTOCLEAR)
        words = [
            (INSTRUCTION_BITS, protocol.PROFILE_0 + profile),
            (WORD_BITS, asf << POW_BITS | pow_),
            (WORD_BITS, ftw),
        ]
        write, time_mu = self.bus.transaction(time_mu, self.chip_select, words)
        time_mu += self.sync_data.io_update_delay
        events += write + self._io_update_events(time_mu, COARSE_MU)
        time_mu = (time_mu + COARSE_MU) & COARSE_MASK
        if restart:
            write, time_mu = self._cfr1_events(time_mu, 0)
            events += write
        return burst(tuple(events)), time_mu

    def _cfr1_events(self, start_mu: int, bits: int) -> tuple[list[Event], int]:
        """Return the events that set CFR1 to its default and these bits, and their end."""
        words = [(INSTRUCTION_BITS, protocol.CFR1), (WORD_BITS, protocol.CFR1_THREE_WIRE | bits)]
        return self.bus.transaction(start_mu, self.chip_select, words)

    def get_mu(self, profile: int = protocol.DEFAULT_PROFILE) -> tuple[int, int, int]:
        """Read a profile's frequency, phase and amplitude words from the chip."""
        ftw, pow_, asf = protocol.split_profile(self.read64(protocol.PROFILE_0 + profile))
        return signed(ftw), pow_, asf

    def get(self, profile: int = protocol.DEFAULT_PROFILE) -> tuple[float, float, float]:
        """Read a profile's frequency in Hz, its phase in turns, and its amplitude from 0 to 1."""
        ftw, pow_, asf = self.get_mu(profile)
        return self.ftw_to_frequency(ftw), self.pow_to_turns(pow_), self.asf_to_amplitude(asf)

    # The control registers.

    def set_cfr1(self, power_down: int = 0, phase_autoclear: int = 0, **features: int) -> None:
        """Write CFR1, from four bits of `power_down` and one of `phase_autoclear`."""
        _refuse_features("set_cfr1", features)
        word = protocol.CFR1_THREE_WIRE | power_down << protocol.CFR1_POWER_DOWN_SHIFT
        if phase_autoclear:
            word |= protocol.CFR1_AUTOCLEAR
        self.write32(protocol.CFR1, word)

    def set_cfr2(
        self,
        asf_profile_enable: int = 1,
        *,  # ARTIQ 8 and 9 order the other arguments differently.
        effective_ftw: int = 1,
        sync_validation_disable: int = 0,
        **features: int,
    ) -> None:
        """Write CFR2. Each argument is one bit."""
        _refuse_features("set_cfr2", features)
        word = 0
        if asf_profile_enable:
            word |= protocol.CFR2_SCALE_AMPLITUDE
        if effective_ftw:
            word |= protocol.CFR2_EFFECTIVE_FTW
        if sync_validation_disable:
            word |= protocol.CFR2_NO_VALIDATION
        self.write32(protocol.CFR2, word)

    # The FTW, POW and ASF registers, which the chip ignores while it plays a single tone.

    def set_ftw(self, ftw: int) -> None:
        """Write the FTW register. This does not change a single tone."""
        self._warn_of_no_effect()
        self.write32(protocol.FTW, int(ftw))

    def set_pow(self, pow_: int) -> None:
        """Write the POW register. This does not change a single tone."""
        self._warn_of_no_effect()
        self.write16(protocol.POW, int(pow_))

    def set_asf(self, asf: int) -> None:
        """Write the ASF register. This does not change a single tone."""
        self._warn_of_no_effect()
        self.write32(protocol.ASF, int(asf) << _ASF_SHIFT)

    def set_frequency(self, frequency: float) -> None:
        """Do as `set_ftw`, with a frequency in Hz."""
        self.set_ftw(self.frequency_to_ftw(frequency))

    def set_phase(self, turns: float) -> None:
        """Do as `set_pow`, with a phase in turns."""
        self.set_pow(self.turns_to_pow(turns))

    def set_amplitude(self, amplitude: float) -> None:
        """Do as `set_asf`, with an amplitude from 0 to 1."""
        self.set_asf(self.amplitude_to_asf(amplitude))

    def get_ftw(self) -> int:
        """Read the FTW register. After `init`, that gives the word which is being played."""
        return self.read32(protocol.FTW)

    def get_pow(self) -> int:
        """Read the POW register."""
        return self.read16(protocol.POW)

    def get_asf(self) -> int:
        """Read the ASF register."""
        return self.read32(protocol.ASF) >> _ASF_SHIFT

    def get_frequency(self) -> float:
        """Return what `get_ftw` reads, in Hz."""
        return self.ftw_to_frequency(self.get_ftw())

    def get_phase(self) -> float:
        """Return what `get_pow` reads, in turns."""
        return self.pow_to_turns(self.get_pow())

    def get_amplitude(self) -> float:
        """Return what `get_asf` reads, from 0 to 1."""
        return self.asf_to_amplitude(self.get_asf())

    def _warn_of_no_effect(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            logger.warning(
                "set_frequency, set_phase and set_amplitude (and set_ftw, set_pow and set_asf) "
                "write registers that an AD9910 ignores while it plays a single tone: to change "
                "the output of the one with chip_select %d on SPI channel %d, use set",
                self.chip_select,
                self.bus.channel,
            )

    # Any register, by its address. An address with the READ bit changes nothing in the chip, so the
    # write methods accept any such address.

    def write16(self, addr: int, data: int) -> None:
        """Write a 16-bit register. The address and the data go out as one SPI word."""
        if addr != protocol.POW and not addr & protocol.READ:
            raise NotEmulated(f"writing AD9910 register {addr:#x} is not emulated")
        word = addr << POW_BITS | (data & _HALF_WORD_MASK)
        self.cpld.send(self.chip_select, [(INSTRUCTION_BITS + POW_BITS, word)])

    def write32(self, addr: int, data: int) -> None:
        """Write a 32-bit register."""
        is_emulated = addr in _EMULATED_BITS and not data & ~_EMULATED_BITS[addr]
        if not is_emulated and not addr & protocol.READ:
            raise NotEmulated(f"the word {data:#x} in AD9910 register {addr:#x} is not emulated")
        self.cpld.send(self.chip_select, [(INSTRUCTION_BITS, addr), (WORD_BITS, data)])

    def write64(self, addr: int, data_high: int, data_low: int) -> None:
        """Write a 64-bit register, from its two halves."""
        if addr not in protocol.PROFILES and not addr & protocol.READ:
            raise NotEmulated(f"writing AD9910 register {addr:#x} is not emulated")
        words = [(INSTRUCTION_BITS, addr), (WORD_BITS, data_high), (WORD_BITS, data_low)]
        self.cpld.send(self.chip_select, words)

    def read16(self, addr: int) -> int:
        """Read a 16-bit register."""
        (word,) = self._read(addr, [protocol.POW], POW_BITS)
        return word

    def read32(self, addr: int) -> int:
        """Read a 32-bit register."""
        (word,) = self._read(addr, _EMULATED_BITS, WORD_BITS)
        return word

    def read64(self, addr: int) -> int:
        """Read a 64-bit register.

        As in ARTIQ's driver, the low half is signed, so if its top bit is set the high half reads
        as all ones.
        """
        high, low = self._read(addr, protocol.PROFILES, WORD_BITS, WORD_BITS)
        return high << WORD_BITS | low

    def _read(self, addr: int, emulated: Container[int], *lengths: int) -> list[int]:
        """Read one of the `emulated` registers, as signed words with `lengths` bits each."""
        if addr not in emulated:
            raise NotEmulated(f"reading AD9910 register {addr:#x} is not emulated")
        return self.cpld.receive(self.chip_select, addr | protocol.READ, *lengths)

    # Conversions.

    def frequency_to_ftw(self, frequency: float) -> int:
        """Convert Hz to a tuning word, which is negative above half the chip's clock."""
        return signed(round(frequency * self.ftw_per_hz))

    def ftw_to_frequency(self, ftw: int) -> float:
        """Convert a tuning word to Hz."""
        return ftw / self.ftw_per_hz

    def turns_to_pow(self, turns: float) -> int:
        """Convert turns to a phase word."""
        return round(turns * _POW_PER_TURN) % _POW_PER_TURN

    def pow_to_turns(self, pow_: int) -> float:
        """Convert a phase word to turns."""
        return pow_ / _POW_PER_TURN

    def amplitude_to_asf(self, amplitude: float) -> int:
        """Convert an amplitude from 0 to 1 to its word."""
        asf = round(amplitude * FULL_ASF)
        if not 0 <= asf <= FULL_ASF:
            raise ValueError(f"an amplitude of {amplitude} is outside the AD9910's 0 to 1")
        return asf

    def asf_to_amplitude(self, asf: int) -> float:
        """Convert an amplitude word to a number from 0 to 1."""
        return asf / FULL_ASF


def _refuse_features(method: str, features: dict[str, int]) -> None:
    """Raise NotEmulated if any of these arguments, which the emulator lacks, is set."""
    wanted = [name for name, value in features.items() if value]
    if wanted:
        raise NotEmulated(f"AD9910.{method} with {', '.join(wanted)} is not emulated")
