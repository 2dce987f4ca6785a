"""Carry the values of remote procedure calls (RPCs) between a kernel's memory and the host.

A kernel describes the type of each value by a tag. That is a letter, followed for some types by a
count and by inner tags. The letters and the bytes on the wire are those of ARTIQ's comm_kernel.py.

For example, "t2if" is a tuple of an int32 and a float, in which 2 is a byte of that value, and "lf"
is a list of floats. The wire is the stream of bytes between the core device and the host.
"""

import io
import math
import struct
from collections.abc import Generator
from typing import NamedTuple

from modcool_artiq.emulator.compiled.memory import SLICE_BYTES, WORD_BYTES, Memory, aligned
from modcool_artiq.emulator.errors import KernelCrash

# The letters, with the form that each type has in memory.
_NONE = "n"
_BOOL = "b"
_INT32 = "i"
_INT64 = "I"
_FLOAT = "f"
_STRING = "s"  # A slice, which is a pointer and a length.
_BYTES = "B"  # The same.
_BYTE_ARRAY = "A"  # The same.
HOST_OBJECT = "O"  # A pointer to a structure that begins with the host's number for the object.
_LIST = "l"  # A pointer to a slice.
_ARRAY = "a"  # A pointer to the elements, and the length along each dimension.
_TUPLE = "t"  # Its members, laid out as in a C structure.
_RANGE = "r"  # The same, with a start, a stop and a step.
_KEYWORD = "k"  # The same, with a keyword argument's name and its value.
_END_OF_ARGUMENTS = b":"

# The types that have the same bytes in memory and on the wire, with their sizes.
_PLAIN_SIZES = {_NONE: 0, _BOOL: 1, _INT32: 4, _INT64: 8, _FLOAT: 8}
_TEXTS = (_STRING, _BYTES, _BYTE_ARRAY)

# This stores a value step by step. It yields the size of each block of memory that it needs, and is
# then sent the address of such a block.
Receiver = Generator[int, int, None]


class RpcType(NamedTuple):
    """A type, with its size and alignment in bytes.

    `parts` holds the offset and the type of each member. A list or an array has one part, which is
    the type of its elements. Only an array has `dimensions`.
    """

    letter: str
    size: int
    alignment: int
    parts: tuple[tuple[int, "RpcType"], ...] = ()
    dimensions: int = 0

    @property
    def element(self) -> "RpcType":
        """The type of a list's or an array's elements."""
        _, element = self.parts[-1]
        return element


def parse_signature(tag: bytes) -> tuple[list[RpcType], bytes]:
    """Return the types of a call's arguments, and the tag of its result.

    A call's tag is the arguments' tags, a colon, and the result's tag, as in b"if:n".
    """
    tags = io.BytesIO(tag)
    arguments = []
    while not tag.startswith(_END_OF_ARGUMENTS, tags.tell()):
        arguments.append(parse_type(tags))
    return arguments, tag[tags.tell() + len(_END_OF_ARGUMENTS) :]


def parse_type(tags: io.BytesIO) -> RpcType:
    """Read one type from a tag."""
    letter = tags.read(1).decode("latin-1")
    if letter in _PLAIN_SIZES:
        size = _PLAIN_SIZES[letter]
        return RpcType(letter, size, alignment=max(size, 1))
    if letter in _TEXTS:
        return RpcType(letter, SLICE_BYTES, WORD_BYTES)
    if letter == HOST_OBJECT:
        return RpcType(letter, WORD_BYTES, WORD_BYTES)
    if letter == _LIST:
        return RpcType(letter, WORD_BYTES, WORD_BYTES, parts=((0, parse_type(tags)),))
    if letter == _ARRAY:
        dimensions = ord(tags.read(1))
        size = WORD_BYTES * (1 + dimensions)
        return RpcType(letter, size, WORD_BYTES, ((0, parse_type(tags)),), dimensions)
    if letter == _TUPLE:
        count = ord(tags.read(1))
        return _structure(letter, [parse_type(tags) for _ in range(count)])
    if letter == _RANGE:
        number = parse_type(tags)
        return _structure(letter, [number, number, number])
    if letter == _KEYWORD:
        name = RpcType(_STRING, SLICE_BYTES, WORD_BYTES)
        return _structure(letter, [name, parse_type(tags)])
    raise KernelCrash(f"the kernel made an RPC with the unknown type {letter!r}")


def _structure(letter: str, members: list[RpcType]) -> RpcType:
    """Return the type whose members lie one after another, each aligned as in C."""
    parts = []
    end = 0
    for member in members:
        offset = aligned(end, member.alignment)
        parts.append((offset, member))
        end = offset + member.size
    alignment = max((member.alignment for member in members), default=1)
    return RpcType(letter, aligned(end, alignment), alignment, tuple(parts))


def counted(data: bytes) -> bytes:
    """Return a string of bytes with its length, as a 32-bit word, in front."""
    return struct.pack("<I", len(data)) + data


def read_counted(wire: io.BytesIO) -> bytes:
    """Read a string of bytes that follows its length."""
    return wire.read(_read_word(wire))


def _read_word(wire: io.BytesIO) -> int:
    (word,) = struct.unpack("<I", wire.read(WORD_BYTES))
    return word


def encode(memory: Memory, rpc_type: RpcType, address: int) -> bytes:
    """Return the value at an address as the host expects it, with its letter first."""
    return rpc_type.letter.encode() + _encode_without_letter(memory, rpc_type, address)


def _encode_without_letter(memory: Memory, rpc_type: RpcType, address: int) -> bytes:
    letter = rpc_type.letter
    if letter in _PLAIN_SIZES:
        return memory.read(address, rpc_type.size)
    if letter in _TEXTS:
        return counted(memory.slice(address))
    if letter == HOST_OBJECT:
        return memory.read(memory.word(address), WORD_BYTES)
    if letter == _LIST:
        pointer, length = memory.unpack("<II", memory.word(address))
        elements = _encode_elements(memory, rpc_type.element, pointer, length)
        return struct.pack("<I", length) + elements
    if letter == _ARRAY:
        pointer, *shape = memory.unpack(f"<{1 + rpc_type.dimensions}I", address)
        elements = _encode_elements(memory, rpc_type.element, pointer, math.prod(shape))
        return struct.pack(f"<B{len(shape)}I", len(shape), *shape) + elements
    members = b"".join(encode(memory, part, address + offset) for offset, part in rpc_type.parts)
    if letter == _TUPLE:
        return bytes([len(rpc_type.parts)]) + members
    if letter == _KEYWORD:  # The name goes without its letter.
        return members[1:]
    return members


def _encode_elements(memory: Memory, element: RpcType, address: int, length: int) -> bytes:
    """Return the elements' letter, and then the elements. Numbers get no further letters."""
    letter = element.letter.encode()
    if element.letter in _PLAIN_SIZES and element.letter != _NONE:
        return letter + memory.read(address, length * element.size)
    addresses = (address + index * element.size for index in range(length))
    return letter + b"".join(encode(memory, element, place) for place in addresses)


def decode(memory: Memory, rpc_type: RpcType, address: int, wire: io.BytesIO) -> Receiver:
    """Store at an address a value that the host has sent, which comes without letters.

    An empty string or array asks for no block, since a size of 0 tells the kernel that all is done.
    """
    letter = rpc_type.letter
    if letter in _PLAIN_SIZES:
        memory.write(address, wire.read(rpc_type.size))
    elif letter in _TEXTS:
        text = read_counted(wire)
        pointer = address
        if text:
            pointer = yield len(text)
        memory.write(pointer, text)
        memory.pack("<II", address, pointer, len(text))
    elif letter == _LIST:
        length = _read_word(wire)
        # One block holds the slice, and then the elements.
        block = yield SLICE_BYTES + length * rpc_type.element.size
        pointer = block + SLICE_BYTES
        memory.pack("<I", address, block)
        memory.pack("<II", block, pointer, length)
        yield from _decode_elements(memory, rpc_type.element, pointer, length, wire)
    elif letter == _ARRAY:
        shape = [_read_word(wire) for _ in range(rpc_type.dimensions)]
        length = math.prod(shape)
        size = length * rpc_type.element.size
        pointer = address
        if size:
            pointer = yield size
        memory.pack(f"<{1 + len(shape)}I", address, pointer, *shape)
        yield from _decode_elements(memory, rpc_type.element, pointer, length, wire)
    else:
        for offset, part in rpc_type.parts:
            yield from decode(memory, part, address + offset, wire)


def _decode_elements(
    memory: Memory, element: RpcType, address: int, length: int, wire: io.BytesIO
) -> Receiver:
    """Store `length` elements from the wire, one after another from `address` on."""
    if element.letter in _PLAIN_SIZES:
        memory.write(address, wire.read(length * element.size))
    else:
        for index in range(length):
            yield from decode(memory, element, address + index * element.size, wire)
