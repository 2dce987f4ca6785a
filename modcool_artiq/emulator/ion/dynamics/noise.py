"""The ion's environment: what differs from shot to shot, and what acts as time passes."""

import math

import numpy as np

from modcool_artiq.coupling import mode_nbar
from modcool_artiq.emulator.ion.dynamics import fock
from modcool_artiq.emulator.ion.dynamics.ensemble import OTHER_ZEEMAN, QUBIT, Ensemble, Indices
from modcool_artiq.emulator.ion.dynamics.fock import Floats
from modcool_artiq.emulator.ion.parameters import MAX_HARMONICS, IonParameters

# Heating is a rain of Gaussian displacements that each add this many quanta on average. Its
# limit of small kicks is the master equation with collapse operators a and a†.
HEATING_KICK = 0.02
# Up to this many quanta of it may come early.
_SLIGHT_HEATING = 1e-3
_HARMONICS = np.arange(1, MAX_HARMONICS + 1, dtype=np.float32)[:, None]


def mean_radial_factor(ion: IonParameters) -> float:
    """Return the thermal average of the factor by which the radial modes lower the coupling."""
    return math.exp(-sum(mode.eta**2 * (mode.nbar + 0.5) for mode in ion.modes[1:]))


def scales_coupling(ion: IonParameters, mode: int) -> bool:
    """Tell whether a mode's state changes the coupling to the other modes."""
    return bool(ion.modes[mode].eta and (mode or ion.nonlinear))


def set_coupling(ion: IonParameters, ensemble: Ensemble) -> None:
    """Scale each trajectory's coupling by the Fock numbers of the modes that are not driven."""
    ensemble.coupling = ensemble.field * math.exp(-sum(m.eta**2 for m in ion.modes[1:]) / 2)
    for index, mode in enumerate(ion.modes):
        if index != ensemble.mode and scales_coupling(ion, index):
            levels = ensemble.numbers[:, index]
            size = 2 ** int(levels.max()).bit_length()
            ensemble.coupling *= fock.elements(mode.eta, True, size, 0)[levels]


def start_uncoupled(ion: IonParameters, ensemble: Ensemble, nbar: float) -> None:
    """Make the radial modes that no light drives thermal, as a displacement of the ground state."""
    for index, mode in enumerate(ion.modes):
        if not mode.eta:
            ensemble.recoils[:, index] = mode_nbar(nbar, mode.frequency / ion.axial_frequency)


def _thermal_levels(nbar: Floats, uniform: Floats, ratio: float = 1.0) -> Indices:
    quantum = ratio * np.log1p(1 / np.maximum(nbar, 1e-12))
    return (-np.log1p(-uniform) / quantum).astype(np.intp)


def thermal_ensemble(
    ion: IonParameters,
    nbar: float,
    uniform: Floats,
    rng: np.random.Generator,
    mains_phase: float | None = None,
) -> Ensemble:
    """Draw Doppler-cooled trajectories; `uniform` in [0, 1) picks each one's Fock state."""
    count = len(uniform)
    spread = ion.nbar_spread * (nbar / 15) ** (1 / 3)
    nbars = np.maximum(rng.normal(nbar, spread, count), 0)
    ensemble = Ensemble(_thermal_levels(nbars, uniform))
    ensemble.field = rng.normal(1, ion.rabi_spread, count)
    for index, mode in enumerate(ion.modes):
        if index and mode.eta:
            ratio = mode.frequency / ion.axial_frequency
            ensemble.numbers[:, index] = _thermal_levels(nbars, rng.random(count), ratio)
    start_uncoupled(ion, ensemble, nbar)
    set_coupling(ion, ensemble)
    ensemble.detuning = rng.normal(0, math.tau * ion.detuning_spread, count)
    ensemble.axial_offset = rng.normal(0, math.tau * ion.axial_jitter, count)
    ensemble.mains_phase += math.tau * (rng.random(count) if mains_phase is None else mains_phase)
    ensemble.level = np.where(rng.random(count) < 0.5, QUBIT, OTHER_ZEEMAN)
    return ensemble


def axial_detuning(ion: IonParameters, ensemble: Ensemble, start: float, end: float) -> Floats:
    """Return each trajectory's trap frequency error in rad/s, averaged from `start` to `end`."""
    if not ion.mains_amplitudes:
        return ensemble.axial_offset
    half_turn = math.pi * ion.mains_frequency * (end - start) or 1e-12
    averaged = [
        math.tau * amplitude * math.sin(n * half_turn) / (n * half_turn)
        for n, amplitude in enumerate(ion.mains_amplitudes, 1)
    ]
    phase = ensemble.mains_phase + math.pi * ion.mains_frequency * (start + end)
    waves = np.sin(_HARMONICS[: len(averaged)] * phase.astype(np.float32))
    return ensemble.axial_offset + np.array(averaged, np.float32) @ waves


def _slow_decay(ion: IonParameters, time: float) -> float:
    """Return the integral of the non-Markovian rate 4g²(1 − exp(−Kt))/K up to `time`."""
    scaled = ion.slow_dephasing_bandwidth * time
    size = 4 * (ion.slow_dephasing_strength / ion.slow_dephasing_bandwidth) ** 2
    return size * (scaled + math.expm1(-scaled))


def spin_decay(ion: IonParameters, ensemble: Ensemble, start: float, end: float) -> float:
    """Return the exponent by which spin coherence decays from `start` to `end`.

    The non-Markovian part counts its time from the shot's first 729 nm pulse.
    """
    exponent = ion.spin_dephasing_rate * (end - start)
    if (origin := ensemble.first_pulse_time) is not None:
        exponent += max(_slow_decay(ion, end - origin) - _slow_decay(ion, start - origin), 0)
    return exponent


def dephasing_rate(ion: IonParameters) -> float:
    """Return 1 over the time in which spin coherence falls to 1/e, or 0 if that exceeds 1 s."""
    # Loading a device database comes here, and scipy's solvers take longer than that to import.
    low, high = 0.0, 1.0
    while low < (time := (low + high) / 2) < high:
        if ion.spin_dephasing_rate * time + _slow_decay(ion, time) < 1:
            low = time
        else:
            high = time
    return 1 / high if high < 1 else 0.0


def _events(mean: float, count: int, rng: np.random.Generator) -> Indices:
    """Draw `count` Poisson numbers. Rare events are quicker drawn as a total and shared out."""
    if mean > 1:
        return rng.poisson(mean, count)
    return np.bincount(rng.integers(count, size=rng.poisson(mean * count)), minlength=count)


def kick(ensemble: Ensemble, chosen: Indices, size: Floats, rng: np.random.Generator) -> None:
    """Displace the chosen trajectories by `size` in random directions."""
    turn = rng.uniform(0, math.tau, len(chosen))
    ensemble.motion[chosen] -= turn
    for psi, rows in ensemble.states(chosen, spins=1):
        fock.rotate(psi, turn[rows])
        fock.displace(psi, size[rows])


def heat(ensemble: Ensemble, chosen: Indices, kicks: Floats, rng: np.random.Generator) -> None:
    """Give each chosen trajectory the net displacement of its number of heating kicks."""
    if len(chosen):
        sizes = np.sqrt(HEATING_KICK * kicks * rng.standard_exponential(len(kicks)))
        ensemble.allow(chosen, sizes)
        kick(ensemble, chosen, sizes, rng)


def heating_rate(ion: IonParameters, ensemble: Ensemble, until: float) -> float:
    """Return the rate of heating kicks, or 0 if those up to `until` have been given already."""
    owed = until > ensemble.heated_until + 1e-12
    return owed * ion.modes[ensemble.mode].heating_rate / HEATING_KICK


def heat_ahead(
    ion: IonParameters, ensemble: Ensemble, until: float, rng: np.random.Generator
) -> Floats:
    """Return the squared displacements by the heating up to `until`, if that is slight, or 0.

    One kick with a repump's recoil then stands in for rare ones at all times.
    """
    span = until - max(ensemble.time, ensemble.heated_until)
    quanta = ion.modes[ensemble.mode].heating_rate * span
    if not 0 < quanta < _SLIGHT_HEATING:
        return np.zeros(1)
    ensemble.heated_until = until
    squares = HEATING_KICK * _events(quanta / HEATING_KICK, ensemble.count, rng)
    chosen = squares.nonzero()[0]
    squares[chosen] *= rng.standard_exponential(len(chosen))
    return squares


def dephase_by_measuring(
    ion: IonParameters, ensemble: Ensemble, duration: float, rng: np.random.Generator
) -> None:
    """Apply the blur and the next `duration` of dephasing in the dark as a weak measurement of n.

    On average that is the same as a random phase. But it also tells a trajectory whether it is
    hot or cold, so that the cold majority needs few Fock levels.
    """
    if not ion.motional_dephasing_rate:
        return
    resolution = 0.5 / np.sqrt(ensemble.blur + 2 * ion.motional_dephasing_rate * duration)
    draws, errors = rng.random(ensemble.count), rng.standard_normal(ensemble.count)
    for psi, ids in ensemble.states(spins=1):
        fock.measure_level(psi, resolution[ids], draws[ids], errors[ids])
    ensemble.blur[:] = 0
    ensemble.dephased_until = ensemble.time + duration


def dephase_around(
    ion: IonParameters,
    ensemble: Ensemble,
    some: Indices | slice,
    duration: Floats,
    rng: np.random.Generator,
) -> tuple[Floats | float, Floats | float]:
    """Return the motion's random turns before and after `some` are driven for `duration`.

    Two turns equal dephasing throughout, to first order, if each has a third of its variance and
    their covariance is a sixth. The first includes the blur, and what it leaves open of the second
    is the new blur.
    """
    if not ion.motional_dephasing_rate:
        return 0.0, 0.0
    sixth = ion.motional_dephasing_rate / 3 * duration
    spread = np.sqrt(ensemble.blur[some] + 2 * sixth + 1e-30)
    shared, draws = sixth / spread, rng.standard_normal(len(duration))
    ensemble.blur[some] = 2 * sixth - shared**2
    return spread * draws, shared * draws


def draw_blur(ensemble: Ensemble, rng: np.random.Generator) -> None:
    """Draw the random turn of the motion that has been put off."""
    if ensemble.blur.any():
        ensemble.motion += np.sqrt(ensemble.blur) * rng.standard_normal(ensemble.count)
        ensemble.blur[:] = 0


def precess(ion: IonParameters, ensemble: Ensemble, start: float, end: float) -> None:
    """Turn the motion by the errors of the trap's frequency between two times."""
    ensemble.motion -= axial_detuning(ion, ensemble, start, end) * (end - start)
    undephased = max(end - max(start, ensemble.dephased_until), 0)
    ensemble.blur += 2 * ion.motional_dephasing_rate * undephased


def wait(ion: IonParameters, ensemble: Ensemble, until: float, rng: np.random.Generator) -> None:
    """Evolve in the dark up to the time `until`."""
    start, count = ensemble.time, ensemble.count
    duration = until - start
    if duration <= 1e-12:
        return
    ensemble.time = until
    precess(ion, ensemble, start, until)
    if ensemble.spins == 2:
        ensemble.spin -= ensemble.detuning * duration
        if decay := spin_decay(ion, ensemble, start, until):
            ensemble.spin += rng.normal(0, math.sqrt(2 * decay), count)
    if rate := heating_rate(ion, ensemble, until):
        kicks = _events(rate * max(until - max(start, ensemble.heated_until), 0), count, rng)
        chosen = kicks.nonzero()[0]
        heat(ensemble, chosen, kicks[chosen].astype(float), rng)
