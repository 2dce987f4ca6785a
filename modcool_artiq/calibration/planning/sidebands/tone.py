"""What one red tone at full strength does to each level of a mode."""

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


@functools.lru_cache(maxsize=32)
def _elements(eta: float, levels: int, order: int) -> Floats:
    """Return the coupling of each level to the one `order` below it, over η."""
    if not eta:
        return np.sqrt(np.arange(levels)) * (order == 1)
    return abs(sideband_elements(eta, levels, -order)) / eta


@functools.lru_cache(maxsize=32)
def _light_shifts(eta: float, levels: int, order: int) -> Floats:
    """Return each level's light shift by the mode's other lines, over the carrier's at n = 0."""
    if not eta:
        return np.ones(levels)
    shifts, partners = np.zeros(levels), np.maximum(np.arange(levels) - order, 0)
    for line in {*range(-MAX_ORDER - 1, MAX_ORDER)} - {-order}:
        bright, dark = (sideband_elements(eta, levels, way * line) ** 2 for way in (1, -1))
        shifts += (bright + dark[partners]) * order / (2 * (order + line))
    return shifts


@dataclass(frozen=True)
class Tone:
    """The defaults are an ideal ion. `eta` is 0 where the coupling is of first order.

    `rate` is the Rabi frequency between n = 1 and 0, and `carrier` and `trap` are the carrier's
    Rabi frequency and the mode's frequency, all in rad/s. If `pulled`, its light shift counts.
    The other modes make the coupling `scale` times the calibrated one, which `rate` includes, and
    give it a relative `spread`. `pump_delay` is the mean time from leaving D5/2 to reaching |+Z⟩.
    Each pulse costs the time `overhead`, and its repump leaves the share `missed` behind.
    The sidebands whose orders are `crowded` lie on a line of another mode.
    """

    eta: float = 0.0
    recoil: float = 0.0
    heating_rate: float = 0.0
    dephasing_rate: float = 0.0
    motional_dephasing_rate: float = 0.0
    rate: float = 1.0
    carrier: float = 0.0
    trap: float = math.inf
    scale: float = 1.0
    spread: float = 0.0
    overhead: float = 0.0
    missed: float = 0.0
    pump_delay: float = 0.0
    fastest_quench: float = math.inf
    pulled: bool = False
    crowded: tuple[int, ...] = ()
    shortest_step: float = 0.0

    @classmethod
    def of(cls, known: Calibration, mode: Mode, scale: float = 1.0, repump: float = 0.0) -> "Tone":
        """Return the tone on `mode`, with repumps of that length or the calibrated one."""
        drive = timing.strongest_drive(known, mode, ("red",))
        return cls(
            eta=known.nonlinear_eta(mode),
            recoil=known.recoil_of(mode),
            heating_rate=mode.heating_rate,
            dephasing_rate=known.dephasing_rate,
            motional_dephasing_rate=known.motional_dephasing_rate,
            rate=scale * math.tau * drive.sideband_frequency,
            carrier=math.tau * drive.rabi_frequency,
            trap=math.tau * mode.frequency,
            scale=scale,
            overhead=timing.dark_times(known.timing).around_repump + (repump or known.repump_time),
            missed=missed_share(known, repump),
            pump_delay=STRAY_SHARE / known.pump_rate,
            fastest_quench=known.quench_rate,
            pulled=known.off_resonant_carrier,
            shortest_step=known.timing.shortest_step,
        )

    @property
    def orders(self) -> range:
        """The sidebands that couple at all."""
        return range(1, MAX_ORDER + 1 if self.eta else 2)

    def gain(self, order: int) -> float:
        """Return the quanta that a plan may count on from one scatter, net of its recoil."""
        return 0.0 if order > 1 and order in self.crowded else max(order - self.recoil, 0.1)

    def couplings(self, levels: int, order: int) -> Floats:
        """Return each level's Rabi frequency to the one `order` below it, in rad/s."""
        return self.rate * _elements(self.eta, levels, order)

    def pulse_time(self, order: int) -> float:
        """Return the time of a pulse whose `Round.sideband` is 1 rad."""
        further = (self.eta or 1) ** (order - 1) / math.sqrt(math.factorial(order))
        return self.scale / (self.rate * further)

    def decoherence(self, order: int) -> float:
        """Return the rate at which a sideband's coherence decays in the dark."""
        return self.dephasing_rate + order**2 * self.motional_dephasing_rate

    def carrier_strengths(self, levels: int) -> Floats:
        """Return the square of each level's carrier coupling, over the calibrated one's."""
        elements = _elements(self.eta, levels, 0) * self.eta if self.eta else np.ones(levels)
        return (self.scale * elements) ** 2

    def squared_detunings(self, levels: int, order: int) -> Floats:
        """Return each level's mean square detuning: the tone follows only n = 0's light shift."""
        shifts = self.scale**2 * _light_shifts(self.eta, levels, order)
        size = self.pulled * self.carrier**2 / (2 * order * self.trap)
        return size**2 * ((1 - shifts) ** 2 + (2 * self.spread * shifts) ** 2)
