"""Find where a function catches an exception, in the table that the compiler writes for it.

The format is that of `.gcc_except_table` in the Itanium C++ ABI. After a header come three lists:

- The call sites. Each is a range of the function's code, with the address of its `except` or
  `finally` code, which is called a landing pad, and with the first of its actions.
- The actions. Each names one type that is caught, and links to the next action.
- The types, which are counted backwards from their end. In ARTIQ, a type is a number.
"""

import struct
from typing import NamedTuple

from modcool_artiq.emulator.cards.rtio import WORD_MASK
from modcool_artiq.emulator.compiled.memory import Memory
from modcool_artiq.emulator.errors import KernelCrash

# One byte gives the encoding of a pointer. These are DWARF's DW_EH_PE values.
_OMITTED = 0xFF
# Its low four bits give the form, which is a fixed size or a number in LEB128.
_FORM_MASK = 0x0F
_UNSIGNED_LEB128 = 0x01
_SIGNED_LEB128 = 0x09
_FIXED_FORMS = {0x00: "<I", 0x02: "<H", 0x03: "<I", 0x04: "<Q", 0x0A: "<h", 0x0B: "<i", 0x0C: "<q"}
# Its high bits give the meaning.
_RELATIVE = 0x10  # The value counts from its own address.
_OTHER_ORIGINS = 0x60  # It counts from somewhere else, which ARTIQ's compiler never makes it do.
_INDIRECT = 0x80  # The value is the address of the pointer.

# LEB128 stores a number in bytes of seven bits each, the lowest first.
_LEB128_BITS = 7
_LEB128_VALUE = 0x7F
_LEB128_MORE = 0x80  # Another byte follows.
_LEB128_SIGN = 0x40  # In the last byte, this means that a signed number is negative.


class _TableReader:
    """Reads values one after another, from `address` on."""

    def __init__(self, memory: Memory, address: int) -> None:
        self._memory = memory
        self.address = address

    def fixed(self, layout: str) -> int:
        """Read one value of a `struct` format."""
        (value,) = self._memory.unpack(layout, self.address)
        self.address += struct.calcsize(layout)
        return value

    def byte(self) -> int:
        """Read one unsigned byte."""
        return self.fixed("B")

    def leb128(self, signed: bool = False) -> int:
        """Read a number of variable length."""
        value = 0
        bits = 0
        while True:
            byte = self.byte()
            value |= (byte & _LEB128_VALUE) << bits
            bits += _LEB128_BITS
            if not byte & _LEB128_MORE:
                break
        if signed and byte & _LEB128_SIGN:
            value -= 1 << bits
        return value

    def address_ahead(self) -> int:
        """Read a distance in bytes, and return it added to the address just after it."""
        distance = self.leb128()
        return self.address + distance

    def pointer(self, encoding: int) -> int:
        """Read a pointer in one of DWARF's encodings. A null pointer is 0 in all of them."""
        own_address = self.address
        form = encoding & _FORM_MASK
        is_leb128 = form in (_UNSIGNED_LEB128, _SIGNED_LEB128)
        if encoding & _OTHER_ORIGINS or not (is_leb128 or form in _FIXED_FORMS):
            raise KernelCrash(f"the kernel's exception table has the encoding {encoding:#x}")
        if is_leb128:
            value = self.leb128(signed=form == _SIGNED_LEB128)
        else:
            value = self.fixed(_FIXED_FORMS[form])
        if value and encoding & _RELATIVE:
            value = (value + own_address) & WORD_MASK
        if value and encoding & _INDIRECT:
            value = self._memory.word(value)
        return value


class _HandlersHeader(NamedTuple):
    """How a table's lists are encoded, and the addresses at which they lie."""

    pads_origin: int  # The landing pads count from here.
    type_encoding: int
    types_end: int
    site_encoding: int
    actions_start: int  # This is also the end of the call sites.


def landing_pad(memory: Memory, table: int, function: int, call: int, type_id: int) -> int | None:
    """Return the address of the `except` or `finally` code for an exception, or None.

    The exception has the type `type_id`, and comes out of the instruction at the address `call`.
    That lies in the function that starts at `function`, whose table is at `table`.
    """
    reader = _TableReader(memory, table)
    header = _read_header(reader, function)
    while reader.address < header.actions_start:
        start = function + reader.pointer(header.site_encoding)
        length = reader.pointer(header.site_encoding)
        pad = reader.pointer(header.site_encoding)
        action = reader.leb128()  # The first action's offset + 1, or 0 for only a `finally`.
        if not start <= call < start + length:
            continue
        if not pad:
            return None
        if action and not _catches(memory, header, header.actions_start + action - 1, type_id):
            return None
        return header.pads_origin + pad
    return None


def _read_header(reader: _TableReader, function: int) -> _HandlersHeader:
    """Read a table's header, and leave `reader` at the first call site."""
    origin_encoding = reader.byte()
    pads_origin = function if origin_encoding == _OMITTED else reader.pointer(origin_encoding)
    type_encoding = reader.byte()
    types_end = 0 if type_encoding == _OMITTED else reader.address_ahead()
    site_encoding = reader.byte()
    actions_start = reader.address_ahead()
    return _HandlersHeader(pads_origin, type_encoding, types_end, site_encoding, actions_start)


def _catches(memory: Memory, header: _HandlersHeader, first_action: int, type_id: int) -> bool:
    """Tell whether any action in the chain at this address is for an exception of this type."""
    actions = _TableReader(memory, first_action)
    while True:
        type_index = actions.leb128(signed=True)
        if type_index == 0:  # This is a `finally`, which runs for every exception.
            return True
        entry_bytes = struct.calcsize(_FIXED_FORMS[header.type_encoding & _FORM_MASK])
        entry = _TableReader(memory, header.types_end - type_index * entry_bytes)
        caught = entry.pointer(header.type_encoding)
        if not caught or memory.word(caught) == type_id:  # A bare `except` has a null type.
            return True
        link_address = actions.address
        distance_to_next = actions.leb128(signed=True)
        if distance_to_next == 0:
            return False
        actions.address = link_address + distance_to_next
