"""The AD9910 and AD9912 channels of an Urukul card."""

import logging
from collections.abc import Container
from typing import Any

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.events import Burst, Event, burst
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.drivers.base import Driver, Unemulated
from modcool_artiq.emulator.drivers.urukul import CPLD
from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.wiring.devices import PLL_DETECTOR_RESET, dds_clock, pll_bits

CONTINUOUS, ABSOLUTE, TRACKING = range(3)
logger = logging.getLogger(__name__)
_POW, _ASF = 0x08, 0x09
# The bits of each 32-bit register whose effect the emulated chip has.
_EMULATED_BITS = {
    protocol.CFR1: protocol.CFR1_THREE_WIRE | protocol.CFR1_POWER_DOWN | protocol.CFR1_AUTOCLEAR,
    protocol.CFR2: protocol.CFR2_INITIALISED | protocol.CFR2_NO_VALIDATION,
    **dict.fromkeys((protocol.CFR3, protocol.FTW, _ASF), -1),
}
_INIT_SLACK, _INIT_TIME = 50e-3, 5e-3
_MOST_REMEMBERED = 4096


def _signed(value: int) -> int:
    """Wrap as a kernel's 32-bit integer does."""
    return (value + 2**31) % 2**32 - 2**31


def _refuse(call: str, features: dict[str, int]) -> None:
    if wanted := [name for name, value in features.items() if value]:
        raise NotEmulated(f"AD9910.{call} with {', '.join(wanted)} is not emulated")


class _SyncData(Unemulated):
    """A channel's synchronisation values. The emulated EEPROM holds zeros."""

    def __init__(
        self, crate: Crate, sync_delay_seed: int | str, io_update_delay: int | str
    ) -> None:
        self._crate, self._in_eeprom = crate, isinstance(sync_delay_seed, str)
        self.sync_delay_seed = 0 if isinstance(sync_delay_seed, str) else sync_delay_seed
        self.io_update_delay = 0 if isinstance(io_update_delay, str) else io_update_delay

    def init(self) -> None:
        if self._in_eeprom:
            crate = self._crate
            crate.wait_until(crate.counter_mu + crate.mu(crate.speeds.eeprom_read))


class _Synthesiser(Driver, Unemulated):
    def __init__(
        self,
        dmgr: Any,
        chip_select: int,
        cpld_device: str,
        sw_device: str | None = None,
        **rest: Any,
    ) -> None:
        self.cpld: CPLD = dmgr.get(cpld_device)
        super().__init__(self.cpld.core)
        self.bus, self.chip_select = self.cpld.bus, chip_select
        self._index = chip_select - protocol.SELECT_FIRST_DDS
        if sw_device:
            self.sw = dmgr.get(sw_device)
        self.sysclk = dds_clock(type(self).__name__, rest, self.cpld.arguments)

    def init(self, blind: bool = False) -> None:
        """The emulated chip locks at once, but this takes about as long as on hardware."""
        end_mu = self._timeline.now_mu + self._crate.mu(_INIT_TIME)
        self._crate.wait_until(end_mu - self._crate.mu(1e-3))
        self._timeline.set_time_mu(end_mu)

    def set_att(self, att: float) -> None:
        self.cpld.set_att(self._index, att)

    def set_att_mu(self, att: int) -> None:
        self.cpld.set_att_mu(self._index, att)

    def get_att(self) -> float:
        return self.cpld.get_channel_att(self._index)

    def get_att_mu(self) -> int:
        return self.cpld.get_channel_att_mu(self._index)

    def cfg_sw(self, state: bool) -> None:
        self.cpld.cfg_sw(self._index, state)

    def _io_update(self, start_mu: int, duration_mu: int) -> list[Event]:
        target = self.cpld.io_update.channel << 8
        return [(start_mu, target, 1), (start_mu + duration_mu, target, 0)]


class AD9910(_Synthesiser):
    """Single-tone profiles in all three phase modes; no RAM, ramps or shaped keying."""

    def __init__(self, dmgr: Any, **arguments: Any) -> None:
        super().__init__(dmgr, **arguments)
        self.sync_data = _SyncData(
            self._crate, arguments.get("sync_delay_seed", -1), arguments.get("io_update_delay", 0)
        )
        self._pll = pll_bits(arguments)
        self.ftw_per_hz = 2**32 / self.sysclk
        self.sysclk_per_mu = round(self.sysclk * self.core.ref_period)
        self.phase_mode, self._warned = CONTINUOUS, False
        self._writes: dict[tuple[int, int, int, int, bool], tuple[Burst, int]] = {}

    def init(self, blind: bool = False) -> None:
        self.sync_data.init()
        self._timeline.take_time(_INIT_SLACK)
        self.set_cfr1()
        self.set_cfr2()
        for word in (self._pll | PLL_DETECTOR_RESET, self._pll):
            self.write32(protocol.CFR3, word)
            self._emit(tuple(self._io_update(0, 1000)), 1000)
        super().init()

    def write16(self, addr: int, data: int) -> None:
        if not (addr & protocol.READ or addr == _POW):
            raise NotEmulated(f"writing AD9910 register {addr:#x} is not emulated")
        self.cpld.send(self.chip_select, [(24, addr << 16 | data & 0xFFFF)])

    def write64(self, addr: int, data_high: int, data_low: int) -> None:
        if not (addr & protocol.READ or addr in protocol.PROFILES):
            raise NotEmulated(f"writing AD9910 register {addr:#x} is not emulated")
        self.cpld.send(self.chip_select, [(8, addr), (32, data_high), (32, data_low)])

    def write32(self, addr: int, data: int) -> None:
        emulated = addr in _EMULATED_BITS and not data & ~_EMULATED_BITS[addr]
        if not (emulated or addr & protocol.READ):
            raise NotEmulated(f"the word {data:#x} in AD9910 register {addr:#x} is not emulated")
        self.cpld.send(self.chip_select, [(8, addr), (32, data)])

    def _read(self, addr: int, emulated: Container[int], *lengths: int) -> list[int]:
        if addr not in emulated:
            raise NotEmulated(f"reading AD9910 register {addr:#x} is not emulated")
        words = self.cpld.receive(self.chip_select, addr | protocol.READ, *lengths)
        return [_signed(word) for word in words]

    def read16(self, addr: int) -> int:
        return self._read(addr, [_POW], 16)[0]

    def read32(self, addr: int) -> int:
        return self._read(addr, _EMULATED_BITS, 32)[0]

    def read64(self, addr: int) -> int:
        high, low = self._read(addr, protocol.PROFILES, 32, 32)
        return high << 32 | low  # As in ARTIQ's driver, a negative low word spoils the high one.

    def get_mu(self, profile: int = protocol.DEFAULT_PROFILE) -> tuple[int, int, int]:
        word = self.read64(protocol.PROFILE_0 + profile)
        return _signed(word), word >> 32 & 0xFFFF, word >> 48 & 0x3FFF

    def get(self, profile: int = protocol.DEFAULT_PROFILE) -> tuple[float, float, float]:
        ftw, pow_, asf = self.get_mu(profile)
        return self.ftw_to_frequency(ftw), self.pow_to_turns(pow_), self.asf_to_amplitude(asf)

    def _warn_of_no_effect(self) -> None:
        if not self._warned:
            self._warned = True
            logger.warning(
                "set_frequency, set_phase and set_amplitude (and set_ftw, set_pow and set_asf) "
                "write registers that an AD9910 ignores while it plays a single tone: to change "
                "the output of the one with chip_select %d on SPI channel %d, use set",
                self.chip_select,
                self.bus.channel,
            )

    def set_ftw(self, ftw: int) -> None:
        self._warn_of_no_effect()
        self.write32(protocol.FTW, int(ftw))

    def set_pow(self, pow_: int) -> None:
        self._warn_of_no_effect()
        self.write16(_POW, int(pow_))

    def set_asf(self, asf: int) -> None:
        self._warn_of_no_effect()
        self.write32(_ASF, int(asf) << 2)

    def get_ftw(self) -> int:
        return self.read32(protocol.FTW)

    def get_pow(self) -> int:
        return self.read16(_POW)

    def get_asf(self) -> int:
        return self.read32(_ASF) >> 2

    def set_frequency(self, frequency: float) -> None:
        self.set_ftw(self.frequency_to_ftw(frequency))

    def set_phase(self, turns: float) -> None:
        self.set_pow(self.turns_to_pow(turns))

    def set_amplitude(self, amplitude: float) -> None:
        self.set_asf(self.amplitude_to_asf(amplitude))

    def get_frequency(self) -> float:
        return self.ftw_to_frequency(self.get_ftw())

    def get_phase(self) -> float:
        return self.pow_to_turns(self.get_pow())

    def get_amplitude(self) -> float:
        return self.asf_to_amplitude(self.get_asf())

    def set_phase_mode(self, phase_mode: int) -> None:
        self.phase_mode = phase_mode

    def set_cfr1(self, power_down: int = 0, phase_autoclear: int = 0, **features: int) -> None:
        _refuse("set_cfr1", features)
        word = protocol.CFR1_THREE_WIRE | power_down << 4 | phase_autoclear << 13
        self.write32(protocol.CFR1, word)

    def set_cfr2(
        self,
        asf_profile_enable: int = 1,
        *,  # ARTIQ 8 and 9 order the other arguments differently.
        effective_ftw: int = 1,
        sync_validation_disable: int = 0,
        **features: int,
    ) -> None:
        _refuse("set_cfr2", features)
        word = asf_profile_enable << 24 | effective_ftw << 16 | sync_validation_disable << 5
        self.write32(protocol.CFR2, word)

    def set_mu(
        self,
        ftw: int = 0,
        pow_: int = 0,
        asf: int = 0x3FFF,
        phase_mode: int = -1,
        ref_time_mu: int = -1,
        profile: int = protocol.DEFAULT_PROFILE,
        ram_destination: int = -1,
    ) -> int:
        if ram_destination != -1:
            raise NotEmulated("the AD9910's RAM modes are not emulated")
        crate, writes = self._crate, self._writes
        mode = self.phase_mode if phase_mode == -1 else phase_mode
        start_mu, ftw, pow_ = crate.timeline.now_mu & ~7, int(ftw), int(pow_)
        if mode == TRACKING or (mode == ABSOLUTE and ref_time_mu >= 0):
            cfr1_end_mu = self._cfr1_events(start_mu, 0)[1]
            elapsed_mu = cfr1_end_mu - max(int(ref_time_mu), 0)
            pow_ = _signed(pow_ + (_signed(elapsed_mu * ftw * self.sysclk_per_mu) >> 16))
        key = ftw & 0xFFFFFFFF, pow_ & 0xFFFF, int(asf) & 0xFFFF, profile, mode != CONTINUOUS
        if (write := writes.get(key)) is None:
            if len(writes) > _MOST_REMEMBERED:
                writes.clear()
            write = writes[key] = self._profile_write(*key)
        crate.output(write[0], start_mu, crate.dds_event_mu)
        crate.timeline.set_time_mu(start_mu + write[1])
        return pow_

    def _cfr1_events(self, start_mu: int, bits: int) -> tuple[list[Event], int]:
        words = (8, protocol.CFR1), (32, protocol.CFR1_THREE_WIRE | bits)
        return self.cpld.bus.transaction(start_mu, self.chip_select, words)

    def _profile_write(
        self, ftw: int, pow_: int, asf: int, profile: int, restart: bool
    ) -> tuple[Burst, int]:
        events, time_mu = self._cfr1_events(0, protocol.CFR1_AUTOCLEAR) if restart else ([], 0)
        words = (8, protocol.PROFILE_0 + profile), (32, asf << 16 | pow_), (32, ftw)
        written, time_mu = self.cpld.bus.transaction(time_mu, self.chip_select, words)
        time_mu += self.sync_data.io_update_delay
        events += written + self._io_update(time_mu, 8)
        time_mu = time_mu + 8 & ~7
        if restart:
            written, time_mu = self._cfr1_events(time_mu, 0)
            events += written
        return burst(tuple(events)), time_mu

    def set(
        self,
        frequency: float = 0.0,
        phase: float = 0.0,
        amplitude: float = 1.0,
        *args: int,
        **kwargs: int,
    ) -> float:
        crate = self._crate
        crate.counter_mu += crate.mu(crate.speeds.dds_set - crate.speeds.dds_set_mu)
        ftw, asf = self.frequency_to_ftw(frequency), self.amplitude_to_asf(amplitude)
        return self.pow_to_turns(self.set_mu(ftw, self.turns_to_pow(phase), asf, *args, **kwargs))

    def frequency_to_ftw(self, frequency: float) -> int:
        return _signed(round(frequency * self.ftw_per_hz))

    def ftw_to_frequency(self, ftw: int) -> float:
        return ftw / self.ftw_per_hz

    def turns_to_pow(self, turns: float) -> int:
        return round(turns * 2**16) % 2**16

    def pow_to_turns(self, pow_: int) -> float:
        return pow_ / 2**16

    def amplitude_to_asf(self, amplitude: float) -> int:
        if not 0 <= round(amplitude * 0x3FFF) <= 0x3FFF:
            raise ValueError(f"an amplitude of {amplitude} is outside the AD9910's 0 to 1")
        return round(amplitude * 0x3FFF)

    def asf_to_amplitude(self, asf: int) -> float:
        return asf / 0x3FFF


class AD9912(_Synthesiser):
    """A 48-bit frequency and a 14-bit phase, at a fixed amplitude."""

    def set_mu(self, ftw: int, pow_: int = 0) -> None:
        ftw = int(ftw)
        high = (int(pow_) << 16 | ftw >> 32 & 0xFFFF) & 0xFFFFFFFF
        words = (16, protocol.AD9912_TUNING), (32, high), (32, ftw & 0xFFFFFFFF)
        events, time_mu = self.cpld.bus.transaction(0, self.chip_select, words)
        pulse_mu, cost_mu = self._crate.mu(10e-9), self._crate.dds_event_mu
        self._emit((*events, *self._io_update(time_mu, pulse_mu)), time_mu + pulse_mu, cost_mu)

    def set(self, frequency: float, phase: float = 0.0) -> None:
        self.set_mu(self.frequency_to_ftw(frequency), round(phase * 2**14) & 0xFFFF)

    def frequency_to_ftw(self, frequency: float) -> int:
        return round(frequency / self.sysclk * 2**48) % 2**48
