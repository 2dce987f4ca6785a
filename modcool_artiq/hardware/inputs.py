"""Kernels for the PMT and the mains trigger.

A gate is the time in which an input counts edges, and closing it ends the counting. The cursor is
the kernel's `now_mu()`. Names that end in `_mu` are in machine units, which are usually ns. A
`survey` holds the devices that the `modcool` entry names.
"""

from typing import Any

from modcool_artiq.errors import InputError
from modcool_artiq.language import (
    HasEnvironment,
    RTIOOverflow,
    at_mu,
    delay_mu,
    int32,
    int64,
    kernel,
    now_mu,
    portable,
)
from modcool_artiq.wiring.channels import Survey

# The seconds for which a shot waits for a mains edge.
TRIGGER_TIMEOUT = 0.1
# From the mains edge until the trigger input is closed, and from then until the sequence.
_TRIGGER_CLOSE_MU = 50_000
_TRIGGER_SLACK_MU = 150_000
# A count can surely be read this long after its gate has closed.
_INPUT_LATENCY_MU = 10_000
_SHORTEST_GATE_MU = 8


class MissingTrigger(Exception):
    """No mains edge came within the time-out."""


class _Input:
    kernel_invariants = {"core", "device"}

    def __init__(self, core: Any, device: Any) -> None:
        self.core, self.device = core, device


class _EdgeCounterPmt(_Input):
    """A PMT whose photons the gateware counts. The function `pmt` describes the methods."""

    @kernel
    def poll(self) -> int64:
        return self.device.fetch_timestamped_count(int64(0))[0]

    @kernel
    def discard(self) -> None:
        self.core.break_realtime()
        self.device.gate_rising_mu(int64(_SHORTEST_GATE_MU))  # Closes any gate that was left open.
        delay_mu(_INPUT_LATENCY_MU)
        while True:
            try:
                if self.device.fetch_timestamped_count(now_mu())[0] < 0:
                    return
            except RTIOOverflow:
                pass

    @kernel
    def configure(self) -> None:
        pass

    @kernel
    def count(self, gate_end_mu: int64) -> int32:
        return self.device.fetch_count()

    @portable
    def count_two(self, end_mu: int64, between_mu: int64) -> tuple[int32, int32]:
        self.core.wait_until_mu(end_mu)  # The emulator is quicker when it can take a whole shot.
        return self.device.fetch_count(), self.device.fetch_count()


class _TtlInput(_Input):
    """A TTLInOut that is used as an input."""

    @kernel
    def discard(self) -> None:
        self.core.break_realtime()
        # This closes any gate that was left open.
        end_mu = self.device.gate_rising_mu(int64(_SHORTEST_GATE_MU))
        while True:
            try:
                self.device.count(end_mu)
                return
            except RTIOOverflow:
                pass


class _TtlPmt(_TtlInput):
    """A PMT whose photons the CPU counts one by one. The function `pmt` describes the methods."""

    @kernel
    def poll(self) -> int64:
        return self.device.timestamp_mu(int64(0))

    @kernel
    def configure(self) -> None:
        self.device.input()

    @kernel
    def count(self, gate_end_mu: int64) -> int32:
        return self.device.count(gate_end_mu)

    @portable
    def count_two(self, end_mu: int64, between_mu: int64) -> tuple[int32, int32]:
        return self.device.count(end_mu - between_mu), self.device.count(end_mu)


def pmt(environment: HasEnvironment, survey: Survey) -> Any:
    """Return the PMT, whose `device` opens its gates.

    `count` reads the gate that ends at a given time. `count_two` reads a pair of gates, given the
    end of the second and the time between their ends. `poll` takes the oldest unread input without
    waiting, and returns its timestamp or -1. `discard` drops whatever is unread, and `configure`
    makes the line an input.
    """
    entry = survey.inputs["pmt"]
    kind = _EdgeCounterPmt if entry.kind == "EdgeCounter" else _TtlPmt
    return kind(environment.get_device("core"), environment.get_device(entry.name))


class _NoTrigger:
    """Stands in for the mains trigger in a run that does not use it."""

    kernel_invariants = {"core"}

    def __init__(self, core: Any) -> None:
        self.core = core

    @kernel
    def configure(self) -> None:
        pass

    @kernel
    def discard(self) -> None:
        pass

    @kernel
    def wait(self) -> None:
        pass


class _MainsTrigger(_TtlInput):
    """The input that has an edge in each cycle of the mains."""

    @kernel
    def configure(self) -> None:
        self.device.input()

    @kernel
    def wait(self) -> None:
        # A gate would queue its closing event at the time-out, ahead of the whole sequence,
        # and so block an RTIO lane. Watching has no closing event until the edge has come.
        self.device.watch_stay_off()
        deadline_mu = now_mu() + self.core.seconds_to_mu(TRIGGER_TIMEOUT)
        edge_mu = self.device.timestamp_mu(deadline_mu)
        at_mu((edge_mu if edge_mu >= 0 else deadline_mu) + _TRIGGER_CLOSE_MU)
        self.device.watch_done()
        if edge_mu < 0:
            raise MissingTrigger("no edge on the mains trigger input")
        delay_mu(_TRIGGER_SLACK_MU)


def trigger(environment: HasEnvironment, survey: Survey, wanted: bool) -> Any:
    """Return the trigger, whose `wait()` moves the cursor to just after the next mains edge.

    If the trigger is not `wanted`, the object's methods do nothing.
    """
    core = environment.get_device("core")
    if not wanted:
        return _NoTrigger(core)
    if "trigger" not in survey.inputs:
        raise InputError("mains_trigger needs a TTLInOut named as 'trigger' in the modcool device")
    return _MainsTrigger(core, environment.get_device(survey.inputs["trigger"].name))
