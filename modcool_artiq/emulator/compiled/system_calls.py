"""The system calls by which a kernel reaches RTIO, DMA, the cache, I²C and the logs."""

from modcool_artiq.emulator.compiled.cpu import Arguments, Cpu
from modcool_artiq.emulator.compiled.library import printf
from modcool_artiq.emulator.compiled.memory import CACHE, STUBS, aligned
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.language import DMAError

_END_OF_LINE, _END_OF_RTIO_NAME, _END_OF_RTIO_LOG = "\n", "\x1e", "\x1d"


class SystemCalls:
    """Each public method but `finish` is the system call of its name, for one run of a kernel.

    ARTIQ 8 passes a string to a system call `by_reference`, and ARTIQ 9 in two registers.
    """

    def __init__(self, crate: Crate, cpu: Cpu, by_reference: bool) -> None:
        self._crate, self._gateware, self._i2c = crate, crate.gateware, crate.i2c
        self._cpu, self._memory, self._by_reference = cpu, cpu.memory, by_reference
        self._poll_mu = crate.mu(crate.speeds.event)
        self._trace_name = ""
        self._borrowed: dict[str, int] = {}
        self._free = CACHE
        self._unfinished = {_END_OF_LINE: "", _END_OF_RTIO_LOG: ""}
        cpu.cursor_mu = crate.timeline.now_mu

    def finish(self) -> None:
        """Hand back to the crate what outlives a kernel, however it has ended."""
        crate = self._crate
        crate.timeline.now_mu = self._cpu.cursor_mu
        crate.end_kernel()
        for key, address in self._borrowed.items():  # A kernel may change a row in place.
            crate.firmware.cache[key] = self._memory.integers(address)

    def _string(self, arguments: Arguments) -> str:
        if self._by_reference:
            return self._memory.slice(arguments.word()).decode()
        return self._memory.read(arguments.word(), arguments.word()).decode()

    def rtio_init(self, arguments: Arguments) -> None:
        self._crate.reset()

    def rtio_get_destination_status(self, arguments: Arguments) -> bool:
        destination = arguments.int32()
        return destination == 0 or any(n >> 16 == destination for n in self._crate.topology.names)

    def rtio_get_counter(self, arguments: Arguments) -> int:
        self._crate.wait_until(self._crate.counter_mu + self._poll_mu)
        return self._crate.counter_mu

    def emulated_wait_until(self, arguments: Arguments) -> None:
        self._crate.wait_until(arguments.int64() + self._poll_mu)

    def rtio_output(self, arguments: Arguments) -> None:
        self._gateware.write(self._cpu.cursor_mu, arguments.word(), arguments.word())

    def rtio_output_wide(self, arguments: Arguments) -> None:
        target, words = arguments.word(), self._memory.integers(arguments.word())
        data = sum((word & 0xFFFFFFFF) << 32 * n for n, word in enumerate(words))
        self._gateware.write(self._cpu.cursor_mu, target, data)

    def rtio_input_timestamp(self, arguments: Arguments) -> int:
        return self._gateware.read(arguments.int64(), arguments.word())[0]

    def rtio_input_data(self, arguments: Arguments) -> int:
        return self._gateware.read(-1, arguments.word())[1]

    def rtio_input_timestamped_data(self, arguments: Arguments) -> None:
        result = arguments.word()
        self._memory.pack("<qI", result, *self._gateware.read(arguments.int64(), arguments.word()))

    def dma_record_start(self, arguments: Arguments) -> None:
        name = self._string(arguments)
        self._gateware.start_recording()
        self._trace_name = name

    def dma_record_stop(self, arguments: Arguments) -> None:
        if self._crate.dma_buffer is None:
            raise DMAError("DMA is not recording")
        self._gateware.stop_recording(self._trace_name, arguments.int64())

    def dma_erase(self, arguments: Arguments) -> None:
        self._crate.traces.pop(self._string(arguments), None)

    def dma_retrieve(self, arguments: Arguments) -> None:
        result = arguments.word()
        events, duration_mu = self._crate.trace(self._string(arguments))
        self._memory.pack("<qI?", result, duration_mu, self._gateware.address_of(events), False)

    def dma_playback(self, arguments: Arguments) -> None:
        self._gateware.play(arguments.int64(), arguments.word())

    def cache_get(self, arguments: Arguments) -> int:
        key = self._string(arguments)
        if key in self._borrowed:
            return self._borrowed[key]
        row = self._crate.firmware.cache_get(key)
        if not row:
            return STUBS - 8  # Zeros, which make an empty list.
        address, self._free = self._free, aligned(self._free + 8 + 4 * len(row), 8)
        if self._free > STUBS - 8:
            raise NotEmulated(f"a kernel can take {STUBS - CACHE >> 20} MB from the emulated cache")
        self._memory.pack(f"<II{len(row)}i", address, address + 8, len(row), *row)
        self._borrowed[key] = address
        return address

    def cache_put(self, arguments: Arguments) -> None:
        key = self._string(arguments)
        self._crate.firmware.cache_put(key, self._memory.integers(arguments.word()))

    def i2c_start(self, arguments: Arguments) -> None:
        self._i2c.start()

    i2c_restart = i2c_stop = i2c_start

    def i2c_write(self, arguments: Arguments) -> bool:
        self._i2c.write(arguments.word(), arguments.word() & 0xFF)
        return True

    def i2c_read(self, arguments: Arguments) -> int:
        return self._i2c.read()

    def i2c_switch_select(self, arguments: Arguments) -> None:
        self._i2c.select(arguments.word(), arguments.word(), arguments.word())

    def _finished_messages(self, end: str, arguments: Arguments) -> list[str]:
        """One message can take several calls."""
        text = self._unfinished[end] + printf(self._memory, arguments)
        *messages, self._unfinished[end] = text.split(end)
        return messages

    def core_log(self, arguments: Arguments) -> None:
        for line in self._finished_messages(_END_OF_LINE, arguments):
            self._crate.firmware.log(line)

    def rtio_log(self, arguments: Arguments) -> None:
        for message in self._finished_messages(_END_OF_RTIO_LOG, arguments):
            name, _, text = message.partition(_END_OF_RTIO_NAME)
            self._crate.firmware.rtio_log.append((self._cpu.cursor_mu, name, text))


SYSTEM_CALLS = [name for name in vars(SystemCalls) if not name.startswith(("_", "finish"))]
