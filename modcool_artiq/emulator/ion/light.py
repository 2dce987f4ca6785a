"""All that the ion is told: the light on it, and the operations that a shot's light amounts to.

A beam's *level* is its field amplitude, where 1 is the setting in the device database.

A *shot* is the light between two spells of Doppler cooling or detection. A *tone* is one frequency
of the 729 nm light. An *open* RF switch is off, but lets a little light leak through. Machine units
are ARTIQ's integer units of time, usually nanoseconds.
"""

from typing import NamedTuple


class Tone(NamedTuple):
    """One 729 nm tone, from the `channel` "red" or "blue".

    Its `frequency` in Hz and its `phase` in turns are relative to the normal setting. `level` is
    its RF drive. Its AOM gives `efficiency` times the field that this drive would give at the
    normal frequency. `alone` says that the AOM carries no other tone.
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
    """The 729 nm tones and the levels of the other beams, at one moment.

    `doppler` is the 397 nm light that cools and detects, and `doppler_offset` is how many Hz it
    lies above its normal frequency. `pump` is the 397 nm σ+ light.
    """

    tones: tuple[Tone, ...] = ()
    doppler: float = 0.0
    doppler_offset: float = 0.0
    pump: float = 0.0
    repump_866: float = 0.0
    repump_854: float = 0.0
    leak: Leak = NO_LEAK

    @property
    def has_729(self) -> bool:
        """Whether any 729 nm light reaches the ion, if only through an open switch."""
        return bool(self.tones or self.leak.tones)

    def without_tones(self) -> "Light":
        """Return this light less all 729 nm light."""
        if not self.has_729:
            return self
        return self._replace(tones=(), leak=self.leak._replace(tones=()))


class Segment(NamedTuple):
    """Constant light between two times in machine units. Its phases are those at the start."""

    start_mu: int
    end_mu: int
    light: Light


class Pulse(NamedTuple):
    """729 nm light alone. Times are in seconds, and count from the shot's first operation."""

    start: float
    duration: float
    tones: tuple[Tone, ...]
    leak: Leak = NO_LEAK


class Repump(NamedTuple):
    """Unbroken 854 nm or 397 nm σ+ light, as stages of (duration, light). Times are in seconds."""

    start: float
    stages: tuple[tuple[float, Light], ...]


class Quench(NamedTuple):
    """One unbroken 729 nm tone with 854 nm or σ+ light. Its stages are like a `Repump`'s.

    This is continuous sideband cooling, in which 854 nm light shortens the life of D5/2.
    """

    start: float
    stages: tuple[tuple[float, Light], ...]


Operation = Pulse | Repump | Quench
Operations = tuple[Operation, ...]


def end_of(operation: Repump | Quench) -> float:
    """Return the time in seconds at which an operation's last stage ends."""
    return operation.start + sum(duration for duration, _ in operation.stages)
