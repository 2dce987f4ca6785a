"""Choose each trajectory's Fock cut-off for the light to come, and add up what it loses.

A displacement is measured as |α|, so one of size d takes the ground state to n̄ = d².

A *trajectory* is the wavefunction of one shot. Those with the same number of Fock levels share a
*batch*, whose `psi` has the shape (spin, level, trajectory). An `exact` ensemble is a density
matrix in a single batch. A *force* is a two-tone pulse that displaces the motion, and its *push* is
that displacement. The ensemble keeps each trajectory's highest occupied level as `top_level`, and
the displacement from there that has been allowed for as `reach`.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.errors import CutoffError
from modcool_artiq.emulator.ion.dynamics import fock
from modcool_artiq.emulator.ion.dynamics.batches import SIZES, Batch, batch_sizes
from modcool_artiq.emulator.ion.dynamics.ensemble import Ensemble
from modcool_artiq.emulator.ion.dynamics.fock import Floats, Indices, States

# If more population than this meets the cut-off, the result is not to be trusted.
MAX_TRUNCATION = 1e-3
# A level counts as occupied above these populations, in a trajectory and in a density matrix.
_OCCUPIED = 1e-5
_OCCUPIED_IF_EXACT = 1e-9
# Single shots cannot show the loss of a population this small. So an ensemble that serves only
# those takes it as the threshold, until its total truncation has grown as large.
_OCCUPIED_IF_COARSE = 1e-4
# Beyond its classical turning point, a displaced state has an Airy tail. Keeping this many widths
# of that, and these further levels, leaves out a population of under 1e-5.
_AIRY_WIDTHS = 2.7
_FURTHER_LEVELS = 2
# The function 2 J₁(x)/x stays below this number times x^(−3/2).
_BESSEL_ENVELOPE = 1.65


class _Piece(NamedTuple):
    """Some `columns` of a batch's states and level populations, with their trajectories' `ids`."""

    psi: States
    populations: Floats
    columns: Indices
    ids: Indices


def make_room(
    ensemble: Ensemble,
    kick: Floats,
    quanta: int = 0,
    pushes: Sequence[Floats] = (),
    eta: float = 0.0,
) -> None:
    """Resize the trajectories for a `kick`, for `quanta` added by sidebands, and for some forces.

    `kick` is a displacement, and `pushes` holds each force's displacement at first order in η. Each
    is an array over the trajectories. Unless `eta` is 0, a force weakens as the motion grows.

    To save work, the levels that only the last force needs are noted but not yet added.
    `open_for_last_force` must be called before that force.
    """
    populations = [fock.level_populations(batch.psi) for batch in ensemble.batches]
    top_level = ensemble.top_level = _highest_occupied(ensemble, populations) + quanta
    ensemble.reach = np.full(ensemble.count, kick, np.float32)
    needed_now = _levels_needed(top_level, sum(pushes[:-1], ensemble.reach))
    needed_later = needed_now
    if pushes:
        total_push = sum(pushes[:-1], pushes[-1])
        ensemble.reach += _nonlinear_push(top_level, total_push, eta)
        needed_later = _levels_needed(top_level, ensemble.reach)
    _regroup(ensemble, populations, needed_now, batch_sizes(needed_later, ensemble.exact))


def open_for_last_force(ensemble: Ensemble) -> None:
    """Let each batch grow to the size that `make_room` has noted for the last force."""
    _count_edges(ensemble, (batch for batch in ensemble.batches if batch.levels_later > batch.size))
    for batch in ensemble.batches:
        batch.levels_now = max(batch.levels_now, batch.levels_later)


def allow_kicks(ensemble: Ensemble, chosen: Indices, sizes: Floats) -> None:
    """Make room for displacements of the `chosen` trajectories that `make_room` did not foresee."""
    ensemble.reach[chosen] += sizes
    needed = np.zeros(ensemble.count)
    needed[chosen] = _levels_needed(ensemble.top_level[chosen], ensemble.reach[chosen])
    for batch in ensemble.batches:
        most = needed[batch.ids].max()
        if most > batch.size:
            batch.levels_now = int(batch_sizes(np.array([most]), ensemble.exact)[0])


def check_edge(ensemble: Ensemble) -> None:
    """Count the population in each trajectory's last level as truncated."""
    _count_edges(ensemble, ensemble.batches)


def _highest_occupied(ensemble: Ensemble, populations: list[Floats]) -> Floats:
    """Return each trajectory's highest occupied level, given the `populations` of each batch.

    Each array of populations has the shape (level, trajectory).
    """
    threshold = _OCCUPIED
    if ensemble.coarse_cutoff and ensemble.truncation < _OCCUPIED_IF_COARSE:
        threshold = _OCCUPIED_IF_COARSE
    highest = np.empty(ensemble.count, np.float32)
    for batch, population in zip(ensemble.batches, populations, strict=True):
        if ensemble.exact:
            occupied = population.sum(axis=1, keepdims=True) > _OCCUPIED_IF_EXACT
        else:
            occupied = population > threshold
        n = np.arange(len(population), dtype=np.int16)[:, None]
        # The product is n where a level is occupied. It is several times quicker than `np.where`.
        highest[batch.ids] = (occupied * n).max(axis=0)
    return highest


def _levels_needed(top_level: Floats, displacement: Floats) -> Floats:
    """Bound the levels that a state enters, if it is occupied up to `top_level` and displaced.

    Level n is a circle of radius √(n + ½) in phase space. Displaced by d, it reaches classically up
    to the level (√(n + ½) + d)², which is the turning point.
    """
    amplitude = np.sqrt(top_level + 0.5)
    turning_point = (amplitude + displacement) ** 2
    airy_width = np.cbrt(displacement * turning_point / amplitude)
    return turning_point + _FURTHER_LEVELS + _AIRY_WIDTHS * airy_width


def _nonlinear_push(top_level: Floats, push: Floats, eta: float) -> Floats:
    """Bound the displacement from `top_level` by a force that would `push` at first order in η.

    At the amplitude x/2η the force is weaker by 2 J₁(x)/x. We take it at full strength up to the
    knee, where the envelope of that function is 1, and integrate the envelope beyond.
    """
    if not eta:
        return push
    # In terms of x = 2η|α|, and of the first-order push s in the same units,
    # dx/ds = min(1, C·x^(−3/2)), with C the envelope's constant. So beyond the knee, x^(5/2) grows
    # by (5/2)·C·s.
    knee = _BESSEL_ENVELOPE ** (2 / 3)
    start = 2 * eta * np.sqrt(top_level + 0.5)
    linear = 2 * eta * push
    if (start + linear).max() < knee:
        return push
    to_knee = np.minimum(np.maximum(knee - start, 0), linear)
    end = ((start + to_knee) ** (5 / 2) + 5 / 2 * _BESSEL_ENVELOPE * (linear - to_knee)) ** (2 / 5)
    return np.maximum(end - start, 0) / (2 * eta)


def _regroup(
    ensemble: Ensemble, populations: list[Floats], needed_now: Floats, later_sizes: Indices
) -> None:
    """Gather in one batch all the trajectories that will have the same size at the last force.

    `later_sizes` gives that size for each trajectory, and `needed_now` the levels that it needs
    until then. Population that the new arrays cut off is counted as truncated.
    """
    pieces_by_size: dict[int, list[_Piece]] = {}
    for batch, population in zip(ensemble.batches, populations, strict=True):
        sizes = later_sizes[batch.ids]
        for size in np.bincount(sizes).nonzero()[0].tolist():
            (columns,) = (sizes == size).nonzero()
            piece = _Piece(batch.psi, population, columns, batch.ids[columns])
            pieces_by_size.setdefault(size, []).append(piece)

    spins = len(ensemble.batches[0].psi)
    ensemble.batches = []
    lost = 0.0
    for later_size, pieces in sorted(pieces_by_size.items()):
        ids = np.concatenate([piece.ids for piece in pieces])
        size = later_size
        if not ensemble.exact:
            size = int(SIZES[SIZES.searchsorted(min(needed_now[ids].max(), later_size))])
        psi = np.zeros((spins, size, len(ids)), np.complex64)
        start = 0
        for piece in pieces:
            levels = min(size, len(piece.populations))
            stop = start + len(piece.ids)
            psi[:, :levels, start:stop] = piece.psi[:, :levels].take(piece.columns, axis=2)
            # What has come to the last level counts as lost, like what lies beyond it.
            lost += piece.populations[levels - 1 :].take(piece.columns, axis=1).sum()
            start = stop
        ensemble.batches.append(Batch(psi, ids, size, later_size))
    _count_loss(ensemble, float(lost))


def _count_edges(ensemble: Ensemble, batches: Iterable[Batch]) -> None:
    """Count the population in the last level of these batches as truncated."""
    edges = (batch.psi[:, -1] for batch in batches)
    _count_loss(ensemble, sum(float(np.vdot(edge, edge).real) for edge in edges))


def _count_loss(ensemble: Ensemble, population: float) -> None:
    """Add a `population`, summed over trajectories, to the truncation. Refuse too much of it."""
    if ensemble.exact:
        ensemble.truncation += population
    else:
        ensemble.truncation += population / ensemble.count
    if ensemble.truncation > MAX_TRUNCATION:
        raise CutoffError(
            f"a population of {ensemble.truncation:.2g} reached the edge of the Fock space; "
            f"at most {MAX_TRUNCATION:g} is tolerated"
        )
