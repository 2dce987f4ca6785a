"""What the wiring means for the timing and the strength of pulses, without naming any device.

The wiring is the lab's description of the RF switch, DDS channel and AOM of each beam, and the
crate is the ARTIQ hardware that drives them. To tune a beam is to write a new frequency, phase and
level to its DDS. A level is a field amplitude, where 1 is the setting in the device database.

One `PulseTiming` is made from a lab's wiring. It decides when each pulse of a sequence plays, and
so also how long the planner expects a cooling round to take. Names that end in `_mu` are in ARTIQ's
machine units.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

# The two 729 nm tones, and the sideband that each drives when they play together.
TONES = ("red", "blue")
OWN_SIDEBANDS = {"red": -1, "blue": 1}
# The AOM that both tones pass, if the wiring has one.
COMMON = "common"

# The seconds between the edges of two AOMs, and before the PMT's gate. Delays may differ by 1 µs
# from those that the wiring states, and the light takes 0.2 µs to rise.
BEAM_GAP = 1.2e-6
# The seconds between a change of a tone and an edge of its own RF switch.
SWITCH_GUARD = 100e-9
# The machine units in one coarse cycle of ARTIQ's real-time clock.
COARSE_MU = 8


class TuningTime(NamedTuple):
    """How long it takes to give a beam a new frequency, phase and level.

    The new setting is applied `lead_mu` after the crate begins to send it, and reaches the RF
    `latency_mu` after that. The crate sends one setting at a time, and this takes `busy_mu`.
    """

    lead_mu: int
    busy_mu: int
    latency_mu: float


@dataclass(frozen=True)
class BeamControl:
    """How one beam is controlled. A beam without a switch is turned on and off by tuning it.

    `tuning` is None for a beam that has only a switch. `restart` is the time of a tuning that also
    restarts the beam's phase. `delay_mu` is the time by which the light follows the RF.
    `highest_level` is the most that the RF limit allows, and `multiplier` is the optical frequency
    shift for each Hz of RF.
    """

    name: str
    has_switch: bool
    tuning: TuningTime | None
    restart: TuningTime | None
    delay_mu: int = 0
    highest_level: float = 1.0
    multiplier: int = 1


@dataclass(frozen=True)
class PulseTiming:
    """The controls of all the beams, and the least times between pulses, in seconds."""

    beams: tuple[BeamControl, ...]
    # The length of one machine unit, in seconds.
    tick: float = 1e-9
    # Whether both tones drive one AOM, and so saturate it together.
    tones_share_aom: bool = True
    beam_gap: float = BEAM_GAP
    # The least time from the start of one 729 nm pulse to the start of the next. DMA needs 195 ns
    # for each of a pulse's 20 events.
    shortest_pitch: float = 4e-6
    # A step of continuous cooling lasts at least as long as the two tunings that begin it.
    shortest_step: float = 3e-6

    @functools.cached_property
    def controls(self) -> dict[str, BeamControl]:
        """Each beam's control, by the beam's name."""
        return {beam.name: beam for beam in self.beams}

    @functools.cached_property
    def common_gates(self) -> bool:
        """Whether the common AOM starts and ends each pulse, since a tone has no switch."""
        return not all(self.controls[tone].has_switch for tone in TONES)

    @property
    def common_tunes(self) -> bool:
        """Whether a common AOM takes up the carrier's detuning, so that the tones need not."""
        return COMMON in self.controls and self.controls[COMMON].tuning is not None

    @property
    def tone_guard(self) -> float:
        """The least seconds between a tuning of the tones and the nearest edge of a pulse."""
        return self.beam_gap if self.common_gates else SWITCH_GUARD

    @functools.cached_property
    def longest_delay_mu(self) -> int:
        """The delay of the slowest beam."""
        return max(beam.delay_mu for beam in self.beams)

    def held_back_mu(self, beam: str) -> int:
        """Return how long a beam's RF waits, so that its light comes with the slowest beam's."""
        return self.longest_delay_mu - self.controls[beam].delay_mu

    def to_mu(self, seconds: float) -> int:
        """Return a time in machine units."""
        return round(seconds / self.tick)


def coarse_ceiling(time_mu: int) -> int:
    """Return the first start of a coarse cycle at or after `time_mu`."""
    return time_mu + -time_mu % COARSE_MU


def _usual(name: str, highest_level: float = 1.0, multiplier: int = 1) -> BeamControl:
    """Return the control of a beam that has a switch and an AD9910, and no delay."""
    tuning, restart = TuningTime(1248, 1256, 79.0), TuningTime(1952, 2664, 79.0)
    return BeamControl(name, True, tuning, restart, 0, highest_level, multiplier)


# The timing of the crate that `modcool init` describes. A plan uses it if it is given no other.
USUAL_TIMING = PulseTiming(
    (
        _usual("red", highest_level=0.45 / 0.35),
        _usual("blue", highest_level=0.45 / 0.35),
        _usual(COMMON, multiplier=2),
        _usual("doppler", multiplier=2),
        _usual("pump"),
        _usual("repump_866"),
        _usual("repump_854"),
    )
)
