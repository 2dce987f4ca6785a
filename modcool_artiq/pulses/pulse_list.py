"""The entries of a pulse list. Times are those of the light, from the start of the shot.

Names that end in `_mu` are in ARTIQ's machine units. To tune a beam is to have the crate, the ARTIQ
hardware, write a new setting to its DDS. A beam's normal frequency and field are those that the
device database gives it. The 729 nm light has two frequencies, the red and the blue tone.
"""

from typing import NamedTuple


class Setting(NamedTuple):
    """A beam's optical frequency, in Hz from its normal one, and its field over the normal one."""

    offset: float = 0.0
    level: float = 1.0


NORMAL, OFF = Setting(), Setting(level=0.0)


class Slot(NamedTuple):
    """The time that is set aside for tuning a beam.

    The crate begins to send the setting at `start_mu`, and it takes effect at `effect_mu`. A slot
    that `restarts` the beam's phase makes that phase known from then on.
    """

    beam: str
    start_mu: int
    effect_mu: float
    restarts: bool = False


class Switching(NamedTuple):
    """A beam is switched on or off."""

    beam: str
    time_mu: int
    on: bool


class Tuning(NamedTuple):
    """A beam takes a new setting, and its phase runs on unbroken."""

    slot: Slot
    setting: Setting


class PulseTone(NamedTuple):
    """One tone of a 729 nm pulse.

    `phase` is its optical phase at the start of the pulse, in turns, relative to light that has
    had the normal setting since the start of the shot.
    """

    slot: Slot
    setting: Setting
    phase: float


class LaserPulse(NamedTuple):
    """A square pulse of 729 nm light. It lists both tones, and one that is not used has level 0."""

    start_mu: int
    duration_mu: int
    tones: tuple[PulseTone, ...]


Pulse = Switching | Tuning | LaserPulse
