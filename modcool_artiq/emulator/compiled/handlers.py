"""Find where a function catches an exception, in the table that LLVM writes for it.

The format is that of the Itanium C++ ABI's `.gcc_except_table`. ARTIQ's types are numbers.
"""

import struct

from modcool_artiq.emulator.compiled.memory import Memory
from modcool_artiq.emulator.errors import KernelCrash

# DWARF's encodings of a pointer: the low four bits give its form, and the others its meaning.
_OMITTED, _UNSIGNED_LEB, _SIGNED_LEB, _RELATIVE, _INDIRECT = 0xFF, 0x01, 0x09, 0x10, 0x80
_FORMS = {0x00: "<I", 0x02: "<H", 0x03: "<I", 0x04: "<Q", 0x0A: "<h", 0x0B: "<i", 0x0C: "<q"}


class _Reader:
    def __init__(self, memory: Memory, address: int) -> None:
        self._memory, self.address = memory, address

    def fixed(self, layout: str) -> int:
        (value,) = self._memory.unpack(layout, self.address)
        self.address += struct.calcsize(layout)
        return value

    def leb128(self, signed: bool = False) -> int:
        value, shift, byte = 0, 0, 0x80
        while byte & 0x80:
            byte = self.fixed("B")
            value, shift = value | (byte & 0x7F) << shift, shift + 7
        return value - (1 << shift) if signed and byte & 0x40 else value

    def pointer(self, encoding: int) -> int:
        place, form = self.address, encoding & 0x0F
        if encoding & 0x60 or form not in (*_FORMS, _UNSIGNED_LEB, _SIGNED_LEB):
            raise KernelCrash(f"the kernel's exception table has the encoding {encoding:#x}")
        value = self.fixed(_FORMS[form]) if form in _FORMS else self.leb128(form == _SIGNED_LEB)
        if value and encoding & _RELATIVE:
            value = value + place & 0xFFFFFFFF
        return self._memory.word(value) if value and encoding & _INDIRECT else value


def landing_pad(memory: Memory, table: int, function: int, call: int, kind: int) -> int | None:
    """Return the `except` or `finally` code for an exception of that kind, raised in a call."""
    reader = _Reader(memory, table)
    encoding = reader.fixed("B")
    origin = function if encoding == _OMITTED else reader.pointer(encoding)
    type_encoding = reader.fixed("B")
    types_end = 0 if type_encoding == _OMITTED else reader.leb128() + reader.address
    site_encoding = reader.fixed("B")
    actions = reader.leb128() + reader.address

    def wants(action: int) -> bool:
        chain = _Reader(memory, action)
        while index := chain.leb128(signed=True):
            entry = types_end - index * struct.calcsize(_FORMS[type_encoding & 0x0F])
            caught = _Reader(memory, entry).pointer(type_encoding)
            if not caught or memory.word(caught) == kind:  # A null type catches everything.
                return True
            link = chain.address
            if not (step := chain.leb128(signed=True)):
                return False
            chain.address = link + step
        return True  # Index 0 is a `finally`.

    while reader.address < actions:
        start, length, pad = (reader.pointer(site_encoding) for _ in range(3))
        action = reader.leb128()
        if 0 <= call - function - start < length:
            return origin + pad if pad and (not action or wants(actions + action - 1)) else None
    return None
