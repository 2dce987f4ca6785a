"""How long the core device takes over its work."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Speeds:
    """The seconds that each operation takes.

    Most are the limits in ARTIQ's tests of real hardware, in `artiq/test/coredevice`. A comment
    names the test.
    """

    event: float = 480e-9  # Writing one output event: test_pulse_rate.
    dds_set_mu: float = 11e-6  # An AD9910's `set_mu`: test_set_speed_mu.
    dds_set: float = 70e-6  # An AD9910's `set`: test_set_speed.
    dma_record_event: float = 11e-6  # test_dma_record_time.
    dma_playback_event: float = 195e-9  # As ARTIQ's developers measured on a Kasli.
    dma_playback_call: float = 1.8e-6  # The same, for starting a playback.
    rpc: float = 3.5e-3  # A kernel's call to the host: test_rpc_timing.
    kernel_start: float = 0.5  # test_kernel_overhead.
    eeprom_read: float = 27e-3  # 15 I²C bytes of 9 bits, at 200 µs a bit.
    # ARTIQ states no figure for the rest, so they are assumptions.
    dma_lookup: float = 50e-6  # Finding a trace by its name.
    input_event: float = 1e-6  # Reading one timestamp.
    async_rpc: float = 0.5e-3  # A call to the host that waits for no answer.
