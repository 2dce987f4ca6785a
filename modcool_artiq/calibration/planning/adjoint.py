"""The 1-D map of both quadratures on the planners' model, forwards and backwards.

It is exact for plain rounds on an ideal ion. Composite back-action, the nonlinear coupling and
recoil tie the two quadratures together, and each is averaged over the other's distribution.

The model's transforms are their own transposes, so a cost's derivative by the state is carried
back by the same operations in reverse order.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modcool_artiq.calibration.planning.pulse_trains import Measurement
from modcool_artiq.calibration.planning.quadrature_grid import Model
from modcool_artiq.coupling import Floats
from modcool_artiq.model.rounds import Round


@dataclass(frozen=True)
class Pulses:
    """Rounds as arrays: `alpha` (rounds,), `epsilon` and `phase` (rounds, pulses), 0 if unused."""

    alpha: Floats
    epsilon: Floats
    phase: Floats

    @classmethod
    def of(cls, rounds: Sequence[Round]) -> "Pulses":
        """Return the pulses of plain and composite rounds, up to their corrections."""
        trains = np.zeros((len(rounds), 1 + max((len(r.further) for r in rounds), default=0), 2))
        for train, item in zip(trains, rounds, strict=True):
            train[: len(item.measurements)] = item.measurements
        return cls(np.array([item.alpha for item in rounds]), trains[..., 0], trains[..., 1])

    def rounds(self) -> tuple[Round, ...]:
        """Return the rounds that these are."""
        phase = np.where(abs(self.phase) > np.pi, np.angle(np.exp(1j * self.phase)), self.phase)
        trains = np.stack([self.epsilon, phase], axis=2).tolist()
        return tuple(
            Round(alpha, train[0][0], train[0][1], tuple(train[1:]))
            for alpha, train in zip(self.alpha.tolist(), trains, strict=True)
        )


class Pass:
    """Rounds played from the model's start. `final`, of shape (2, x), holds q and p after them.

    The averages are over a `background` of shape (rounds, x), which the gradient takes as fixed.
    """

    def __init__(self, model: Model, pulses: Pulses, background: Floats) -> None:
        self._model, self._pulses, self._background = model, pulses, background
        k, alpha, epsilon = model.k, pulses.alpha, pulses.epsilon
        self._composite = composite = np.any(epsilon[:, 1:], axis=1) | (pulses.phase[:, 0] != 0)
        self._angle = 4 * epsilon[:, :1] * model.sensed
        self._signal = np.sin(self._angle)
        self._kick = epsilon[:, 0].copy()
        if composite.any():
            self._trains = Measurement(epsilon[composite], pulses.phase[composite], model.sensed)
            self._signal[composite] = self._trains.signal
            spread = np.sum(self._trains.back_action * background[composite], axis=1)
            self._kick[composite] = np.sqrt(spread)
        self._shift = model.correction(alpha, np.count_nonzero(epsilon, axis=1), background)
        dark, *self._dark_slopes = self._darkness()
        self._blur = model.blur(alpha, dark)
        self._split = np.cos(self._kick[:, None] * k) * self._blur
        # q is contracted and then kicked; p is kicked and then contracted.
        self._first = np.stack([np.ones_like(self._split), self._split], axis=1)
        self._last = np.stack([self._split * self._blur, self._blur], axis=1)
        history = np.empty((4, len(alpha), 2, len(k)))
        self._entering, self._measured, self._sines, self._contracted = history
        spectra = model.cosines(model.start)
        for i, (signal, cos, sin) in enumerate(zip(self._signal, *self._shift[:2], strict=True)):
            self._entering[i] = spectra
            spectra = spectra * self._first[i]
            self._measured[i] = weights = model.from_cosines(spectra)
            self._sines[i] = sines = model.sines(weights * signal)
            self._contracted[i] = spectra = cos * spectra + sin * sines
            spectra = spectra * self._last[i]
        self.final = model.from_cosines(spectra)

    @classmethod
    def settled(cls, model: Model, pulses: Pulses) -> "Pass":
        """Return the pass whose background is the distributions that it measures itself."""
        played = cls(model, pulses, np.tile(model.start[0], (len(pulses.alpha), 1)))
        tied = model.ion.eta or model.ion.recoil or played._composite.any()
        for _ in range(3 if tied else 0):
            played = cls(model, pulses, played.background())
        return played

    def background(self) -> Floats:
        """Return the distribution that each round measures, averaged over q and p."""
        return np.maximum(self._measured.mean(axis=1), 0)

    def states(self) -> list[Floats]:
        """Return the distributions of q and p before each round, and after the last."""
        return [*map(self._model.from_cosines, self._entering), self.final]

    def _darkness(self) -> Floats:
        """Return the chance of being repumped from D5/2, and its derivatives by α and ε.

        A plain contraction ends with ⟨Z⟩ = ⟨cos 4αp (cos 4εq + sin 4αε)⟩, a composite one near 0.
        Without recoil the chance has no effect, and is left at ½.
        """
        x, plain = self._model.x, ~self._composite
        spin = np.zeros((3, len(plain)))
        if self._model.ion.recoil and plain.any():
            alpha, epsilon = self._pulses.alpha[plain], self._pulses.epsilon[plain, 0]
            angles = 4 * np.array([alpha, epsilon])[:, :, None] * x
            overlap, contrast = np.sum(self._background[plain] * np.cos(angles), axis=2)
            slopes = -4 * np.sum(self._background[plain] * x * np.sin(angles), axis=2)
            bracket, turn = contrast + np.sin(4 * alpha * epsilon), 4 * np.cos(4 * alpha * epsilon)
            by_alpha = slopes[0] * bracket + overlap * turn * epsilon
            spin[:, plain] = overlap * bracket, by_alpha, overlap * (slopes[1] + turn * alpha)
        return (np.array([[1], [0], [0]]) - spin) / 2

    def gradient(self, by_final: Floats) -> Pulses:
        """Return a cost's derivatives by the pulses, from its derivative by `final`."""
        model, composite = self._model, self._composite
        k, ion = model.k, model.ion
        cos, sin, cos_slope, sin_slope = self._shift
        leaving, arriving, by_weights = np.empty((3, *self._entering.shape))
        adjoint = model.cosines(by_final)
        for i in reversed(range(len(cos))):
            leaving[i] = adjoint
            adjoint = adjoint * self._last[i]
            by_weights[i] = slope = model.from_sines(adjoint * sin[i])
            arriving[i] = adjoint = adjoint * cos[i] + model.cosines(slope * self._signal[i])
            adjoint = adjoint * self._first[i]
        metric = np.where(k > 0, 2.0, 1.0) / (4 * len(k))  # Parseval's, for these transforms.
        moved = sin_slope[:, None] * self._sines + cos_slope[:, None] * self._entering * self._first
        by_alpha = np.sum(leaving * self._last * moved, axis=1) @ metric
        by_last = leaving * self._contracted
        by_split = by_last[:, 0] * self._blur + arriving[:, 1] * self._entering[:, 1]
        by_log_blur = by_split * self._split + np.sum(by_last * self._last, axis=1)
        by_quanta = -by_log_blur @ (k**2 / 4 * metric)
        by_alpha += by_quanta * ion.heating_rate * ion.unit_time
        by_alpha += by_quanta * ion.recoil * self._dark_slopes[0]
        by_kick = -(by_split * self._blur * np.sin(self._kick[:, None] * k)) @ (k * metric)
        by_signal = np.sum(by_weights * self._measured, axis=1)
        by_epsilon, by_phase = np.zeros((2, *self._pulses.epsilon.shape))
        by_epsilon[:, 0] = 4 * (by_signal * np.cos(self._angle)) @ model.sensed
        by_epsilon[:, 0] += by_kick + by_quanta * ion.recoil * self._dark_slopes[1]
        if composite.any():
            by_spread = by_kick[composite] / (2 * self._kick[composite])
            by_epsilon[composite], by_phase[composite] = self._trains.gradient(
                by_signal[composite], by_spread[:, None] * self._background[composite]
            )
        return Pulses(by_alpha, by_epsilon, by_phase)


class Ending:
    """Fixed rounds for a cold ion: one measurement pulse each, and perhaps an `epsilon_after`.

    While q is corrected, the spin turns by 4αp. The pulse after it then moves p by ∓ε′ on
    Y = sin 4αp ⟨cos 4εq⟩ + Y₀ cos 4αp, where Y₀ recalls which way the first pulse kicked p.
    """

    def __init__(self, model: Model, rounds: Sequence[Round]) -> None:
        self._model = model
        sizes = np.array([(r.alpha, r.epsilon, r.epsilon_after) for r in rounds for _ in "qp"])
        alpha, epsilon, after = sizes.reshape(-1, 3).T
        cold = np.tile(np.eye(1, len(model.x)), (len(alpha), 1))
        cos, sin = model.correction(alpha, np.ones(len(alpha)), cold)[:2]
        measure, turn = (4 * np.outer(size, model.sensed) for size in (epsilon, alpha))
        kick, last = (np.outer(size, model.k) for size in (epsilon, after))
        # Nearly every ion is in the ground state by now, and stays bright.
        blur = model.blur(alpha + epsilon + after, np.zeros(len(alpha)))[:, None]
        # The factors on the cosine and sine series of the measured quadrature, and of the other.
        kept = np.stack([cos, np.cos(kick) * np.cos(last)], axis=1) * blur
        moved = np.stack([sin, np.sin(last)], axis=1) * blur
        waves = np.cos(measure), np.sin(measure), np.cos(turn), np.sin(turn), np.sin(kick)
        self._steps = list(zip(kept, moved, *waves, strict=True))
        self._memory: list[tuple[float, Floats]] = []

    def play(self, weights: Floats) -> Floats:
        """Return the distributions of q and p after the rounds."""
        model, self._memory = self._model, []
        spectra = model.cosines(weights)
        for kept, moved, measure_cos, measure_sin, turn_cos, turn_sin, kick in self._steps:
            contrast = float(weights[0] @ measure_cos)
            self._memory.append((contrast, weights[1]))
            recalled = model.from_sines(spectra[1:] * kick)[0]
            spin = contrast * turn_sin * weights[1] - turn_cos * recalled
            sines = model.sines(np.array([weights[0] * measure_sin, spin]))
            spectra = (spectra * kept + sines * moved)[::-1]
            weights = model.from_cosines(spectra)
        return weights

    def back(self, slope: Floats) -> Floats:
        """Return a cost's derivative by what was last played, from that by the result."""
        model = self._model
        spectra = model.cosines(slope)
        for step, (contrast, other) in zip(self._steps[::-1], self._memory[::-1], strict=True):
            kept, moved, measure_cos, measure_sin, turn_cos, turn_sin, kick = step
            by_signal, by_spin = model.from_sines(spectra[::-1] * moved)
            by_other = by_spin * turn_sin
            by_measured = by_signal * measure_sin + by_other @ other * measure_cos
            by_weights = np.array([by_measured, contrast * by_other])
            spectra = spectra[::-1] * kept + model.cosines(by_weights)
            spectra[1] -= kick * model.sines((by_spin * turn_cos)[None])[0]
        return model.from_cosines(spectra)


def states(model: Model, rounds: Sequence[Round]) -> list[Floats]:
    """Return the distributions of q and p at the start, and after each of a plan's rounds."""
    split = next((i for i, item in enumerate(rounds) if item.epsilon_after), len(rounds))
    found = Pass.settled(model, Pulses.of(rounds[:split])).states()
    for item in rounds[split:]:
        found.append(Ending(model, [item]).play(found[-1]))
    return found
