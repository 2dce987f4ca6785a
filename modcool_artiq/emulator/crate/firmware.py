"""What the core device's firmware keeps for kernels: the cache, and the two logs.

A row is a list of 32-bit integers that a kernel leaves in the cache for later kernels.
"""

import logging
from collections import deque
from collections.abc import Iterable

from modcool_artiq.emulator.cards.rtio import signed
from modcool_artiq.language import CacheError

logger = logging.getLogger(__name__)

# Older lines are dropped, so that a kernel which logs in a loop cannot fill the memory.
_MOST_LOG_LINES = 10_000


class Firmware:
    """Holds the rows of `core_cache` by their keys, and the newest lines of each log.

    An item of `core_log` is a line of text, and one of `rtio_log` is (time_mu, name, text).
    """

    def __init__(self) -> None:
        self.cache: dict[str, list[int]] = {}
        self.core_log: deque[str] = deque(maxlen=_MOST_LOG_LINES)
        self.rtio_log: deque[tuple[int, str, str]] = deque(maxlen=_MOST_LOG_LINES)
        self._lent_keys: set[str] = set()

    def cache_get(self, key: str) -> list[int]:
        """Lend a row to the kernel, which may change it but not replace it until it ends."""
        if key not in self.cache:
            return []
        self._lent_keys.add(key)
        return self.cache[key]

    def cache_put(self, key: str, row: Iterable[int]) -> None:
        """Store a copy of a row, as 32-bit integers."""
        if key in self._lent_keys:
            raise CacheError(f"the cache row {key!r} is busy, since this kernel has read it")
        self.cache[key] = [signed(int(word)) for word in row]

    def end_kernel(self) -> None:
        """Take back the rows that the kernel has read."""
        self._lent_keys.clear()

    def log(self, line: str) -> None:
        """Add a line to the core log, and pass it on as `aqctl_corelog` would."""
        self.core_log.append(line)
        logger.info("core log: %s", line)
