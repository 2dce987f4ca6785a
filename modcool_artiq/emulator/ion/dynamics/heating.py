"""Heating of the driven mode, as a rain of small random displacements, which we call kicks.

In the limit of small kicks, this is the master equation with the collapse operators a and a†.

A *trajectory* is the wavefunction of one shot, in the spin and in the mode that the light last
drove. `chosen` lists trajectories by their numbers. A displacement's *size* is |α|, and it adds
|α|² quanta on average. Times are in seconds from the shot's first operation. Heating may be given
*ahead* of its time, and `ensemble.heated_until` then says up to when.
"""

import math

import numpy as np

from modcool_artiq.emulator.ion.dynamics import cutoff, fock
from modcool_artiq.emulator.ion.dynamics.ensemble import Ensemble
from modcool_artiq.emulator.ion.dynamics.fock import Floats, Indices

# Each kick adds this many quanta on average. Smaller kicks would be more exact, and slower.
KICK_QUANTA = 0.02
# Up to this many quanta of heating may come early, together with a repump's recoil.
_SLIGHT_HEATING = 1e-3
# Times that differ by less than this many seconds differ only by rounding.
SAME_TIME = 1e-12


def displace_at_random(
    ensemble: Ensemble, chosen: Indices, sizes: Floats, rng: np.random.Generator
) -> None:
    """Displace the `chosen` trajectories by `sizes`, in random directions of phase space."""
    directions = rng.uniform(0, math.tau, len(chosen))
    # `fock.displace` pushes along one fixed axis, so the stored state is turned first. The true
    # state is the stored one turned by `motion_phase`, which therefore takes the turn back.
    ensemble.motion_phase[chosen] -= directions
    for psi, positions in ensemble.states(chosen, spins=1):
        fock.rotate(psi, directions[positions])
        fock.displace(psi, sizes[positions])


def kick(ensemble: Ensemble, chosen: Indices, kicks: Floats, rng: np.random.Generator) -> None:
    """Give each `chosen` trajectory the net displacement of its number of `kicks`."""
    if len(chosen):
        # A sum of Gaussian kicks is Gaussian, so its |α|² is exponential, with the kicks' total
        # mean.
        sizes = np.sqrt(KICK_QUANTA * kicks * rng.standard_exponential(len(kicks)))
        # Raise the Fock cut-off where the displacement needs it.
        cutoff.allow_kicks(ensemble, chosen, sizes)
        displace_at_random(ensemble, chosen, sizes, rng)


def kick_rate(ensemble: Ensemble, until: float) -> float:
    """Return the kicks a second, or 0 if those up to the time `until` have been given already."""
    if until <= ensemble.heated_until + SAME_TIME:
        return 0.0
    return ensemble.mode.heating_rate / KICK_QUANTA


def heat_in_the_dark(
    ensemble: Ensemble, start: float, end: float, rng: np.random.Generator
) -> None:
    """Give the kicks between two times, less any that have been given ahead."""
    rate = kick_rate(ensemble, end)
    if rate:
        duration = max(end - max(start, ensemble.heated_until), 0)
        kicks = _poisson(rate * duration, ensemble.count, rng)
        (chosen,) = kicks.nonzero()
        kick(ensemble, chosen, kicks[chosen].astype(float), rng)


def heat_ahead(ensemble: Ensemble, until: float, rng: np.random.Generator) -> Floats:
    """Draw each trajectory's |α|² from the heating up to the time `until`, if that is slight.

    Otherwise return a single 0, and leave the heating to come in its own time. The caller adds the
    result to the squared recoil of a repump. One displacement then stands in for the rare kicks
    that would come up to `until`.
    """
    duration = until - max(ensemble.time, ensemble.heated_until)
    quanta = ensemble.mode.heating_rate * duration
    if not 0 < quanta < _SLIGHT_HEATING:
        return np.zeros(1)
    ensemble.heated_until = until
    squares = KICK_QUANTA * _poisson(quanta / KICK_QUANTA, ensemble.count, rng)
    (chosen,) = squares.nonzero()
    squares[chosen] *= rng.standard_exponential(len(chosen))
    return squares


def _poisson(mean: float, count: int, rng: np.random.Generator) -> Indices:
    """Draw `count` Poisson numbers. Rare events are quicker drawn as a total and shared out."""
    if mean > 1:
        return rng.poisson(mean, count)
    total = rng.poisson(mean * count)
    return np.bincount(rng.integers(count, size=total), minlength=count)
