"""The AD9910 and AD9912 channels of an Urukul card."""

from typing import Any

from modcool_artiq.emulator.cards import protocol
from modcool_artiq.emulator.cards.events import Event, burst
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.drivers.base import Driver, Unemulated
from modcool_artiq.emulator.drivers.urukul import CPLD
from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.wiring.devices import dds_clock, pll_bits

CONTINUOUS, ABSOLUTE, TRACKING = range(3)
# The bits of each control register whose effect the emulated chip has.
_EMULATED_BITS = {
    protocol.CFR1: protocol.CFR1_THREE_WIRE | protocol.CFR1_POWER_DOWN | protocol.CFR1_AUTOCLEAR,
    protocol.CFR2: protocol.CFR2_INITIALISED | protocol.CFR2_NO_VALIDATION,
    protocol.CFR3: 0xFFFFFFFF,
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


class _Synthesiser(Driver):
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
        self.phase_mode = CONTINUOUS
        self._writes: dict[tuple[int, int, bool], tuple[Any, int]] = {}

    def init(self, blind: bool = False) -> None:
        self.sync_data.init()
        self._timeline.take_time(_INIT_SLACK)
        self.set_cfr1()
        self.set_cfr2()
        self.write32(protocol.CFR3, self._pll)
        self._emit(tuple(self._io_update(0, 1000)), 1000)
        super().init()

    def write16(self, addr: int, data: int) -> None:
        if not addr & protocol.READ:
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

    def read32(self, addr: int) -> int:
        if addr not in (*_EMULATED_BITS, protocol.FTW):
            raise NotEmulated(f"reading AD9910 register {addr:#x} is not emulated")
        return _signed(self.cpld.receive(self.chip_select, addr | protocol.READ))

    def get_ftw(self) -> int:
        return self.read32(protocol.FTW)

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
        mode = self.phase_mode if phase_mode == -1 else phase_mode
        start_mu, ftw, pow_ = self._timeline.now_mu & ~7, int(ftw), int(pow_)
        if mode == TRACKING or (mode == ABSOLUTE and ref_time_mu >= 0):
            cfr1_end_mu = self._cfr1_events(start_mu, 0)[1]
            elapsed_mu = cfr1_end_mu - max(int(ref_time_mu), 0)
            pow_ = _signed(pow_ + (_signed(elapsed_mu * ftw * self.sysclk_per_mu) >> 16))
        word = (int(asf) & 0xFFFF) << 48 | (pow_ & 0xFFFF) << 32 | ftw & 0xFFFFFFFF
        key = word, profile, mode != CONTINUOUS
        if key not in self._writes:
            if len(self._writes) > _MOST_REMEMBERED:
                self._writes.clear()
            self._writes[key] = self._profile_write(*key)
        events, duration_mu = self._writes[key]
        self._crate.output(events, start_mu, self._crate.mu(self._crate.speeds.dds_set_mu / 8))
        self._timeline.set_time_mu(start_mu + duration_mu)
        return pow_

    def _cfr1_events(self, start_mu: int, bits: int) -> tuple[list[Event], int]:
        words = (8, protocol.CFR1), (32, protocol.CFR1_THREE_WIRE | bits)
        return self.cpld.bus.transaction(start_mu, self.chip_select, words)

    def _profile_write(self, word: int, profile: int, restart: bool) -> tuple[Any, int]:
        events, time_mu = self._cfr1_events(0, protocol.CFR1_AUTOCLEAR) if restart else ([], 0)
        words = (8, protocol.PROFILE_0 + profile), (32, word >> 32), (32, word & 0xFFFFFFFF)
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
        pulse_mu = self._crate.mu(10e-9)
        cost_mu = self._crate.mu(self._crate.speeds.dds_set_mu / 8)
        self._emit((*events, *self._io_update(time_mu, pulse_mu)), time_mu + pulse_mu, cost_mu)

    def set(self, frequency: float, phase: float = 0.0) -> None:
        self.set_mu(self.frequency_to_ftw(frequency), round(phase * 2**14) & 0xFFFF)

    def frequency_to_ftw(self, frequency: float) -> int:
        return round(frequency / self.sysclk * 2**48) % 2**48
