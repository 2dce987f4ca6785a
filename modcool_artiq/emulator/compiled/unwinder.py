"""A kernel's exceptions: those in flight, their way up the stack, and the report to the host."""

import struct
from dataclasses import dataclass, field

from modcool_artiq.emulator.compiled.cpu import A0, A1, RA, SP, Cpu
from modcool_artiq.emulator.compiled.handlers import landing_pad
from modcool_artiq.emulator.compiled.memory import EXCEPTIONS, KERNEL
from modcool_artiq.emulator.compiled.rpc import counted
from modcool_artiq.emulator.errors import KernelCrash

# Its kind, file, line, column, function, message and three parameters. A string is a pointer and
# a length, or the number of one of the host's strings and _ON_HOST.
_EXCEPTION = struct.Struct("<I II ii II II 4x 3q")
_ON_HOST = 0xFFFFFFFF
_MOST_IN_FLIGHT = 10
_SLOTS = [EXCEPTIONS + n * _EXCEPTION.size for n in range(_MOST_IN_FLIGHT)]


class Uncaught(Exception):
    """An exception has left the kernel."""


def host_exception(
    kind: int, message: int, params: list[int], file: int, line: int, column: int, function: int
) -> bytes:
    """Return an exception whose strings are held by the host, under these numbers."""
    place = file, _ON_HOST, line, column, function, _ON_HOST
    return _EXCEPTION.pack(kind, *place, message, _ON_HOST, *params)


@dataclass
class _InFlight:
    """An exception, with the return address and stack pointer of each frame that it has met."""

    address: int
    frames: list[tuple[int, int]] = field(default_factory=list)

    @property
    def stack_pointer(self) -> int:
        return self.frames[-1][1] if self.frames else 0


class Unwinder:
    """Sends the CPU to the handler of each exception, or raises Uncaught."""

    def __init__(self, cpu: Cpu) -> None:
        self._cpu, self._memory = cpu, cpu.memory
        self._in_flight: list[_InFlight] = []

    def throw(self, exception: bytes) -> None:
        """Raise a new exception from the present system call."""
        taken = {item.address for item in self._in_flight}
        if len(taken) == _MOST_IN_FLIGHT:
            raise KernelCrash(f"the kernel nested more than {_MOST_IN_FLIGHT} exceptions")
        address = next(slot for slot in _SLOTS if slot not in taken)
        self._memory.write(address, exception)
        self._in_flight.append(_InFlight(address))
        self.resume()

    def throw_at(self, address: int) -> None:
        """Raise the exception at an address, which may be one that is being handled."""
        if all(item.address != address for item in self._in_flight):
            return self.throw(self._memory.read(address, _EXCEPTION.size))
        self._in_flight.sort(key=lambda item: item.address == address)
        self.resume()

    def end_catch(self) -> None:
        """Forget the exception that was handled, and any from deeper frames that it replaced."""
        handled = self._in_flight.pop()
        while self._in_flight and self._in_flight[-1].stack_pointer < handled.stack_pointer:
            self._in_flight.pop()

    def resume(self) -> None:
        """Let the newest exception go on up the stack."""
        exception, registers = self._in_flight[-1], self._cpu.registers()
        kind = self._memory.word(exception.address)
        while function := self._cpu.image.function_at(call := registers[RA] - 1):
            exception.frames.append((registers[RA] - KERNEL, registers[SP]))
            start, table = function["initial_location"], function.lsda_pointer
            if pad := table and landing_pad(self._memory, table, start, call, kind):
                return self._cpu.jump(pad, registers | dict.fromkeys((A0, A1), exception.address))
            rules = [row for row in function.get_decoded().table if row["pc"] <= call][-1]
            if RA not in rules:
                break
            top = registers[rules["cfa"].reg] + rules["cfa"].offset
            for number, rule in rules.items():
                if isinstance(number, int) and rule.type == rule.OFFSET:
                    layout = "<I" if number < 32 else "<Q"
                    (registers[number],) = self._memory.unpack(layout, top + rule.arg)
            registers[SP] = top
        raise Uncaught

    def _string(self, pointer: int, length: int) -> bytes:
        if length == _ON_HOST:
            return struct.pack("<II", _ON_HOST, pointer)
        return counted(self._memory.read(pointer, length))

    def report(self) -> bytes:
        """Describe the exceptions in flight and their frames, oldest first, for the host."""
        exceptions, spans = b"", b""
        frames: list[tuple[int, int]] = []
        for item in self._in_flight:
            fields = self._memory.unpack(_EXCEPTION.format, item.address)
            exceptions += struct.pack("<I", fields[0]) + self._string(*fields[7:9])
            exceptions += struct.pack("<3q", *fields[9:]) + self._string(*fields[1:3])
            exceptions += struct.pack("<ii", *fields[3:5]) + self._string(*fields[5:7])
            first = len(frames)
            frames += item.frames
            spans += struct.pack("<3I", item.stack_pointer, first, len(frames))
        trace = b"".join(struct.pack("<II", *frame) for frame in frames)
        counts = (struct.pack("<I", len(items)) for items in (self._in_flight, frames))
        return next(counts) + exceptions + spans + next(counts) + trace
