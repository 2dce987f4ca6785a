"""A RISC-V processor that runs a kernel from one system call to the next.

Each import is linked to a stub that copies the argument registers to memory and halts. So Python
never runs inside the processor's library, where an exception or Ctrl-C would be lost.
"""

import ctypes
import struct
from collections.abc import Sequence

import unicorn
from unicorn import riscv_const as riscv

from modcool_artiq.emulator.compiled.image import ENTRY, Image
from modcool_artiq.emulator.compiled.memory import (
    CACHE,
    CURSOR,
    END,
    FRAME,
    KERNEL,
    PAGE,
    SHARED,
    STUBS,
    Memory,
    aligned,
)
from modcool_artiq.emulator.errors import KernelCrash

# Registers by DWARF's numbers, in which the 32 floating-point ones follow the 32 others.
RA, SP, T0, T1, A0, A1 = 1, 2, 5, 6, 10, 11
_REGISTERS = [riscv.UC_RISCV_REG_X0 + n for n in range(32)]
_REGISTERS += [riscv.UC_RISCV_REG_F0 + n for n in range(32)]
# A call's frame: a0 to a7, fa0 and fa1, the stack pointer, and last the number of the stub.
_FRAME = struct.Struct("<8I2dII")
_FLOATS, _STACK, _NUMBER = 32, 48, 52
_CURSOR = struct.Struct("<i4xI")
_HALT, _RETURN, _ENABLE_FLOATS = 0x10500073, 0x00008067, (0x000062B7, 0x3002A073)
# Python gets a turn after so many instructions, so that Ctrl-C can end an endless loop.
_TIME_SLICE = 20_000_000
_TRANSLATION_BYTES = 32 << 20
FINISHED = ""


def _store(register: int, offset: int, double: bool = False) -> int:
    operation = 0x3027 if double else 0x2023
    return offset >> 5 << 25 | register << 20 | T1 << 15 | (offset & 31) << 7 | operation


def _load(register: int, offset: int, double: bool = False) -> int:
    return offset << 20 | T1 << 15 | register << 7 | (0x3007 if double else 0x2003)


_POINT_AT_FRAME = FRAME | T1 << 7 | 0x37
_LEAVE = (
    _POINT_AT_FRAME,
    *(_store(A0 + n, 4 * n) for n in range(8)),
    *(_store(A0 + n, _FLOATS + 8 * n, double=True) for n in range(2)),
    _store(SP, _STACK),
    _store(T0, _NUMBER),
    _HALT,
)
_RESUME = (_POINT_AT_FRAME, _load(A0, 0), _load(A1, 4), _load(A0, _FLOATS, double=True), _RETURN)
_RESUME_AT = STUBS + 4 * len(_LEAVE)
_START_AT = _RESUME_AT + 4 * len(_RESUME)


def _stub(number: int) -> tuple[int, ...]:
    """Return `li t0, number`, and a jump to the start of the stubs' page."""
    return number << 20 | T0 << 7 | 0x13, STUBS | T1 << 7 | 0x37, T1 << 15 | 0x67


def signed(value: int, bits: int = 32) -> int:
    """Wrap an integer as a register of that width does."""
    return (value + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)


class Arguments:
    """A call's arguments, to be taken in order, as RISC-V's ilp32d convention passes them."""

    def __init__(self, memory: Memory, frame: Sequence[int]) -> None:
        self._memory, self._frame = memory, frame
        self._words = self._floats = 0

    def word(self) -> int:
        index, self._words = self._words, self._words + 1
        if index < 8:
            return self._frame[index]
        return self._memory.word(self._frame[10] + 4 * (index - 8))

    def int32(self) -> int:
        return signed(self.word())

    def int64(self) -> int:
        return signed(self.word() | self.word() << 32, 64)

    def double(self) -> float:
        self._floats += 1
        return self._frame[7 + self._floats]

    def variadic(self, layout: str) -> float:
        """Take one of printf's 64-bit values, which lie in an even pair of words."""
        self._words = aligned(self._words, 2)
        return struct.unpack(layout, struct.pack("<q", self.int64()))[0]


class Cpu:
    """One run of one kernel."""

    def __init__(self, image: Image) -> None:
        self.image, self.memory = image, Memory()
        self._buffer = self.memory.buffer
        self._names = [FINISHED, *(name for name in image.imports if name != "now")]
        code = [*_LEAVE, *_RESUME, *_ENABLE_FLOATS, T1 << 15 | 0x67]
        addresses = {"now": CURSOR}
        for number, name in enumerate(self._names, 1):
            addresses[name] = STUBS + 4 * len(code)
            code += _stub(number)
        self.memory.pack(f"<{len(code)}I", STUBS, *code)
        image.place(self.memory, addresses)
        self._engine = engine = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV32)
        engine.ctl_set_tcg_buffer_size(_TRANSLATION_BYTES)
        origin = ctypes.addressof(ctypes.c_char.from_buffer(self._buffer)) - CACHE
        data = unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE
        for start, end, rights in (
            (CACHE, STUBS, data),
            (STUBS, SHARED, unicorn.UC_PROT_ALL),
            (SHARED, SHARED + PAGE, data),
            (KERNEL, image.end, unicorn.UC_PROT_ALL),
            (image.end + PAGE, END, data),  # The page between guards against a stack overflow.
        ):
            engine.mem_map_ptr(start, end - start, rights, origin + start)
        self.jump(_START_AT, {RA: addresses[FINISHED], SP: END - 16, T1: image.exports[ENTRY]})

    @property
    def cursor_mu(self) -> int:
        """The timeline cursor, which compiled code keeps in memory."""
        high, low = _CURSOR.unpack_from(self._buffer, CURSOR - CACHE)
        return high << 32 | low

    @cursor_mu.setter
    def cursor_mu(self, time_mu: int) -> None:
        _CURSOR.pack_into(self._buffer, CURSOR - CACHE, time_mu >> 32, time_mu & 0xFFFFFFFF)

    def registers(self) -> dict[int, int]:
        """Return the bits in every register."""
        return {n: self._engine.reg_read(name) for n, name in enumerate(_REGISTERS)}

    def jump(self, address: int, registers: dict[int, int]) -> None:
        """Go on at an address with these registers, and not by returning from the call."""
        for number, value in registers.items():
            if number:
                self._engine.reg_write(_REGISTERS[number], value)
        self._next = address

    def give(self, result: float) -> None:
        """Set what the call returns: a float, or an integer of up to 64 bits."""
        if isinstance(result, float):
            struct.pack_into("<d", self._buffer, FRAME + _FLOATS - CACHE, result)
        else:
            struct.pack_into("<Q", self._buffer, FRAME - CACHE, int(result) & (1 << 64) - 1)

    def run(self) -> tuple[str, Arguments]:
        """Run until the kernel calls an import, or is FINISHED; return the name and arguments."""
        struct.pack_into("<I", self._buffer, FRAME + _NUMBER - CACHE, 0)
        address, self._next = self._next, _RESUME_AT
        while True:
            try:
                self._engine.emu_start(address, 0, count=_TIME_SLICE)
            except unicorn.UcError as error:
                raise self._crash(error) from None
            frame = _FRAME.unpack_from(self._buffer, FRAME - CACHE)
            if frame[-1]:
                return self._names[frame[-1] - 1], Arguments(self.memory, frame)
            if not (address := self._engine.reg_read(riscv.UC_RISCV_REG_PC)):
                raise self._crash("it called a null pointer")

    def _crash(self, cause: object) -> KernelCrash:
        if self.registers()[SP] < self.image.end + 2 * PAGE:
            cause = "its stack overflowed. Lists, and what RPCs return, last until a function ends"
        return KernelCrash(f"the kernel crashed, as it would on hardware: {cause}")
