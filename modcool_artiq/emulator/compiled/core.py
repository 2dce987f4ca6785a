"""ARTIQ's own driver of the core device, connected to the emulated one."""

from collections.abc import Iterator
from typing import TYPE_CHECKING
from unittest import mock

from artiq.coredevice import comm_kernel, core
from artiq.language.core import syscall

from modcool_artiq.emulator.assembly import crate_for
from modcool_artiq.emulator.compiled.kernel_run import KernelRun, UnknownImport
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.errors import KernelCrash, NotEmulated
from modcool_artiq.emulator.provenance import mark_results
from modcool_artiq.emulator.settings import DeviceSource, Emulation
from modcool_artiq.emulator.stand_ins import is_stand_in_call
from modcool_artiq.language import int64, kernel
from modcool_artiq.wiring.devices import artiq_release

if TYPE_CHECKING:  # This module of ARTIQ's fails if it is the first to be imported.
    from artiq.compiler.embedding import EmbeddingMap

# A core device answers the host's greeting with this, to say that it is little-endian.
_LITTLE_ENDIAN = b"e"
# The arguments of the core's entry that ARTIQ's driver still gets. They bear only on compiling.
_PASSED_ARGUMENTS = ("ref_multiplier", "satellite_cpu_targets", "report_invariants")


@syscall(flags={"nounwind", "nowrite"})
def emulated_wait_until(time_mu: int64) -> None:
    """Declare to the compiler the system call of this name, in `system_calls.py`."""
    raise NotImplementedError("only a kernel can make a system call")


class _FakeSocket:
    """Takes the place of the socket. The kernel runs whenever the host waits for a message.

    `messages` yields what the kernel sends, and `inbox` collects what the host sends back.
    """

    def __init__(self, messages: Iterator[bytes], inbox: bytearray) -> None:
        self._messages = messages
        self._inbox = inbox
        self._has_answered_greeting = False

    def sendall(self, data: bytes) -> None:
        if self._has_answered_greeting:
            self._inbox += data

    def recv(self, size: int, flags: int = 0) -> bytes:
        if self._has_answered_greeting:
            return next(self._messages, b"")
        self._has_answered_greeting = True
        return _LITTLE_ENDIAN

    def close(self) -> None:
        pass


class _EmulatedComm:
    """What ARTIQ's `Core` asks of its connection. For each kernel it calls load, run and serve."""

    def __init__(self, crate: Crate) -> None:
        self._crate = crate
        self._loaded: KernelRun | None = None
        self._is_serving = False

    def check_system_info(self) -> None:
        """Do nothing, since there is no firmware whose version could differ."""

    def close(self) -> None:
        """Do nothing, since there is no connection to close."""

    def upload_subkernel(self, *ignored: object) -> None:
        """Refuse a kernel for a satellite."""
        raise NotEmulated("subkernels are not emulated")

    def load(self, library: bytes) -> None:
        """Put a compiled kernel into memory. Raise ARTIQ's LoadError if it cannot be linked."""
        if self._is_serving:
            raise KernelCrash("an RPC started a kernel, while the core device was running one")
        try:
            self._loaded = KernelRun(
                self._crate,
                library,
                by_reference=artiq_release() == 8,
                zynq=self._crate.topology.is_zynq,
            )
        except UnknownImport as error:
            raise comm_kernel.LoadError(str(error)) from None

    def run(self) -> None:
        """Let the emulated time of starting a kernel pass. Its code runs only in `serve`."""
        self._crate.spend(self._crate.speeds.kernel_start)

    def serve(self, embedding_map: "EmbeddingMap", *backtrace_tools: object) -> None:
        """Run the loaded kernel, while ARTIQ's own code serves its RPCs and its exceptions.

        `embedding_map` holds the host's objects and strings, by the numbers that the kernel uses.
        """

        # A stand-in is a dummy for a device that the emulator lacks. Its calls account for their
        # own time, so they are not charged as RPCs. `service` is the host's number for a function.
        def is_free(service: int) -> bool:
            return is_stand_in_call(embedding_map.retrieve_object(service))

        run = self._loaded
        assert run is not None, "ARTIQ loads a kernel before it serves one"
        self._loaded = None
        messages = run.messages(embedding_map.store_str, is_free)
        socket = _FakeSocket(messages, run.inbox)
        host = comm_kernel.CommKernel(None)
        with mock.patch.object(comm_kernel, "create_connection", lambda *ignored: socket):
            host.open()
        self._is_serving = True
        try:
            host.serve(embedding_map, *backtrace_tools)
        finally:
            self._is_serving = False
            messages.close()
            self._crate.spend(self._crate.speeds.rpc)
        self._crate.raise_logged_errors()


class CompiledCore(core.Core):
    """Compiles for a Kasli 2, whatever the database's `target`, and runs the result here."""

    def __init__(
        self, dmgr: DeviceSource, ref_period: float, emulation: Emulation, **arguments: object
    ) -> None:
        passed = {key: arguments[key] for key in _PASSED_ARGUMENTS if key in arguments}
        super().__init__(dmgr, host=None, ref_period=ref_period, target="rv32g", **passed)
        self.emulation = emulation
        self.crate = crate_for(dmgr)
        self.comm = _EmulatedComm(self.crate)
        mark_results(emulation)

    # The argument has no annotation, so that the compiler accepts both 32 and 64 bits.
    @kernel
    def wait_until_mu(self, cursor_mu):  # type: ignore[no-untyped-def]
        """Wait in one step. ARTIQ's loop would read the counter two million times a second."""
        emulated_wait_until(int64(cursor_mu))
