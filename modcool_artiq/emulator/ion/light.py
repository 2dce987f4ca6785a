"""All that the ion is told: the light on it, and the operations that a shot's light amounts to."""

from typing import NamedTuple


class Tone(NamedTuple):
    """One 729 nm tone. Frequency (Hz) and phase (turns) are relative to the normal setting.

    `level` is its drive. Its AOM gives `efficiency` times the field that this drive gives at the
    normal frequency, and with `alone` it carries no other tone.
    """

    channel: str
    frequency: float
    level: float
    phase: float
    efficiency: float = 1.0
    alone: bool = False


class Leak(NamedTuple):
    """What gets through open switches: 729 nm tones, and the levels of 397 nm and 854 nm light."""

    tones: tuple[Tone, ...] = ()
    doppler: float = 0.0
    repump_854: float = 0.0


NO_LEAK = Leak()


class Light(NamedTuple):
    """The beams' levels (field amplitudes; 1 is normal), and the 397 nm cooling offset in Hz."""

    tones: tuple[Tone, ...] = ()
    doppler: float = 0.0
    doppler_offset: float = 0.0
    pump: float = 0.0
    repump_866: float = 0.0
    repump_854: float = 0.0
    leak: Leak = NO_LEAK

    def without_tones(self) -> "Light":
        """Return this light less all 729 nm light."""
        if not (self.tones or self.leak.tones):
            return self
        return self._replace(tones=(), leak=self.leak._replace(tones=()))


class Segment(NamedTuple):
    """Constant light between two times in machine units; phases hold at the start."""

    start_mu: int
    end_mu: int
    light: Light


class Pulse(NamedTuple):
    """729 nm light. Times are in seconds from the programme's first operation."""

    start: float
    duration: float
    tones: tuple[Tone, ...]
    leak: Leak = NO_LEAK


class Repump(NamedTuple):
    """Unbroken 854 nm or 397 nm σ+ light, as stages of (duration, light)."""

    start: float
    stages: tuple[tuple[float, Light], ...]


class Quench(NamedTuple):
    """One unbroken 729 nm tone with 854 nm or σ+ light, as stages of (duration, light)."""

    start: float
    stages: tuple[tuple[float, Light], ...]


Operations = tuple[Pulse | Repump | Quench, ...]


def end_of(operation: Repump | Quench) -> float:
    """Return the time at which an operation's last stage ends."""
    return operation.start + sum(duration for duration, _ in operation.stages)
