"""ARTIQ's own driver of the core device, connected to the emulated one."""

from collections.abc import Iterator
from typing import Any
from unittest import mock

from artiq.coredevice import comm_kernel, core
from artiq.language.core import syscall

from modcool_artiq.emulator.assembly import crate_for
from modcool_artiq.emulator.compiled.session import Session, UnknownImport
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.errors import KernelCrash, NotEmulated
from modcool_artiq.emulator.provenance import mark_results
from modcool_artiq.emulator.stand_ins import is_stand_in_call
from modcool_artiq.language import int64, kernel
from modcool_artiq.wiring.devices import artiq_release

_LITTLE_ENDIAN = b"e"


@syscall(flags={"nounwind", "nowrite"})
def emulated_wait_until(time_mu: int64) -> None:
    raise NotImplementedError("only a kernel can make a system call")


class _Wire:
    """Takes the place of the socket. The kernel runs whenever the host waits for a message."""

    def __init__(self, messages: Iterator[bytes], inbox: bytearray) -> None:
        self._messages, self._inbox, self._greeted = messages, inbox, False

    def sendall(self, data: bytes) -> None:
        if self._greeted:
            self._inbox += data

    def recv(self, size: int, flags: int = 0) -> bytes:
        if self._greeted:
            return next(self._messages, b"")
        self._greeted = True
        return _LITTLE_ENDIAN

    def close(self) -> None:
        pass


class _Comm:
    """What `Core` asks of its connection. ARTIQ's own code serves the RPCs and exceptions."""

    def __init__(self, crate: Crate) -> None:
        self._crate, self._zynq = crate, crate.topology.is_zynq
        self._loaded: list[Session] = []
        self._serving = False

    def check_system_info(self) -> None:
        pass

    def close(self) -> None:
        pass

    def upload_subkernel(self, *ignored: Any) -> None:
        raise NotEmulated("subkernels are not emulated")

    def load(self, library: bytes) -> None:
        if self._serving:
            raise KernelCrash("an RPC started a kernel, while the core device was running one")
        try:
            self._loaded = [Session(self._crate, library, artiq_release() == 8, self._zynq)]
        except UnknownImport as error:
            raise comm_kernel.LoadError(str(error)) from None

    def run(self) -> None:
        self._crate.spend(self._crate.speeds.kernel_start)

    def serve(self, embedding_map: Any, *tools: Any) -> None:
        def is_free(service: int) -> bool:
            return is_stand_in_call(embedding_map.retrieve_object(service))

        session, crate = self._loaded.pop(), self._crate
        messages = session.messages(embedding_map.store_str, is_free)
        wire, host = _Wire(messages, session.inbox), comm_kernel.CommKernel(None)
        with mock.patch.object(comm_kernel, "create_connection", lambda *ignored: wire):
            host.open()
        self._serving = True
        try:
            host.serve(embedding_map, *tools)
        finally:
            self._serving = False
            messages.close()
            crate.spend(crate.speeds.rpc)
        crate.raise_logged_errors()


class Core(core.Core):
    """Compiles for a Kasli 2, whatever the database's `target`, and runs the result here."""

    def __init__(
        self, dmgr: Any, ref_period: float, emulation: dict[str, Any], **arguments: Any
    ) -> None:
        kept = {"ref_multiplier", "satellite_cpu_targets", "report_invariants"} & arguments.keys()
        options = {key: arguments[key] for key in kept}
        super().__init__(dmgr, None, ref_period, target="rv32g", **options)
        self.emulation, self.crate = emulation, crate_for(dmgr)
        self.comm = _Comm(self.crate)
        mark_results(emulation)

    @kernel
    def wait_until_mu(self, cursor_mu):  # type: ignore[no-untyped-def]  # Either width will do.
        """Wait in one step. ARTIQ's loop reads the counter two million times a second."""
        emulated_wait_until(int64(cursor_mu))
