"""The registers of a Zotino's AD5372 DAC, which its driver reads back.

The voltages act on nothing. The numbers here are those of ARTIQ's ad53xx.py.
"""

from modcool_artiq.emulator.cards.rtio import low_bits

# A word is, from the top, two bits of command, six of address and sixteen of data.
DAC_WORD_BITS = 24
_ADDRESS_BITS = 6
_DATA_BITS = 16

# The commands. Each but the first writes that register of the channel in the address.
_SPECIAL = 0
_GAIN = 1
_OFFSET = 2
_INPUT = 3
# With the special command, this address asks for a read-back.
_READ_BACK = 5

# The 16 data bits of a read-back request are `kind << 13 | address << 7`, where `kind` says which
# of that address's registers is wanted.
_READ_ADDRESS_SHIFT = 7
_READ_KIND_SHIFT = 13
# The command that writes each kind of register. Kinds 0 and 1 are the input registers X1A and X1B.
# Kind 4 is the chip's own registers, which belong to no channel, such as the control register. The
# special command writes them.
_COMMAND_OF_KIND = {0: _INPUT, 1: _INPUT, 2: _OFFSET, 3: _GAIN, 4: _SPECIAL}
# What a register holds until it is written.
_AT_POWER_UP = {_SPECIAL: 0, _GAIN: 0xFFFF, _OFFSET: 0x8000, _INPUT: 0x5554}


class Dac:
    """Takes SPI words in order. The answer to a read-back comes out during the next word."""

    def __init__(self) -> None:
        self._registers: dict[tuple[int, int], int] = {}  # By command and address.
        self._next_answer = 0

    def shift(self, word: int) -> int:
        """Take a 24-bit word, and return the one that the chip sends meanwhile."""
        command = word >> (_ADDRESS_BITS + _DATA_BITS)
        address = low_bits(word >> _DATA_BITS, _ADDRESS_BITS)
        data = low_bits(word, _DATA_BITS)
        answer = self._next_answer
        if command == _SPECIAL and address == _READ_BACK:
            self._next_answer = self._read_back(data)
        else:
            self._next_answer = 0
            self._registers[command, address] = data
        return answer

    def _read_back(self, request: int) -> int:
        """Return the register that the 16 data bits of a read-back `request` ask for."""
        command = _COMMAND_OF_KIND.get(request >> _READ_KIND_SHIFT, _SPECIAL)
        address = low_bits(request >> _READ_ADDRESS_SHIFT, _ADDRESS_BITS)
        return self._registers.get((command, address), _AT_POWER_UP[command])
