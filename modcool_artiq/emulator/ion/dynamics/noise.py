"""Noise on the phases of the spin and of the driven mode, and the ion's evolution in the dark.

Times are in seconds from the shot's first operation.

A *trajectory* is the wavefunction of one shot. Noise does not touch its stored amplitudes, but two
phases in radians: the true amplitudes are the stored ones times
exp(i(n·motion_phase + s·spin_phase)), with s = 0 in S1/2 and 1 in D5/2. The random part of the
motion's phase is not drawn until it matters. Until then its variance adds up in `undrawn_variance`,
at 2·`motional_dephasing_rate` a second.
"""

import math

import numpy as np

from modcool_artiq.emulator.ion.dynamics import fock, heating
from modcool_artiq.emulator.ion.dynamics.ensemble import Ensemble
from modcool_artiq.emulator.ion.dynamics.fock import Floats, Indices
from modcool_artiq.emulator.ion.parameters import MAX_HARMONICS, IonParameters

_HARMONICS = np.arange(1, MAX_HARMONICS + 1, dtype=np.float32)[:, None]
# These stand in for an angle and a variance of 0, where those would be divided by.
_TINY_ANGLE = 1e-12
_TINY_VARIANCE = 1e-30
# A spin that stays coherent for longer than this many seconds counts as not dephasing.
_LONGEST_COHERENCE = 1.0


def trap_detuning(ion: IonParameters, ensemble: Ensemble, start: float, end: float) -> Floats:
    """Return each trajectory's mean error of the trap frequency from `start` to `end`, in rad/s.

    It is the shot's constant offset, plus a sine wave for each harmonic of the mains.
    """
    if not ion.mains_amplitudes:
        return ensemble.trap_offset
    # A sine's mean over an arc is its value in the middle, times the sinc of half the arc.
    half_arc = math.pi * ion.mains_frequency * (end - start)
    if half_arc == 0:
        half_arc = _TINY_ANGLE
    amplitudes = [
        math.tau * amplitude * math.sin(harmonic * half_arc) / (harmonic * half_arc)
        for harmonic, amplitude in enumerate(ion.mains_amplitudes, 1)
    ]
    middle_phase = ensemble.mains_phase + math.pi * ion.mains_frequency * (start + end)
    waves = np.sin(_HARMONICS[: len(amplitudes)] * middle_phase.astype(np.float32))
    return ensemble.trap_offset + np.array(amplitudes, np.float32) @ waves


def largest_trap_detuning(ion: IonParameters, ensemble: Ensemble) -> float:
    """Bound the error of the trap frequency in rad/s, over all times and trajectories."""
    mains = math.tau * sum(abs(amplitude) for amplitude in ion.mains_amplitudes)
    return mains + float(np.abs(ensemble.trap_offset).max())


def _slow_decay(ion: IonParameters, time: float) -> float:
    """Return the integral of the non-Markovian rate 4g²(1 − exp(−Kt))/K up to `time`.

    g is the slow noise's strength and K its bandwidth, both in 1/s. The integral is
    4(g/K)²·(Kt − 1 + exp(−Kt)).
    """
    scaled_time = ion.slow_dephasing_bandwidth * time
    size = 4 * (ion.slow_dephasing_strength / ion.slow_dephasing_bandwidth) ** 2
    return size * (scaled_time + math.expm1(-scaled_time))


def spin_decay(ion: IonParameters, ensemble: Ensemble, start: float, end: float) -> float:
    """Return the exponent by which spin coherence decays from `start` to `end`.

    The non-Markovian part counts its time from the shot's first 729 nm pulse.
    """
    exponent = ion.spin_dephasing_rate * (end - start)
    origin = ensemble.first_pulse_time
    if origin is not None:
        exponent += max(_slow_decay(ion, end - origin) - _slow_decay(ion, start - origin), 0)
    return exponent


def dephasing_rate(ion: IonParameters) -> float:
    """Return 1 over the time in which spin coherence falls to 1/e, or 0 if that exceeds 1 s."""
    # This is a bisection, because loading a device database comes here and scipy is slow to import.
    low, high = 0.0, _LONGEST_COHERENCE
    time = (low + high) / 2
    while low < time < high:
        if ion.spin_dephasing_rate * time + _slow_decay(ion, time) < 1:
            low = time
        else:
            high = time
        time = (low + high) / 2
    return 1 / high if high < _LONGEST_COHERENCE else 0.0


def dephase_by_measuring(
    ion: IonParameters, ensemble: Ensemble, duration: float, rng: np.random.Generator
) -> None:
    """Apply the motion's dephasing so far, and over the next `duration`, as a measurement of n.

    On average a weak measurement is the same as a random phase. But it also tells a trajectory
    whether it is hot or cold, so that the cold majority needs few Fock levels.
    """
    if not ion.motional_dephasing_rate:
        return
    variance = ensemble.undrawn_variance + 2 * ion.motional_dephasing_rate * duration
    # A phase of variance σ² damps the coherence of levels Δn apart by exp(−σ²Δn²/2). A measurement
    # with the error r damps it by exp(−Δn²/8r²). They agree for r = 1/(2σ).
    resolution = 0.5 / np.sqrt(variance)
    draws = rng.random(ensemble.count)
    errors = rng.standard_normal(ensemble.count)
    for psi, ids in ensemble.states(spins=1):
        fock.measure_level(psi, resolution[ids], draws[ids], errors[ids])
    ensemble.undrawn_variance[:] = 0
    ensemble.dephased_until = ensemble.time + duration


def dephase_around(
    ion: IonParameters,
    ensemble: Ensemble,
    chosen: Indices | slice,
    duration: Floats,
    rng: np.random.Generator,
) -> tuple[Floats | float, Floats | float]:
    """Draw the motion's random phases before and after the `chosen` are driven for `duration`.

    Two such phases equal dephasing throughout, to first order, if each has a third of its variance
    and their covariance is a sixth. The first also includes the variance that was undrawn so far.
    Of the second, only the part that is correlated with the first is drawn now.
    """
    if not ion.motional_dephasing_rate:
        return 0.0, 0.0
    # This is a sixth of the whole variance, which is 2 × rate × duration.
    sixth = ion.motional_dephasing_rate / 3 * duration
    spread_before = np.sqrt(ensemble.undrawn_variance[chosen] + 2 * sixth + _TINY_VARIANCE)
    spread_after = sixth / spread_before
    draws = rng.standard_normal(len(duration))
    ensemble.undrawn_variance[chosen] = 2 * sixth - spread_after**2
    return spread_before * draws, spread_after * draws


def draw_motion_phase(ensemble: Ensemble, rng: np.random.Generator) -> None:
    """Draw the random part of the motion's phase that has been put off so far."""
    if ensemble.undrawn_variance.any():
        spread = np.sqrt(ensemble.undrawn_variance)
        ensemble.motion_phase += spread * rng.standard_normal(ensemble.count)
        ensemble.undrawn_variance[:] = 0


def precess(ion: IonParameters, ensemble: Ensemble, start: float, end: float) -> None:
    """Turn the motion by the errors of the trap's frequency between two times."""
    ensemble.motion_phase -= trap_detuning(ion, ensemble, start, end) * (end - start)
    still_to_dephase = max(end - max(start, ensemble.dephased_until), 0)
    ensemble.undrawn_variance += 2 * ion.motional_dephasing_rate * still_to_dephase


def wait(ion: IonParameters, ensemble: Ensemble, until: float, rng: np.random.Generator) -> None:
    """Evolve in the dark up to the time `until`."""
    start = ensemble.time
    duration = until - start
    if duration <= heating.SAME_TIME:
        return
    ensemble.time = until
    precess(ion, ensemble, start, until)
    # The spin's phase matters only if some of the ion may be in D5/2.
    if ensemble.may_be_dark:
        ensemble.spin_phase -= ensemble.detuning * duration
        decay = spin_decay(ion, ensemble, start, until)
        if decay:
            # A Gaussian phase of variance 2·decay leaves the coherence exp(−decay).
            ensemble.spin_phase += rng.normal(0, math.sqrt(2 * decay), ensemble.count)
    heating.heat_in_the_dark(ensemble, start, until, rng)
