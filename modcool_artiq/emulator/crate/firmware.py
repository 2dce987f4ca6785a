"""What the core device's firmware keeps for kernels: the cache, and the two logs."""

import logging
from collections import deque
from collections.abc import Iterable

from modcool_artiq.language import CacheError

logger = logging.getLogger(__name__)
_MOST_LINES = 10_000


class Firmware:
    """`core_log` holds the newest lines, and `rtio_log` the newest (time_mu, name, text)."""

    def __init__(self) -> None:
        self.cache: dict[str, list[int]] = {}
        self.core_log: deque[str] = deque(maxlen=_MOST_LINES)
        self.rtio_log: deque[tuple[int, str, str]] = deque(maxlen=_MOST_LINES)
        self._lent: set[str] = set()

    def cache_get(self, key: str) -> list[int]:
        """Return a row itself, which cannot then be replaced until the kernel ends."""
        if key not in self.cache:
            return []
        self._lent.add(key)
        return self.cache[key]

    def cache_put(self, key: str, row: Iterable[int]) -> None:
        """Store a copy of a row."""
        if key in self._lent:
            raise CacheError(f"the cache row {key!r} is busy, since this kernel has read it")
        self.cache[key] = [(int(word) + 2**31) % 2**32 - 2**31 for word in row]

    def end_kernel(self) -> None:
        """Take back the rows that the kernel has read."""
        self._lent.clear()

    def log(self, line: str) -> None:
        """Add a line to the core log, and pass it on as `aqctl_corelog` would."""
        self.core_log.append(line)
        logger.info("core log: %s", line)
