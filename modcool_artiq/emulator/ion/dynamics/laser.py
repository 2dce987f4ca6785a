"""What a 729 nm pulse does: carrier, sideband or bichromatic drive, with noise while it lasts."""

import cmath
import itertools
import math

import numpy as np

from modcool_artiq.emulator.ion.dynamics import fock, noise, spectators
from modcool_artiq.emulator.ion.dynamics.ensemble import QUBIT, Ensemble, Indices
from modcool_artiq.emulator.ion.dynamics.fock import Floats
from modcool_artiq.emulator.ion.dynamics.lines import Spectrum, light_shifts
from modcool_artiq.emulator.ion.light import Pulse
from modcool_artiq.emulator.ion.parameters import IonParameters

# A pulse is cut into steps no longer than this, and so that the motion slips by at most this.
_MAX_STEP = 100e-6
_MAX_SLIP = 0.25
# Motional dephasing needs no steps in which it would take less than this of the coherence.
_LEAST_DEPHASING = 1e-3
# A lone tone sees only n. So the higher that is, the more heating kicks may come as one: a further
# one for this many quanta, up to the most.
_QUANTA_A_KICK, _MOST_KICKS = 3.0, 10.0
# A force that pushes this far is left with no coherence by this many kicks, or by more.
_FAR, _FEWEST_KICKS = 10.0, 6.0
# Imbalances are rounded to this, so that pulses share singular vectors.
_IMBALANCE_STEP = 1e-3
# The off-resonant carrier's swing is skipped below this amplitude.
_SMALLEST_SWING = 2e-3


class Drive:
    """One pulse on one ion. `mode` is the one that it drives, or None on the carrier."""

    def __init__(self, ion: IonParameters, pulse: Pulse) -> None:
        self._ion, self.pulse = ion, pulse
        self._spectrum = spectrum = Spectrum(ion, pulse)
        self._lines = lines = spectrum.lines
        self.mode, self.is_force = spectrum.mode, len(lines) == 2
        self._omega = math.tau * ion.modes[self.mode or 0].frequency
        self._rabi = sum(line.rabi for line in lines) / len(lines)
        self._far = [line for line in lines if line.order and ion.off_resonant_carrier]
        # The off-resonant carrier shifts a lone tone's resonance, and weakens two tones' force.
        self._carrier_shift = sum(
            line.offset - math.copysign(math.hypot(line.offset, line.rabi), line.offset)
            for line in self._far
        )
        if len(self._far) == 2 and (swing := 2 * self._rabi / self._omega):
            from scipy.special import j1

            self._rabi *= 2 * j1(swing) / swing
        self._shifts: Floats = np.zeros(0)
        self._slip = (lines[-1].detuning - lines[0].detuning) / 2

    @property
    def steps(self) -> int:
        """The most quanta that a single tone can add."""
        return abs(self._lines[0].order) if len(self._lines) == 1 else 0

    @property
    def keeps_parity(self) -> bool:
        """Whether (−1)^(n + s) is conserved, leaving aside the off-resonant carrier."""
        return all(line.order % 2 for line in self._lines)

    def reach(self, ensemble: Ensemble) -> Floats:
        """Bound each trajectory's displacement by a force."""
        duration = self.pulse.duration
        slip = abs(self._slip) - self._axial_noise(ensemble)
        if slip * duration > 4:  # The force goes round in loops.
            duration = 3 / slip
        eta = self._ion.modes[ensemble.mode].eta
        return np.abs(ensemble.coupling, dtype=np.float32) * (eta * self._rabi * duration / 2)

    def _axial_noise(self, ensemble: Ensemble) -> float:
        mains = math.tau * sum(map(abs, self._ion.mains_amplitudes))
        return mains + float(np.abs(ensemble.axial_offset).max())

    def apply(self, ensemble: Ensemble, rng: np.random.Generator) -> None:
        """Evolve the ensemble, whose time is the pulse's start, to its end."""
        ion, duration = self._ion, self.pulse.duration
        if ensemble.first_pulse_time is None:
            ensemble.first_pulse_time = self.pulse.start
        if self._spectrum.crowded:
            self._spectrum.check_alone(spectators.nbars(ion, ensemble))
        coupling = spectators.coupling(ion, ensemble) * (ensemble.level == QUBIT)
        rate = 0.0 if ion.noiseless else 1 / _MAX_STEP
        if self.is_force:
            rate = max(rate, (abs(self._slip) + self._axial_noise(ensemble)) / _MAX_SLIP)
        elif ion.motional_dephasing_rate and self._lines[0].order:
            cycling = ion.modes[ensemble.mode].eta * self._rabi  # Dephasing must resolve this.
            rate = max(rate, min(cycling, ion.motional_dephasing_rate / _LEAST_DEPHASING))
        kicks = self._kicks_at_once(ensemble)
        steps = max(1, math.ceil(rate * duration))
        edges = [*(duration * step / steps for step in range(steps)), duration]
        self._swing(ensemble, coupling, 0.0, -1)
        for begin, end in itertools.pairwise(edges):
            self._step(ensemble, coupling, kicks, begin, end, rng)
        self._swing(ensemble, coupling, duration, 1)
        ensemble.time = self.pulse.start + duration

    def _kicks_at_once(self, ensemble: Ensemble) -> Floats:
        """Return how many heating kicks each trajectory may take as one."""
        duration, kicks = self.pulse.duration, np.ones(ensemble.count)
        total = noise.heating_rate(self._ion, ensemble, self.pulse.start + duration) * duration
        if len(self._lines) == 1 and total > 0.2:
            kicks = ensemble.motional_moments()[0] / _QUANTA_A_KICK
        elif self.is_force and total > _FEWEST_KICKS:
            kicks = np.where(self.reach(ensemble) > _FAR, total / _FEWEST_KICKS, kicks)
        return np.clip(kicks, 1, _MOST_KICKS)

    def _light_shifts(self, levels: int) -> Floats:
        if len(self._shifts) < levels:
            shifts = light_shifts(self._ion, self._lines[0], 2 ** levels.bit_length())
            self._shifts = shifts.astype(np.float32)[:, None]
        return self._shifts[:levels]

    def _swing(self, ensemble: Ensemble, coupling: Floats, time: float, sign: int) -> None:
        """Enter (−1) or leave (+1) the frame that follows the off-resonant carrier."""
        swing = 0j
        for line in self._far:
            offset = line.offset
            phase = line.phase + line.order * self._omega * self.pulse.start + offset * time
            # A lone tone dresses the spin; two tones turn it back and forth about one axis.
            angle = math.atan(line.rabi / offset) if len(self._far) == 1 else line.rabi / offset
            # An edge that rises evenly keeps this much of a sudden one's swing.
            angle *= float(np.sinc(offset * self._ion.rise_time / math.tau))
            swing += sign * 1j * angle * cmath.exp(-1j * phase)
        if abs(swing) < _SMALLEST_SWING:
            return
        turn = fock.phasor(fock.wrapped(ensemble.spin - cmath.phase(swing)))
        ensemble.spin[:] = cmath.phase(swing)
        eta = self._ion.modes[ensemble.mode].eta
        for psi, ids in ensemble.states():
            psi[1] *= turn[ids]
            carrier = fock.elements(eta, self._ion.nonlinear, psi.shape[1], 0)
            fock.single_tone(psi, carrier, 0, abs(swing) * coupling[ids], np.zeros(1))

    def _step(
        self,
        ensemble: Ensemble,
        coupling: Floats,
        kicks: Floats,
        begin: float,
        end: float,
        rng: np.random.Generator,
    ) -> None:
        """Evolve between two times in the pulse, with spin flips and heating at random.

        A trajectory takes its heating `kicks` at a time.
        """
        ion, span = self._ion, (self.pulse.start + begin, self.pulse.start + end)
        axial = noise.axial_detuning(ion, ensemble, *span)
        flip_rate = noise.spin_decay(ion, ensemble, *span) / (2 * (end - begin))
        heating = noise.heating_rate(ion, ensemble, span[1])
        jump_rates = flip_rate + heating / kicks
        chosen, since = None, np.full(ensemble.count, begin)
        while True:
            until = np.full(len(since), end)
            if flip_rate or heating:
                until = np.minimum(since + rng.standard_exponential(len(since)) / jump_rates, end)
            self._advance(ensemble, chosen, coupling, axial, since, until, rng)
            if not len(jumped := (until < end).nonzero()[0]):
                return
            chosen, since = jumped if chosen is None else chosen[jumped], until[jumped]
            jump_rates = jump_rates[jumped]
            flipped = rng.random(len(chosen)) * jump_rates < flip_rate
            ensemble.spin[chosen[flipped]] += math.pi
            heated = chosen[~flipped]
            noise.heat(ensemble, heated, kicks[heated], rng)

    def _advance(
        self,
        ensemble: Ensemble,
        chosen: Indices | None,
        coupling: Floats,
        axial: Floats,
        since: Floats,
        until: Floats,
        rng: np.random.Generator,
    ) -> None:
        """Evolve each chosen trajectory between its own two times, with no jump."""
        ion, lines, eta = self._ion, self._lines, self._ion.modes[ensemble.mode].eta
        some = slice(None) if chosen is None else chosen
        duration, axial, coupling = until - since, axial[some], coupling[some]
        before, after = noise.dephase_around(ion, ensemble, some, duration, rng)
        motion = ensemble.motion[some] + before
        area = self._rabi * coupling * duration
        detuning = ensemble.detuning[some] + self._spectrum.shift
        if self.is_force:
            red, blue = lines
            mean_detuning = (red.detuning + blue.detuning) / 2
            spin = (math.pi - red.phase - blue.phase) / 2 - mean_detuning * since
            # The force acts along its direction at mid-time, shortened by the arc that it turns.
            direction = (red.phase - blue.phase) / 2 - self._slip * (since + until) / 2
            arc = ((axial - self._slip) * duration / 2).astype(np.float32)
            area *= np.divide(np.sin(arc), arc, out=np.ones_like(arc), where=arc != 0)
            tilt = (detuning + self._carrier_shift * coupling**2 - mean_detuning) * duration
            imbalance = (blue.rabi - red.rabi) / (blue.rabi + red.rabi or 1)
            imbalance = round(imbalance / _IMBALANCE_STEP) * _IMBALANCE_STEP
            half_turn = axial * duration / 2
            turns = motion - half_turn - direction, ensemble.spin[some] - spin
            angles = np.array([*map(fock.wrapped, turns), area / 2, tilt / 2], np.float32)
            ensemble.replace_states(
                chosen,
                lambda psi, levels, rows: fock.force(
                    psi, levels, eta, ion.nonlinear, imbalance, angles.take(rows, axis=1)
                ),
            )
            ensemble.motion[some] = direction - half_turn + after
            ensemble.spin[some] = spin - mean_detuning * duration
            return
        order, _, _, line_detuning, phase, _ = lines[0]
        spin = abs(order) * math.pi / 2 - phase - line_detuning * since - order * motion
        drift = order * axial - line_detuning
        turn = fock.phasor(fock.wrapped(ensemble.spin[some] - spin))
        tilt, exposure = (detuning + drift) * duration, (coupling**2 * duration).astype(np.float32)
        for psi, rows in ensemble.states(chosen):
            psi[1] *= turn[rows]
            levels, tilts = psi.shape[1], tilt[rows]
            if self._far:
                shifts = self._light_shifts(levels)
                tilts = tilts.astype(np.float32) + shifts * exposure[rows]
            elements = fock.elements(eta, ion.nonlinear, levels, abs(order))
            fock.single_tone(psi, elements, order, area[rows], tilts)
        ensemble.motion[some] = motion - axial * duration + after
        ensemble.spin[some] = spin + drift * duration
