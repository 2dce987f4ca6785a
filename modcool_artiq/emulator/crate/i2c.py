"""The core device's I²C buses: their switches, and the EEPROMs behind them.

A switch connects a bus to some of its ports, and each card has its EEPROM on a port of its own.
"""

from collections import defaultdict
from collections.abc import Callable

from modcool_artiq.emulator.errors import STAND_IN_ADVICE, NotEmulated

# The first byte of a transfer is a chip's address, in which the lowest bit asks for a read.
_READ_BIT = 1
_EEPROM_ADDRESSES = range(0xA0, 0xB0)
_EEPROM_BYTES = 256
# Reading a 32-bit word from an EEPROM takes four switch settings of two bytes, three bytes to ask,
# and four to answer.
BYTES_TO_READ_A_WORD = 15

# A switch: its bus and its address.
_Switch = tuple[int, int]
# Where an EEPROM is: its bus, the ports that are connected at each switch, and its address.
_EepromPlace = tuple[int, frozenset[tuple[_Switch, int]], int]


class I2c:
    """Every write is acknowledged, but only an EEPROM answers. It holds zeros until it is written.

    `wait_a_byte` must let the time of one byte pass.
    """

    def __init__(self, wait_a_byte: Callable[[], None]) -> None:
        self._wait_a_byte = wait_a_byte
        self._connected_ports: dict[_Switch, int] = {}
        self._eeproms: dict[_EepromPlace, bytearray] = defaultdict(lambda: bytearray(_EEPROM_BYTES))
        # The present transfer.
        self._bytes_written = 0
        self._address = 0
        self._eeprom: bytearray | None = None  # The chip at that address, if it is an EEPROM.
        self._position = 0

    def select(self, bus: int, switch: int, mask: int) -> None:
        """Connect those ports of a switch whose bits are set in `mask`. This takes two bytes."""
        self._connected_ports[bus, switch] = mask
        self._wait_a_byte()
        self._wait_a_byte()

    def start(self) -> None:
        """Begin a transfer, so that the next byte is an address."""
        self._bytes_written = 0

    def write(self, bus: int, byte: int) -> None:
        """Send a byte. The first is an address, the second a position, and the rest are data."""
        self._wait_a_byte()
        self._bytes_written += 1
        if self._bytes_written == 1:
            self._address = byte & ~_READ_BIT
            self._eeprom = self._eeprom_at(bus, self._address)
        elif self._bytes_written == 2:
            self._position = byte
        elif self._eeprom is not None:
            self._eeprom[self._take_position()] = byte

    def read(self) -> int:
        """Return the EEPROM's next byte."""
        if self._eeprom is None:
            chip = f"the I²C chip at {self._address:#x}"
            raise NotEmulated(f"reading {chip} is not emulated. {STAND_IN_ADVICE}")
        self._wait_a_byte()
        return self._eeprom[self._take_position()]

    def _eeprom_at(self, bus: int, address: int) -> bytearray | None:
        """Return the EEPROM that answers to an address as the switches are set now, if any."""
        if address not in _EEPROM_ADDRESSES:
            return None
        route = frozenset((switch, mask) for switch, mask in self._connected_ports.items() if mask)
        return self._eeproms[bus, route, address]

    def _take_position(self) -> int:
        """Return the present position in the EEPROM, and move on to the next."""
        position = self._position
        self._position = (position + 1) % _EEPROM_BYTES
        return position
