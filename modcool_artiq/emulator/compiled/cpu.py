"""A RISC-V processor that runs a kernel from one call of the firmware to the next.

The processor is the Unicorn library's. A kernel imports the firmware's functions by name, and each
import is linked to a stub. That is a few instructions which copy the argument registers to a frame
in memory and then stop the processor. Python thus never runs inside the library, where an exception
or Ctrl-C would be lost.

Addresses in capitals, such as FRAME, are those of `memory.py`. The memory's buffer begins at the
address CACHE, so `address - CACHE` is an index into it.
"""

import ctypes
import struct
from collections.abc import Sequence

import unicorn
from unicorn import riscv_const

from modcool_artiq.emulator.cards.rtio import WORD_BITS, WORD_MASK, low_bits, signed
from modcool_artiq.emulator.compiled import riscv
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
    WORD_BYTES,
    Memory,
    aligned,
)
from modcool_artiq.emulator.compiled.riscv import A0, A1, ARGUMENT_REGISTERS, FA0, RA, SP, T0, T1
from modcool_artiq.emulator.errors import KernelCrash

# `Cpu.run` gives this in place of an import's name when the kernel has ended.
FINISHED = ""
# The one import that is a variable and no function. It is the timeline cursor.
CURSOR_IMPORT = "now"

# Unicorn's names for the integer registers, and then for the floating-point ones.
_UNICORN_REGISTERS = [
    *(riscv_const.UC_RISCV_REG_X0 + number for number in range(riscv.REGISTER_COUNT)),
    *(riscv_const.UC_RISCV_REG_F0 + number for number in range(riscv.REGISTER_COUNT)),
]
# Python gets a turn after this many instructions, so that Ctrl-C can end an endless loop.
_TIME_SLICE = 20_000_000
# The room for the code that Unicorn translates. More would only reserve more memory.
_TRANSLATION_BYTES = 32 << 20
# The calling convention keeps the stack pointer at a multiple of this.
_STACK_ALIGNMENT = 16

# The frame holds the eight integer and two floating-point argument registers, the stack pointer,
# and the number of the stub. No function of the firmware takes more floats.
_FRAME = struct.Struct("<8I2dII")
_FLOAT_ARGUMENTS = 2
_DOUBLE_BYTES = 8
# Where the frame's fields begin, in bytes.
_FLOATS_OFFSET = ARGUMENT_REGISTERS * WORD_BYTES
_STACK_OFFSET = _FLOATS_OFFSET + _FLOAT_ARGUMENTS * _DOUBLE_BYTES
_STUB_NUMBER_OFFSET = _STACK_OFFSET + WORD_BYTES
# The place of the stack pointer among the frame's unpacked values.
_STACK_INDEX = ARGUMENT_REGISTERS + _FLOAT_ARGUMENTS
# The stubs are numbered from 1, so this shows that none has run.
_NO_STUB = 0

# Compiled code keeps the cursor's high word first, and its low word eight bytes further on.
_CURSOR = struct.Struct("<i4xI")

# Three pieces of code lie at the start of the stubs' page. Each stub puts its number into T0 and
# jumps to the first, which fills the frame and stops.
_LEAVE = (
    riscv.load_upper(T1, FRAME),
    *(riscv.store_word(A0 + n, T1, n * WORD_BYTES) for n in range(ARGUMENT_REGISTERS)),
    *(
        riscv.store_double(FA0 + n, T1, _FLOATS_OFFSET + n * _DOUBLE_BYTES)
        for n in range(_FLOAT_ARGUMENTS)
    ),
    riscv.store_word(SP, T1, _STACK_OFFSET),
    riscv.store_word(T0, T1, _STUB_NUMBER_OFFSET),
    riscv.WFI,
)
# The second piece loads the call's result from the frame, and returns to the kernel.
_RESUME = (
    riscv.load_upper(T1, FRAME),
    riscv.load_word(A0, T1, 0),
    riscv.load_word(A1, T1, WORD_BYTES),
    riscv.load_double(FA0, T1, _FLOATS_OFFSET),
    riscv.jump_to(RA),
)
# The third piece turns the floating-point unit on, and starts the kernel at the address in T1.
_START = (
    riscv.load_upper(T0, riscv.MSTATUS_FLOATS_ON),
    riscv.set_status_bits(T0),
    riscv.jump_to(T1),
)
_LEAVE_AT = STUBS
_RESUME_AT = _LEAVE_AT + riscv.INSTRUCTION_BYTES * len(_LEAVE)
_START_AT = _RESUME_AT + riscv.INSTRUCTION_BYTES * len(_RESUME)


def _stub(number: int) -> tuple[int, ...]:
    """Return the instructions that put a stub's `number` into T0, and jump to `_LEAVE`."""
    return riscv.load_small(T0, number), riscv.load_upper(T1, _LEAVE_AT), riscv.jump_to(T1)


class CallArguments:
    """The arguments of a call, which must be taken in order. Each method takes the next one.

    They are passed by RISC-V's ilp32d convention. `frame` holds the unpacked values of the frame.
    """

    def __init__(self, memory: Memory, frame: Sequence[int]) -> None:
        self._memory = memory
        self._frame = frame
        self._words_taken = 0
        self._floats_taken = 0

    def word(self) -> int:
        """Take an unsigned 32-bit integer or a pointer."""
        index = self._words_taken
        self._words_taken = index + 1
        if index < ARGUMENT_REGISTERS:
            return self._frame[index]
        stack = self._frame[_STACK_INDEX]
        return self._memory.word(stack + WORD_BYTES * (index - ARGUMENT_REGISTERS))

    def int32(self) -> int:
        """Take a signed 32-bit integer."""
        return signed(self.word())

    def uint64(self) -> int:
        """Take an unsigned 64-bit integer, which comes as two words."""
        low = self.word()
        high = self.word()
        return high << WORD_BITS | low

    def int64(self) -> int:
        """Take a signed 64-bit integer."""
        return signed(self.uint64(), bits=64)

    def double(self) -> float:
        """Take a float."""
        index = ARGUMENT_REGISTERS + self._floats_taken
        self._floats_taken += 1
        return self._frame[index]

    def variadic(self, layout: str) -> float:
        """Take one of printf's 64-bit values, as the `struct` format `layout`.

        Even a float then comes as two words, and the first must have an even index.
        """
        self._words_taken = aligned(self._words_taken, 2)
        (value,) = struct.unpack(layout, struct.pack("<Q", self.uint64()))
        return value


class Cpu:
    """The processor and its memory for one run of one kernel."""

    def __init__(self, image: Image) -> None:
        self.image = image
        self.memory = Memory()
        self._buffer = self.memory.buffer
        # The kernel ends by returning into a stub like any other.
        self._stub_names = [FINISHED, *(name for name in image.imports if name != CURSOR_IMPORT)]
        addresses = self._write_stubs()
        image.place(self.memory, {CURSOR_IMPORT: CURSOR, **addresses})
        self._engine = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV32)
        self._engine.ctl_set_tcg_buffer_size(_TRANSLATION_BYTES)
        self._map_memory()
        registers = {RA: addresses[FINISHED], SP: END - _STACK_ALIGNMENT, T1: image.exports[ENTRY]}
        self.jump(_START_AT, registers)

    def _write_stubs(self) -> dict[str, int]:
        """Put our code into memory, and return the address of each stub by its name."""
        code = [*_LEAVE, *_RESUME, *_START]
        addresses = {}
        for number, name in enumerate(self._stub_names, start=1):
            addresses[name] = STUBS + riscv.INSTRUCTION_BYTES * len(code)
            code += _stub(number)
        self.memory.pack(f"<{len(code)}I", STUBS, *code)
        return addresses

    def _map_memory(self) -> None:
        """Let the processor work on our memory itself, and not on a copy."""
        buffer_address = ctypes.addressof(ctypes.c_char.from_buffer(self._buffer))
        for_data = unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE
        for_code = unicorn.UC_PROT_ALL
        regions = [
            (CACHE, STUBS, for_data),
            (STUBS, SHARED, for_code),
            (SHARED, SHARED + PAGE, for_data),
            (KERNEL, self.image.end, for_code),
            # One page is left out below the stack, so that an overflow crashes the kernel.
            (self.image.end + PAGE, END, for_data),
        ]
        for start, end, rights in regions:
            self._engine.mem_map_ptr(start, end - start, rights, buffer_address + start - CACHE)

    @property
    def cursor_mu(self) -> int:
        """The timeline cursor in machine units, which compiled code keeps in memory."""
        high, low = _CURSOR.unpack_from(self._buffer, CURSOR - CACHE)
        return high << WORD_BITS | low

    @cursor_mu.setter
    def cursor_mu(self, time_mu: int) -> None:
        _CURSOR.pack_into(self._buffer, CURSOR - CACHE, time_mu >> WORD_BITS, time_mu & WORD_MASK)

    def registers(self) -> dict[int, int]:
        """Return the bits in every register by its number. The floating-point ones come last."""
        read = self._engine.reg_read
        return {number: read(name) for number, name in enumerate(_UNICORN_REGISTERS)}

    def jump(self, address: int, registers: dict[int, int]) -> None:
        """Make the next `run` go on at an address with these registers.

        Without this, `run` goes on by returning from the kernel's present call of the firmware.
        """
        for number, value in registers.items():
            if number != riscv.ZERO:
                self._engine.reg_write(_UNICORN_REGISTERS[number], value)
        self._next_address = address

    def give(self, result: float) -> None:
        """Set what the present call returns: a float, or an integer of up to 64 bits."""
        if isinstance(result, float):
            struct.pack_into("<d", self._buffer, FRAME + _FLOATS_OFFSET - CACHE, result)
        else:
            struct.pack_into("<Q", self._buffer, FRAME - CACHE, low_bits(int(result), 64))

    def run(self) -> tuple[str, CallArguments]:
        """Run until the kernel calls an import or is FINISHED. Return the name and arguments."""
        struct.pack_into("<I", self._buffer, FRAME + _STUB_NUMBER_OFFSET - CACHE, _NO_STUB)
        address = self._next_address
        self._next_address = _RESUME_AT
        while True:
            try:
                # The processor also stops if it reaches the second address, which is null.
                self._engine.emu_start(address, 0, count=_TIME_SLICE)
            except unicorn.UcError as error:
                raise self._crash(str(error)) from None
            frame = _FRAME.unpack_from(self._buffer, FRAME - CACHE)
            stub_number = frame[-1]
            if stub_number != _NO_STUB:
                return self._stub_names[stub_number - 1], CallArguments(self.memory, frame)
            address = self._engine.reg_read(riscv_const.UC_RISCV_REG_PC)
            if address == 0:
                raise self._crash("it called a null pointer")

    def _crash(self, cause: str) -> KernelCrash:
        """Return the error for a crash. If the stack is in its last page, blame an overflow."""
        bottom_of_stack = self.image.end + PAGE
        if self.registers()[SP] < bottom_of_stack + PAGE:
            cause = "its stack overflowed. Lists, and what RPCs return, last until a function ends"
        return KernelCrash(f"the kernel crashed, as it would on hardware: {cause}")
