"""The planner's full model of the calibrated ion, which follows its modes through any rounds.

Each mode is held as Fock populations. Modular rounds act on those through a density matrix,
sideband pulses level by level, and continuous steps through the Bloch equations. While one mode is
cooled, the others gain its recoil and their own heating.

A modular round has two contractions, one of q and one of p. Each is a few spin-dependent
displacements (measurements ε, and a correction α) and a repump from D5/2. In a continuous step,
weak 854 nm light empties ("quenches") D5/2 while a red sideband is driven. A scatter is one trip of
the ion through D5/2 and back, which gives every mode a recoil.
"""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from modcool_artiq.calibration.planning import timing
from modcool_artiq.calibration.planning.imperfections import Imperfections, dephasing_rate_at
from modcool_artiq.calibration.planning.populations import (
    LEVELS_PER_QUANTUM,
    Outcome,
    mean_of,
    thermal_populations,
)
from modcool_artiq.calibration.planning.prediction import grid_outcomes, grid_populations
from modcool_artiq.calibration.planning.sidebands import bloch
from modcool_artiq.calibration.planning.sidebands.ladder import FockLadder, SidebandTrain
from modcool_artiq.calibration.planning.sidebands.tone import RedTone
from modcool_artiq.calibration.theory.damping import kicked
from modcool_artiq.calibration.theory.density import LEVEL_MULTIPLE, DensityMatrix
from modcool_artiq.coupling import Floats
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import Mode
from modcool_artiq.model.rounds import (
    MAX_ORDER,
    ContinuousStep,
    ModularRound,
    Round,
    SidebandPulse,
)
from modcool_artiq.model.schedule import Schedule

# A density matrix is used only within these limits on its levels, and on rounds × levels². They
# bound the memory and the time.
_MOST_MATRIX_LEVELS = 1300
_MOST_MATRIX_WORK = 4e7
# The matrix leaves out the highest levels if they add no more than this to the mean, but has spare
# levels into which rounds may throw the ion.
_IGNORED_QUANTA = 3e-3
_SPARE_LEVELS = 48
# Where no density matrix fits, the hot tail's mean is taken to lie at most this many initial n̄
# above the resolved levels. The tail holds at least this share, so that its mean is defined.
_MOST_TAIL_NBARS = 3
_LEAST_TAIL_SHARE = 1e-12

# Continuous cooling and heating follow at most this many levels, to bound the time. The forecast is
# marked as rough if more than this share of the ion lies above them.
_MOST_LEVELS = 20_000
_MOST_UNFOLLOWED_SHARE = 1e-4
# A continuous step is integrated in parts of about this many time constants, but in no fewer and no
# more parts than these. More parts are more exact, and slower.
_TIME_CONSTANTS_PER_PART = 4
_FEWEST_PARTS = 8
_MOST_PARTS = 40
# Heating comes in kicks of this many quanta, or in larger ones if it would need more than the most
# kicks allowed.
_QUANTA_PER_KICK = 0.02
_MOST_KICKS = 16

# A tone also drives another mode's sideband of these orders, if it is within this many of that
# sideband's Rabi frequencies.
_OTHER_MODES_ORDERS = (1, 2)
_CLEARANCE = 2.0
# The other modes are taken to change the logarithm of the coupling by at most this.
_MOST_LOG_COUPLING = 1


class _RoundEffect(NamedTuple):
    """The mean number of times that a round sent the ion through D5/2.

    `outcome` is that of the round's mode, if its populations do not show it.
    """

    scatters: float
    outcome: Outcome | None = None


class ModelIon:
    """The modes that `nbars` names. Each starts thermal, with this relative `uncertainty` in n̄.

    An ion is never changed once it has been made: `after` returns a new one.
    """

    def __init__(
        self, calibration: Calibration, nbars: Mapping[str, float], uncertainty: float = 0.0
    ) -> None:
        self.calibration = calibration
        self.uncertainty = uncertainty
        self.modes = {name: calibration.mode(name) for name in nbars}
        self.populations = {
            name: thermal_populations(nbar, uncertainty) for name, nbar in nbars.items()
        }
        # The rounds so far. Each mode's outcome is kept at the start and after each of them,
        # together with the time in seconds.
        self.rounds: tuple[Round, ...] = ()
        self.states: tuple[dict[str, Outcome], ...] = (self._outcomes(),)
        self.times: tuple[float, ...] = (0.0,)
        # The mean number of times that the ion has been through D5/2.
        self.scatters = 0.0
        # The names of the modes that were too hot to follow level by level.
        self.rough_modes: frozenset[str] = frozenset()

    @property
    def time(self) -> float:
        """The seconds that the rounds so far take."""
        return self.times[-1]

    def outcome(self, mode: Mode) -> Outcome:
        """Return a mode's mean and P(0) now."""
        return self.states[-1][mode.name]

    def has_cooled(self, mode: Mode) -> bool:
        """Tell whether any of the rounds so far was on this mode."""
        return any(item.mode == mode.name for item in self.rounds)

    def red_tone(self, mode: Mode, repump: float = 0.0, later: float = 0.0) -> RedTone:
        """Return the red tone on `mode`, with the other modes as they are now.

        A `RedTone` holds all that sideband cooling depends on, such as Rabi frequencies, recoil and
        noise. Its repumps last `repump` seconds, or the calibrated time if that is 0. Its dephasing
        rate is that of `later` seconds from now.
        """
        log_coupling = 0.0
        variance = 0.0
        crowded_orders: set[int] = set()
        if self.calibration.lamb_dicke_orders:
            # Each other mode weakens the coupling by about the factor 1 − η²n, at its own n.
            for other in self.calibration.modes.other_than(mode):
                nbar = self.outcome(other).nbar if other.name in self.modes else other.doppler_nbar
                # The calibrated coupling is that with the others as Doppler cooling leaves them.
                if self.has_cooled(other):
                    log_coupling += other.eta**2 * (other.doppler_nbar - nbar)
                # A thermal n has the variance n̄(n̄ + 1), so the factor has η⁴ times that.
                variance += (other.eta**2) ** 2 * nbar * (nbar + 1)
                crowded_orders |= self._orders_on_lines_of(other, nbar, mode)
        log_coupling = min(max(log_coupling, -_MOST_LOG_COUPLING), _MOST_LOG_COUPLING)
        return replace(
            RedTone.of(self.calibration, mode, math.exp(log_coupling), repump),
            crowded_orders=tuple(sorted(crowded_orders)),
            coupling_spread=math.sqrt(variance),
            dephasing_rate=dephasing_rate_at(self.calibration, self.time + later),
        )

    def adapted(self, rounds: Sequence[Round], mode: Mode) -> tuple[Round, ...]:
        """Return rounds that were planned for the calibrated coupling, ready to play on `mode`.

        If other modes have been cooled, the force is now stronger. Each α and ε shrinks to suit.
        """
        factor = 1 / self.red_tone(mode).coupling_scale
        scaled = Schedule(tuple(rounds)).scaled(alpha=factor, epsilon=factor)
        return tuple(item.on(mode.name) for item in scaled.rounds)

    def after(self, rounds: Sequence[Round]) -> "ModelIon":
        """Return the ion after these further rounds."""
        ion = copy.copy(self)
        ion.populations = dict(self.populations)
        times = iter(timing.round_times(rounds, self.calibration, first=not self.rounds))
        for _, group in itertools.groupby(rounds, lambda item: (item.mode, type(item))):
            run = list(group)
            run_times = [next(times) for _ in run]
            # Each effect is worked out only after the round before it has been recorded.
            for item, time, effect in zip(run, run_times, ion._play(run, run_times), strict=True):
                ion._record(item, time, effect)
        return ion

    def _outcomes(self) -> dict[str, Outcome]:
        return {name: Outcome.of(populations) for name, populations in self.populations.items()}

    def _orders_on_lines_of(self, other: Mode, other_nbar: float, mode: Mode) -> set[int]:
        """Return the orders of the sidebands of `mode` that lie on a sideband of the `other`."""
        orders = set()
        for other_order in _OTHER_MODES_ORDERS:
            # The other mode's sideband of order k has a Rabi frequency of about Ω(η√(n̄ + 1))ᵏ.
            strength = (other.eta**2 * (other_nbar + 1)) ** (other_order / 2)
            width = self.calibration.rabi_frequency * strength
            for order in range(1, MAX_ORDER + 1):
                if abs(order * mode.frequency - other_order * other.frequency) < _CLEARANCE * width:
                    orders.add(order)
        return orders

    def _record(self, item: Round, time: float, effect: _RoundEffect) -> None:
        """Heat the other modes by a round that took `time` seconds, and add it to the history."""
        for other in self.modes.values():
            if other.name != item.mode:
                recoil = self.calibration.recoil_of(other) * effect.scatters
                self._heat(other, recoil + other.heating_rate * time)
        state = self._outcomes()
        if effect.outcome is not None:
            state[item.mode] = effect.outcome
        self.states += (state,)
        self.rounds += (item,)
        self.times += (self.time + time,)
        self.scatters += effect.scatters

    def _heat(self, mode: Mode, quanta: float) -> None:
        """Add `quanta` to a mode's mean, and give the mode the levels that it then needs."""
        populations = self.populations[mode.name]
        levels = round(min(LEVELS_PER_QUANTUM * (mean_of(populations) + quanta), _MOST_LEVELS))
        populations = _padded(populations, levels)
        kicks = min(math.ceil(quanta / _QUANTA_PER_KICK), _MOST_KICKS)
        for _ in range(kicks):
            populations = kicked(populations, quanta / kicks)
        self.populations[mode.name] = populations

    def _play(self, run: list[Round], times: list[float]) -> Iterator[_RoundEffect]:
        """Play a `run` of rounds of one kind on one mode, and yield the effect of each.

        `times` holds the seconds that each round takes. The mode's populations are updated on the
        way.
        """
        mode = self.modes[run[0].mode]
        pulses = [item for item in run if isinstance(item, SidebandPulse)]
        if pulses:
            return self._play_pulses(mode, pulses, times)
        steps = [item for item in run if isinstance(item, ContinuousStep)]
        if steps:
            return self._play_continuous(mode, steps, times)
        modular = [item for item in run if isinstance(item, ModularRound)]
        return self._play_modular(mode, modular, times)

    def _play_pulses(
        self, mode: Mode, pulses: list[SidebandPulse], times: list[float]
    ) -> Iterator[_RoundEffect]:
        """Follow sideband pulses level by level."""
        for pulse, time in zip(pulses, times, strict=True):
            tone = self.red_tone(mode, pulse.repump, later=time / 2)
            ladder = FockLadder(self.populations[mode.name], tone)
            after, moved = next(ladder.play(SidebandTrain(np.array([pulse.area]), [pulse.order])))
            self.populations[mode.name] = after
            yield _RoundEffect(scatters=moved)

    def _play_continuous(
        self, mode: Mode, steps: list[ContinuousStep], times: list[float]
    ) -> Iterator[_RoundEffect]:
        """Follow steps of continuous cooling by the Bloch equations."""
        populations, unfollowed = np.split(self.populations[mode.name], [_MOST_LEVELS])
        if unfollowed.sum() > _MOST_UNFOLLOWED_SHARE:
            self.rough_modes |= {mode.name}
        state = bloch.start_state(populations)
        for step, time in zip(steps, times, strict=True):
            tone = self.red_tone(mode, later=time / 2)
            duration = max(step.duration, tone.shortest_step)
            setting = bloch.QuenchSetting(duration, step.rate, step.order)
            parts = _parts_of(setting, tone, len(populations))
            state = bloch.BlochStep(tone, len(populations), setting, parts).play(state)
            before, populations = populations, bloch.final_populations(state, tone.recoil)
            self.populations[mode.name] = np.concatenate([populations, unfollowed])
            # The mode also heats in the part of the round's time that has no cooling light.
            self._heat(mode, tone.heating_rate * (time - duration))
            yield _RoundEffect(_scatters_in(setting, tone, before, populations))

    def _play_modular(
        self, mode: Mode, rounds: list[ModularRound], times: list[float]
    ) -> Iterator[_RoundEffect]:
        """Follow modular rounds on a density matrix, or roughly if that would be too large."""
        levels = _matrix_levels(self.populations[mode.name])
        if levels > _MOST_MATRIX_LEVELS or len(rounds) * levels**2 > _MOST_MATRIX_WORK:
            yield from self._play_modular_roughly(mode, rounds)
            return
        start, unfollowed = np.split(_padded(self.populations[mode.name], levels), [levels])
        matrix = DensityMatrix(start, self.red_tone(mode).eta)
        # This is the share of the ion that the last repump moved. It is ½ for a hot ion.
        repumped = 0.5
        for item, time in zip(rounds, times, strict=True):
            scatters = 0.0
            for half, contraction in enumerate(item.pulse_groups()):
                tone = self.red_tone(mode, item.repump, later=time * (half + 0.5) / 2)
                heating = tone.heating_rate * time / 2
                # Half of a contraction's heating and recoil is along each quadrature. The half
                # along the other one is added first, while the matrix is still in that basis.
                matrix.heat((heating + tone.recoil * repumped) / 2)
                for pulse in contraction:
                    length = timing.pulse_time(self.calibration, mode, abs(pulse.gamma))
                    length += timing.pulse_gap(self.calibration, mode)
                    gamma = pulse.gamma * tone.coupling_scale
                    matrix.displace(gamma, pulse.spin_phase, decay=tone.dephasing_rate * length)
                repumped = matrix.repump(tone.missed_share)
                scatters += repumped
                matrix.heat((heating + tone.recoil * repumped) / 2)
            self.populations[mode.name] = np.concatenate([matrix.populations, unfollowed])
            yield _RoundEffect(scatters)

    def _play_modular_roughly(
        self, mode: Mode, rounds: list[ModularRound]
    ) -> Iterator[_RoundEffect]:
        """Follow modular rounds on the quadrature grid, from a thermal state of the same mean.

        The grid is a quick model that keeps only the distributions of q and of p. It gives the mean
        and P(0) after each round, and the populations of the lowest ("resolved") levels after the
        last.
        """
        nbar = self.outcome(mode).nbar
        imperfections = Imperfections.of(self.calibration, mode)
        # That model is exact only for plain rounds on an ideal ion that is still thermal.
        if not imperfections.ideal or self.rounds or any(item.composite for item in rounds):
            self.rough_modes |= {mode.name}
        _, *outcomes = grid_outcomes(rounds, nbar, 0, imperfections)
        resolved = np.maximum(grid_populations(rounds, nbar, 0, imperfections), 0)
        # What lies above the resolved levels becomes an exponential tail with the right mean.
        tail_share = max(1 - resolved.sum(), _LEAST_TAIL_SHARE)
        tail_nbar = (outcomes[-1].nbar - mean_of(resolved)) / tail_share - len(resolved)
        tail = thermal_populations(float(np.clip(tail_nbar, 0, _MOST_TAIL_NBARS * nbar)))
        self.populations[mode.name] = np.concatenate([resolved, tail_share * tail])
        for outcome in outcomes:
            # Each of a round's two repumps finds half of a hot ion in D5/2.
            yield _RoundEffect(scatters=1.0, outcome=outcome)


def _padded(populations: Floats, levels: int) -> Floats:
    """Return the populations with empty levels added, so that there are at least `levels`."""
    return np.pad(populations, (0, max(levels - len(populations), 0)))


def _matrix_levels(populations: Floats) -> int:
    """Return the number of levels that a density matrix needs for these populations."""
    quanta_from_top_down = np.cumsum((populations * np.arange(len(populations)))[::-1])
    needed = int(np.sum(quanta_from_top_down > _IGNORED_QUANTA)) + _SPARE_LEVELS
    return LEVEL_MULTIPLE * math.ceil(needed / LEVEL_MULTIPLE)


def _parts_of(setting: bloch.QuenchSetting, tone: RedTone, levels: int) -> int:
    """Return the number of parts in which to integrate a continuous step."""
    # The slower of the quench and the sideband sets how fast the populations change.
    rate = min(setting.rate, tone.couplings(levels, setting.order).max())
    parts = setting.duration * rate / _TIME_CONSTANTS_PER_PART
    return int(np.clip(parts, _FEWEST_PARTS, _MOST_PARTS))


def _scatters_in(
    setting: bloch.QuenchSetting, tone: RedTone, before: Floats, after: Floats
) -> float:
    """Return how often the ion went through D5/2 in a continuous step, from the quanta it lost.

    Each scatter gives one recoil, and each but those on the carrier takes `order` quanta.

    So N scatters, of which C are on the carrier, lower the mean by
    order × (N − C) − recoil × N − heating. This is solved for N.
    """
    on_carrier = setting.duration * after @ bloch.carrier_scattering(tone, len(after), setting)
    heating = tone.heating_rate * setting.duration
    # These are the quanta that would have gone, with no heating and no scatter on the carrier.
    quanta = mean_of(before - after) + heating + setting.order * on_carrier
    return max(float(quanta), 0.0) / tone.net_quanta(setting.order)
