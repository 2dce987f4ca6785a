"""Carry the values of remote procedure calls between a kernel's memory and the host's bytes.

A kernel describes each value by a tag: a letter, followed for some by a count and inner tags.
"""

import io
import math
import struct
from collections.abc import Generator
from typing import NamedTuple

from modcool_artiq.emulator.compiled.memory import Memory, aligned
from modcool_artiq.emulator.errors import KernelCrash

# The bytes of None, a bool, an int32, an int64 and a float.
_PLAIN = {"n": 0, "b": 1, "i": 4, "I": 8, "f": 8}
_TEXTS = "sBA"
# Yields the size of each block of memory that it needs, and is sent its address.
Receiver = Generator[int, int, None]


class Kind(NamedTuple):
    """A type, with its size and alignment in memory, and its parts with their offsets."""

    letter: str
    size: int
    alignment: int
    parts: tuple[tuple[int, "Kind"], ...] = ()
    dimensions: int = 0

    @property
    def element(self) -> "Kind":
        return self.parts[-1][1]


def _record(letter: str, members: list[Kind]) -> Kind:
    parts, size = [], 0
    for member in members:
        parts.append((offset := aligned(size, member.alignment), member))
        size = offset + member.size
    alignment = max((member.alignment for member in members), default=1)
    return Kind(letter, aligned(size, alignment), alignment, tuple(parts))


def parse_kind(tags: io.BytesIO) -> Kind:
    """Read one type from a tag."""
    letter = tags.read(1).decode("latin-1")
    if letter in _PLAIN:
        return Kind(letter, _PLAIN[letter], _PLAIN[letter] or 1)
    if letter and letter in _TEXTS:
        return Kind(letter, 8, 4)
    if letter == "O":  # A pointer to a host object, which begins with its number.
        return Kind(letter, 4, 4)
    if letter == "l":  # A pointer to a (pointer, length) pair.
        return Kind(letter, 4, 4, ((0, parse_kind(tags)),))
    if letter == "a":  # A pointer, and the length along each dimension.
        dimensions = ord(tags.read(1))
        return Kind(letter, 4 + 4 * dimensions, 4, ((0, parse_kind(tags)),), dimensions)
    if letter == "t":
        return _record(letter, [parse_kind(tags) for _ in range(ord(tags.read(1)))])
    if letter == "r":
        return _record(letter, [parse_kind(tags)] * 3)
    if letter == "k":  # A keyword argument: its name and its value.
        return _record(letter, [Kind("s", 8, 4), parse_kind(tags)])
    raise KernelCrash(f"the kernel made an RPC with the unknown type {letter!r}")


def parse_signature(tag: bytes) -> tuple[list[Kind], bytes]:
    """Return the types of a call's arguments, and the tag of its result."""
    tags, kinds = io.BytesIO(tag), []
    while not tag.startswith(b":", tags.tell()):
        kinds.append(parse_kind(tags))
    return kinds, tag[tags.tell() + 1 :]


def counted(data: bytes) -> bytes:
    """Put its length before a string of bytes."""
    return struct.pack("<I", len(data)) + data


def read_counted(wire: io.BytesIO) -> bytes:
    """Read a string of bytes that follows its length."""
    return wire.read(struct.unpack("<I", wire.read(4))[0])


def encode(memory: Memory, kind: Kind, address: int) -> bytes:
    """Return the value at an address as the host expects it, with its letter first."""
    letter = kind.letter
    if letter in _PLAIN:
        body = memory.read(address, kind.size)
    elif letter in _TEXTS:
        body = counted(memory.slice(address))
    elif letter == "O":
        body = memory.read(memory.word(address), 4)
    elif letter == "l":
        pointer, length = memory.unpack("<II", memory.word(address))
        body = struct.pack("<I", length) + _encode_elements(memory, kind.element, pointer, length)
    elif letter == "a":
        pointer, *shape = memory.unpack(f"<{1 + kind.dimensions}I", address)
        body = struct.pack(f"<B{len(shape)}I", len(shape), *shape)
        body += _encode_elements(memory, kind.element, pointer, math.prod(shape))
    else:
        body = b"".join(encode(memory, part, address + offset) for offset, part in kind.parts)
        if letter == "t":
            body = bytes([len(kind.parts)]) + body
        elif letter == "k":  # The name goes without its letter.
            body = body[1:]
    return letter.encode() + body


def _encode_elements(memory: Memory, kind: Kind, address: int, length: int) -> bytes:
    if _PLAIN.get(kind.letter):
        return kind.letter.encode() + memory.read(address, length * kind.size)
    elements = (encode(memory, kind, address + n * kind.size) for n in range(length))
    return kind.letter.encode() + b"".join(elements)


def decode(memory: Memory, kind: Kind, address: int, wire: io.BytesIO) -> Receiver:
    """Store a value that the host has sent, without letters, at an address."""
    letter = kind.letter
    if letter in _PLAIN:
        memory.write(address, wire.read(kind.size))
    elif letter in _TEXTS:
        text = read_counted(wire)
        pointer = (yield len(text)) if text else address
        memory.write(pointer, text)
        memory.pack("<II", address, pointer, len(text))
    elif letter == "l":
        (length,) = struct.unpack("<I", wire.read(4))
        pair = yield 8 + length * kind.element.size
        memory.pack("<I", address, pair)
        memory.pack("<II", pair, pair + 8, length)
        yield from _decode_elements(memory, kind.element, pair + 8, length, wire)
    elif letter == "a":
        shape = struct.unpack(f"<{kind.dimensions}I", wire.read(4 * kind.dimensions))
        size = math.prod(shape) * kind.element.size
        pointer = (yield size) if size else address  # To ask for nothing would end the transfer.
        memory.pack(f"<{1 + len(shape)}I", address, pointer, *shape)
        yield from _decode_elements(memory, kind.element, pointer, math.prod(shape), wire)
    else:
        for offset, part in kind.parts:
            yield from decode(memory, part, address + offset, wire)


def _decode_elements(
    memory: Memory, kind: Kind, address: int, length: int, wire: io.BytesIO
) -> Receiver:
    if kind.letter in _PLAIN:
        memory.write(address, wire.read(length * kind.size))
    else:
        for n in range(length):
            yield from decode(memory, kind, address + n * kind.size, wire)
