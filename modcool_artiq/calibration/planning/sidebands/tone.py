"""What one red tone at full strength does to each Fock level of a mode.

The sideband of `order` k takes level n in |+Z⟩ to level n − k in D5/2. A scatter is that step
together with the ion's return to |+Z⟩.

An argument `levels` is a number of Fock levels, and the array that is returned runs from n = 0 to
`levels` − 1. `sideband_elements(eta, levels, k)` gives each level's coupling to n + k, relative to
the carrier's at n = 0.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from modcool_artiq.calibration.planning import timing
from modcool_artiq.calibration.planning.repump import STRAY_SHARE, missed_share
from modcool_artiq.coupling import Floats, sideband_elements
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import Mode
from modcool_artiq.model.rounds import MAX_ORDER

# A scatter counts as taking at least this many quanta, however large its recoil. That keeps every
# estimate of a time or of a number of scatters finite.
_LEAST_NET_QUANTA = 0.1


@functools.lru_cache(maxsize=32)
def _relative_couplings(eta: float, levels: int, order: int) -> Floats:
    """Return the coupling of each level to the one `order` below it, over η."""
    if eta:
        return abs(sideband_elements(eta, levels, -order)) / eta
    if order == 1:
        return np.sqrt(np.arange(levels))
    return np.zeros(levels)


@functools.lru_cache(maxsize=32)
def _light_shifts(eta: float, levels: int, order: int) -> Floats:
    """Return how far the mode's other lines shift each level's sideband of this `order`.

    The unit is the shift that the carrier alone causes at n = 0.
    """
    if not eta:
        return np.ones(levels)
    shifts = np.zeros(levels)
    partners = np.maximum(np.arange(levels) - order, 0)
    # A line is named by the quanta that it adds, so the tone is on the line −order.
    for line in {*range(-MAX_ORDER - 1, MAX_ORDER)} - {-order}:
        # Each line shifts both the level in |+Z⟩ and its partner in D5/2.
        from_bright = sideband_elements(eta, levels, line) ** 2
        from_dark = sideband_elements(eta, levels, -line) ** 2
        # A line shifts a level by Ω²/4Δ. With the trap frequency ω, this line's detuning Δ is
        # (order + line)ω, and the carrier's is order × ω.
        shifts += (from_bright + from_dark[partners]) * order / (2 * (order + line))
    return shifts


@dataclass(frozen=True)
class RedTone:
    """The red tone on one mode, and all else that cooling by it depends on.

    The defaults are an ideal ion. Times are in seconds, and rates in 1/s.
    """

    # The Lamb-Dicke parameter, or 0 if the coupling is taken to first order only.
    eta: float = 0.0
    # The quanta that a return from D5/2 adds.
    recoil: float = 0.0
    heating_rate: float = 0.0
    dephasing_rate: float = 0.0
    motional_dephasing_rate: float = 0.0
    # The Rabi frequency between n = 1 and 0, that of the carrier, and the mode's frequency (rad/s).
    angular_sideband: float = 1.0
    angular_carrier: float = 0.0
    angular_trap: float = math.inf
    # The other modes make the coupling this many times the calibrated one. `angular_sideband`
    # includes that. Their thermal motion also gives the coupling this relative standard deviation.
    coupling_scale: float = 1.0
    coupling_spread: float = 0.0
    # The time that each pulse takes beyond its light, most of which is its repump.
    pulse_overhead: float = 0.0
    # The share of an ion in D5/2 that such a repump leaves behind.
    missed_share: float = 0.0
    # The mean time from leaving D5/2 to reaching |+Z⟩.
    pump_delay: float = 0.0
    # The rate at which 854 nm light at its full level empties D5/2.
    fastest_quench: float = math.inf
    # Whether the tone shifts its own sideband, by driving the carrier off resonance.
    has_light_shift: bool = False
    # The orders of the sidebands that lie on a line of another mode.
    crowded_orders: tuple[int, ...] = ()
    # The shortest step of continuous cooling that the lab's hardware can play.
    shortest_step: float = 0.0

    @classmethod
    def of(
        cls, calibration: Calibration, mode: Mode, coupling_scale: float = 1.0, repump: float = 0.0
    ) -> "RedTone":
        """Return the tone that a calibration describes for one mode.

        Each repump lasts `repump` seconds, or the calibrated time if that is 0.
        """
        drive = timing.strongest_drive(calibration, mode, ("red",))
        repump_gaps = timing.dark_times(calibration.timing).around_repump
        return cls(
            eta=calibration.nonlinear_eta(mode),
            recoil=calibration.recoil_of(mode),
            heating_rate=mode.heating_rate,
            dephasing_rate=calibration.dephasing_rate,
            motional_dephasing_rate=calibration.motional_dephasing_rate,
            angular_sideband=coupling_scale * math.tau * drive.sideband_frequency,
            angular_carrier=math.tau * drive.rabi_frequency,
            angular_trap=math.tau * mode.frequency,
            coupling_scale=coupling_scale,
            pulse_overhead=repump_gaps + (repump or calibration.repump_time),
            missed_share=missed_share(calibration, repump),
            pump_delay=STRAY_SHARE / calibration.pump_rate,
            fastest_quench=calibration.quench_rate,
            has_light_shift=calibration.off_resonant_carrier,
            shortest_step=calibration.timing.shortest_step,
        )

    @property
    def orders(self) -> range:
        """The orders of the sidebands that couple at all. To first order in η there is only one."""
        highest = MAX_ORDER if self.eta else 1
        return range(1, highest + 1)

    def net_quanta(self, order: int) -> float:
        """Return the quanta that one scatter takes away, net of its recoil."""
        return max(order - self.recoil, _LEAST_NET_QUANTA)

    def usable_quanta(self, order: int) -> float:
        """Return `net_quanta`, or 0 for a higher sideband that lies on another mode's line."""
        if order > 1 and order in self.crowded_orders:
            return 0.0
        return self.net_quanta(order)

    def couplings(self, levels: int, order: int) -> Floats:
        """Return each level's Rabi frequency to the one `order` below it, in rad/s."""
        return self.angular_sideband * _relative_couplings(self.eta, levels, order)

    def time_per_radian(self, order: int) -> float:
        """Return the seconds of a `SidebandPulse` whose area is 1 rad.

        A sequence times its pulses by the calibrated coupling, without the `coupling_scale`.
        """
        # To first order in η a higher sideband does nothing, so any finite time will do for it.
        eta = self.eta or 1.0
        beyond_first = eta ** (order - 1) / math.sqrt(math.factorial(order))
        return self.coupling_scale / (self.angular_sideband * beyond_first)

    def decoherence(self, order: int) -> float:
        """Return the rate (1/s) at which dephasing of spin and motion damps a sideband's flop."""
        return self.dephasing_rate + order**2 * self.motional_dephasing_rate

    def squared_carrier_couplings(self, levels: int) -> Floats:
        """Return the square of each level's carrier Rabi frequency, in (rad/s)²."""
        relative = np.ones(levels)
        if self.eta:
            relative = _relative_couplings(self.eta, levels, 0) * self.eta
        return self.angular_carrier**2 * (self.coupling_scale * relative) ** 2

    def squared_detunings(self, levels: int, order: int) -> Floats:
        """Return the mean square of each level's detuning from the tone, in (rad/s)².

        The tone follows the calibrated light shift of n = 0. The true shift differs from level to
        level, and varies with the coupling from shot to shot.
        """
        if not self.has_light_shift:
            return np.zeros(levels)
        # The followed shift is Ω²/2Δ, with Δ = order × trap frequency. A shift goes as the coupling
        # squared, so its relative spread is twice the coupling's.
        followed_shift = self.angular_carrier**2 / (2 * order * self.angular_trap)
        shifts = self.coupling_scale**2 * _light_shifts(self.eta, levels, order)
        return followed_shift**2 * ((1 - shifts) ** 2 + (2 * self.coupling_spread * shifts) ** 2)
