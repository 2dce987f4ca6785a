"""The last rounds on a cold ion, played on the quadrature grid.

These rounds have one measurement pulse ε before the correction, and may have another, ε′, after it.
While q is corrected, the spin turns by 4αp. The pulse ε′ then moves p by ∓ε′ on the spin's
Y = sin 4αp ⟨cos 4εq⟩ + Y₀ cos 4αp. Here Y₀ recalls which way the first pulse kicked p.

An optimiser does not change these rounds, so only the derivative by the state is carried back
through them. A name such as `by_state` is a cost's derivative by the state.

A round has two contractions, of q and then of p. Each measures its quadrature with the spin, and
corrects it by ±α. A state has the shape (2, points), and holds the distributions of q and of p at
positive values. A spectrum is the cosine series of a distribution, at the wavenumbers `grid.k`.
`grid.sensed` is the q that a pulse measures at each point, which is q itself to first order in η.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from modcool_artiq.calibration.planning.modular.quadrature_grid import QuadratureGrid
from modcool_artiq.coupling import Floats
from modcool_artiq.model.rounds import ModularRound

# The rows of a state are the quadrature that is about to be contracted, and the other one.
_MEASURED, _OTHER = range(2)


class _Contraction(NamedTuple):
    """The arrays with which one contraction is played. The comments take q as the measured one."""

    # The factors on the cosine series and on the sine series, with a row for q and one for p.
    on_cosines: Floats
    on_sines: Floats
    # The cosine and sine of 4εq, by which the measurement turns the spin.
    measurement_cos: Floats
    measurement_sin: Floats
    # The cosine and sine of 4αp, by which the correction turns it.
    turn_cos: Floats
    turn_sin: Floats
    # sin εk, which takes the spectrum of p to the sine series of Y₀.
    kick_sin: Floats


class FinalRounds:
    """Fixed `rounds`, ready to be played on any state of the `grid`."""

    def __init__(self, grid: QuadratureGrid, rounds: Sequence[ModularRound]) -> None:
        self._grid = grid
        # Each round has two contractions.
        alpha = np.repeat([item.alpha for item in rounds], 2)
        epsilon = np.repeat([item.epsilon for item in rounds], 2)
        epsilon_after = np.repeat([item.epsilon_after for item in rounds], 2)
        # Nearly every ion is in the ground state by now. It is at the centre, and stays bright.
        at_centre = np.zeros((len(alpha), len(grid.x)))
        at_centre[:, 0] = 1
        # `correction` has ⟨cos kα⟩ and ⟨sin kα⟩ with dephasing, and `heating` the factor by which
        # heating damps a spectrum. Each has a row for each contraction.
        correction = grid.correction(alpha, np.ones(len(alpha)), at_centre)
        heating = grid.heating_factor(alpha + epsilon + epsilon_after, np.zeros(len(alpha)))

        self._contractions = []
        for i in range(len(alpha)):
            measurement = 4 * (epsilon[i] * grid.sensed)
            turn = 4 * (alpha[i] * grid.sensed)
            kick, kick_after = epsilon[i] * grid.k, epsilon_after[i] * grid.k
            both_kicks = np.cos(kick) * np.cos(kick_after)
            contraction = _Contraction(
                on_cosines=np.array([correction.cos[i], both_kicks]) * heating[i],
                on_sines=np.array([correction.sin[i], np.sin(kick_after)]) * heating[i],
                measurement_cos=np.cos(measurement),
                measurement_sin=np.sin(measurement),
                turn_cos=np.cos(turn),
                turn_sin=np.sin(turn),
                kick_sin=np.sin(kick),
            )
            self._contractions.append(contraction)
        # For each contraction that was last played: ⟨cos 4εq⟩, and the distribution of p.
        self._history: list[tuple[float, Floats]] = []

    def play(self, state: Floats) -> Floats:
        """Return the state after the rounds."""
        grid = self._grid
        self._history = []
        spectra = grid.cosines(state)
        for step in self._contractions:
            contrast = float(state[_MEASURED] @ step.measurement_cos)
            self._history.append((contrast, state[_OTHER]))
            signal = state[_MEASURED] * step.measurement_sin
            (recalled_kick,) = grid.from_sines(spectra[_OTHER:] * step.kick_sin)
            spin_y = contrast * step.turn_sin * state[_OTHER] - step.turn_cos * recalled_kick
            sines = grid.sines(np.array([signal, spin_y]))
            spectra = spectra * step.on_cosines + sines * step.on_sines
            # The two rows change places, so that the other quadrature is contracted next.
            spectra = spectra[::-1]
            state = grid.from_cosines(spectra)
        return state

    def play_backwards(self, by_result: Floats) -> Floats:
        """Return a cost's derivative by the state that `play` was last given.

        `by_result` is the derivative by the state that `play` returned. This is the chain rule,
        applied to the lines of `play` in reverse.
        """
        grid = self._grid
        by_spectra = grid.cosines(by_result)
        played = list(zip(self._contractions, self._history, strict=True))
        for step, (contrast, other) in reversed(played):
            by_spectra = by_spectra[::-1]
            by_signal, by_spin_y = grid.from_sines(by_spectra * step.on_sines)
            by_product = by_spin_y * step.turn_sin  # That is, by the contrast times `other`.
            by_contrast = by_product @ other
            by_measured = by_signal * step.measurement_sin + by_contrast * step.measurement_cos
            by_state = np.array([by_measured, contrast * by_product])
            by_spectra = by_spectra * step.on_cosines + grid.cosines(by_state)
            (through_kick,) = grid.sines(np.array([by_spin_y * step.turn_cos]))
            by_spectra[_OTHER] -= step.kick_sin * through_kick
        return grid.from_cosines(by_spectra)
