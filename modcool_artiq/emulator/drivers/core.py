"""The core device's driver, which runs kernels as Python.

The cursor is the kernel's `now_mu()`, the time of its next event. The counter is the emulated
present. `crate.spend` lets the counter advance while the host works, and brings the ion up to it.
"""

import builtins
import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from modcool_artiq.emulator.assembly import crate_for
from modcool_artiq.emulator.cards.rtio import COARSE_MU
from modcool_artiq.emulator.drivers.base import lacking
from modcool_artiq.emulator.drivers.firmware import kernel_builtins
from modcool_artiq.emulator.drivers.host_calls import HostCalls
from modcool_artiq.emulator.provenance import mark_results
from modcool_artiq.emulator.settings import DeviceSource, Emulation
from modcool_artiq.language import set_time_manager

# `reset` and `break_realtime` put the cursor this far ahead of the counter, as in ARTIQ's core.py.
_FRESH_SLACK_MU = 125_000

Returned = TypeVar("Returned")


@lacking(
    "compile compile_subkernel compile_and_upload_subkernels get_rtio_destination_status "
    "notify_run_end trigger_analyzer_proxy analyzer_proxy analyzer_proxy_name analyze_at_run_end "
    "dmgr first_run report_invariants satellite_cpu_targets target_cls"
)
class Core:
    """Runs kernels on the crate that `dmgr` holds, or else on one that `emulation` describes."""

    def __init__(
        self, dmgr: DeviceSource, ref_period: float, emulation: Emulation, **ignored: object
    ) -> None:
        self.core = self
        self.comm = self  # Experiments call `core.comm.close()` before they pause.
        self.ref_period = ref_period
        self.ref_multiplier = COARSE_MU
        self.coarse_ref_period = COARSE_MU * ref_period
        self.emulation = emulation
        mark_results(emulation)
        self.crate = crate_for(dmgr)
        self._timeline = self.crate.timeline
        self._builtins = kernel_builtins(self.crate)
        self._host_calls = HostCalls(self.crate)
        self._in_kernel = False
        # A kernel's calls of host methods are wrapped, so that each takes the time of an RPC. These
        # are the kernels for which that has been done, each as its body and the id of its object.
        self._prepared: set[tuple[object, int]] = set()

    def run(self, function: Any, args: tuple[object, ...], kwargs: dict[str, object]) -> object:
        """Run a function with ARTIQ's `@kernel` on it, called from the host or from a kernel."""
        if not self._in_kernel:
            with self._kernel():
                return self.run(function, args, kwargs)
        body = function.artiq_embedded.function
        if type(body) is str:  # ARTIQ's kernel_from_string keeps the source there.
            body = function.__wrapped__
        owner = args[0]
        if (body, id(owner)) not in self._prepared:
            self._prepared.add((body, id(owner)))
            self._host_calls.wrap(body, owner)
        timeline = self._timeline
        if not timeline.in_parallel:
            # Unpacking an empty dictionary would slow every call in a shot.
            return body(*args, **kwargs) if kwargs else body(*args)
        # In `with parallel`, the statements of a function that is called still follow one another.
        timeline.enter_sequential()
        try:
            return body(*args, **kwargs)
        finally:
            timeline.exit()

    @contextlib.contextmanager
    def _kernel(self) -> Iterator[None]:
        """Start a kernel from the host, and tidy up when it has ended.

        Meanwhile, Python's builtins hold the names that a kernel need not import, such as `delay`.
        """
        crate = self.crate
        set_time_manager(self._timeline)
        crate.spend(crate.speeds.kernel_start)
        self._in_kernel = True
        added_names = [name for name in self._builtins if not hasattr(builtins, name)]
        for name in added_names:
            setattr(builtins, name, self._builtins[name])
        try:
            yield
        finally:
            self._in_kernel = False
            self._prepared.clear()
            crate.end_kernel()
            for name in added_names:
                delattr(builtins, name)
            self._host_calls.unwrap_all()
            # Events that are still queued fire, unless the next kernel resets the crate first.
            crate.spend(crate.speeds.rpc)
        crate.raise_logged_errors()

    def precompile(
        self, function: Callable[..., Returned], *args: object, **kwargs: object
    ) -> Callable[[], Returned]:
        """Return a function that runs a kernel with these arguments. Nothing is compiled."""
        return functools.partial(function, *args, **kwargs)

    def close(self) -> None:
        """Do nothing, since there is no connection to close."""

    def seconds_to_mu(self, seconds: float) -> np.int64:
        """Convert seconds to machine units, rounding down."""
        if self._in_kernel and not self._host_calls.in_progress:
            # A compiled `//` rounds the quotient before it floors, and Python's does not.
            return np.int64(math.floor(seconds / self.ref_period))
        return np.int64(seconds // self.ref_period)

    def mu_to_seconds(self, mu: int) -> float:
        """Convert machine units to seconds."""
        return mu * self.ref_period

    def get_rtio_counter_mu(self) -> int:
        """Return the present time in machine units. Reading it takes as long as an event."""
        crate = self.crate
        crate.wait_until(crate.counter_mu + crate.event_mu)
        return crate.counter_mu

    def wait_until_mu(self, cursor_mu: int) -> None:
        """Block until the counter has passed a time in machine units."""
        crate = self.crate
        crate.wait_until(int(cursor_mu) + crate.event_mu)

    def reset(self) -> None:
        """Empty RTIO's queues, and put the cursor a little ahead of the counter."""
        self.crate.reset()
        self._timeline.set_time_mu(self.crate.counter_mu + _FRESH_SLACK_MU)

    def break_realtime(self) -> None:
        """Put the cursor a little ahead of the counter, unless it is further ahead already."""
        crate = self.crate
        earliest_mu = crate.counter_mu + _FRESH_SLACK_MU
        if crate.timeline.now_mu < earliest_mu:
            crate.timeline.set_time_mu(earliest_mu)
