"""One run of a compiled kernel, with the messages that a core device would exchange with the host.

The messages are those of ARTIQ's comm_kernel.py. Here they go through buffers, and not a socket.

An RPC is a kernel's call of a function on the host, which knows that function by a number, its
service. A tag is a short string of bytes that spells out the types of an RPC's values.
"""

import functools
import io
import struct
from collections.abc import Callable, Generator, Iterator

from modcool_artiq.emulator.compiled import rpc
from modcool_artiq.emulator.compiled.cpu import CURSOR_IMPORT, FINISHED, CallArguments, Cpu
from modcool_artiq.emulator.compiled.image import read_image
from modcool_artiq.emulator.compiled.library import FirmwareFunction, c_functions
from modcool_artiq.emulator.compiled.memory import SLICE_BYTES, WORD_BYTES
from modcool_artiq.emulator.compiled.system_calls import SystemCalls
from modcool_artiq.emulator.compiled.unwinder import Uncaught, Unwinder, host_exception
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.language import CacheError, DMAError, RTIOOverflow, RTIOUnderflow

# Every message begins with these bytes, and then with one that gives its kind.
_SYNC = b"ZZZZ"
# The kinds from the core device, which are ARTIQ's `Reply`.
_KERNEL_FINISHED = b"\x07"
_KERNEL_EXCEPTION = b"\x09"
_RPC_REQUEST = b"\x0a"
# The kind in which the host says that an RPC has raised, and the numbers that follow it.
_RPC_EXCEPTION = b"\x08"
_RPC_EXCEPTION_LAYOUT = "<II3qIiiI"
_END_OF_ARGUMENTS = b"\0"
# A kernel's last message ends with flags for logged RTIO errors. The crate reports those itself.
_NO_LOGGED_ERRORS = b"\0"
# The host numbers its functions that a kernel may call. This one is `setattr`.
_SET_ATTRIBUTE_SERVICE = 0

# The imports that start a remote procedure call (RPC), with and without waiting for its result.
_RPC_SEND = "rpc_send"
_RPC_SEND_ASYNC = "rpc_send_async"
# Only a real unwinder calls this import. Ours reads the handlers' tables itself.
_PERSONALITY = "__artiq_personality"
# The real firmware has families of functions, with these prefixes, for things that are not here.
_UNEMULATED_FAMILIES = {
    "subkernel_": "subkernels",
    "spi_": "non-real-time SPI",
    "cxp_": "CoaXPress",
}
# When a system call raises one of these, the kernel can catch it.
_KERNEL_ERRORS = (RTIOUnderflow, RTIOOverflow, DMAError, CacheError)

# The description of an attribute is its offset in the object, its tag, and its name.
_ATTRIBUTE_TAG_OFFSET = WORD_BYTES
_ATTRIBUTE_NAME_OFFSET = _ATTRIBUTE_TAG_OFFSET + SLICE_BYTES

# A kernel makes the same few RPCs again and again, so their tags are parsed only once.
_CACHED_SIGNATURES = 1024
_signature = functools.lru_cache(maxsize=_CACHED_SIGNATURES)(rpc.parse_signature)


class UnknownImport(Exception):
    """The firmware has no function of that name."""


class KernelRun:
    """Loads the kernel in `library`, and runs it as the host asks for its messages.

    The host writes the result of an RPC to `inbox` before it asks for the next message. With
    `by_reference`, strings are passed as ARTIQ 8 passes them. With `zynq`, the firmware has the
    functions of a Kasli-SoC.
    """

    def __init__(self, crate: Crate, library: bytes, by_reference: bool, zynq: bool) -> None:
        self.inbox = bytearray()
        self._crate = crate
        self._cpu = Cpu(read_image(library))
        self._memory = self._cpu.memory
        self._unwinder = unwinder = Unwinder(self._cpu)
        self._system_calls = SystemCalls(crate, self._cpu, by_reference)
        self._receiver: rpc.Receiver | None = None  # It stores the result of the present RPC.
        self._functions: dict[str, FirmwareFunction] = {
            **c_functions(self._memory, zynq),
            **self._system_calls.by_name(),
            "rpc_recv": self._receive,
            "__artiq_raise": lambda arguments: unwinder.throw_at(arguments.word()),
            "__artiq_end_catch": lambda arguments: unwinder.end_catch(),
            "__artiq_resume": lambda arguments: unwinder.resume(),
            "_Unwind_Resume": lambda arguments: unwinder.resume(),
        }
        self._check_imports()

    def _check_imports(self) -> None:
        """Raise NotEmulated or UnknownImport if the kernel needs a function that is not here."""
        offered = {*self._functions, CURSOR_IMPORT, _RPC_SEND, _RPC_SEND_ASYNC, _PERSONALITY}
        for name in self._cpu.image.imports:
            if name in offered:
                continue
            for prefix, feature in _UNEMULATED_FAMILIES.items():
                if name.startswith(prefix):
                    raise NotEmulated(f"the kernel uses {feature}, which the emulator lacks")
            raise UnknownImport(f"the core device's firmware has no function {name!r}")

    def messages(
        self, number_of: Callable[[str], int], is_free: Callable[[int], bool]
    ) -> Generator[bytes, None, None]:
        """Run the kernel, and yield each message for the host.

        `number_of` gives the host's number for a string. `is_free` tells, from the host's number
        for a function, whether an RPC of it should take no time.
        """
        try:
            while True:
                name, arguments = self._cpu.run()
                if name in self._functions:
                    self._call_firmware(name, arguments, number_of)
                elif name == FINISHED:
                    break
                else:
                    yield self._start_rpc(arguments, is_free, is_async=name != _RPC_SEND)
            yield from self._write_back_attributes()
            last_message = _KERNEL_FINISHED
        except Uncaught:
            last_message = _KERNEL_EXCEPTION + self._unwinder.report()
        finally:
            self._system_calls.finish()
            self._functions.clear()  # They refer to this run, whose memory should go at once.
        yield _SYNC + last_message + _NO_LOGGED_ERRORS

    def _call_firmware(
        self, name: str, arguments: CallArguments, number_of: Callable[[str], int]
    ) -> None:
        """Serve a call, and give the kernel its result or its exception."""
        try:
            result = self._functions[name](arguments)
        except _KERNEL_ERRORS as error:
            self._unwinder.throw(_as_kernel_exception(error, name, number_of))
            return
        if result is not None:
            self._cpu.give(result)

    def _start_rpc(
        self, arguments: CallArguments, is_free: Callable[[int], bool], is_async: bool
    ) -> bytes:
        """Let the time of an RPC pass, and return the message that asks the host for it."""
        crate = self._crate
        memory = self._memory
        # The call's three arguments are the service, the address of the tag, and the address of an
        # array that points to each value.
        service = arguments.word()
        crate.timeline.now_mu = self._cpu.cursor_mu
        if not is_free(service):
            crate.spend(crate.speeds.async_rpc if is_async else crate.speeds.rpc)
        types, result_tag = _signature(memory.slice(arguments.word()))
        addresses = memory.unpack(f"<{len(types)}I", arguments.word())
        values = b"".join(
            rpc.encode(memory, rpc_type, address)
            for rpc_type, address in zip(types, addresses, strict=True)
        )
        return _rpc_request(service, values, result_tag, is_async)

    def _receive(self, arguments: CallArguments) -> int | None:
        """Store a part of an RPC's result, and return the bytes that the next part needs, or 0.

        The kernel calls this first with the address for the result. It then calls it again with a
        block of each size that is asked for.
        """
        address = arguments.word()
        try:
            if self._receiver:
                return self._receiver.send(address)
            wire = io.BytesIO(self.inbox[len(_SYNC) :])
            self.inbox.clear()
            if wire.read(1) == _RPC_EXCEPTION:
                self._unwinder.throw(_read_host_exception(wire))
                return None
            result_type = rpc.parse_type(io.BytesIO(rpc.read_counted(wire)))
            self._receiver = rpc.decode(self._memory, result_type, address, wire)
            return next(self._receiver)
        except StopIteration:
            self._receiver = None
            return 0

    def _write_back_attributes(self) -> Iterator[bytes]:
        """Yield the RPCs that copy the attributes of the kernel's objects back to the host.

        The symbol `typeinfo` lists the classes, each with its attributes and its objects.
        """
        memory = self._memory
        table = self._cpu.image.exports.get("typeinfo")
        if table is None:
            return
        for one_class in memory.pointers(table):
            attribute_list, object_list = memory.unpack("<II", one_class)
            attributes = memory.pointers(attribute_list)
            for owner in memory.pointers(object_list):
                for attribute in attributes:
                    tag = memory.slice(attribute + _ATTRIBUTE_TAG_OFFSET)
                    if tag:  # An attribute without one stays as it is on the host.
                        yield self._set_attribute_request(owner, attribute, tag)

    def _set_attribute_request(self, owner: int, attribute: int, tag: bytes) -> bytes:
        """Return the RPC of `setattr` for the object and the attribute at these addresses."""
        memory = self._memory
        (_, name_type, value_type), result_tag = _signature(tag)
        values = rpc.HOST_OBJECT.encode() + memory.read(owner, WORD_BYTES)
        values += rpc.encode(memory, name_type, attribute + _ATTRIBUTE_NAME_OFFSET)
        values += rpc.encode(memory, value_type, owner + memory.word(attribute))
        return _rpc_request(_SET_ATTRIBUTE_SERVICE, values, result_tag, is_async=True)


def _rpc_request(service: int, values: bytes, result_tag: bytes, is_async: bool) -> bytes:
    """Return the message that calls the host's function with the number `service`."""
    header = _SYNC + _RPC_REQUEST + struct.pack("<?I", is_async, service)
    return header + values + _END_OF_ARGUMENTS + rpc.counted(result_tag)


def _read_host_exception(wire: io.BytesIO) -> bytes:
    """Read the exception that an RPC has raised, and return it as the kernel holds it."""
    fields = struct.unpack(_RPC_EXCEPTION_LAYOUT, wire.read())
    type_id, message, first, second, third, file, line, column, function = fields
    return host_exception(type_id, message, file, function, line, column, (first, second, third))


def _as_kernel_exception(error: Exception, call: str, number_of: Callable[[str], int]) -> bytes:
    """Return the error of the system call named `call` as an exception that a kernel can catch."""
    # The host formats a message with the exception's parameters, so braces must be doubled.
    message = str(error).replace("{", "{{").replace("}", "}}")
    return host_exception(
        type_id=number_of(f"0:artiq.coredevice.exceptions.{type(error).__name__}"),
        message=number_of(message),
        file=number_of("<firmware>"),
        function=number_of(call),
    )
