"""Trajectories are stored in batches, each with its own number of Fock levels.

Most trajectories are cold and need few levels, while a hot one may need thousands. One array for
all would be as large as the hottest needs, and one array for each would take too many numpy calls.

A *trajectory* is the wavefunction of one shot. An array `psi` of them has the shape (spin, Fock
level, trajectory). A *force* is a two-tone pulse that displaces the motion, and so needs more
levels.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from modcool_artiq.emulator.errors import CutoffError
from modcool_artiq.emulator.ion.dynamics.fock import Floats, Indices, States

# The numbers of levels that a batch may have. They are few, since each needs matrices of its own.
SIZES = 8 * np.array(
    [*range(2, 11), 12, 14, 16, 19, 22, 26, 34, 44, 58, 80, 112, 160, 224, 320, 512]
)
# A density matrix has a multiple of this many levels.
_EXACT_SIZE_STEP = 64
# Below this many added amplitudes, a batch joins the next larger one to save numpy calls.
_MERGE_AMPLITUDES = 4000

# Once glibc's allocator has seen a block of this many bytes freed, it keeps smaller ones for reuse.
# Otherwise it returns our temporary arrays to the system, which is slow to provide them again.
_ALLOCATOR_PRIMER_BYTES = 30_000_000
np.empty(_ALLOCATOR_PRIMER_BYTES, np.uint8)


@dataclass
class Batch:
    """Trajectories with one number of levels: `psi[:, :, k]` is trajectory number `ids[k]`.

    The next operation needs `levels_now` levels, and the last force that is foreseen will need
    `levels_later`. Empty levels are not stored before they are needed.
    """

    psi: States
    ids: Indices
    levels_now: int = 0
    levels_later: int = 0

    @property
    def size(self) -> int:
        """The number of levels for the next operation."""
        return max(self.levels_now, self.psi.shape[1])

    def pad(self, spins: int) -> None:
        """Add zeros to `psi`, so that it has `size` levels and at least `spins` spin states."""
        stored_spins, stored_levels, count = self.psi.shape
        if spins > stored_spins or self.levels_now > stored_levels:
            psi = np.zeros((max(spins, stored_spins), self.size, count), np.complex64)
            psi[:stored_spins, :stored_levels] = self.psi
            self.psi = psi


def copies_between(batches: list[Batch], start: int, stop: int) -> list[Batch]:
    """Return copies of the trajectories from number `start` up to `stop`, numbered from 0."""
    copies = []
    for batch in batches:
        (columns,) = ((batch.ids >= start) & (batch.ids < stop)).nonzero()
        if len(columns):
            copies.append(Batch(batch.psi.take(columns, axis=2), batch.ids[columns] - start))
    return copies


def batch_sizes(needed: Floats, exact: bool) -> Indices:
    """Return the size of the batch for each trajectory, given the levels that each has `needed`.

    The columns of an `exact` density matrix all go into one batch.
    """
    if needed.max() > SIZES[-1]:
        raise CutoffError(
            f"the ion's motion needs {needed.max():.0f} Fock levels, and the emulator holds "
            f"at most {SIZES[-1]}: use a colder ion or shorter pulses"
        )
    if exact:
        size = (int(needed.max()) // _EXACT_SIZE_STEP + 1) * _EXACT_SIZE_STEP
        return np.full(len(needed), size)
    ranks = np.searchsorted(SIZES, needed)
    return _merged_sizes(np.bincount(ranks).tolist())[ranks]


def _merged_sizes(counts: list[int]) -> Indices:
    """Return `SIZES`, with each raised to the next one in use wherever that costs little.

    `counts[rank]` is the number of trajectories that need `SIZES[rank]` levels. For example, if 3
    need 16 levels and 500 need 24, the 16 becomes 24, which adds only 3 × 8 amplitudes.
    """
    sizes = SIZES.tolist()
    ranks_in_use = [rank for rank, count in enumerate(counts) if count]
    # The sizes from `first` on are being merged, which moves `moved` trajectories.
    first = moved = added_amplitudes = 0
    for rank, above in itertools.pairwise(ranks_in_use):
        moved += counts[rank]
        added_amplitudes += moved * (sizes[above] - sizes[rank])
        if added_amplitudes < _MERGE_AMPLITUDES:
            sizes[first:above] = [sizes[above]] * (above - first)
        else:
            first = above
            moved = added_amplitudes = 0
    return np.array(sizes)
