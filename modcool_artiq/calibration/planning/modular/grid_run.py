"""Modular rounds played on the quadrature grid, and a cost's gradient by all their pulses.

A round contracts q and then p. A contraction measures its quadrature by one pulse ε (a plain round)
or by several (a composite one), and corrects it by ±α. The signal is the spin's X after the
measurement, and the back-action is the measurement's kick to the other quadrature. Each round maps
the distributions of q and of p linearly. That is exact for plain rounds on an ideal ion. Composite
back-action, the nonlinear coupling and recoil tie the two quadratures together. Each of those is
averaged over a fixed distribution for each round, which we call the background.

The grid's transforms are their own transposes. So a cost's derivative by the state is carried back
by the same operations in reverse order. A name such as `by_alpha` is the cost's derivative by α.

A state has the shape (2, x), and holds both distributions at the grid's positive points x. A
spectrum is the cosine series of a distribution, at the wavenumbers k. A shift by ±d multiplies it
by cos kd. `grid.sensed` is the q that a pulse measures at each point.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modcool_artiq.calibration.planning.modular.pulse_trains import MeasurementTrains
from modcool_artiq.calibration.planning.modular.quadrature_grid import QuadratureGrid
from modcool_artiq.coupling import Floats
from modcool_artiq.model.rounds import ModularRound

# The rows of a state.
_Q, _P = range(2)
# The rounds are played this many more times, for the background to agree with their own result.
_SETTLING_RUNS = 3


@dataclass(frozen=True)
class RoundArrays:
    """Modular rounds as arrays, without any pulses after their corrections.

    `alpha` has the shape (rounds,). `epsilon` and `phase` have the shape (rounds, pulses), and are
    0 where a round has fewer measurement pulses than the others.
    """

    alpha: Floats
    epsilon: Floats
    phase: Floats

    @classmethod
    def of(cls, rounds: Sequence[ModularRound]) -> "RoundArrays":
        """Return the arrays of plain and composite rounds."""
        most_pulses = max((len(item.measurements) for item in rounds), default=1)
        trains = np.zeros((len(rounds), most_pulses, 2))
        for train, item in zip(trains, rounds, strict=True):
            train[: len(item.measurements)] = item.measurements
        return cls(np.array([item.alpha for item in rounds]), trains[..., 0], trains[..., 1])

    @property
    def sizes(self) -> Floats:
        """Each round's α and then its ε, of the shape (rounds, 1 + pulses)."""
        return np.column_stack([self.alpha, self.epsilon])

    def rounds(self) -> tuple[ModularRound, ...]:
        """Return the rounds that these arrays describe, with each phase between −π and π."""
        wrapped = np.angle(np.exp(1j * self.phase))
        phases = np.where(abs(self.phase) > np.pi, wrapped, self.phase)
        trains = np.stack([self.epsilon, phases], axis=2).tolist()
        rounds = []
        for alpha, train in zip(self.alpha.tolist(), trains, strict=True):
            (epsilon, phase), *further = train
            rounds.append(ModularRound(alpha, epsilon, phase, tuple(further)))
        return tuple(rounds)


class _DarkChance(NamedTuple):
    """For each round, the chance that a contraction leaves the ion in D5/2, and its derivatives."""

    chance: Floats
    by_alpha: Floats
    by_epsilon: Floats


class GridRun:
    """Rounds played from the grid's thermal start. `final` is the state after them.

    The `background` has the shape (rounds, x). The gradient takes it as fixed.
    """

    def __init__(self, grid: QuadratureGrid, arrays: RoundArrays, background: Floats) -> None:
        self._grid = grid
        self._arrays = arrays
        self._background = background
        self._is_composite = np.any(arrays.epsilon[:, 1:], axis=1) | (arrays.phase[:, 0] != 0)
        self._prepare_measurements()
        self._prepare_factors()
        self.final = self._play()

    @classmethod
    def self_consistent(cls, grid: QuadratureGrid, arrays: RoundArrays) -> "GridRun":
        """Return the run whose background is the distributions that it measures itself.

        It is found by fixed-point iteration, starting from the thermal distribution.
        """
        thermal_background = np.tile(grid.start[_Q], (len(arrays.alpha), 1))
        run = cls(grid, arrays, thermal_background)
        background_matters = (
            grid.imperfections.eta or grid.imperfections.recoil or run._is_composite.any()
        )
        if background_matters:
            for _ in range(_SETTLING_RUNS):
                run = cls(grid, arrays, run.measured_background())
        return run

    def measured_background(self) -> Floats:
        """Return the distribution that each round measures, averaged over q and p."""
        return np.maximum(self._measured.mean(axis=1), 0)

    def states(self) -> list[Floats]:
        """Return the state before each round, and that after the last."""
        return [*map(self._grid.from_cosines, self._entering), self.final]

    def _prepare_measurements(self) -> None:
        """Work out each round's signal at each x, and how hard it kicks the other quadrature."""
        epsilon, composite = self._arrays.epsilon, self._is_composite
        self._plain_angle = 4 * epsilon[:, :1] * self._grid.sensed
        self._signal = np.sin(self._plain_angle)
        self._kick = epsilon[:, 0].copy()
        if composite.any():
            phase = self._arrays.phase
            self._trains = MeasurementTrains(
                epsilon[composite], phase[composite], self._grid.sensed
            )
            self._signal[composite] = self._trains.signal
            variance = np.sum(self._trains.back_action * self._background[composite], axis=1)
            self._kick[composite] = np.sqrt(variance)

    def _prepare_factors(self) -> None:
        """Work out what each round multiplies the spectra by, in and around its corrections."""
        grid, alpha = self._grid, self._arrays.alpha
        pulse_counts = np.count_nonzero(self._arrays.epsilon, axis=1)
        # The correction has ⟨cos kα⟩ and ⟨sin kα⟩ with dephasing, and the heating is the factor by
        # which one contraction damps a spectrum. Each has the shape (rounds, k).
        self._correction = grid.correction(alpha, pulse_counts, self._background)
        self._dark = self._dark_chance()
        self._heating = grid.heating_factor(alpha, self._dark.chance)
        # While one quadrature is contracted, the other is kicked and heated.
        self._disturbance = np.cos(self._kick[:, None] * grid.k) * self._heating
        # q is contracted first, so it is disturbed after its correction, and p before its own.
        self._before = np.stack([np.ones_like(self._disturbance), self._disturbance], axis=1)
        self._after = np.stack([self._disturbance * self._heating, self._heating], axis=1)

    def _dark_chance(self) -> _DarkChance:
        """Return the chance that each round's contractions end in D5/2, and so cause a recoil.

        A plain contraction ends with ⟨Z⟩ = ⟨cos 4αp (cos 4εq + sin 4αε)⟩, a composite one near 0.
        Without recoil the chance has no effect, and is left at ½.
        """
        plain = ~self._is_composite
        z, z_by_alpha, z_by_epsilon = np.zeros((3, len(plain)))
        if self._grid.imperfections.recoil and plain.any():
            x, weights = self._grid.x, self._background[plain]
            alpha, epsilon = self._arrays.alpha[plain], self._arrays.epsilon[plain, 0]
            angles = 4 * np.array([alpha, epsilon])[:, :, None] * x
            # These are ⟨cos 4αp⟩ and ⟨cos 4εq⟩, and their derivatives by α and by ε.
            overlap, contrast = np.sum(weights * np.cos(angles), axis=2)
            overlap_slope, contrast_slope = -4 * np.sum(weights * x * np.sin(angles), axis=2)
            bracket = contrast + np.sin(4 * alpha * epsilon)
            sine_slope = 4 * np.cos(4 * alpha * epsilon)
            z[plain] = overlap * bracket
            z_by_alpha[plain] = overlap_slope * bracket + overlap * sine_slope * epsilon
            z_by_epsilon[plain] = overlap * (contrast_slope + sine_slope * alpha)
        return _DarkChance((1 - z) / 2, -z_by_alpha / 2, -z_by_epsilon / 2)

    def _play(self) -> Floats:
        """Return the final state, and keep what the gradient needs of each round.

        A correction takes the spectrum S to cos(kα) S + sin(kα) × the sine series of the
        distribution times the signal. The arrays that are kept have the shape (rounds, 2, k or x).
        """
        grid = self._grid
        cos, sin = self._correction.cos, self._correction.sin
        shape = (len(cos), 2, len(grid.k))
        # For each round, these are the spectra that enter it, the distributions that it measures,
        # the sine series of those times the signal, and the spectra just after the corrections.
        self._entering = np.empty(shape)
        self._measured = np.empty(shape)
        self._signal_series = np.empty(shape)
        self._corrected = np.empty(shape)
        spectra = grid.cosines(grid.start)
        for i in range(len(cos)):
            self._entering[i] = spectra
            spectra = spectra * self._before[i]
            self._measured[i] = weights = grid.from_cosines(spectra)
            self._signal_series[i] = series = grid.sines(weights * self._signal[i])
            self._corrected[i] = spectra = cos[i] * spectra + sin[i] * series
            spectra = spectra * self._after[i]
        return grid.from_cosines(spectra)

    def _play_backwards(self, by_final: Floats) -> tuple[Floats, Floats, Floats]:
        """Carry a cost's derivative back through the rounds.

        For each round, the results are the derivatives by the spectra that leave it, by the spectra
        that it corrects, and by the product of the measured distributions with the signal.
        """
        grid = self._grid
        cos, sin = self._correction.cos, self._correction.sin
        by_leaving, by_uncorrected, by_product = np.empty((3, *self._entering.shape))
        by_spectra = grid.cosines(by_final)
        for i in reversed(range(len(cos))):
            by_leaving[i] = by_spectra
            by_spectra = by_spectra * self._after[i]
            by_product[i] = product = grid.from_sines(by_spectra * sin[i])
            by_spectra = by_spectra * cos[i] + grid.cosines(product * self._signal[i])
            by_uncorrected[i] = by_spectra
            by_spectra = by_spectra * self._before[i]
        return by_leaving, by_uncorrected, by_product

    def gradient(self, by_final: Floats) -> RoundArrays:
        """Return a cost's derivatives by each α, ε and phase, given its derivative by `final`."""
        k, imperfections = self._grid.k, self._grid.imperfections
        by_leaving, by_uncorrected, by_product = self._play_backwards(by_final)
        # By Parseval's theorem, a sum over x is the sum over k with these weights.
        parseval = np.where(k > 0, 2.0, 1.0) / (4 * len(k))

        # α sets the distance of the correction.
        corrected_by_alpha = (
            self._correction.sin_by_alpha[:, None] * self._signal_series
            + self._correction.cos_by_alpha[:, None] * self._entering * self._before
        )
        by_alpha = np.sum(by_leaving * self._after * corrected_by_alpha, axis=1) @ parseval

        # α also sets how long the ion heats, and both α and ε set its chance of a recoil.
        by_after = by_leaving * self._corrected
        by_disturbance = (
            by_after[:, _Q] * self._heating + by_uncorrected[:, _P] * self._entering[:, _P]
        )
        by_log_heating = by_disturbance * self._disturbance + np.sum(by_after * self._after, axis=1)
        by_quanta = -by_log_heating @ (k**2 / 4 * parseval)
        by_alpha += by_quanta * imperfections.heating_rate * imperfections.unit_time
        by_alpha += by_quanta * imperfections.recoil * self._dark.by_alpha

        # The measurement pulses set the signal, and the kick to the other quadrature.
        by_signal = np.sum(by_product * self._measured, axis=1)
        kick_sin = np.sin(self._kick[:, None] * k)
        by_kick = -(by_disturbance * self._heating * kick_sin) @ (k * parseval)
        by_epsilon, by_phase = np.zeros((2, *self._arrays.epsilon.shape))
        by_epsilon[:, 0] = 4 * (by_signal * np.cos(self._plain_angle)) @ self._grid.sensed
        by_epsilon[:, 0] += by_kick + by_quanta * imperfections.recoil * self._dark.by_epsilon
        composite = self._is_composite
        if composite.any():
            by_variance = by_kick[composite] / (2 * self._kick[composite])
            by_back_action = by_variance[:, None] * self._background[composite]
            by_epsilon[composite], by_phase[composite] = self._trains.gradient(
                by_signal[composite], by_back_action
            )
        return RoundArrays(by_alpha, by_epsilon, by_phase)
