"""The core device's end of the host's connection, which here is two buffers and no socket."""

import functools
import io
import struct
from collections.abc import Callable, Generator, Iterator

from modcool_artiq.emulator.compiled import rpc
from modcool_artiq.emulator.compiled.cpu import FINISHED, Arguments, Cpu
from modcool_artiq.emulator.compiled.image import read_image
from modcool_artiq.emulator.compiled.library import Function, c_functions
from modcool_artiq.emulator.compiled.system_calls import SYSTEM_CALLS, SystemCalls
from modcool_artiq.emulator.compiled.unwinder import Uncaught, Unwinder, host_exception
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.language import CacheError, DMAError, RTIOOverflow, RTIOUnderflow

_SYNC = b"ZZZZ"
# The kinds of message from the core device, and the one in which the host reports an exception.
_FINISHED, _EXCEPTION, _RPC = b"\x07", b"\x09", b"\x0a"
_RPC_FAILED = b"\x08"
_NO_LOGGED_ERRORS = b"\0"
_SET_ATTRIBUTE = 0
# Imports of the real firmware that lead to things which the emulated crate lacks.
_ABSENT = {"subkernel_": "subkernels", "spi_": "non-real-time SPI", "cxp_": "CoaXPress"}
_signature = functools.lru_cache(maxsize=1024)(rpc.parse_signature)


class UnknownImport(Exception):
    """The firmware has no function of that name."""


class Session:
    """One run of one kernel. The host writes to `inbox` before it asks for the next message."""

    def __init__(self, crate: Crate, library: bytes, by_reference: bool, zynq: bool) -> None:
        self._crate, self._cpu = crate, Cpu(read_image(library))
        self._memory, self._unwinder = self._cpu.memory, Unwinder(self._cpu)
        self._system = system = SystemCalls(crate, self._cpu, by_reference)
        self.inbox = bytearray()
        self._receiver: rpc.Receiver | None = None
        unwinder = self._unwinder
        self._calls: dict[str, Function] = {
            **c_functions(self._memory, zynq),
            **{name: getattr(system, name) for name in SYSTEM_CALLS},
            "rpc_recv": self._receive,
            "__artiq_raise": lambda arguments: unwinder.throw_at(arguments.word()),
            "__artiq_end_catch": lambda arguments: unwinder.end_catch(),
            "__artiq_resume": lambda arguments: unwinder.resume(),
            "_Unwind_Resume": lambda arguments: unwinder.resume(),
        }
        known = {*self._calls, "now", "rpc_send", "rpc_send_async", "__artiq_personality"}
        for name in self._cpu.image.imports:
            if name not in known:
                for prefix, thing in _ABSENT.items():
                    if name.startswith(prefix):
                        raise NotEmulated(f"the kernel uses {thing}, which the emulator lacks")
                raise UnknownImport(f"the core device's firmware has no function {name!r}")

    def messages(
        self, number_of: Callable[[str], int], is_free: Callable[[int], bool]
    ) -> Generator[bytes, None, None]:
        """Run the kernel, and yield each message for the host.

        `number_of` gives the host's number for a string. An RPC takes time unless it `is_free`.
        """
        cpu, crate, calls = self._cpu, self._crate, self._calls
        try:
            while True:
                name, arguments = cpu.run()
                if name in calls:
                    try:
                        if (result := calls[name](arguments)) is not None:
                            cpu.give(result)
                    except (RTIOUnderflow, RTIOOverflow, DMAError, CacheError) as error:
                        self._unwinder.throw(_as_exception(error, name, number_of))
                elif name == FINISHED:
                    break
                else:
                    waits, service = name == "rpc_send", arguments.word()
                    crate.timeline.now_mu = cpu.cursor_mu
                    if not is_free(service):
                        crate.spend(crate.speeds.rpc if waits else crate.speeds.async_rpc)
                    yield self._request(waits, service, arguments)
            yield from self._write_back()
            last = _FINISHED
        except Uncaught:
            last = _EXCEPTION + self._unwinder.report()
        finally:
            self._system.finish()
            calls.clear()  # They refer to this session, whose memory should go at once.
        yield _SYNC + last + _NO_LOGGED_ERRORS

    def _request(self, waits: bool, service: int, arguments: Arguments) -> bytes:
        kinds, result_tag = _signature(self._memory.slice(arguments.word()))
        addresses = self._memory.unpack(f"<{len(kinds)}I", arguments.word())
        values = (rpc.encode(self._memory, *pair) for pair in zip(kinds, addresses, strict=True))
        return _call(waits, service, b"".join(values), result_tag)

    def _receive(self, arguments: Arguments) -> int | None:
        """Store part of an RPC's result; return the bytes that the next part needs, or 0."""
        address = arguments.word()
        try:
            if self._receiver:
                return self._receiver.send(address)
            wire = io.BytesIO(self.inbox[len(_SYNC) :])
            self.inbox.clear()
            if wire.read(1) == _RPC_FAILED:
                kind, message, *params, file, line, column, function = struct.unpack(
                    "<II3qIiiI", wire.read()
                )
                exception = host_exception(kind, message, params, file, line, column, function)
                self._unwinder.throw(exception)
                return None
            result = rpc.parse_kind(io.BytesIO(rpc.read_counted(wire)))
            self._receiver = rpc.decode(self._memory, result, address, wire)
            return next(self._receiver)
        except StopIteration:
            self._receiver = None
            return 0

    def _write_back(self) -> Iterator[bytes]:
        """Set the attributes of the host's objects, which `typeinfo` lists class by class."""
        memory, table = self._memory, self._cpu.image.exports.get("typeinfo")
        for description in memory.pointers(table) if table else ():
            attributes, objects = map(memory.pointers, memory.unpack("<II", description))
            for owner in objects:
                for attribute in attributes:  # Each is an offset, a tag and a name.
                    if tag := memory.slice(attribute + 4):
                        (_, text, kind), result_tag = _signature(tag)
                        values = b"O" + memory.read(owner, 4)
                        values += rpc.encode(memory, text, attribute + 12)
                        values += rpc.encode(memory, kind, owner + memory.word(attribute))
                        yield _call(False, _SET_ATTRIBUTE, values, result_tag)


def _call(waits: bool, service: int, values: bytes, result_tag: bytes) -> bytes:
    header = _SYNC + _RPC + struct.pack("<?I", not waits, service)
    return header + values + b"\0" + rpc.counted(result_tag)


def _as_exception(error: Exception, call: str, number_of: Callable[[str], int]) -> bytes:
    kind = number_of(f"0:artiq.coredevice.exceptions.{type(error).__name__}")
    message = number_of(str(error).replace("{", "{{").replace("}", "}}"))
    return host_exception(kind, message, [0] * 3, number_of("<firmware>"), 0, -1, number_of(call))
