"""The core device's I²C buses: their switches, and the EEPROMs behind them."""

from collections import defaultdict
from collections.abc import Callable

from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated

_EEPROM_ADDRESSES, _EEPROM_BYTES = range(0xA0, 0xB0), 256
# Reading a word takes four switch settings of two bytes, three bytes to ask, and four to answer.
BYTES_TO_READ_A_WORD = 15


class I2c:
    """Every write is acknowledged, but only an EEPROM answers. It holds zeros until written."""

    def __init__(self, take_a_byte: Callable[[], None]) -> None:
        self._take_a_byte = take_a_byte
        self._switches: dict[tuple[int, int], int] = {}
        self._eeproms: dict[object, bytearray] = defaultdict(lambda: bytearray(_EEPROM_BYTES))
        self._eeprom: bytearray | None = None
        self._address = self._position = self._written = 0

    def select(self, bus: int, switch: int, mask: int) -> None:
        """Choose the ports that a switch connects."""
        self._switches[bus, switch] = mask
        self._take_a_byte()
        self._take_a_byte()

    def start(self) -> None:
        """Make the next byte an address."""
        self._written = 0

    def write(self, bus: int, byte: int) -> None:
        """Send an address, then a position in the EEPROM, then data."""
        self._take_a_byte()
        self._written += 1
        if self._written == 1:
            self._address = byte & ~1
            route = frozenset(item for item in self._switches.items() if item[1])
            is_eeprom = byte in _EEPROM_ADDRESSES
            self._eeprom = self._eeproms[bus, route, self._address] if is_eeprom else None
        elif self._written == 2:
            self._position = byte
        elif self._eeprom is not None:
            self._eeprom[self._advance()] = byte

    def read(self) -> int:
        """Return the EEPROM's next byte."""
        if self._eeprom is None:
            chip = f"the I²C chip at {self._address:#x}"
            raise NotEmulated(f"reading {chip} is not emulated. {STAND_IN_ADVICE}")
        self._take_a_byte()
        return self._eeprom[self._advance()]

    def _advance(self) -> int:
        position, self._position = self._position, (self._position + 1) % _EEPROM_BYTES
        return position
