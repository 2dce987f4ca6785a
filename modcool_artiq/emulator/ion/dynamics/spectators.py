"""The modes that the light does not drive just now, and the change from one mode to another.

A spectator scales the coupling by a Fock number that is drawn from its state. Recoil and heating
are owed to it, as the mean quanta of a Gaussian displacement, until it is driven or looked at.
"""

import numpy as np

from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.emulator.ion.dynamics import fock, noise
from modcool_artiq.emulator.ion.dynamics.ensemble import Batch, Ensemble, Indices
from modcool_artiq.emulator.ion.dynamics.fock import Floats, States
from modcool_artiq.emulator.ion.parameters import IonParameters

# A mode counts as entangled with the spin above this weight of the lesser Schmidt vector.
_ENTANGLED = 0.02


def owed(ion: IonParameters, ensemble: Ensemble, mode: int) -> Floats:
    """Return the quanta that recoil and heating have added to a spectator."""
    away = ensemble.time - ensemble.left_at[mode]
    return ensemble.recoils[:, mode] + ion.modes[mode].heating_rate * away


def nbars(ion: IonParameters, ensemble: Ensemble) -> list[float]:
    """Return each spectator's mean occupation, by mode."""
    away = ensemble.time - np.array(ensemble.left_at)
    heated = away * [mode.heating_rate for mode in ion.modes]
    return list((ensemble.numbers + ensemble.recoils).mean(axis=0) + heated)


def coupling(ion: IonParameters, ensemble: Ensemble) -> Floats:
    """Return each trajectory's Rabi frequency now, over the nominal one."""
    exponent = sum(
        mode.eta**2 * owed(ion, ensemble, index)
        for index, mode in enumerate(ion.modes)
        if index != ensemble.mode and noise.scales_coupling(ion, index)
    )
    return ensemble.coupling * np.exp(-exponent)


def diffuse(levels: Indices, quanta: Floats, rng: np.random.Generator) -> Indices:
    """Draw the Fock numbers after Gaussian displacements that add `quanta` on average.

    Such a displacement is exactly a loss followed by an amplifier of the inverse gain.
    """
    kept = rng.binomial(levels, 1 / (1 + quanta))
    return kept + rng.poisson(rng.standard_gamma(kept + 1) * quanta)


def moments(ion: IonParameters, ensemble: Ensemble, mode: int, rng: np.random.Generator) -> Floats:
    """Return `Ensemble.motional_moments` for any mode."""
    if mode == ensemble.mode:
        return ensemble.motional_moments()
    levels, quanta = ensemble.numbers[:, mode], owed(ion, ensemble, mode)
    ratio = quanta / (1 + quanta)
    tail = np.where(levels, diffuse(levels, quanta, rng) >= 4, ratio**4)
    return np.array([levels + quanta, ratio**levels / (1 + quanta), tail])


def _separate(psi: States, draws: Floats) -> tuple[States, States, Floats]:
    """Draw one product of spin and motion from each state's Schmidt decomposition.

    Return the spins, the motions, and the weights of the lesser products.
    """
    weights, vectors = np.linalg.eigh(np.einsum("snm,tnm->mst", psi, psi.conj()))
    lesser = weights[:, 0] / weights.sum(axis=1)
    spin = np.where((draws < lesser - 1e-6)[:, None], vectors[..., 0], vectors[..., 1]).T
    motion = np.ascontiguousarray(np.einsum("sm,snm->nm", spin.conj(), psi)[None])
    motion /= np.sqrt(fock.spin_populations(motion))
    return spin, motion, lesser


def drive(ion: IonParameters, ensemble: Ensemble, mode: int, rng: np.random.Generator) -> None:
    """Make `mode` the one that the ensemble holds together with the spin."""
    if mode in ensemble.entangled:
        raise NotEmulated(
            f"the light returns to the mode {ion.modes[mode].name}, which it left entangled with "
            "the spin; that is emulated only with a repump in between"
        )
    noise.draw_blur(ensemble, rng)
    spins, draws = np.empty((2, ensemble.count), np.complex64), rng.random((2, ensemble.count))
    old, parked, entanglement = ensemble.mode, [], 0.0
    for psi, ids in ensemble.states():
        spins[:, ids], motion, lesser = _separate(psi, draws[0, ids])
        fock.rotate(motion, ensemble.motion[ids])
        ensemble.numbers[ids, old] = fock.draw_levels(fock.level_populations(motion), draws[1, ids])
        parked.append(Batch(motion, ids))
        entanglement += float(lesser.sum()) / ensemble.count
    if entanglement > _ENTANGLED:
        ensemble.entangled |= {old}
    quanta, since = owed(ion, ensemble, mode), ensemble.left_at[mode]
    ensemble.parked[old], ensemble.mode = parked, mode
    ensemble.recoils[:, old], ensemble.left_at[old] = 0, ensemble.time
    ensemble.motion[:] = ensemble.dephased_until = ensemble.heated_until = 0
    if mode in ensemble.parked:
        kept = ensemble.parked.pop(mode)
        ensemble.batches = [Batch(spins[:, None, b.ids].copy() * b.psi, b.ids) for b in kept]
        noise.precess(ion, ensemble, since, ensemble.time)
        sizes = np.sqrt(quanta * rng.standard_exponential(ensemble.count))
        ensemble.make_room(sizes)
        noise.kick(ensemble, np.arange(ensemble.count), sizes, rng)
    else:
        ensemble.hold(diffuse(ensemble.numbers[:, mode], quanta, rng), spins)
    noise.set_coupling(ion, ensemble)
