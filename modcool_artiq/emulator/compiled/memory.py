"""The kernel CPU's address space, as a Kasli lays it out."""

import mmap
import struct
from typing import Any

from modcool_artiq.emulator.errors import KernelCrash

PAGE = 0x1000
# The cache's rows, our entry stubs, the words that we share with them, the kernel, and the end
# of its stack.
CACHE, STUBS, SHARED, KERNEL, END = 0x4400_0000, 0x4500_0000, 0x4500_1000, 0x4506_0000, 0x5000_0000
# Within the shared page: a call's registers, the timeline cursor, and exceptions in flight.
FRAME, CURSOR, EXCEPTIONS = SHARED, SHARED + 0x80, SHARED + 0x100


def aligned(address: int, alignment: int) -> int:
    """Round up to a multiple."""
    return address + -address % alignment


class Memory:
    """Little-endian bytes that the CPU and Python both see. Untouched pages cost nothing."""

    def __init__(self) -> None:
        self.buffer = mmap.mmap(-1, END - CACHE)

    def _offset(self, address: int, size: int) -> int:
        if size and not CACHE <= address <= END - size:
            raise KernelCrash(f"the kernel passed {size} bytes at the bad address {address:#x}")
        return address - CACHE

    def read(self, address: int, size: int) -> bytes:
        offset = self._offset(address, size)
        return self.buffer[offset : offset + size]

    def write(self, address: int, data: bytes) -> None:
        offset = self._offset(address, len(data))
        self.buffer[offset : offset + len(data)] = data

    def unpack(self, layout: str, address: int) -> tuple[Any, ...]:
        return struct.unpack(layout, self.read(address, struct.calcsize(layout)))

    def pack(self, layout: str, address: int, *values: Any) -> None:
        self.write(address, struct.pack(layout, *values))

    def word(self, address: int) -> int:
        return self.unpack("<I", address)[0]

    def slice(self, address: int) -> bytes:
        """Return the bytes of the (pointer, length) pair at an address."""
        return self.read(*self.unpack("<II", address))

    def integers(self, address: int) -> list[int]:
        """Return the int32 list whose (pointer, length) pair is at an address."""
        pointer, length = self.unpack("<II", address)
        return list(self.unpack(f"<{length}i", pointer))

    def c_string(self, address: int) -> bytes:
        offset = self._offset(address, 1)
        return self.buffer[offset : self.buffer.find(b"\0", offset)]

    def pointers(self, address: int) -> list[int]:
        """Return the pointers from an address on, up to the first null."""
        found: list[int] = []
        while pointer := self.word(address + 4 * len(found)):
            found.append(pointer)
        return found
