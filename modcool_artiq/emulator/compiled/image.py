"""Read a kernel's ELF file, and place it in memory."""

import functools
import io
from collections.abc import Mapping
from typing import Any

from elftools.common.exceptions import ELFError
from elftools.dwarf.callframe import FDE, CallFrameInfo
from elftools.dwarf.structs import DWARFStructs
from elftools.elf.elffile import ELFFile

from modcool_artiq.emulator.compiled.memory import END, KERNEL, PAGE, Memory, aligned
from modcool_artiq.emulator.errors import KernelCrash

# RISC-V's relocation types.
_NONE, _ABSOLUTE, _RELATIVE, _JUMP_SLOT = 0, 1, 3, 5
ENTRY = "__modinit__"


class Image:
    """A shared object for 32-bit RISC-V. `exports` and `end` are addresses once it is placed."""

    def __init__(self, data: bytes) -> None:
        try:
            self._read(ELFFile(io.BytesIO(data)))
        except ELFError as error:
            raise KernelCrash(f"the kernel is not a sound ELF file: {error}") from None
        if ENTRY not in self.exports:
            raise KernelCrash(f"the kernel has no {ENTRY}")
        if self.end + 2 * PAGE > END:
            raise KernelCrash("the kernel does not fit into the core device's memory")

    def _read(self, elf: Any) -> None:
        if (elf["e_machine"], elf.elfclass, elf.little_endian) != ("EM_RISCV", 32, True):
            raise KernelCrash("the kernel is not for 32-bit RISC-V")
        loaded = list(elf.iter_segments("PT_LOAD"))
        self._segments = [(KERNEL + part["p_vaddr"], part.data()) for part in loaded]
        size = max((part["p_vaddr"] + part["p_memsz"] for part in loaded), default=0)
        self.end = aligned(KERNEL + size, PAGE)
        tables = elf.iter_sections("SHT_DYNSYM")
        symbols = [symbol for table in tables for symbol in table.iter_symbols()]
        self.exports = {
            s.name: KERNEL + s["st_value"] for s in symbols if s["st_shndx"] != "SHN_UNDEF"
        }
        # Each is a place, the symbol whose address goes there (if any), and what to add.
        self._relocations: list[tuple[int, str | None, int]] = []
        for table in elf.iter_sections("SHT_RELA"):
            for entry in table.iter_relocations():
                place, kind = KERNEL + entry["r_offset"], entry["r_info_type"]
                if kind == _RELATIVE:
                    self._relocations.append((place, None, KERNEL + entry["r_addend"]))
                elif kind in (_ABSOLUTE, _JUMP_SLOT):
                    name = symbols[entry["r_info_sym"]].name
                    self._relocations.append((place, name, entry["r_addend"]))
                elif kind != _NONE:
                    raise KernelCrash(f"the kernel has a relocation of the unknown type {kind}")
        named = {name for _, name, _ in self._relocations if name is not None}
        self.imports = sorted(named - self.exports.keys())
        frames = elf.get_section_by_name(".eh_frame")
        self._frames = (frames.data(), KERNEL + frames["sh_addr"]) if frames else (b"", 0)

    def place(self, memory: Memory, imported: Mapping[str, int]) -> None:
        """Copy the kernel into fresh memory, and link it to the addresses of its imports."""
        for address, data in self._segments:
            memory.write(address, data)
        addresses = {None: 0, **imported, **self.exports}
        for place, name, addend in self._relocations:
            memory.pack("<I", place, addresses[name] + addend & 0xFFFFFFFF)

    @functools.cached_property
    def _descriptions(self) -> list[Any]:
        data, address = self._frames
        structs = DWARFStructs(little_endian=True, dwarf_format=32, address_size=4)
        frames = CallFrameInfo(io.BytesIO(data), len(data), address, structs, for_eh_frame=True)
        return [entry for entry in frames.get_entries() if isinstance(entry, FDE)]

    def function_at(self, address: int) -> Any:
        """Return DWARF's description of the frame of the function around an address, or None."""
        for function in self._descriptions:
            if 0 <= address - function["initial_location"] < function["address_range"]:
                return function
        return None


@functools.lru_cache(maxsize=4)
def read_image(data: bytes) -> Image:
    """Return the image of an ELF file. A precompiled kernel is read only once."""
    return Image(data)
