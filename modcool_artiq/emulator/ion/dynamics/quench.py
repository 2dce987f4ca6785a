"""One 729 nm tone while 854 nm light gives D5/2 a width, and σ+ light pumps.

The tone couples only |+Z, n⟩ and |−Z, n + order⟩, and every jump leads from one such pair to
another. So the populations follow exactly from trajectories of two amplitudes each. Their jumps
are drawn by thinning: candidates come at a rate that bounds the true one, and some are taken.
"""

import math

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.emulator.ion.dynamics import lines, noise, repump, spectators
from modcool_artiq.emulator.ion.dynamics.ensemble import (
    D_THREE_HALVES,
    OTHER_ZEEMAN,
    QUBIT,
    Ensemble,
    Indices,
)
from modcool_artiq.emulator.ion.dynamics.fock import Floats
from modcool_artiq.emulator.ion.dynamics.lines import MAX_ORDER, ORDERS
from modcool_artiq.emulator.ion.light import Light, Pulse, Quench
from modcool_artiq.emulator.ion.parameters import IonParameters

Amplitudes = NDArray[np.complexfloating]
# Slow noise and the spectators' heating are held constant for at most this long.
_MAX_STEP = 500e-6


def _propagate(pair: Amplitudes, rabi: Floats, energy: Amplitudes, time: Floats) -> Amplitudes:
    """Evolve under [[0, rabi/2], [rabi/2, energy]] with a complex energy, and normalise."""
    root = np.sqrt(energy * energy + (rabi * rabi + 1e-6))
    root = np.where(root.imag > 0, -root, root)
    faded = np.exp(root * (-1j * time))
    stay, move = 1 + faded, (1 - faded) / root
    bright, dark = pair
    new = np.array(
        [
            stay * bright + move * (energy * bright - rabi * dark),
            stay * dark - move * (energy * dark + rabi * bright),
        ]
    )
    size = np.abs(new)
    return new / np.hypot(*size)


class _Stage:
    """Constant light: the tone's line, and its rates for each Fock level."""

    def __init__(self, ion: IonParameters, start: float, duration: float, light: Light) -> None:
        self._ion, self.start, self.duration, self.light = ion, start, duration, light
        self.width = ion.repump_rate * light.repump_854**2
        shift = math.tau * ion.quench_shift * light.repump_854**2
        self.spectrum = lines.Spectrum(ion, Pulse(start, duration, light.tones), shift, self.width)
        (self.line,) = self.spectrum.lines
        self.recoils = repump.photon_recoils(ion, light.pump)

    def tabulate(self, mode: int, highest: int) -> None:
        """Make the tables, whose index is the n of |+Z⟩; one below 0 finds zeros at their end."""
        ion, order = self._ion, self.line.order
        line = self.line._replace(offset=self.line.offset - self.spectrum.shift)
        self.levels = levels = 2 ** (highest + 64).bit_length()
        rabis = line.rabi * lines.couplings(ion.modes[mode].eta, ion.nonlinear, levels)
        rabis[:, -MAX_ORDER:] = 0
        self.rabi = rabis[order + MAX_ORDER]
        detunings = line.offset - math.tau * ion.modes[mode].frequency * ORDERS[:, None]
        # How much of D5/2 each far line mixes into |+Z⟩, and the other way round.
        mixed = (1 - 1 / np.sqrt(1 + rabis**2 / (self.width**2 / 4 + detunings**2 + 1))) / 2
        mixed[order + MAX_ORDER] = 0
        self.mixing, self.branches = mixed[MAX_ORDER], self.width * np.cumsum(mixed, axis=0)
        self.scattering = self.branches[-1]
        self.shifts = np.zeros(levels)
        if order and ion.off_resonant_carrier:
            by_lower = lines.light_shifts(ion, line, levels, self.width)
            self.shifts = np.roll(by_lower, max(-order, 0))


class _Pairs:
    """An ensemble whose trajectories each lie in one pair of levels of the driven sideband."""

    def __init__(
        self, ion: IonParameters, ensemble: Ensemble, order: int, rng: np.random.Generator
    ) -> None:
        self._ion, self._ensemble, self.order, self._rng = ion, ensemble, order, rng
        self._n, self._pair = ensemble.draw_pairs(order, rng.random(ensemble.count))
        noise.draw_blur(ensemble, rng)
        ensemble.spin += order * ensemble.motion
        ensemble.motion[:] = 0

    def release(self) -> None:
        """Give the trajectories back to the ensemble."""
        self._ensemble.hold(self._n, self._pair, self.order)

    def live(self, stage: _Stage) -> None:
        """Go through one stage."""
        ensemble, line = self._ensemble, stage.line
        frame = abs(self.order) * math.pi / 2 - line.phase
        self._pair[1] *= np.exp(1j * (ensemble.spin - frame))
        ensemble.spin[:] = frame - line.detuning * stage.duration
        if stage.light.repump_866:
            ensemble.level[ensemble.level == D_THREE_HALVES] = OTHER_ZEEMAN
        stage.tabulate(ensemble.mode, int(self._n.max()))
        steps = math.ceil(stage.duration / _MAX_STEP)
        for step in range(1, steps + 1):
            end = stage.start + stage.duration * step / steps
            self._advance(stage, end - stage.duration / steps, end)
            ensemble.time = end

    def _advance(self, stage: _Stage, start: float, end: float) -> None:
        ion, ensemble, rng, order = self._ion, self._ensemble, self._rng, self.order
        couplings = spectators.coupling(ion, ensemble)
        detunings = ensemble.detuning + order * noise.axial_detuning(ion, ensemble, start, end)
        detunings += stage.spectrum.shift - stage.line.detuning
        dephasing = noise.spin_decay(ion, ensemble, start, end) / (end - start)
        flipping = (dephasing + order**2 * ion.motional_dephasing_rate) / 2 + 1e-9
        heating = ion.modes[ensemble.mode].heating_rate
        pumping = ion.pump_rate * stage.light.pump**2 / repump.P12_PI
        ids, left = np.arange(ensemble.count), np.full(ensemble.count, end - start)
        while len(ids):
            n, level, pair = self._n[ids], ensemble.level[ids], self._pair.take(ids, axis=1)
            if n.max() >= stage.levels - 2 * MAX_ORDER:
                stage.tabulate(ensemble.mode, int(n.max()))
            coupling = couplings[ids] * (level == QUBIT)
            rabi, intensity = coupling * stage.rabi[n], coupling * coupling
            # The far lines lend |+Z⟩ some of the width of |−Z⟩.
            scattering = intensity * stage.scattering[n]
            decay = np.maximum(stage.width - scattering, 0)
            damping = decay - scattering + 2 * order * heating
            # Under strong damping the dark share cannot grow past its steady value.
            dark = np.abs(pair[1]) ** 2
            room = 1 - (2 * rabi / np.maximum(damping, 1e-9)) ** 2
            most = np.maximum(0.5 - 0.5 * np.sqrt(np.abs(room)), dark)
            most[(room <= 0) | (dark > 0.5) | (damping <= 0)] = 1
            stray = pumping * (level == OTHER_ZEEMAN)
            emitting = decay * most + scattering + stray
            bound = emitting + (flipping + heating * (2 * (n + max(order, 0)) + 1))
            wait = rng.standard_exponential(len(ids)) / bound
            energy = detunings[ids] + intensity * stage.shifts[n] - 0.5j * damping
            self._pair[:, ids] = pair = _propagate(pair, rabi, energy, np.minimum(wait, left))
            going = wait < left
            draw = np.where(going, rng.random(len(ids)) * bound, math.inf)
            dark = np.abs(pair[1]) ** 2
            resonant = decay * dark
            (rows,) = (draw < resonant + scattering * (1 - dark) + stray).nonzero()
            if len(rows):
                self._emit(stage, ids[rows], draw[rows] < resonant[rows])
            (rows,) = (going & (draw >= emitting)).nonzero()
            if len(rows):
                self._disturb(ids[rows], draw[rows] - emitting[rows] - flipping, heating)
            ids, left = ids[going], (left - wait)[going]

    def _emit(self, stage: _Stage, ids: Indices, resonant: np.ndarray) -> None:
        """Scatter one photon each: by the driven line, by a far one, or by optical pumping."""
        ensemble, rng = self._ensemble, self._rng
        n, pumped = self._n[ids], ensemble.level[ids] != QUBIT
        branches = stage.branches[:, n]
        far = (branches < rng.random(len(ids)) * branches[-1]).sum(axis=0) - MAX_ORDER
        n = n + np.where(resonant, self.order, far * ~pumped)
        if self._ion.recoil:
            recoils = stage.recoils[pumped.astype(np.intp)]
            ensemble.recoils[ids] += recoils
            n = spectators.diffuse(n, recoils[:, ensemble.mode], rng)
        landed = repump.landing(self._ion, pumped, bool(stage.light.repump_866), rng)
        # The ion lands in bare |+Z⟩, of which the far carrier has mixed a little into |−Z⟩.
        mixing = stage.mixing.take(n, mode="clip") * ensemble.coupling[ids] ** 2
        dark = (rng.random(len(ids)) < mixing) & (landed == QUBIT)
        self._n[ids], self._pair[:, ids] = n - self.order * dark, (~dark, dark)
        ensemble.level[ids] = landed
        ensemble.photons += len(ids)

    def _disturb(self, ids: Indices, draw: Floats, heating: float) -> None:
        """Flip the pair's phase where `draw` is negative; elsewhere it picks a† or a or neither."""
        pair = self._pair[:, ids]
        levels = np.maximum(self._n[ids] + np.array([[0], [self.order]]), 0)
        falling = heating * (np.abs(pair) ** 2 * levels).sum(axis=0)
        fell = (draw >= 0) & (draw < falling)
        rose = (draw >= falling) & (draw < 2 * falling + heating)
        pair *= np.where(fell | rose, np.sqrt(levels + rose), 1)
        pair[1] *= np.where(draw < 0, -1, 1)
        self._pair[:, ids] = pair / np.hypot(*np.abs(pair))
        self._n[ids] += rose.astype(np.intp) - fell


def apply(ion: IonParameters, ensemble: Ensemble, quench: Quench, rng: np.random.Generator) -> None:
    """Evolve the ensemble, whose time is the quench's start, to its end."""
    if ensemble.first_pulse_time is None:
        ensemble.first_pulse_time = quench.start
    pairs, start = None, quench.start
    for duration, light in quench.stages:
        stage = _Stage(ion, start, duration, light)
        mode = ensemble.mode if stage.line.mode is None else stage.line.mode
        if pairs is None or (mode, stage.line.order) != (ensemble.mode, pairs.order):
            if pairs:
                pairs.release()
            if stage.width:  # What the spin was entangled with is about to be lost anyway.
                ensemble.entangled = frozenset()
            if mode != ensemble.mode:
                spectators.drive(ion, ensemble, mode, rng)
            pairs = _Pairs(ion, ensemble, stage.line.order, rng)
        stage.spectrum.check_alone(spectators.nbars(ion, ensemble))
        pairs.live(stage)
        start += duration
    if pairs:
        pairs.release()
