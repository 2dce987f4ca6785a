"""The modes that the light does not drive just now, and the change from one mode to another.

Such a *spectator* has a Fock number, drawn from its state, by which it scales the coupling to the
light. Its recoil and heating are only added up, as *pending quanta*. They are applied as one
Gaussian displacement when the mode is driven or looked at.

A *trajectory* is the wavefunction of one shot, in the spin and the driven mode, `ensemble.mode`. An
array `psi` has the shape (spin, Fock level, trajectory). A trajectory's *coupling* is its Rabi
frequency over the nominal one, and its *field* is the same ratio for the 729 nm light alone.
"""

import math

import numpy as np

from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.emulator.ion.dynamics import cutoff, fock, heating, noise
from modcool_artiq.emulator.ion.dynamics.batches import Batch
from modcool_artiq.emulator.ion.dynamics.ensemble import TAIL_LEVEL, Ensemble
from modcool_artiq.emulator.ion.dynamics.fock import Floats, Indices, States
from modcool_artiq.emulator.ion.modes import IonMode
from modcool_artiq.emulator.ion.parameters import IonParameters

# A mode counts as entangled with the spin above this mean weight of the lesser Schmidt vector.
_ENTANGLED_WEIGHT = 0.02
# A Schmidt weight below this is only the rounding of single precision, and is never drawn.
_ROUNDING = 1e-6


def pending_quanta(ensemble: Ensemble, mode: IonMode) -> Floats:
    """Return the quanta that recoil and heating have added to a spectator, in each trajectory."""
    duration = ensemble.time - ensemble.spectator_since[mode.index]
    return ensemble.recoils[:, mode.index] + mode.heating_rate * duration


def nbars(ensemble: Ensemble) -> list[float]:
    """Return each spectator's n̄, by its index. The entry of the driven mode has no meaning."""
    durations = ensemble.time - np.array(ensemble.spectator_since)
    heated = durations * [mode.heating_rate for mode in ensemble.modes]
    return list((ensemble.fock_numbers + ensemble.recoils).mean(axis=0) + heated)


def moments(ensemble: Ensemble, mode: IonMode, rng: np.random.Generator) -> Floats:
    """Return each trajectory's ⟨n⟩, P(0) and P(n ≥ 4) in any mode, of shape (3, trajectory)."""
    if mode == ensemble.mode:
        return ensemble.motional_moments()
    n = ensemble.fock_numbers[:, mode.index]
    quanta = pending_quanta(ensemble, mode)
    ratio = quanta / (1 + quanta)
    # A displaced ground state is thermal, and its tail is known. For any other, we draw a level.
    tail = np.where(n == 0, ratio**TAIL_LEVEL, diffuse(n, quanta, rng) >= TAIL_LEVEL)
    # After a Gaussian displacement of q quanta, level n has P(0) = qⁿ / (1 + q)ⁿ⁺¹.
    return np.array([n + quanta, ratio**n / (1 + quanta), tail])


def diffuse(levels: Indices, quanta: Floats, rng: np.random.Generator) -> Indices:
    """Draw the Fock numbers after Gaussian displacements that add `quanta` on average.

    Such a displacement is exactly a loss followed by an amplifier of the inverse gain.

    With q the quanta, the loss keeps each quantum with the probability 1/(1 + q). From k quanta,
    the amplifier adds a negative binomial number with the mean (k + 1)·q. That is drawn as a
    Poisson number whose mean follows a gamma distribution.
    """
    kept = rng.binomial(levels, 1 / (1 + quanta))
    return kept + rng.poisson(rng.standard_gamma(kept + 1) * quanta)


def mean_transverse_factor(ion: IonParameters) -> float:
    """Return the factor by which the Doppler-cooled transverse modes lower the mean coupling.

    This is the Debye-Waller factor, exp(−Σ η²(n̄ + ½)).
    """
    exponent = sum(mode.eta**2 * (mode.doppler_nbar + 0.5) for mode in ion.transverse_modes)
    return math.exp(-exponent)


def _coupled_spectators(ion: IonParameters, ensemble: Ensemble) -> list[IonMode]:
    """Return the spectators whose state changes the coupling to the light.

    The axial mode does so only in an ion that is `nonlinear`.
    """
    coupled = [mode for mode in ensemble.spectators if mode.eta]
    if ion.nonlinear:
        return coupled
    return [mode for mode in coupled if not mode.is_axial]


def update_coupling(ion: IonParameters, ensemble: Ensemble) -> None:
    """Set each trajectory's coupling from its field and its spectators' Fock numbers.

    A spectator in level n scales it by the Laguerre polynomial Lₙ(η²).
    """
    # The ion's Rabi frequency allows for the zero-point motion of the axial mode alone.
    zero_point_factor = math.exp(-sum(mode.eta**2 for mode in ion.transverse_modes) / 2)
    ensemble.coupling = ensemble.field * zero_point_factor
    for mode in _coupled_spectators(ion, ensemble):
        n = ensemble.fock_numbers[:, mode.index]
        levels = 2 ** int(n.max()).bit_length()  # A power of two, so that tables are used again.
        ensemble.coupling *= fock.elements(mode.eta, True, levels, 0)[n]


def coupling_now(ion: IonParameters, ensemble: Ensemble) -> Floats:
    """Return each trajectory's Rabi frequency over the nominal one, with the pending quanta.

    On average, q pending quanta lower it by the factor exp(−η²q).
    """
    exponent = sum(
        mode.eta**2 * pending_quanta(ensemble, mode) for mode in _coupled_spectators(ion, ensemble)
    )
    return ensemble.coupling * np.exp(-exponent)


def switch_to(
    ion: IonParameters, ensemble: Ensemble, mode: IonMode, rng: np.random.Generator
) -> None:
    """Make the wavefunctions describe `mode`, and make a spectator of the one that they did."""
    if mode in ensemble.entangled:
        raise NotEmulated(
            f"the light returns to the mode {mode.name}, which it left entangled with "
            "the spin; that is emulated only with a repump in between"
        )
    spins = _set_driven_mode_aside(ensemble, rng)
    quanta = pending_quanta(ensemble, mode)
    ensemble.mode = mode
    ensemble.motion_phase[:] = 0
    ensemble.dephased_until = 0.0
    ensemble.heated_until = 0.0
    if mode in ensemble.set_aside:
        # The mode has been driven before. Join its stored wavefunctions to the spin, and catch up
        # on the phase and the pending quanta that it has gained since.
        ensemble.batches = [
            Batch(spins[:, None, batch.ids].copy() * batch.psi, batch.ids)
            for batch in ensemble.set_aside.pop(mode)
        ]
        noise.precess(ion, ensemble, ensemble.spectator_since[mode.index], ensemble.time)
        sizes = np.sqrt(quanta * rng.standard_exponential(ensemble.count))
        cutoff.make_room(ensemble, sizes)
        heating.displace_at_random(ensemble, np.arange(ensemble.count), sizes, rng)
    else:
        # The mode is driven for the first time, and starts in a Fock state.
        ensemble.set_pairs(diffuse(ensemble.fock_numbers[:, mode.index], quanta, rng), spins)
    update_coupling(ion, ensemble)


def _set_driven_mode_aside(ensemble: Ensemble, rng: np.random.Generator) -> States:
    """Part the driven mode from the spin, and keep its wavefunctions for when the light returns.

    Return the spin's amplitudes, of shape (spin, trajectory).
    """
    mode = ensemble.mode
    noise.draw_motion_phase(ensemble, rng)
    schmidt_draws, level_draws = rng.random((2, ensemble.count))
    spins = np.empty((2, ensemble.count), np.complex64)
    batches = []
    mean_lesser_weight = 0.0
    for psi, ids in ensemble.states():
        spins[:, ids], motion, lesser_weights = _separate(psi, schmidt_draws[ids])
        fock.rotate(motion, ensemble.motion_phase[ids])
        populations = fock.level_populations(motion)
        ensemble.fock_numbers[ids, mode.index] = fock.draw_levels(populations, level_draws[ids])
        batches.append(Batch(motion, ids))
        mean_lesser_weight += float(lesser_weights.sum()) / ensemble.count
    if mean_lesser_weight > _ENTANGLED_WEIGHT:
        ensemble.entangled |= {mode}
    ensemble.set_aside[mode] = batches
    ensemble.recoils[:, mode.index] = 0
    ensemble.spectator_since[mode.index] = ensemble.time
    return spins


def _separate(psi: States, draws: Floats) -> tuple[States, States, Floats]:
    """Draw one product of spin and motion from each state's Schmidt decomposition.

    There are two products, whose weights are the eigenvalues of the spin's reduced density matrix.
    Return the spins, of shape (spin, trajectory), the motions, of shape (1, level, trajectory), and
    the lesser of each trajectory's two weights, which is 0 if there is no entanglement.
    """
    spin_density_matrices = np.einsum("snm,tnm->mst", psi, psi.conj())
    weights, vectors = np.linalg.eigh(spin_density_matrices)
    lesser_weights = weights[:, 0] / weights.sum(axis=1)
    takes_lesser = draws < lesser_weights - _ROUNDING
    spin = np.where(takes_lesser[:, None], vectors[..., 0], vectors[..., 1]).T
    motion = np.ascontiguousarray(np.einsum("sm,snm->nm", spin.conj(), psi)[None])
    motion /= np.sqrt(fock.spin_populations(motion))
    return spin, motion, lesser_weights
