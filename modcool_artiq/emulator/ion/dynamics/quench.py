"""Continuous cooling: one 729 nm tone, while 854 nm light broadens D5/2 and σ+ light pumps.

The tone couples only |+Z, n⟩ and |−Z, n + order⟩, and every jump leads from one such *pair* to
another. So the populations follow exactly from trajectories of two amplitudes each.

The rate of jumps varies as a pair evolves, so they are drawn by thinning. Candidates come at a
constant rate that bounds the true one, and each is taken with the ratio of the two rates.
Frequencies are angular here, in rad/s, and rates are in 1/s.

A *quench* is that light, as a series of *stages* in each of which it is constant. |+Z⟩ is in S1/2
and is bright, and |−Z⟩ is in D5/2 and is dark. The `order` is the change of n on the driven line,
such as −1 on the first red sideband. The *far* lines are the mode's other lines, which the tone
drives off resonance. A *trajectory* is one shot's wavefunction, and `ensemble.level` says whether
its electron is in the `QUBIT` of |±Z⟩, in the other Zeeman level of S1/2, or in D3/2. The beams in
a `Light` are field amplitudes, so their rates go as the squares.
"""

import math
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.ion.dynamics import lines, noise, spectators
from modcool_artiq.emulator.ion.dynamics.ensemble import (
    D_THREE_HALVES,
    OTHER_ZEEMAN,
    QUBIT,
    Amplitudes,
    Ensemble,
)
from modcool_artiq.emulator.ion.dynamics.fock import Flags, Floats, Indices
from modcool_artiq.emulator.ion.dynamics.lines import MAX_ORDER, ORDERS
from modcool_artiq.emulator.ion.dynamics.recoil import P12_PI_SHARE, P32_PI_SHARE, photon_recoils
from modcool_artiq.emulator.ion.light import Light, Pulse, Quench
from modcool_artiq.emulator.ion.modes import IonMode
from modcool_artiq.emulator.ion.parameters import IonParameters

# Slow noise and the heating of the undriven modes are held constant for at most this many seconds.
_LONGEST_STEP = 500e-6
# Tables reach at least this many levels above the hottest trajectory, so they are seldom remade.
_SPARE_LEVELS = 64
# These keep divisors from being 0. They are far too small to show in any result.
_TINY_RATE = 1e-9
_TINY_SQUARED_RABI = 1e-6
_TINY_SQUARED_DETUNING = 1


def apply(ion: IonParameters, ensemble: Ensemble, quench: Quench, rng: np.random.Generator) -> None:
    """Evolve the ensemble, whose time is the quench's start, to its end.

    The trajectories are projected onto pairs anew whenever the tone moves to another line.
    """
    if ensemble.first_pulse_time is None:
        ensemble.first_pulse_time = quench.start
    pairs = None
    start = quench.start
    for duration, light in quench.stages:
        stage = _QuenchStage(ion, start, duration, light)
        mode = ensemble.mode if stage.line.mode is None else stage.line.mode
        if pairs is None or mode != ensemble.mode or stage.line.order != pairs.order:
            if pairs is not None:
                pairs.return_to_ensemble()
            if stage.width:  # What the spin was entangled with is about to be lost anyway.
                ensemble.entangled = frozenset()
            if mode != ensemble.mode:
                spectators.switch_to(ion, ensemble, mode, rng)
            pairs = _LevelPairs(ion, ensemble, stage.line.order, rng)
        stage.spectrum.refuse_second_mode(spectators.nbars(ensemble))
        pairs.go_through(stage)
        start += duration
    if pairs is not None:
        pairs.return_to_ensemble()


class _LevelTables(NamedTuple):
    """What a stage's tone does to each pair, by the n of |+Z⟩, at the nominal coupling.

    A pair whose n is below 0 reads from the tables' end, where it finds no coupling.

    Attributes:
        rabi: The Rabi frequency on the driven line.
        shift: How far the other lines, which we call far, raise the driven one.
        far_rate: The rate at which |+Z⟩ scatters photons through all the far lines.
        cumulative_far_rates: That rate as a running sum over `ORDERS`, with a row for each.
        carrier_mixing: The share of D5/2 that the far carrier mixes into |+Z⟩.
    """

    rabi: Floats
    shift: Floats
    far_rate: Floats
    cumulative_far_rates: Floats
    carrier_mixing: Floats


class _QuenchStage:
    """A part of a quench with constant light, which empties D5/2 at the rate `width`."""

    def __init__(self, ion: IonParameters, start: float, duration: float, light: Light) -> None:
        self._ion = ion
        self.start = start
        self.duration = duration
        self.light = light
        self.width = ion.repump_rate * light.repump_854**2
        shift = math.tau * ion.quench_shift * light.repump_854**2
        pulse = Pulse(start, duration, light.tones)
        self.spectrum = lines.PulseSpectrum(ion, pulse, shift, self.width)
        (self.line,) = self.spectrum.lines
        self.recoils = photon_recoils(ion, light.pump)

    def tabulate(self, mode: IonMode, highest_level: int) -> _LevelTables:
        """Return the tables for a mode, up to well above the Fock level `highest_level`."""
        ion, order = self._ion, self.line.order
        line = self.line._replace(offset=self.line.offset - self.spectrum.shift)
        levels = 2 ** (highest_level + _SPARE_LEVELS).bit_length()
        rabis = line.rabi * lines.couplings(mode.eta, ion.nonlinear, levels)
        # The shape is (order, n). A negative n indexes the last columns, which must not couple.
        rabis[:, -MAX_ORDER:] = 0
        detunings = line.offset - math.tau * mode.frequency * ORDERS[:, None]
        squared_detunings = self.width**2 / 4 + detunings**2 + _TINY_SQUARED_DETUNING
        # How much of D5/2 each far line mixes into |+Z⟩, and the other way round. That is sin²θ,
        # with tan 2θ = Ω / √(δ² + Γ²/4) for the line's Rabi frequency Ω and detuning δ, and the
        # width Γ.
        mixing = (1 - 1 / np.sqrt(1 + rabis**2 / squared_detunings)) / 2
        mixing[order + MAX_ORDER] = 0
        cumulative_far_rates = self.width * np.cumsum(mixing, axis=0)
        shift: Floats = np.zeros(levels)
        if order != 0 and ion.off_resonant_carrier:
            by_lower_level = lines.light_shifts(ion, line, levels, self.width)
            # On a red sideband, the n of |+Z⟩ is |order| above the pair's lower n.
            shift = np.roll(by_lower_level, max(-order, 0))
        return _LevelTables(
            rabi=rabis[order + MAX_ORDER],
            shift=shift,
            far_rate=cumulative_far_rates[-1],
            cumulative_far_rates=cumulative_far_rates,
            carrier_mixing=mixing[MAX_ORDER],
        )


class _LevelPairs:
    """An ensemble's trajectories, each projected onto one pair of levels of the driven line."""

    _tables: _LevelTables  # Those of the present stage.

    def __init__(
        self, ion: IonParameters, ensemble: Ensemble, order: int, rng: np.random.Generator
    ) -> None:
        self._ion = ion
        self._ensemble = ensemble
        self.order = order
        self._rng = rng
        # Each trajectory's n of |+Z⟩, and the amplitudes of its pair, of shape (spin, trajectory).
        self._n, self._pairs = ensemble.draw_pairs(order, rng.random(ensemble.count))
        # Within a pair, the motion's phase is only a phase between the two spin states.
        noise.draw_motion_phase(ensemble, rng)
        ensemble.spin_phase += order * ensemble.motion_phase
        ensemble.motion_phase[:] = 0

    def return_to_ensemble(self) -> None:
        """Write the trajectories back into the ensemble."""
        self._ensemble.set_pairs(self._n, self._pairs, self.order)

    def go_through(self, stage: _QuenchStage) -> None:
        """Evolve the trajectories through one stage."""
        ensemble = self._ensemble
        # In the frame of this spin phase, the coupling is real.
        frame = abs(self.order) * math.pi / 2 - stage.line.phase
        self._pairs[1] *= np.exp(1j * (ensemble.spin_phase - frame))
        ensemble.spin_phase[:] = frame - stage.line.detuning * stage.duration
        if stage.light.repump_866:
            ensemble.level[ensemble.level == D_THREE_HALVES] = OTHER_ZEEMAN
        self._tables = stage.tabulate(ensemble.mode, int(self._n.max()))
        steps = math.ceil(stage.duration / _LONGEST_STEP)
        for step in range(1, steps + 1):
            end = stage.start + stage.duration * step / steps
            self._step(stage, end - stage.duration / steps, end)
            ensemble.time = end

    def _step(self, stage: _QuenchStage, start: float, end: float) -> None:
        """Evolve between two times, in which the slow noise is taken as constant.

        Each pass of the loop takes the trajectories that have time left to their next candidate.
        """
        ion, ensemble, order = self._ion, self._ensemble, self.order
        couplings = spectators.coupling_now(ion, ensemble)
        detunings = ensemble.detuning + order * noise.trap_detuning(ion, ensemble, start, end)
        detunings += stage.spectrum.shift - stage.line.detuning
        spin_dephasing = noise.spin_decay(ion, ensemble, start, end) / (end - start)
        # Dephasing is drawn as sign flips. Flips at the rate r make coherence decay as exp(−2rt).
        flip_rate = (spin_dephasing + order**2 * ion.motional_dephasing_rate) / 2 + _TINY_RATE
        heating_rate = ensemble.mode.heating_rate
        sigma_photon_rate = ion.pump_rate * stage.light.pump**2 / P12_PI_SHARE

        ids = np.arange(ensemble.count)
        time_left = np.full(ensemble.count, end - start)
        while len(ids):
            n = self._n[ids]
            level = ensemble.level[ids]
            pairs = self._pairs.take(ids, axis=1)
            tables = self._tables_up_to(stage, int(n.max()))

            # The rates of each trajectory. The far lines lend |+Z⟩ some of the width of |−Z⟩.
            coupling = np.where(level == QUBIT, couplings[ids], 0.0)
            intensity = coupling * coupling
            rabi = coupling * tables.rabi[n]
            bright_rate = intensity * tables.far_rate[n]
            dark_rate = np.maximum(stage.width - bright_rate, 0)
            pump_rate = np.where(level == OTHER_ZEEMAN, sigma_photon_rate, 0.0)
            # This is how much faster |−Z⟩ jumps than |+Z⟩ does.
            damping = dark_rate - bright_rate + 2 * order * heating_rate

            # Bound the rates of photons and of the other jumps, and evolve to the next candidate.
            photon_bound = dark_rate * _most_dark(pairs, rabi, damping) + bright_rate + pump_rate
            # Heating jumps by a at the rate heating_rate·n, and by a† at heating_rate·(n + 1).
            noise_bound = flip_rate + heating_rate * (2 * (n + max(order, 0)) + 1)
            bound = photon_bound + noise_bound
            wait = self._rng.standard_exponential(len(ids)) / bound
            energy = detunings[ids] + intensity * tables.shift[n] - 0.5j * damping
            pairs = _propagate(pairs, rabi, energy, np.minimum(wait, time_left))
            self._pairs[:, ids] = pairs

            # One number from 0 to `bound` decides which jump a candidate is, if any. From 0 upwards
            # it stands for a photon by the driven line, another photon, and no jump. From
            # `photon_bound` on, it stands for a sign flip, heating, and again no jump.
            is_candidate = wait < time_left
            draws = np.where(is_candidate, self._rng.random(len(ids)) * bound, math.inf)
            dark = np.abs(pairs[1]) ** 2
            resonant_rate = dark_rate * dark
            (rows,) = (draws < resonant_rate + bright_rate * (1 - dark) + pump_rate).nonzero()
            if len(rows):
                self._emit(stage, ids[rows], resonant=draws[rows] < resonant_rate[rows])
            (rows,) = (is_candidate & (draws >= photon_bound)).nonzero()
            if len(rows):
                self._flip_or_heat(ids[rows], draws[rows] - photon_bound[rows] - flip_rate)
            ids = ids[is_candidate]
            time_left = (time_left - wait)[is_candidate]

    def _tables_up_to(self, stage: _QuenchStage, highest_level: int) -> _LevelTables:
        """Return the stage's tables, made anew if a trajectory has come near their end."""
        if highest_level >= len(self._tables.rabi) - 2 * MAX_ORDER:
            self._tables = stage.tabulate(self._ensemble.mode, highest_level)
        return self._tables

    def _emit(self, stage: _QuenchStage, ids: Indices, resonant: Flags) -> None:
        """Scatter one photon each: by the driven line if `resonant`, else by a far line or σ+.

        `ids` are the trajectories that scatter. Each collapses to one state, with a new n.
        """
        ensemble, rng = self._ensemble, self._rng
        n = self._n[ids]
        pumped = ensemble.level[ids] != QUBIT
        # Draw a far line in proportion to its rate, by where a uniform number falls in their sum.
        cumulative = self._tables.cumulative_far_rates.take(n, axis=1)
        far_order = (cumulative < rng.random(len(ids)) * cumulative[-1]).sum(axis=0) - MAX_ORDER
        far_order[pumped] = 0
        n = n + np.where(resonant, self.order, far_order)
        if self._ion.recoil:
            recoils = np.where(pumped[:, None], stage.recoils.pumping, stage.recoils.clearing)
            ensemble.recoils[ids] += recoils
            # Draw the Fock number after a random displacement that adds the recoil's mean quanta.
            n = spectators.diffuse(n, recoils[:, ensemble.mode.index], rng)
        landed = _draw_landing(self._ion, pumped, bool(stage.light.repump_866), rng)
        ensemble.level[ids] = landed
        ensemble.photons += len(ids)

        # The ion lands in the pure state |+Z⟩, but the pairs are of states dressed by the far
        # carrier. So with the probability `mixing`, it starts in the dressed |−Z⟩.
        mixing = self._tables.carrier_mixing.take(n, mode="clip") * ensemble.coupling[ids] ** 2
        starts_dark = (rng.random(len(ids)) < mixing) & (landed == QUBIT)
        self._n[ids] = np.where(starts_dark, n - self.order, n)
        self._pairs[0, ids] = ~starts_dark
        self._pairs[1, ids] = starts_dark

    def _flip_or_heat(self, ids: Indices, draws: Floats) -> None:
        """Flip the sign of |−Z⟩ where the draw is negative. Elsewhere apply a, a† or nothing.

        `draws` are in 1/s. With h the heating rate, a draw from 0 to h⟨n⟩ gives a, and one within
        the next h(⟨n⟩ + 1) gives a†.
        """
        heating_rate = self._ensemble.mode.heating_rate
        pairs = self._pairs.take(ids, axis=1)
        levels = np.maximum(self._n[ids] + np.array([[0], [self.order]]), 0)
        falling_rate = heating_rate * (np.abs(pairs) ** 2 * levels).sum(axis=0)
        fell = (draws >= 0) & (draws < falling_rate)
        rose = (draws >= falling_rate) & (draws < 2 * falling_rate + heating_rate)
        pairs *= np.sqrt(np.where(rose, levels + 1, np.where(fell, levels, 1)))
        pairs[1] *= np.where(draws < 0, -1, 1)
        self._pairs[:, ids] = pairs / np.hypot(*np.abs(pairs))
        self._n[ids[rose]] += 1
        self._n[ids[fell]] -= 1


def _most_dark(pairs: Amplitudes, rabi: Floats, damping: Floats) -> Floats:
    """Bound the share of |−Z⟩ that each pair can reach before its next jump.

    An overdamped pair cannot grow darker than its steady state, unless it is darker already.

    It is overdamped if γ > 2Ω, with γ the `damping` and Ω the `rabi` frequency. Its steady share is
    then (1 − √(1 − (2Ω/γ)²)) / 2. Where that argument fails, the bound is 1.
    """
    dark = np.abs(pairs[1]) ** 2
    overdamping = 1 - (2 * rabi / np.maximum(damping, _TINY_RATE)) ** 2
    steady = 0.5 - 0.5 * np.sqrt(np.abs(overdamping))
    most = np.maximum(steady, dark)
    most[(overdamping <= 0) | (dark > 0.5) | (damping <= 0)] = 1
    return most


def _propagate(pairs: Amplitudes, rabi: Floats, energy: Amplitudes, time: Floats) -> Amplitudes:
    """Evolve under [[0, rabi/2], [rabi/2, energy]] with a complex energy, and normalise.

    `pairs` has the shape (spin, trajectory). With H that matrix, W = √(energy² + rabi²) and
    f = exp(−iWt), exp(−iHt) is proportional to (1 + f) − (1 − f)·(2H − energy) / W.
    """
    splitting = np.sqrt(energy * energy + (rabi * rabi + _TINY_SQUARED_RABI))
    # With this sign the exponential decays, and cannot overflow.
    splitting = np.where(splitting.imag > 0, -splitting, splitting)
    faded = np.exp(splitting * (-1j * time))
    stay = 1 + faded
    move = (1 - faded) / splitting
    bright, dark = pairs
    evolved = np.array(
        [
            stay * bright + move * (energy * bright - rabi * dark),
            stay * dark - move * (energy * dark + rabi * bright),
        ]
    )
    return evolved / np.hypot(*np.abs(evolved))


def _draw_landing(
    ion: IonParameters, pumped: Flags, with_866: bool, rng: np.random.Generator
) -> Indices:
    """Draw where ions land after leaving D5/2 or, if `pumped`, after a σ+ photon.

    Each result is `QUBIT`, `OTHER_ZEEMAN` or `D_THREE_HALVES`.
    """
    draws = rng.random(len(pumped))
    pumping_loss = 0.0 if with_866 else ion.atom.p12_to_d32
    to_d32_share = np.where(pumped, pumping_loss, ion.atom.repump_loss)
    to_qubit_share = (1 - to_d32_share) * np.where(pumped, P12_PI_SHARE, P32_PI_SHARE)
    landed = np.where(draws < to_qubit_share, QUBIT, OTHER_ZEEMAN)
    if with_866:  # It returns an ion from D3/2 at once, and we take that to need pumping.
        return landed
    return np.where(draws > 1 - to_d32_share, D_THREE_HALVES, landed)
