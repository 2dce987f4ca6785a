"""The address space of the processor that runs kernels.

Compiled code describes a string or a list by a slice, which is a pointer followed by a length.
"""

import mmap
import struct
from typing import Any

from modcool_artiq.emulator.errors import KernelCrash

PAGE = 0x1000
# The bytes of a pointer or a 32-bit word, and those of a slice.
WORD_BYTES = 4
SLICE_BYTES = 8

# The start of each region. KERNEL and END are as on a Kasli, by ARTIQ's kernel_proto.rs, and the
# others are our own.
CACHE = 0x4400_0000  # The lists from `core_cache` that the kernel has read.
STUBS = 0x4500_0000  # Our machine code, through which the kernel calls the firmware.
SHARED = 0x4500_1000  # One page through which that code and Python exchange values.
KERNEL = 0x4506_0000  # The kernel's code and data.
END = 0x5000_0000  # The stack grows down from here.

# Within the shared page.
FRAME = SHARED  # The registers of the present call.
CURSOR = SHARED + 0x80  # The timeline cursor.
EXCEPTIONS = SHARED + 0x100  # The exceptions that have been raised and not yet handled.


def aligned(address: int, alignment: int) -> int:
    """Round an address or a size up to a multiple of `alignment`."""
    return address + (-address % alignment)


class Memory:
    """Little-endian bytes that the processor and Python both see. Untouched pages cost nothing.

    `buffer` begins at the address CACHE. An access outside it raises KernelCrash.
    """

    def __init__(self) -> None:
        self.buffer = mmap.mmap(-1, END - CACHE)

    def _offset(self, address: int, size: int) -> int:
        """Return an address's index in `buffer`, or raise KernelCrash if `size` bytes overrun."""
        if size and not CACHE <= address <= END - size:
            raise KernelCrash(f"the kernel passed {size} bytes at the bad address {address:#x}")
        return address - CACHE

    def read(self, address: int, size: int) -> bytes:
        """Return `size` bytes from an address."""
        offset = self._offset(address, size)
        return self.buffer[offset : offset + size]

    def write(self, address: int, data: bytes) -> None:
        """Store bytes at an address."""
        offset = self._offset(address, len(data))
        self.buffer[offset : offset + len(data)] = data

    def unpack(self, layout: str, address: int) -> tuple[Any, ...]:
        """Return the values at an address. `layout` is a format of the `struct` module."""
        return struct.unpack(layout, self.read(address, struct.calcsize(layout)))

    def pack(self, layout: str, address: int, *values: float) -> None:
        """Store values at an address. `layout` is a format of the `struct` module."""
        self.write(address, struct.pack(layout, *values))

    def word(self, address: int) -> int:
        """Return the unsigned 32-bit word at an address."""
        return self.unpack("<I", address)[0]

    def slice(self, address: int) -> bytes:
        """Return the string of bytes whose slice is at an address."""
        pointer, length = self.unpack("<II", address)
        return self.read(pointer, length)

    def integers(self, address: int) -> list[int]:
        """Return the list of 32-bit integers whose slice is at an address."""
        pointer, length = self.unpack("<II", address)
        return list(self.unpack(f"<{length}i", pointer))

    def c_string(self, address: int) -> bytes:
        """Return the bytes from an address on, up to the first zero."""
        offset = self._offset(address, 1)
        return self.buffer[offset : self.buffer.find(b"\0", offset)]

    def pointers(self, address: int) -> list[int]:
        """Return the pointers from an address on, up to the first null."""
        found = []
        while pointer := self.word(address):
            found.append(pointer)
            address += WORD_BYTES
        return found
