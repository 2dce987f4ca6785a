"""The calibrated ion's three modes, followed through any rounds."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from modcool_artiq.calibration.planning import timing
from modcool_artiq.calibration.planning.imperfections import Imperfections
from modcool_artiq.calibration.planning.prediction import Outcome, forecast, populations
from modcool_artiq.calibration.planning.sidebands import quench
from modcool_artiq.calibration.planning.sidebands.ladder import Ladder, thermal_populations
from modcool_artiq.calibration.planning.sidebands.quench import Quench
from modcool_artiq.calibration.planning.sidebands.tone import Tone
from modcool_artiq.calibration.theory.damping import kicked
from modcool_artiq.calibration.theory.density import Density
from modcool_artiq.coupling import Floats
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.rounds import MAX_ORDER, Displacement, Round

# A density matrix has at most so many levels, and rounds × levels².
_MOST_LEVELS, _MOST_WORK = 1300, 4e7
# It leaves out a tail of so many quanta, but has spare levels into which rounds may throw the ion.
_IGNORED_QUANTA, _SPARE_LEVELS = 3e-3, 48
_MOST_QUENCHED_LEVELS, _MOST_PARTS = 20_000, 40
_KICK = 0.02
# A tone drives another mode's line too, within so many of that line's Rabi frequencies.
_CLEARANCE = 2.0


def dephasing_rate(known: Calibration, time: float) -> float:
    """Return the rate at which the spin dephases, `time` after the first pulse.

    Noise with a memory acts slowly at first. The coherence is 1/e at 1/`dephasing_rate`.
    """
    rate, memory = known.dephasing_rate, known.dephasing_memory
    if not (rate and memory):
        return rate
    scaled = 1 / (rate * memory)
    return -math.expm1(-time / memory) / (memory * (scaled + math.expm1(-scaled)))


class Evolution:
    """The Fock `populations` of the modes that `nbars` names, which start thermal.

    `states` holds each mode's outcome at the start and after each of the `rounds` so far, and
    `times` when that was. `scatters` counts the times that the ion has left D5/2. `rough` names the
    modes that were too hot to follow level by level.
    """

    def __init__(
        self, known: Calibration, nbars: Mapping[str, float], uncertainty: float = 0.0
    ) -> None:
        self.known, self.uncertainty = known, uncertainty
        self.modes = {name: known.mode(name) for name in nbars}
        self.populations = {mode: thermal_populations(n, uncertainty) for mode, n in nbars.items()}
        self.rounds: tuple[Round, ...] = ()
        self.times: tuple[float, ...] = (0.0,)
        self.states = ({mode: _outcome(found) for mode, found in self.populations.items()},)
        self.scatters = 0.0
        self.rough: frozenset[str] = frozenset()

    @property
    def time(self) -> float:
        """The time that the rounds so far take."""
        return self.times[-1]

    def outcome(self, mode: str) -> Outcome:
        """Return a mode's mean and P(0) now."""
        return self.states[-1][mode]

    def tone(self, mode: str, repump: float = 0.0, later: float = 0.0) -> Tone:
        """Return the red tone on `mode` as the others now are, with the dephasing of `later`."""
        known, exponent, variance = self.known, 0.0, 0.0
        crowded: set[int] = set()
        for other in known.modes.other_than(self.modes[mode]) if known.lamb_dicke_orders else ():
            square, usual = other.eta**2, other.doppler_nbar
            nbar = self.outcome(other.name).nbar if other.name in self.modes else usual
            ours, theirs = self.modes[mode].frequency, other.frequency
            for order, line in itertools.product(range(1, MAX_ORDER + 1), (1, 2)):
                width = known.rabi_frequency * (square * (nbar + 1)) ** (line / 2)
                if abs(order * ours - line * theirs) < _CLEARANCE * width:
                    crowded.add(order)
            # The calibrated coupling is that with the others as Doppler cooling leaves them.
            if any(item.mode == other.name for item in self.rounds):
                exponent += square * (usual - nbar)
            variance += square**2 * nbar * (nbar + 1)
        return replace(
            Tone.of(known, self.modes[mode], math.exp(min(max(exponent, -1), 1)), repump),
            crowded=tuple(sorted(crowded)),
            spread=math.sqrt(variance),
            dephasing_rate=dephasing_rate(self.known, self.time + later),
        )

    def after(self, rounds: Sequence[Round]) -> "Evolution":
        """Return the ion after further rounds."""
        ion = copy.copy(self)
        ion.populations = dict(self.populations)
        timed = zip(rounds, timing.round_times(rounds, self.known, not self.rounds), strict=True)
        for (mode, *_), group in itertools.groupby(
            timed, lambda pair: (pair[0].mode, not pair[0].sideband, not pair[0].duration)
        ):
            run, times = zip(*group, strict=True)
            play = ion._quench if run[0].duration else ion._pulse if run[0].sideband else ion._push
            for item, time, (outcome, scatters) in zip(run, times, play(run, times), strict=True):
                for other in ion.modes.values():
                    if other.name != mode:
                        recoil = self.known.recoil_of(other)
                        ion._heat(other.name, recoil * scatters + other.heating_rate * time)
                state = {name: _outcome(found) for name, found in ion.populations.items()}
                ion.states += (state | {mode: outcome or state[mode]},)  # type: ignore[assignment]
                ion.rounds += (item,)
                ion.times += (ion.time + time,)
                ion.scatters += scatters
        return ion

    def _heat(self, mode: str, quanta: float) -> None:
        found = self.populations[mode]
        mean = float(found @ np.arange(len(found))) + quanta
        found = np.pad(
            found, (0, max(round(min(14 * mean, _MOST_QUENCHED_LEVELS)) - len(found), 0))
        )
        kicks = min(math.ceil(quanta / _KICK), 16)
        for _ in range(kicks):
            found = kicked(found, quanta / kicks)
        self.populations[mode] = found

    def _pulse(
        self, run: Sequence[Round], times: Sequence[float]
    ) -> Iterator[tuple[Outcome | None, float]]:
        for item, time in zip(run, times, strict=True):
            ladder = Ladder(
                self.populations[item.mode], self.tone(item.mode, item.repump, time / 2)
            )
            ((self.populations[item.mode], moved),) = ladder.play(
                np.array([item.sideband]), [item.order]
            )
            yield None, moved

    def _quench(
        self, run: Sequence[Round], times: Sequence[float]
    ) -> Iterator[tuple[Outcome | None, float]]:
        mode = run[0].mode
        found, frozen = np.split(self.populations[mode], [_MOST_QUENCHED_LEVELS])
        self.rough |= {mode} if frozen.sum() > 1e-4 else set()
        state, levels = quench.start_state(found), np.arange(len(found))
        for item, time in zip(run, times, strict=True):
            tone = self.tone(mode, later=time / 2)
            step = Quench(max(item.duration, tone.shortest_step), item.quench, item.order)
            parts = step.duration * min(step.rate, tone.couplings(len(found), step.order).max()) / 4
            state = quench.Step(tone, len(found), step, int(np.clip(parts, 8, _MOST_PARTS))).play(
                state
            )
            before, found = found, quench.final_populations(state, tone.recoil)
            # Every scatter but the carrier's takes `order` quanta, and each gives one recoil.
            idle = step.duration * found @ quench.carrier_scattering(tone, len(found), step)
            lost = (before - found) @ levels + tone.heating_rate * step.duration + step.order * idle
            self.populations[mode] = np.concatenate([found, frozen])
            self._heat(mode, tone.heating_rate * (time - step.duration))
            yield None, max(float(lost), 0.0) / max(step.order - tone.recoil, 0.1)

    def _push(
        self, run: Sequence[Round], times: Sequence[float]
    ) -> Iterator[tuple[Outcome | None, float]]:
        mode = run[0].mode
        known, found = self.known, self.populations[mode]
        tails = np.cumsum((found * np.arange(len(found)))[::-1])
        size = int(np.sum(tails > _IGNORED_QUANTA)) + _SPARE_LEVELS
        size = Density.GRAIN * math.ceil(size / Density.GRAIN)
        start, frozen = np.split(np.pad(found, (0, max(size - len(found), 0))), [size])
        if len(start) > _MOST_LEVELS or len(run) * len(start) ** 2 > _MOST_WORK:
            yield from self._push_roughly(run)
            return
        density, dark = Density(start, self.tone(mode).eta), 0.5
        for item, time in zip(run, times, strict=True):
            scatters = 0.0
            for half, pulses in enumerate(item.pulse_groups()):
                tone = self.tone(mode, item.repump, time * (half + 0.5) / 2)
                heating = tone.heating_rate * time / 2
                # A kick along the other quadrature comes early, while its basis is at hand.
                density.blur((heating + tone.recoil * dark) / 2)
                for pulse in pulses:
                    assert isinstance(pulse, Displacement)
                    length = timing.pulse_time(known, self.modes[mode], abs(pulse.gamma))
                    length += timing.pulse_gap(known, self.modes[mode])
                    decay = tone.dephasing_rate * length
                    density.displace(pulse.gamma * tone.scale, pulse.spin_phase, decay)
                scatters += (dark := density.repump(tone.missed))
                density.blur((heating + tone.recoil * dark) / 2)
            self.populations[mode] = np.concatenate([density.populations, frozen])
            yield None, scatters

    def _push_roughly(self, run: Sequence[Round]) -> Iterator[tuple[Outcome | None, float]]:
        """Follow modular rounds by the planners' model, from a thermal state of the same mean."""
        mode = run[0].mode
        nbar, ion = self.outcome(mode).nbar, Imperfections.of(self.known, self.modes[mode])
        # That model is exact for plain rounds on an ideal ion.
        if ion != Imperfections() or self.rounds or any(item.composite for item in run):
            self.rough |= {mode}
        outcomes, low = (
            forecast(run, nbar, 0, ion)[1:],
            np.maximum(populations(run, nbar, 0, ion), 0),
        )
        # What lies above the resolved levels becomes an exponential tail with the right mean.
        beyond = max(1 - low.sum(), 1e-12)
        excess = (outcomes[-1].nbar - low @ np.arange(len(low))) / beyond - len(low)
        tail = thermal_populations(float(np.clip(excess, 0, 3 * nbar)))
        self.populations[mode] = np.concatenate([low, beyond * tail])
        for outcome in outcomes:
            yield outcome, 1.0


def _outcome(found: Floats) -> Outcome:
    return Outcome(max(float(found @ np.arange(len(found))), 0.0), min(float(found[0]), 1.0))
