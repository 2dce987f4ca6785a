"""How much time the wiring needs around each pulse."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PulseTiming:
    """The dark times of a sequence, in seconds."""

    # Between two 729 nm pulses, while the tones are set for the second.
    pulse_gap: float = 1.55e-6
    # On both sides of a repump together.
    repump_gaps: float = 2.43e-6
    # What a run of continuous steps spends on setting the 854 nm level.
    quench_gaps: float = 4.9e-6
    # The shortest step of continuous cooling.
    shortest_step: float = 3e-6
    # The wait for the common AOM, before a shot's first 729 nm pulse.
    opening: float = 1.2e-6


USUAL_TIMING = PulseTiming()
