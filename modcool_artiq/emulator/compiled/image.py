"""Read a compiled kernel, and place it in memory.

A kernel is a shared library in the ELF format. It has segments to copy into memory, symbols that
it exports or imports, and relocations, which are the places where an address must be filled in.
"""

import functools
import io
from collections.abc import Mapping
from typing import NamedTuple

from elftools.common.exceptions import ELFError
from elftools.dwarf.callframe import FDE, CallFrameInfo
from elftools.dwarf.structs import DWARFStructs
from elftools.elf.elffile import ELFFile
from elftools.elf.sections import Symbol

from modcool_artiq.emulator.cards.rtio import WORD_MASK
from modcool_artiq.emulator.compiled.memory import END, KERNEL, PAGE, WORD_BYTES, Memory, aligned
from modcool_artiq.emulator.errors import KernelCrash

# The function at which ARTIQ's kernels start.
ENTRY = "__modinit__"

# The types of relocation, with their names in RISC-V's ELF specification.
_R_RISCV_NONE = 0
_R_RISCV_32 = 1  # The address of a symbol.
_R_RISCV_RELATIVE = 3  # An address within the kernel.
_R_RISCV_JUMP_SLOT = 5  # The address of a function that is called.

# Above the kernel there must be room for a guard page and for one page of stack.
_LEAST_FREE_BYTES = 2 * PAGE
# This many images are kept, so that a precompiled kernel is read only once.
_CACHED_IMAGES = 4


class _Relocation(NamedTuple):
    """The word at `place` must become `addend` plus the address of `symbol`, if there is one."""

    place: int
    symbol: str | None
    addend: int


class Image:
    """A kernel for 32-bit RISC-V. Making one raises KernelCrash if it could not be run.

    `exports` holds the address of each symbol that it defines, and `imports` the names of those
    that it needs. `end` is the address of the first page above it.
    """

    def __init__(self, data: bytes) -> None:
        try:
            self._read(ELFFile(io.BytesIO(data)))
        except ELFError as error:
            raise KernelCrash(f"the kernel is not a sound ELF file: {error}") from None
        if ENTRY not in self.exports:
            raise KernelCrash(f"the kernel has no {ENTRY}")
        if self.end + _LEAST_FREE_BYTES > END:
            raise KernelCrash("the kernel does not fit into the core device's memory")

    def _read(self, elf: ELFFile) -> None:
        if elf["e_machine"] != "EM_RISCV" or elf.elfclass != 32 or not elf.little_endian:
            raise KernelCrash("the kernel is not for 32-bit RISC-V")
        segments = list(elf.iter_segments("PT_LOAD"))
        self._segments = [(KERNEL + segment["p_vaddr"], segment.data()) for segment in segments]
        size = max((segment["p_vaddr"] + segment["p_memsz"] for segment in segments), default=0)
        self.end = aligned(KERNEL + size, PAGE)

        symbols: list[Symbol] = []
        for table in elf.iter_sections("SHT_DYNSYM"):
            symbols += table.iter_symbols()
        self.exports: dict[str, int] = {
            symbol.name: KERNEL + symbol["st_value"]
            for symbol in symbols
            if symbol["st_shndx"] != "SHN_UNDEF"
        }
        self._relocations = _read_relocations(elf, symbols)
        used = {item.symbol for item in self._relocations if item.symbol is not None}
        self.imports = sorted(used - self.exports.keys())

        # This section says how each function uses the stack. Only an exception needs it.
        frames = elf.get_section_by_name(".eh_frame")
        self._frames_data = frames.data() if frames else b""
        self._frames_address = KERNEL + frames["sh_addr"] if frames else 0

    def place(self, memory: Memory, imported: Mapping[str, int]) -> None:
        """Copy the kernel into fresh memory, and link it to the addresses of its imports."""
        for address, data in self._segments:
            memory.write(address, data)
        addresses = {**imported, **self.exports}
        for place, symbol, addend in self._relocations:
            base = 0 if symbol is None else addresses[symbol]
            memory.pack("<I", place, (base + addend) & WORD_MASK)

    def function_at(self, address: int) -> FDE | None:
        """Return the frame description entry (FDE) of the function around an address, if any.

        An FDE gives a function's range of addresses, and says how to undo its use of the stack.
        """
        for function in self._functions:
            if 0 <= address - function["initial_location"] < function["address_range"]:
                return function
        return None

    @functools.cached_property
    def _functions(self) -> list[FDE]:
        data = self._frames_data
        structs = DWARFStructs(little_endian=True, dwarf_format=32, address_size=WORD_BYTES)
        frames = CallFrameInfo(
            io.BytesIO(data), len(data), self._frames_address, structs, for_eh_frame=True
        )
        return [entry for entry in frames.get_entries() if isinstance(entry, FDE)]


def _read_relocations(elf: ELFFile, symbols: list[Symbol]) -> list[_Relocation]:
    """Return every word that must be filled in, for a kernel that is placed at KERNEL."""
    relocations = []
    for table in elf.iter_sections("SHT_RELA"):
        for entry in table.iter_relocations():
            place = KERNEL + entry["r_offset"]
            kind = entry["r_info_type"]
            if kind == _R_RISCV_RELATIVE:
                relocations.append(_Relocation(place, None, KERNEL + entry["r_addend"]))
            elif kind in (_R_RISCV_32, _R_RISCV_JUMP_SLOT):
                name = symbols[entry["r_info_sym"]].name
                relocations.append(_Relocation(place, name, entry["r_addend"]))
            elif kind != _R_RISCV_NONE:
                raise KernelCrash(f"the kernel has a relocation of the unknown type {kind}")
    return relocations


@functools.lru_cache(maxsize=_CACHED_IMAGES)
def read_image(data: bytes) -> Image:
    """Return the image of an ELF file, and keep it in case the same kernel is run again."""
    return Image(data)
