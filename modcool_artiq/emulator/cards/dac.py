"""The registers of a Zotino's AD5372, which its driver reads back. Its voltages act on nothing."""

# A word is two bits of mode, six of address and sixteen of data. Mode 0 holds special functions.
_READ_BACK = 5
_GAIN, _OFFSET, _INPUT = 1, 2, 3
# What a read-back asks for, by bits 13 to 15 of its data. The last is a special function's word.
_MODE_TO_READ = {0: _INPUT, 1: _INPUT, 2: _OFFSET, 3: _GAIN, 4: 0}
_AT_POWER_UP = {0: 0, _GAIN: 0xFFFF, _OFFSET: 0x8000, _INPUT: 0x5554}


class Dac:
    """Takes SPI words in order. The answer to a read-back comes out during the next word."""

    def __init__(self) -> None:
        self._registers: dict[tuple[int, int], int] = {}
        self._answer = 0

    def shift(self, word: int) -> int:
        """Take a 24-bit word, and return the one that the chip sends meanwhile."""
        mode, address, data = word >> 22, word >> 16 & 0x3F, word & 0xFFFF
        answer, self._answer = self._answer, 0
        if (mode, address) == (0, _READ_BACK):
            asked = _MODE_TO_READ.get(data >> 13, 0)
            self._answer = self._registers.get((asked, data >> 7 & 0x3F), _AT_POWER_UP[asked])
        else:
            self._registers[mode, address] = data
        return answer
