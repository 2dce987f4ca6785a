"""What a plan allows for: the ways in which an ion is not ideal, and doubt about its n̄."""

from dataclasses import dataclass

import numpy as np

from modcool_artiq.calibration.planning import timing
from modcool_artiq.coupling import Floats
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import MODE_NAMES, Mode
from modcool_artiq.model.rounds import ModularRound

# The calibration values that are 0 for an ideal ion, which is otherwise in the default trap.
FLAWS = (
    "lamb_dicke_orders",
    "off_resonant_carrier",
    "repump_recoil",
    "dephasing_rate",
    "motional_dephasing_rate",
    *(names_of(mode).heating_rate for mode in MODE_NAMES),
)
IDEAL = Calibration().replace(**dict.fromkeys(FLAWS, 0.0))


@dataclass(frozen=True)
class Imperfections:
    """The defaults are an ideal ion. `eta` is 0 where the coupling is of first order.

    `recoil` is in quanta for each repump from D5/2, and the rates are in 1/s. The times are 0
    unless one of the rates makes them matter: `unit_time` is that of a displacement by 1.
    """

    eta: float = 0.0
    recoil: float = 0.0
    heating_rate: float = 0.0
    dephasing_rate: float = 0.0
    unit_time: float = 0.0
    min_pulse_time: float = 0.0
    gap_time: float = 0.0
    repump_time: float = 0.0

    @classmethod
    def of(cls, known: Calibration, mode: Mode) -> "Imperfections":
        """Return those that a calibration describes for one mode."""
        if mode.heating_rate or known.dephasing_rate:
            return cls.timed(known, mode)
        return cls(known.nonlinear_eta(mode), known.recoil_of(mode))

    @classmethod
    def timed(cls, known: Calibration, mode: Mode, repump: float = 0.0) -> "Imperfections":
        """Return the same with their times, for repumps of that length or the calibrated one."""
        dark = timing.dark_times(known.timing)
        # The pulse after a repump is set during it, and so needs no gap of its own.
        repump_gaps = dark.around_repump - dark.between_pulses
        return cls(
            eta=known.nonlinear_eta(mode),
            recoil=known.recoil_of(mode),
            heating_rate=mode.heating_rate,
            dephasing_rate=known.dephasing_rate,
            unit_time=timing.unit_time(known, mode),
            min_pulse_time=timing.pulse_time(known, mode, 0),
            gap_time=timing.pulse_gap(known, mode),
            repump_time=(repump or known.repump_time) + repump_gaps,
        )

    def round_time(self, item: ModularRound) -> float:
        """Return about how many seconds a round takes."""
        sizes = np.array([abs(pulse.gamma) for pulse in item.pulse_groups()[0]])
        return self.duration(sizes, rounds=1)[0]

    def duration(self, sizes: Floats, rounds: int) -> tuple[float, Floats]:
        """Return the time of rounds with these pulses, each played twice, and its derivative.

        The shortest pulse sets in smoothly, for the optimiser's sake.
        """
        lengths = self.unit_time * sizes
        played = (lengths**6 + self.min_pulse_time**6) ** (1 / 6)
        total = np.sum(played + self.gap_time, where=sizes != 0) + rounds * self.repump_time
        return 2 * float(total), 2 * self.unit_time * (lengths / played) ** 5


def initial_nbars(nbar: float, uncertainty: float) -> tuple[Floats, Floats]:
    """Return a few n̄ and their shares: log-normal about `nbar`, of relative width `uncertainty`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5 if uncertainty else 1)
    return nbar * np.exp(uncertainty * nodes), weights / weights.sum()
