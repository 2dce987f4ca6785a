"""The core device's driver, which runs kernels as Python, and the DMA driver."""

import builtins
import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from modcool_artiq.emulator.assembly import crate_for
from modcool_artiq.emulator.cards.events import Burst, Bursts, joined
from modcool_artiq.emulator.crate.crate import Crate
from modcool_artiq.emulator.drivers.base import Driver, lacking
from modcool_artiq.emulator.drivers.firmware import bare_names
from modcool_artiq.emulator.provenance import mark_results
from modcool_artiq.language import DMAError, set_time_manager

_BREAK_MU = 125_000


@lacking(
    "compile compile_subkernel compile_and_upload_subkernels get_rtio_destination_status "
    "notify_run_end trigger_analyzer_proxy analyzer_proxy analyzer_proxy_name analyze_at_run_end "
    "dmgr first_run report_invariants satellite_cpu_targets target_cls"
)
class Core:
    """Runs kernels on the crate that `emulation` describes, or on the one that `dmgr` holds."""

    def __init__(
        self, dmgr: Any, ref_period: float, emulation: dict[str, Any], **ignored: Any
    ) -> None:
        self.core = self.comm = self
        self.ref_period, self.ref_multiplier = ref_period, 8
        self.coarse_ref_period = 8 * ref_period
        self.emulation = emulation
        mark_results(emulation)
        self.crate: Crate = crate_for(dmgr)
        self._bare_names = bare_names(self.crate)
        self._timeline = self.crate.timeline
        # While a kernel runs: the (function, object) pairs seen, and the methods we have wrapped.
        self._seen: set[tuple[Any, int]] | None = None
        self._wrapped: list[tuple[Any, str]] = []
        self._on_host = False

    def run(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Run a kernel, called from the host or from another kernel."""
        body, seen, timeline = function.artiq_embedded.function, self._seen, self._timeline
        if seen is None:
            with self._kernel():
                return self.run(function, args, kwargs)
        if type(body) is str:  # ARTIQ's kernel_from_string keeps the source there.
            body = function.__wrapped__
        if (body, id(args[0])) not in seen:
            seen.add((body, id(args[0])))
            self._charge_for_rpcs(body, args[0])
        if not timeline.in_parallel:
            return body(*args, **kwargs) if kwargs else body(*args)
        timeline.enter_sequential()
        try:
            return body(*args, **kwargs)
        finally:
            timeline.exit()

    @contextlib.contextmanager
    def _kernel(self) -> Iterator[None]:
        set_time_manager(self._timeline)
        self.crate.spend(self.crate.speeds.kernel_start)
        self._seen = set()
        bare = {k: v for k, v in self._bare_names.items() if k not in vars(builtins)}
        vars(builtins).update(bare)
        try:
            yield
        finally:
            self._seen = None
            self.crate.end_kernel()
            for name in bare:
                delattr(builtins, name)
            while self._wrapped:
                delattr(*self._wrapped.pop())
            # Events that are still queued fire, unless the next kernel resets the crate first.
            self.crate.spend(self.crate.speeds.rpc)
        self.crate.raise_logged_errors()

    def _charge_for_rpcs(self, body: Any, owner: Any) -> None:
        """Make the host methods of `owner` that a kernel names take the time of an RPC."""
        for name in body.__code__.co_names:
            method = inspect.getattr_static(type(owner), name, None)
            if not inspect.isfunction(method) or name in getattr(owner, "__dict__", (name,)):
                continue
            marker = getattr(method, "artiq_embedded", None)
            if marker is None or not (marker.core_name or marker.portable):
                speeds = self.crate.speeds
                cost = speeds.async_rpc if marker and "async" in marker.flags else speeds.rpc
                setattr(owner, name, functools.partial(self._rpc, getattr(owner, name), cost))
                self._wrapped.append((owner, name))

    def _rpc(self, method: Callable[..., Any], cost: float, /, *args: Any, **kwargs: Any) -> Any:
        if self._on_host:
            return method(*args, **kwargs)
        self.crate.spend(cost)
        self._on_host = True
        try:
            return method(*args, **kwargs)
        finally:
            self._on_host = False

    def precompile(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return functools.partial(function, *args, **kwargs)

    def close(self) -> None:
        pass

    def seconds_to_mu(self, seconds: float) -> np.int64:
        if self._seen is None or self._on_host:
            return np.int64(seconds // self.ref_period)
        # A compiled `//` rounds the quotient before it floors, and Python's does not.
        return np.int64(math.floor(seconds / self.ref_period))

    def mu_to_seconds(self, mu: int) -> float:
        return mu * self.ref_period

    def get_rtio_counter_mu(self) -> int:
        crate = self.crate
        crate.wait_until(crate.counter_mu + crate.event_mu)
        return crate.counter_mu

    def wait_until_mu(self, cursor_mu: int) -> None:
        crate = self.crate
        crate.wait_until(int(cursor_mu) + crate.event_mu)

    def reset(self) -> None:
        self.crate.reset()
        self._timeline.set_time_mu(self.crate.counter_mu + _BREAK_MU)

    def break_realtime(self) -> None:
        crate = self.crate
        if crate.timeline.now_mu < (time_mu := crate.counter_mu + _BREAK_MU):
            crate.timeline.set_time_mu(time_mu)


@lacking("recorder")
class CoreDMA(Driver):
    """Records events, not driver calls: a playback leaves the drivers' own state alone."""

    def __init__(self, dmgr: Any, core_device: str = "core") -> None:
        super().__init__(dmgr.get(core_device))
        self.epoch = 0

    @contextlib.contextmanager
    def record(self, name: str, enable_ddma: bool = False) -> Iterator[None]:
        crate, timeline = self._crate, self._timeline
        if crate.dma_buffer is not None:
            raise DMAError("DMA is already recording")
        self.epoch += 1
        recorded: Bursts = []
        crate.dma_buffer = recorded
        saved_mu, timeline.now_mu = timeline.now_mu, 0
        try:
            yield
        finally:
            events = joined(tuple(recorded))
            crate.traces[name] = events, timeline.now_mu
            crate.dma_buffer, timeline.now_mu = None, saved_mu
            seconds = len(events.events) * crate.speeds.dma_record_event
            crate.wait_until(crate.counter_mu + crate.mu(seconds))

    def erase(self, name: str) -> None:
        self.epoch += 1
        self._crate.traces.pop(name, None)

    def get_handle(self, name: str) -> tuple[int, int, Burst, bool]:
        events, duration_mu = self._crate.trace(name)
        return self.epoch, duration_mu, events, False

    def playback(self, name: str) -> None:
        self.playback_handle(self.get_handle(name))

    def playback_handle(self, handle: tuple[int, int, Burst, bool]) -> None:
        epoch, duration_mu, events, _ = handle
        if epoch != self.epoch:
            raise DMAError("Invalid handle")
        crate = self._crate
        timeline = crate.timeline
        crate.dma.play(events, timeline.now_mu)
        if timeline.in_parallel:
            timeline.take_time_mu(duration_mu)
        else:
            timeline.now_mu += duration_mu
