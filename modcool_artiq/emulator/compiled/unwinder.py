"""A kernel's exceptions: their path up the stack to a handler, and the report to the host.

An exception is in flight from when it is raised until its `except` clause ends. To unwind the stack
is to leave one function after another, and to restore the registers that each has saved.

An FDE, or frame description entry, is the compiler's record of where one function saves registers.
RA is the register with the return address, and SP is the stack pointer.
"""

import struct
from dataclasses import dataclass, field
from typing import NamedTuple

from elftools.dwarf.callframe import FDE

from modcool_artiq.emulator.compiled.cpu import Cpu
from modcool_artiq.emulator.compiled.handlers import landing_pad
from modcool_artiq.emulator.compiled.memory import EXCEPTIONS, KERNEL
from modcool_artiq.emulator.compiled.riscv import A0, A1, RA, REGISTER_COUNT, SP
from modcool_artiq.emulator.compiled.rpc import counted
from modcool_artiq.emulator.errors import KernelCrash

# A string with this length is held by the host, and its pointer is the host's number for it.
_ON_HOST = 0xFFFF_FFFF


class _ExceptionFields(NamedTuple):
    """An exception as it lies in memory, by ARTIQ's eh_artiq.rs. Each string has two fields."""

    type_id: int
    file: int
    file_length: int
    line: int
    column: int
    function: int
    function_length: int
    message: int
    message_length: int
    # The host puts these numbers into the message.
    parameter_0: int
    parameter_1: int
    parameter_2: int


_EXCEPTION = struct.Struct("<I II ii II II 4x 3q")
# MAX_INFLIGHT_EXCEPTIONS in the same file.
_MOST_IN_FLIGHT = 10
_SLOT_ADDRESSES = [EXCEPTIONS + n * _EXCEPTION.size for n in range(_MOST_IN_FLIGHT)]


class Uncaught(Exception):
    """An exception has left the kernel."""


def host_exception(
    type_id: int,
    message: int,
    file: int,
    function: int,
    line: int = 0,
    column: int = -1,
    parameters: tuple[int, int, int] = (0, 0, 0),
) -> bytes:
    """Return an exception whose message, file and function the host holds under these numbers."""
    fields = _ExceptionFields(
        type_id, file, _ON_HOST, line, column, function, _ON_HOST, message, _ON_HOST, *parameters
    )
    return _EXCEPTION.pack(*fields)


class _StackFrame(NamedTuple):
    """A function that an exception has passed. The address counts from the kernel's start."""

    return_address: int
    stack_pointer: int


@dataclass
class _InFlight:
    """The address of an exception, and the functions that it has passed, the innermost first."""

    address: int
    frames: list[_StackFrame] = field(default_factory=list)

    @property
    def stack_pointer(self) -> int:
        """The stack pointer of the last function that the exception has reached, or 0 if none."""
        return self.frames[-1].stack_pointer if self.frames else 0


class Unwinder:
    """Sends the processor to the handler of each exception, or raises Uncaught if there is none."""

    def __init__(self, cpu: Cpu) -> None:
        self._cpu = cpu
        self._memory = cpu.memory
        self._in_flight: list[_InFlight] = []  # The newest is last.

    def throw(self, exception: bytes) -> None:
        """Raise a new exception from the present call of the firmware."""
        taken = {item.address for item in self._in_flight}
        if len(taken) == _MOST_IN_FLIGHT:
            raise KernelCrash(f"the kernel nested more than {_MOST_IN_FLIGHT} exceptions")
        address = next(slot for slot in _SLOT_ADDRESSES if slot not in taken)
        self._memory.write(address, exception)
        self._in_flight.append(_InFlight(address))
        self.resume()

    def throw_at(self, address: int) -> None:
        """Raise the exception at an address, which may be one that is in flight already."""
        for item in self._in_flight:
            if item.address == address:
                self._in_flight.remove(item)
                self._in_flight.append(item)
                self.resume()
                return
        self.throw(self._memory.read(address, _EXCEPTION.size))

    def end_catch(self) -> None:
        """Forget the exception that was handled, and any from deeper functions that it replaced."""
        handled = self._in_flight.pop()
        while self._in_flight and self._in_flight[-1].stack_pointer < handled.stack_pointer:
            self._in_flight.pop()

    def resume(self) -> None:
        """Let the newest exception go on up the stack, to the next function that handles it."""
        exception = self._in_flight[-1]
        type_id = self._memory.word(exception.address)
        registers = self._cpu.registers()
        while True:
            call = registers[RA] - 1  # The return address is just past the call's instruction.
            function = self._cpu.image.function_at(call)
            if function is None:
                raise Uncaught
            exception.frames.append(_StackFrame(registers[RA] - KERNEL, registers[SP]))
            pad = self._handler_in(function, call, type_id)
            if pad:
                # The handler expects the exception's address in both of these registers.
                registers[A0] = registers[A1] = exception.address
                self._cpu.jump(pad, registers)
                return
            self._leave(function, call, registers)

    def _handler_in(self, function: FDE, call: int, type_id: int) -> int | None:
        """Return the address of a function's handler for an exception from a call, if any."""
        table = function.lsda_pointer
        if not table:
            return None
        return landing_pad(self._memory, table, function["initial_location"], call, type_id)

    def _leave(self, function: FDE, call: int, registers: dict[int, int]) -> None:
        """Change `registers` to those of a function's caller. Raise Uncaught if it has none."""
        # The rules are a table, and each row applies from the address "pc" on. A row says where the
        # function's part of the stack begins, under "cfa", and how far from there each register has
        # been saved.
        rules = [row for row in function.get_decoded().table if row["pc"] <= call][-1]
        if RA not in rules:
            raise Uncaught
        top = registers[rules["cfa"].reg] + rules["cfa"].offset
        for number, rule in rules.items():
            if isinstance(number, int) and rule.type == rule.OFFSET:
                is_float = number >= REGISTER_COUNT
                layout = "<Q" if is_float else "<I"
                (registers[number],) = self._memory.unpack(layout, top + rule.arg)
        registers[SP] = top

    def report(self) -> bytes:
        """Describe the exceptions in flight, the oldest first, as the host's driver reads them.

        After the exceptions come the range of each one's stack frames, and then all the frames.
        """
        exceptions = b""
        ranges = b""
        frames: list[_StackFrame] = []
        for item in self._in_flight:
            exceptions += self._encode_exception(item.address)
            first = len(frames)
            frames += item.frames
            ranges += struct.pack("<3I", item.stack_pointer, first, len(frames))
        report = struct.pack("<I", len(self._in_flight)) + exceptions + ranges
        report += struct.pack("<I", len(frames))
        return report + b"".join(struct.pack("<II", *frame) for frame in frames)

    def _encode_exception(self, address: int) -> bytes:
        fields = _ExceptionFields(*self._memory.unpack(_EXCEPTION.format, address))
        parts = [
            struct.pack("<I", fields.type_id),
            self._encode_string(fields.message, fields.message_length),
            struct.pack("<3q", fields.parameter_0, fields.parameter_1, fields.parameter_2),
            self._encode_string(fields.file, fields.file_length),
            struct.pack("<ii", fields.line, fields.column),
            self._encode_string(fields.function, fields.function_length),
        ]
        return b"".join(parts)

    def _encode_string(self, pointer: int, length: int) -> bytes:
        """Return a string as the host reads it: as the host's number for it, or else in full."""
        if length == _ON_HOST:
            return struct.pack("<II", _ON_HOST, pointer)
        return counted(self._memory.read(pointer, length))
