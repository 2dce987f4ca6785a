"""What a 729 nm pulse does, with the noise that acts while it lasts.

One tone drives the carrier or a sideband. Two tones drive both first sidebands of a mode, which is
a spin-dependent force. Frequencies are angular here, in rad/s, and phases are in radians.

A *trajectory* is the wavefunction of one shot, and an `Ensemble` holds many. Their amplitudes `psi`
have the shape (spin, Fock level, trajectory), with spin s = 0 in S1/2 and 1 in D5/2. The true
amplitudes are the stored ones times exp(i(n·motion_phase + s·spin_phase)). To enter a *frame* is to
choose those two phases, and to correct `psi` for the change.

A pulse is cut into *steps*, in which slow noise is constant, and random jumps cut a step into
*spans*. A *kick* is a small random displacement by heating. A force *slips* when it is detuned from
the mode, so that its direction in phase space turns. The *swing* is the quick turn of the spin by
the off-resonant carrier. A displacement is measured as |α|.
"""

import abc
import cmath
import itertools
import math
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.ion.dynamics import fock, heating, noise, spectators
from modcool_artiq.emulator.ion.dynamics.ensemble import QUBIT, Ensemble
from modcool_artiq.emulator.ion.dynamics.fock import Floats, Indices, States
from modcool_artiq.emulator.ion.dynamics.lines import PulseSpectrum, light_shifts
from modcool_artiq.emulator.ion.light import Pulse
from modcool_artiq.emulator.ion.parameters import IonParameters

# Each of these numbers trades accuracy for speed.
# Slow noise is held constant within a step of a pulse, which lasts at most this many seconds.
_LONGEST_STEP = 100e-6
# Within a step, a force's direction slips against the motion by at most this many radians.
_LARGEST_SLIP = 0.25
# Motional dephasing needs no steps in which it would take less than this of the coherence.
_LEAST_DEPHASING = 1e-3
# At most this many heating kicks come as one.
_MOST_KICKS_AT_ONCE = 10.0
# A lone tone sees only n. So if a pulse has more than this many kicks on average, several may come
# as one: ⟨n⟩ / `_QUANTA_PER_KICK` of them, for a trajectory with the mean ⟨n⟩.
_RARE_KICKS = 0.2
_QUANTA_PER_KICK = 3.0
# Under a force that displaces further than this, `_KICKS_TO_DECOHERE` kicks destroy all coherence.
# So the pulse's heating may come as that number of larger kicks.
_FAR_DISPLACEMENT = 10.0
_KICKS_TO_DECOHERE = 6.0
# A force that slips by more than this many radians goes round in loops. It then displaces no
# further than it would on resonance in the time of a slip of `_LOOP_SIZE`. A circle would give 2.
_LOOPING_SLIP = 4
_LOOP_SIZE = 3
# The tones' imbalance, (blue − red) / (blue + red) in Rabi frequency, is rounded to a multiple of
# this. Pulses can then share the singular value decomposition that `fock.force` caches.
_IMBALANCE_STEP = 1e-3
# The off-resonant carrier's swing of the spin is skipped below this many radians.
_SMALLEST_SWING = 2e-3

# The signs of that swing at the two edges of a pulse.
_RISING_EDGE = -1
_FALLING_EDGE = 1


class _Span(NamedTuple):
    """A part of a pulse in which some trajectories have no jump. Each array has an entry for each.

    Attributes:
        chosen: Those trajectories' numbers, or None for all of them.
        since: When each one's span begins, in seconds from the start of the pulse.
        until: When it ends.
        coupling: Its Rabi frequency over the nominal one.
        trap_detuning: Its error of the mode's frequency.
    """

    chosen: Indices | None
    since: Floats
    until: Floats
    coupling: Floats
    trap_detuning: Floats

    @property
    def selection(self) -> Indices | slice:
        """The index that picks these trajectories from an ensemble's arrays."""
        return slice(None) if self.chosen is None else self.chosen


class PulseDrive(abc.ABC):
    """One pulse on one ion. `mode` is the one that it drives, or None on the carrier."""

    def __init__(self, ion: IonParameters, pulse: Pulse, spectrum: PulseSpectrum) -> None:
        self._ion = ion
        self.pulse = pulse
        self.mode = spectrum.mode
        self._spectrum = spectrum
        self._feels_far_carrier = ion.off_resonant_carrier and self.mode is not None

    @property
    def keeps_parity(self) -> bool:
        """Whether (−1)^(n + s) is conserved, leaving aside the off-resonant carrier."""
        return all(line.order % 2 for line in self._spectrum.lines)

    def apply(self, ensemble: Ensemble, rng: np.random.Generator) -> None:
        """Evolve the ensemble, whose time is the pulse's start, to its end."""
        duration = self.pulse.duration
        if ensemble.first_pulse_time is None:
            ensemble.first_pulse_time = self.pulse.start
        if self._spectrum.may_drive_second_mode:
            self._spectrum.refuse_second_mode(spectators.nbars(ensemble))
        # The light misses an electron that is in the other Zeeman level of S1/2, or in D3/2.
        in_qubit = ensemble.level == QUBIT
        coupling = np.where(in_qubit, spectators.coupling_now(self._ion, ensemble), 0.0)
        mean_kicks = heating.kick_rate(ensemble, self.pulse.start + duration) * duration
        kicks_at_once = np.clip(self._kicks_at_once(ensemble, mean_kicks), 1, _MOST_KICKS_AT_ONCE)

        self._swing(ensemble, coupling, 0.0, _RISING_EDGE)
        for begin, end in itertools.pairwise(self._step_times(ensemble)):
            self._step(ensemble, coupling, kicks_at_once, begin, end, rng)
        self._swing(ensemble, coupling, duration, _FALLING_EDGE)
        ensemble.time = self.pulse.start + duration

    def _step_times(self, ensemble: Ensemble) -> list[float]:
        """Return the times from the pulse's start to its end that cut it into equal steps."""
        rate = self._least_step_rate(ensemble)
        if not self._ion.noiseless:
            rate = max(rate, 1 / _LONGEST_STEP)
        duration = self.pulse.duration
        steps = max(1, math.ceil(rate * duration))
        return [*(duration * step / steps for step in range(steps)), duration]

    def _swing(self, ensemble: Ensemble, coupling: Floats, time: float, edge: int) -> None:
        """Turn the spin as the off-resonant carrier does at an edge, `time` into the pulse.

        This enters or leaves the frame that follows the carrier's fast oscillation.
        """
        if self.mode is None or not self._feels_far_carrier:
            return
        trap_frequency = math.tau * self.mode.frequency
        swing = 0j  # Its size is the angle of the turn, and its phase gives the axis.
        for line in self._spectrum.lines:
            phase = line.phase + line.order * trap_frequency * self.pulse.start + line.offset * time
            angle = self._swing_angle(line.rabi / line.offset)
            # A linear edge of length τ keeps the share sin(x)/x of a sudden one's swing,
            # x = offset·τ/2.
            angle *= float(np.sinc(line.offset * self._ion.rise_time / math.tau))
            swing += edge * 1j * angle * cmath.exp(-1j * phase)
        if abs(swing) < _SMALLEST_SWING:
            return
        into_frame = fock.phasor(fock.wrapped(ensemble.spin_phase - cmath.phase(swing)))
        ensemble.spin_phase[:] = cmath.phase(swing)
        for psi, ids in ensemble.states():
            psi[1] *= into_frame[ids]
            carrier = fock.elements(self.mode.eta, self._ion.nonlinear, psi.shape[1], 0)
            fock.single_tone(psi, carrier, 0, abs(swing) * coupling[ids], np.zeros(1))

    def _step(
        self,
        ensemble: Ensemble,
        coupling: Floats,
        kicks_at_once: Floats,
        begin: float,
        end: float,
        rng: np.random.Generator,
    ) -> None:
        """Evolve between two times in the pulse, with jumps at random times.

        A jump is a flip of the spin's phase or a heating kick. Each pass of the loop takes the
        trajectories that have not reached the end up to their next jump.
        """
        start, stop = self.pulse.start + begin, self.pulse.start + end
        trap_detuning = noise.trap_detuning(self._ion, ensemble, start, stop)
        # `spin_decay` gives the exponent of the loss of coherence. Flips at the rate r give 2rt.
        flip_rate = noise.spin_decay(self._ion, ensemble, start, stop) / (2 * (end - begin))
        kick_rate = heating.kick_rate(ensemble, stop)
        jump_rates = flip_rate + kick_rate / kicks_at_once
        chosen = None
        since = np.full(ensemble.count, begin)
        while True:
            if flip_rate or kick_rate:
                until = np.minimum(since + rng.standard_exponential(len(since)) / jump_rates, end)
            else:
                until = np.full(len(since), end)
            self._advance(ensemble, _Span(chosen, since, until, coupling, trap_detuning), rng)
            (jumped,) = (until < end).nonzero()
            if not len(jumped):
                return
            chosen = jumped if chosen is None else chosen[jumped]
            since = until[jumped]
            jump_rates = jump_rates[jumped]
            coupling = coupling[jumped]
            trap_detuning = trap_detuning[jumped]
            flipped = rng.random(len(chosen)) * jump_rates < flip_rate
            ensemble.spin_phase[chosen[flipped]] += math.pi
            kicked = chosen[~flipped]
            heating.kick(ensemble, kicked, kicks_at_once[kicked], rng)

    @abc.abstractmethod
    def _least_step_rate(self, ensemble: Ensemble) -> float:
        """Return how many steps a second this kind of drive needs."""

    @abc.abstractmethod
    def _kicks_at_once(self, ensemble: Ensemble, mean_kicks: float) -> Floats:
        """Return how many heating kicks each trajectory may take as one, of `mean_kicks` in all."""

    @abc.abstractmethod
    def _swing_angle(self, ratio: float) -> float:
        """Return the swing by one tone, whose Rabi frequency is `ratio` times its offset."""

    @abc.abstractmethod
    def _advance(self, ensemble: Ensemble, span: _Span, rng: np.random.Generator) -> None:
        """Evolve the span's trajectories, each from its `since` to its `until`, with no jump."""


class ToneDrive(PulseDrive):
    """One tone, on the carrier or on a sideband."""

    def __init__(self, ion: IonParameters, pulse: Pulse, spectrum: PulseSpectrum) -> None:
        super().__init__(ion, pulse, spectrum)
        (self._line,) = spectrum.lines
        self._shifts: Floats = np.zeros(0)

    @property
    def most_quanta_added(self) -> int:
        """The most quanta by which the pulse can raise a trajectory."""
        return abs(self._line.order)

    def _least_step_rate(self, ensemble: Ensemble) -> float:
        if self.mode is None:
            return 0.0
        # Motional dephasing must resolve the flopping on a sideband, unless it is too weak to show.
        flopping_rate = self.mode.eta * self._line.rabi
        return min(flopping_rate, self._ion.motional_dephasing_rate / _LEAST_DEPHASING)

    def _kicks_at_once(self, ensemble: Ensemble, mean_kicks: float) -> Floats:
        if mean_kicks <= _RARE_KICKS:
            return np.ones(ensemble.count)
        mean_n, _, _ = ensemble.motional_moments()
        return mean_n / _QUANTA_PER_KICK

    def _swing_angle(self, ratio: float) -> float:
        return math.atan(ratio)  # This is the mixing angle of the dressed states.

    def _light_shifts(self, levels: int) -> Floats:
        """Return the sideband's shift by the other lines, as a column with a row for each level."""
        if len(self._shifts) < levels:
            shifts = light_shifts(self._ion, self._line, 2 ** levels.bit_length())
            self._shifts = shifts.astype(np.float32)[:, None]
        return self._shifts[:levels]

    def _advance(self, ensemble: Ensemble, span: _Span, rng: np.random.Generator) -> None:
        ion, line = self._ion, self._line
        chosen = span.selection
        duration = span.until - span.since
        noise_before, noise_after = noise.dephase_around(ion, ensemble, chosen, duration, rng)
        motion_phase = ensemble.motion_phase[chosen] + noise_before

        # In the frame of this spin phase, which turns at `frame_rate`, the coupling is real.
        frame = abs(line.order) * math.pi / 2 - line.phase - line.detuning * span.since
        frame -= line.order * motion_phase
        frame_rate = line.order * span.trap_detuning - line.detuning
        into_frame = fock.phasor(fock.wrapped(ensemble.spin_phase[chosen] - frame))

        # `area` is the carrier's pulse area Ωt. `exposure` is the relative intensity times the
        # time, which turns a light shift into a phase.
        area = line.rabi * span.coupling * duration
        detuning_phase = (ensemble.detuning[chosen] + self._spectrum.shift + frame_rate) * duration
        exposure = (span.coupling**2 * duration).astype(np.float32)
        for psi, positions in ensemble.states(span.chosen):
            psi[1] *= into_frame[positions]
            levels = psi.shape[1]
            phases = detuning_phase[positions]
            if self._feels_far_carrier:
                phases = (
                    phases.astype(np.float32) + self._light_shifts(levels) * exposure[positions]
                )
            elements = fock.elements(ensemble.mode.eta, ion.nonlinear, levels, abs(line.order))
            fock.single_tone(psi, elements, line.order, area[positions], phases)
        ensemble.motion_phase[chosen] = motion_phase - span.trap_detuning * duration + noise_after
        ensemble.spin_phase[chosen] = frame + frame_rate * duration


class ForceDrive(PulseDrive):
    """Two tones on a mode's first red and blue sidebands, which make a spin-dependent force."""

    def __init__(self, ion: IonParameters, pulse: Pulse, spectrum: PulseSpectrum) -> None:
        super().__init__(ion, pulse, spectrum)
        assert self.mode is not None
        red, blue = spectrum.lines
        self._rabi = (red.rabi + blue.rabi) / 2
        # The tones' common detuning turns the spin's axis, and their difference the force.
        self._mean_detuning = (red.detuning + blue.detuning) / 2
        self._slip_rate = (blue.detuning - red.detuning) / 2
        imbalance = (blue.rabi - red.rabi) / (blue.rabi + red.rabi) if self._rabi else 0.0
        imbalance = round(imbalance / _IMBALANCE_STEP) * _IMBALANCE_STEP
        self._coupling = fock.ForceCoupling(self.mode.eta, ion.nonlinear, imbalance)

        # The off-resonant carrier shifts the resonance, unless the tones are alike. It also weakens
        # the force by the factor J₀(x) + J₂(x) = 2·J₁(x)/x, where x = 2Ω/ω is the spin's swing.
        self._carrier_shift = 0.0
        if self._feels_far_carrier and self._rabi:
            from scipy.special import j1  # It is slow to import, and most ions never come here.

            self._carrier_shift = sum(
                line.offset - math.copysign(math.hypot(line.offset, line.rabi), line.offset)
                for line in spectrum.lines
            )
            swing = 2 * self._rabi / (math.tau * self.mode.frequency)
            self._rabi *= 2 * j1(swing) / swing

    def displacement(self, ensemble: Ensemble) -> Floats:
        """Bound how far the force displaces each trajectory, at first order in η.

        On resonance, |α| = ηΩt/2.
        """
        duration = self.pulse.duration
        least_slip_rate = abs(self._slip_rate) - noise.largest_trap_detuning(self._ion, ensemble)
        if least_slip_rate * duration > _LOOPING_SLIP:
            duration = _LOOP_SIZE / least_slip_rate
        nominal = self._coupling.eta * self._rabi * duration / 2
        return np.abs(ensemble.coupling, dtype=np.float32) * nominal

    def _least_step_rate(self, ensemble: Ensemble) -> float:
        slip_rate = abs(self._slip_rate) + noise.largest_trap_detuning(self._ion, ensemble)
        return slip_rate / _LARGEST_SLIP

    def _kicks_at_once(self, ensemble: Ensemble, mean_kicks: float) -> Floats:
        if mean_kicks <= _KICKS_TO_DECOHERE:
            return np.ones(ensemble.count)
        goes_far = self.displacement(ensemble) > _FAR_DISPLACEMENT
        return np.where(goes_far, mean_kicks / _KICKS_TO_DECOHERE, 1.0)

    def _swing_angle(self, ratio: float) -> float:
        return ratio  # Two tones turn the spin back and forth about one axis.

    def _advance(self, ensemble: Ensemble, span: _Span, rng: np.random.Generator) -> None:
        red, blue = self._spectrum.lines
        chosen = span.selection
        duration = span.until - span.since
        noise_before, noise_after = noise.dephase_around(self._ion, ensemble, chosen, duration, rng)
        motion_phase = ensemble.motion_phase[chosen] + noise_before

        # In the frame of these two phases, the coupling is real.
        spin_axis = (math.pi - red.phase - blue.phase) / 2 - self._mean_detuning * span.since
        direction = (red.phase - blue.phase) / 2 - self._slip_rate * (span.since + span.until) / 2

        # The force acts along its direction at mid-time. Since it turns through the angle 2x
        # meanwhile, it is weaker by the chord over the arc, sin(x)/x.
        half_arc = ((span.trap_detuning - self._slip_rate) * duration / 2).astype(np.float32)
        area = self._rabi * span.coupling * duration
        area *= np.divide(
            np.sin(half_arc), half_arc, out=np.ones_like(half_arc), where=half_arc != 0
        )
        detuning = ensemble.detuning[chosen] + self._spectrum.shift
        detuning = detuning + self._carrier_shift * span.coupling**2 - self._mean_detuning
        half_precession = span.trap_detuning * duration / 2
        # The rows are the turns of the motion and of the spin into the frame, half the pulse area,
        # and half the phase from the detuning.
        angles = np.array(
            [
                fock.wrapped(motion_phase - half_precession - direction),
                fock.wrapped(ensemble.spin_phase[chosen] - spin_axis),
                area / 2,
                detuning * duration / 2,
            ],
            np.float32,
        )

        def pushed(psi: States, levels: int, positions: Indices) -> States:
            return fock.force(psi, levels, self._coupling, angles.take(positions, axis=1))

        ensemble.replace_states(span.chosen, pushed)
        ensemble.motion_phase[chosen] = direction - half_precession + noise_after
        ensemble.spin_phase[chosen] = spin_axis - self._mean_detuning * duration


def drive_of(ion: IonParameters, pulse: Pulse) -> PulseDrive:
    """Return the drive whose `apply` takes an ensemble of this ion through the pulse."""
    spectrum = PulseSpectrum(ion, pulse)
    if len(pulse.tones) == 1:
        return ToneDrive(ion, pulse, spectrum)
    return ForceDrive(ion, pulse, spectrum)
