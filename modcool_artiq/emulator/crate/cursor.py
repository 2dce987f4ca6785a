"""The timeline cursor, as ARTIQ's time manager, in integer machine units."""

from dataclasses import dataclass


@dataclass
class _Block:
    parallel: bool
    start_mu: int
    end_mu: int


class Timeline:
    """The cursor `now_mu`, with `parallel` and `sequential` blocks."""

    def __init__(self, ref_period: float) -> None:
        self.ref_period = ref_period
        self.now_mu = 0
        self.in_parallel = False
        self._blocks: list[_Block] = []

    def _enter(self, parallel: bool) -> None:
        self._blocks.append(_Block(parallel, self.now_mu, self.now_mu))
        self.in_parallel = parallel

    def enter_sequential(self) -> None:
        self._enter(False)

    def enter_parallel(self) -> None:
        self._enter(True)

    def exit(self) -> None:
        block = self._blocks.pop()
        end_mu = block.end_mu if block.parallel else self.now_mu
        self.in_parallel = bool(self._blocks) and self._blocks[-1].parallel
        self.now_mu = block.start_mu
        self.set_time_mu(end_mu)

    def get_time_mu(self) -> int:
        return self.now_mu

    def set_time_mu(self, time_mu: int) -> None:
        if self.in_parallel:
            self._blocks[-1].end_mu = max(self._blocks[-1].end_mu, int(time_mu))
        else:
            self.now_mu = time_mu if type(time_mu) is int else int(time_mu)

    def take_time_mu(self, duration_mu: int) -> None:
        self.set_time_mu(self.now_mu + int(duration_mu))

    def take_time(self, duration: float) -> None:
        # A compiled delay rounds, where Core.seconds_to_mu floors.
        self.take_time_mu(round(duration / self.ref_period))
