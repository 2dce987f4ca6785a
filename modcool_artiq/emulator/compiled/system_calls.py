"""The system calls by which a kernel reaches RTIO, DMA, the cache, I²C and the logs.

Their names and arguments are those of the `@syscall` declarations in `artiq.coredevice`. A call
whose result is a tuple gets, as its first argument, the address at which to store that. Times are
in machine units.

A slice is a pointer followed by a length. A row is a list of 32-bit integers in `core_cache`. The
cursor is the kernel's `now_mu()`, and the counter is the emulated present.
"""

from modcool_artiq.emulator.cards.rtio import DESTINATION_SHIFT, WORD_BITS, WORD_MASK, low_bits
from modcool_artiq.emulator.compiled.cpu import CallArguments, Cpu
from modcool_artiq.emulator.compiled.library import FirmwareFunction, printf
from modcool_artiq.emulator.compiled.memory import CACHE, SLICE_BYTES, STUBS, WORD_BYTES, aligned
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.crate.fifos import NO_TIMEOUT
from modcool_artiq.emulator.errors import NotEmulated

# The characters that ARTIQ's compiler puts into the two logs.
_END_OF_LINE = "\n"
_END_OF_RTIO_NAME = "\x1e"
_END_OF_RTIO_MESSAGE = "\x1d"

# The last bytes of the cache's region stay zero, which makes them the slice of an empty list.
_EMPTY_ROW = STUBS - SLICE_BYTES
_CACHE_MEGABYTES = (STUBS - CACHE) // 2**20


class SystemCalls:
    """Serves the system calls of one run of a kernel.

    ARTIQ 8 passes a string to a system call `by_reference`, and ARTIQ 9 in two registers.
    """

    def __init__(self, crate: Crate, cpu: Cpu, by_reference: bool) -> None:
        self._crate = crate
        self._gateware = crate.gateware
        self._cpu = cpu
        self._memory = cpu.memory
        self._by_reference = by_reference
        self._trace_name = ""  # That of the DMA trace which is being recorded.
        # The addresses of the cache rows that the kernel has read, and the address for the next.
        self._row_addresses: dict[str, int] = {}
        self._next_row_address = CACHE
        # The start of a message in each log, by the character that will end it.
        self._unfinished_text = {_END_OF_LINE: "", _END_OF_RTIO_MESSAGE: ""}
        cpu.cursor_mu = crate.timeline.now_mu

    def by_name(self) -> dict[str, FirmwareFunction]:
        """Return the system calls, by the names under which a kernel imports them."""
        return {
            "rtio_init": self.rtio_init,
            "rtio_get_destination_status": self.rtio_get_destination_status,
            "rtio_get_counter": self.rtio_get_counter,
            "emulated_wait_until": self.emulated_wait_until,
            "rtio_output": self.rtio_output,
            "rtio_output_wide": self.rtio_output_wide,
            "rtio_input_timestamp": self.rtio_input_timestamp,
            "rtio_input_data": self.rtio_input_data,
            "rtio_input_timestamped_data": self.rtio_input_timestamped_data,
            "dma_record_start": self.dma_record_start,
            "dma_record_stop": self.dma_record_stop,
            "dma_erase": self.dma_erase,
            "dma_retrieve": self.dma_retrieve,
            "dma_playback": self.dma_playback,
            "cache_get": self.cache_get,
            "cache_put": self.cache_put,
            "i2c_start": self.i2c_start,
            "i2c_restart": self.i2c_start,
            "i2c_stop": self.i2c_start,
            "i2c_write": self.i2c_write,
            "i2c_read": self.i2c_read,
            "i2c_switch_select": self.i2c_switch_select,
            "core_log": self.core_log,
            "rtio_log": self.rtio_log,
        }

    def finish(self) -> None:
        """Hand back to the crate what outlives a kernel, however it has ended."""
        crate = self._crate
        crate.timeline.now_mu = self._cpu.cursor_mu
        crate.end_kernel()
        for key, address in self._row_addresses.items():  # A kernel may change a row in place.
            crate.firmware.cache[key] = self._memory.integers(address)

    def _take_string(self, arguments: CallArguments) -> str:
        """Take a string argument: the address of its slice in ARTIQ 8, or the slice in ARTIQ 9."""
        if self._by_reference:
            return self._memory.slice(arguments.word()).decode()
        pointer = arguments.word()
        length = arguments.word()
        return self._memory.read(pointer, length).decode()

    # RTIO.

    def rtio_init(self, arguments: CallArguments) -> None:
        """Empty RTIO's queues."""
        self._crate.reset()

    def rtio_get_destination_status(self, arguments: CallArguments) -> bool:
        """Tell whether a core device is there: the master, or a satellite that has a channel."""
        destination = arguments.int32()
        channels = self._crate.topology.names
        return destination in {0, *(channel >> DESTINATION_SHIFT for channel in channels)}

    def rtio_get_counter(self, arguments: CallArguments) -> int:
        """Return the present time. Reading it takes as long as an event."""
        crate = self._crate
        crate.wait_until(crate.counter_mu + crate.event_mu)
        return crate.counter_mu

    def emulated_wait_until(self, arguments: CallArguments) -> None:
        """Block until the counter has passed a time. The real firmware has no such call."""
        self._crate.wait_until(arguments.int64() + self._crate.event_mu)

    def rtio_output(self, arguments: CallArguments) -> None:
        """Submit an event at the cursor."""
        target = arguments.word()
        data = arguments.word()
        self._gateware.write(self._cpu.cursor_mu, target, data)

    def rtio_output_wide(self, arguments: CallArguments) -> None:
        """Submit an event whose data are a list of words, with the lowest first."""
        target = arguments.word()
        data = 0
        for index, word in enumerate(self._memory.integers(arguments.word())):
            data |= (word & WORD_MASK) << (WORD_BITS * index)
        self._gateware.write(self._cpu.cursor_mu, target, data)

    def rtio_input_timestamp(self, arguments: CallArguments) -> int:
        """Return the time of a channel's next input event, or −1 after the time-out."""
        timeout_mu = arguments.int64()
        channel = arguments.word()
        return self._gateware.read(timeout_mu, channel).time_mu

    def rtio_input_data(self, arguments: CallArguments) -> int:
        """Wait for a channel's next input event, and return its data."""
        channel = arguments.word()
        return self._gateware.read(NO_TIMEOUT, channel).data

    def rtio_input_timestamped_data(self, arguments: CallArguments) -> None:
        """Give both the time and the data of a channel's next input event."""
        result_address = arguments.word()
        timeout_mu = arguments.int64()
        channel = arguments.word()
        time_mu, data = self._gateware.read(timeout_mu, channel)
        self._memory.pack("<qI", result_address, time_mu, data)

    # DMA.

    def dma_record_start(self, arguments: CallArguments) -> None:
        """Begin to record a trace under a name."""
        name = self._take_string(arguments)
        self._gateware.start_recording()
        self._trace_name = name

    def dma_record_stop(self, arguments: CallArguments) -> None:
        """Store the trace that is being recorded, with its duration."""
        duration_mu = arguments.int64()
        self._gateware.stop_recording(self._trace_name, duration_mu)

    def dma_erase(self, arguments: CallArguments) -> None:
        """Remove the trace with a name, if there is one."""
        self._crate.traces.pop(self._take_string(arguments), None)

    def dma_retrieve(self, arguments: CallArguments) -> None:
        """Give a named trace's duration, its address, and whether it is stored on satellites."""
        result_address = arguments.word()
        events, duration_mu = self._crate.trace(self._take_string(arguments))
        trace_address = self._gateware.address_of(events)
        self._memory.pack("<qI?", result_address, duration_mu, trace_address, False)

    def dma_playback(self, arguments: CallArguments) -> None:
        """Play the trace at an address."""
        start_mu = arguments.int64()
        trace_address = arguments.word()
        self._gateware.play(start_mu, trace_address)

    # The cache.

    def cache_get(self, arguments: CallArguments) -> int:
        """Copy the row with a key into the kernel's memory, and return the address of its slice."""
        key = self._take_string(arguments)
        if key in self._row_addresses:
            return self._row_addresses[key]
        row = self._crate.firmware.cache_get(key)
        if not row:
            return _EMPTY_ROW
        address = self._next_row_address
        first_word = address + SLICE_BYTES
        self._next_row_address = aligned(first_word + WORD_BYTES * len(row), SLICE_BYTES)
        if self._next_row_address > _EMPTY_ROW:
            raise NotEmulated(f"a kernel can take {_CACHE_MEGABYTES} MB from the emulated cache")
        self._memory.pack(f"<II{len(row)}i", address, first_word, len(row), *row)
        self._row_addresses[key] = address
        return address

    def cache_put(self, arguments: CallArguments) -> None:
        """Store a row under a key."""
        key = self._take_string(arguments)
        row = self._memory.integers(arguments.word())
        self._crate.firmware.cache_put(key, row)

    # I²C.

    def i2c_start(self, arguments: CallArguments) -> None:
        """Make the next byte an address. This serves for a start, a restart and a stop."""
        self._crate.i2c.start()

    def i2c_write(self, arguments: CallArguments) -> bool:
        """Send a byte, and report that it was acknowledged."""
        bus = arguments.word()
        byte = low_bits(arguments.word(), 8)
        self._crate.i2c.write(bus, byte)
        return True

    def i2c_read(self, arguments: CallArguments) -> int:
        """Return the next byte from the chip that was last addressed."""
        return self._crate.i2c.read()

    def i2c_switch_select(self, arguments: CallArguments) -> None:
        """Choose the ports that a switch connects."""
        bus = arguments.word()
        switch = arguments.word()
        mask = arguments.word()
        self._crate.i2c.select(bus, switch, mask)

    # The logs.

    def core_log(self, arguments: CallArguments) -> None:
        """Add text to the core log, as printf formats it."""
        for line in self._finished_messages(_END_OF_LINE, arguments):
            self._crate.firmware.log(line)

    def rtio_log(self, arguments: CallArguments) -> None:
        """Add text to the RTIO log at the cursor. Each message begins with a name."""
        for message in self._finished_messages(_END_OF_RTIO_MESSAGE, arguments):
            name, _, text = message.partition(_END_OF_RTIO_NAME)
            self._crate.firmware.rtio_log.append((self._cpu.cursor_mu, name, text))

    def _finished_messages(self, end: str, arguments: CallArguments) -> list[str]:
        """Return the messages that this call completes. One message can take several calls."""
        text = self._unfinished_text[end] + printf(self._memory, arguments)
        *messages, rest = text.split(end)
        self._unfinished_text[end] = rest
        return messages
