"""The ways in which a real ion differs from an ideal one, as a plan allows for them.

A modular round cools by spin-dependent displacements. For each of q and p, it has measurement
pulses of size ε, a correction of size α, and a repump that returns the ion from D5/2.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modcool_artiq.calibration.planning import timing
from modcool_artiq.coupling import Floats
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import MODE_NAMES, Mode
from modcool_artiq.model.rounds import ModularRound

# The calibration values that are 0 for an ideal ion.
_FLAWS = (
    "lamb_dicke_orders",
    "off_resonant_carrier",
    "repump_recoil",
    "dephasing_rate",
    "motional_dephasing_rate",
    *(names_of(mode).heating_rate for mode in MODE_NAMES),
)
# An optimiser needs a smooth max(a, b), which is (aᵖ + bᵖ)^(1/p) with this p. A higher power would
# be more exact, and have a sharper corner.
_SMOOTH_MAXIMUM_POWER = 6


def without_flaws(calibration: Calibration) -> Calibration:
    """Return the calibration of an ideal ion in the same trap and the same light."""
    return calibration.replace(**dict.fromkeys(_FLAWS, 0.0))


def has_flaws(calibration: Calibration) -> bool:
    """Tell whether a calibration describes a real ion, and not an ideal one."""
    return any(calibration.value(name) for name in _FLAWS)


# An ideal ion in the default trap.
IDEAL = without_flaws(Calibration())


def dephasing_rate_at(calibration: Calibration, time: float) -> float:
    """Return the rate (1/s) at which the spin dephases, `time` seconds after the first pulse.

    Noise with a memory acts slowly at first, and its rate rises as 1 − exp(−time/memory). That is
    scaled so that the coherence is 1/e after the calibrated coherence time.

    With the memory τ and the coherence time T, the rate is (1 − exp(−t/τ))/(T − τ(1 − exp(−T/τ))),
    whose integral from 0 to T is 1.
    """
    rate, memory = calibration.dephasing_rate, calibration.dephasing_memory
    if rate == 0 or memory == 0:
        return rate
    coherence_time = 1 / (rate * memory)  # In units of the memory.
    return -math.expm1(-time / memory) / (memory * (coherence_time + math.expm1(-coherence_time)))


@dataclass(frozen=True)
class Imperfections:
    """What spoils the modular rounds on one mode. The defaults are an ideal ion.

    The times are in seconds. They are left at 0 unless heating or dephasing makes them matter.
    """

    # The Lamb-Dicke parameter, or 0 if the coupling is taken to first order only.
    eta: float = 0.0
    # The quanta that a repump from D5/2 adds.
    recoil: float = 0.0
    # The heating in quanta a second, and the spin's dephasing in 1/s.
    heating_rate: float = 0.0
    dephasing_rate: float = 0.0
    # The time of a displacement by 1, and that of the shortest pulse.
    unit_time: float = 0.0
    min_pulse_time: float = 0.0
    # The dead time before each pulse, and the time that each repump adds.
    gap_time: float = 0.0
    repump_time: float = 0.0

    @classmethod
    def of(cls, calibration: Calibration, mode: Mode) -> "Imperfections":
        """Return the imperfections that a calibration describes for one mode."""
        if mode.heating_rate or calibration.dephasing_rate:
            return cls.with_times(calibration, mode)
        return cls(calibration.nonlinear_eta(mode), calibration.recoil_of(mode))

    @classmethod
    def with_times(
        cls, calibration: Calibration, mode: Mode, repump: float = 0.0
    ) -> "Imperfections":
        """Return a mode's imperfections with the times filled in, even if the ion has no noise.

        Each repump lasts `repump` seconds, or the calibrated time if that is 0.
        """
        dark_times = timing.dark_times(calibration.timing)
        # The tones of the pulse after a repump are tuned during that repump. `gap_time` charges
        # every pulse for its tuning, so one such time is taken off here.
        repump_gaps = dark_times.around_repump - dark_times.between_pulses
        return cls(
            eta=calibration.nonlinear_eta(mode),
            recoil=calibration.recoil_of(mode),
            heating_rate=mode.heating_rate,
            dephasing_rate=calibration.dephasing_rate,
            unit_time=timing.unit_time(calibration, mode),
            min_pulse_time=timing.pulse_time(calibration, mode, 0),
            gap_time=timing.pulse_gap(calibration, mode),
            repump_time=(repump or calibration.repump_time) + repump_gaps,
        )

    @property
    def ideal(self) -> bool:
        """Whether nothing spoils the rounds."""
        return self == Imperfections()

    def time_of(self, rounds: Sequence[ModularRound]) -> float:
        """Return about how many seconds these rounds take, or 0 if times do not matter."""
        if not self.unit_time:
            return 0.0
        # Both contractions of a round have pulses of the same sizes.
        sizes = [abs(pulse.gamma) for item in rounds for pulse in item.pulse_groups()[0]]
        seconds, _ = self.time_and_slopes(np.array(sizes), len(rounds))
        return seconds

    def time_and_slopes(self, sizes: Floats, rounds: int) -> tuple[float, Floats]:
        """Return the seconds that `rounds` rounds take, and the derivative of that by each size.

        `sizes` holds the α and each ε of all the rounds, with 0 for a pulse that is not played.
        A round plays each of its pulses twice, once for q and once for p.
        """
        power = _SMOOTH_MAXIMUM_POWER
        needed = self.unit_time * sizes
        played = (needed**power + self.min_pulse_time**power) ** (1 / power)
        pulse_time = np.sum(played + self.gap_time, where=sizes != 0)
        seconds = 2 * float(pulse_time + rounds * self.repump_time)
        return seconds, 2 * self.unit_time * (needed / played) ** (power - 1)
