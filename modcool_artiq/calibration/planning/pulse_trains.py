"""What a train of measurement pulses does to the spin, as a function of the measured quadrature.

At position x, the pulse (ε, φ) turns the Bloch vector by 4εx about the equatorial axis that lies φ
past Y. The correction then moves the ion by −α with probability (1 + signal)/2 and otherwise by +α,
where the signal is the vector's X component: sin 4εx for a plain round. The other quadrature gains
the variance |Σ ε n|², with each pulse's axis n carried along by the later rotations.
"""

import numpy as np

from modcool_artiq.coupling import Floats


class Measurement:
    """Trains of shape (trains, pulses) at positions `x`; results have the shape (trains, x)."""

    def __init__(self, epsilon: Floats, phase: Floats, x: Floats) -> None:
        self._epsilon, self._x = epsilon, x
        angle = 4 * epsilon.T[:, :, None] * x
        self._turns = np.cos(angle), np.sin(angle)
        # Vectors are held in the frame whose Y is the pulse's axis. A last step returns from it.
        steps = np.diff(phase, axis=1, prepend=0, append=0).T[:, :, None]
        self._steps = np.cos(steps), np.sin(steps)
        # Components first, then the Bloch vector and Σ ε n.
        vectors = np.zeros((3, 2, len(epsilon), len(x)))
        vectors[2, 0] = 1
        self._before, self._after = [], []
        for pulse in range(epsilon.shape[1]):
            vectors = self._reframe(vectors, pulse, 1)
            self._before.append(vectors)
            vectors = self._turn(vectors, pulse, 1)
            vectors[1, 1] += epsilon[:, pulse, None]
            self._after.append(vectors)
        self._final = self._reframe(vectors, -1, 1)
        self.signal: Floats = self._final[0, 0]
        self.back_action: Floats = np.sum(self._final[:, 1] ** 2, axis=0)

    def gradient(self, by_signal: Floats, by_back_action: Floats) -> tuple[Floats, Floats]:
        """Return a cost's derivatives by epsilon and phase, from those by the two results."""
        adjoint = np.zeros_like(self._final)
        adjoint[0, 0] = by_signal
        adjoint[:, 1] = 2 * by_back_action * self._final[:, 1]
        by_epsilon, by_phase = np.empty((2, *self._epsilon.shape))
        for pulse in reversed(range(self._epsilon.shape[1])):
            adjoint = self._reframe(adjoint, pulse + 1, -1)
            after, before = self._after[pulse], self._before[pulse]
            about_y = np.sum(after[2] * adjoint[0] - after[0] * adjoint[2], axis=0)
            by_epsilon[:, pulse] = 4 * about_y @ self._x + adjoint[1, 1].sum(axis=1)
            about_z = after[0] * adjoint[1] - after[1] * adjoint[0]
            adjoint = self._turn(adjoint, pulse, -1)
            about_z -= before[0] * adjoint[1] - before[1] * adjoint[0]
            by_phase[:, pulse] = about_z.sum(axis=(0, 2))
        return by_epsilon, by_phase

    def _turn(self, vectors: Floats, pulse: int, sense: int) -> Floats:
        cos, sin = self._turns[0][pulse], sense * self._turns[1][pulse]
        x, y, z = vectors
        return np.array([cos * x + sin * z, y, cos * z - sin * x])

    def _reframe(self, vectors: Floats, step: int, sense: int) -> Floats:
        cos, sin = self._steps[0][step], sense * self._steps[1][step]
        x, y, z = vectors
        return np.array([cos * x + sin * y, cos * y - sin * x, z])
