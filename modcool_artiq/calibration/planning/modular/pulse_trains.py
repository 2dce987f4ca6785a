"""What a train of measurement pulses does to the spin, as a function of the measured quadrature.

At position x, the pulse (ε, φ) turns the Bloch vector by 4εx about the equatorial axis that lies φ
past Y. The correction then moves the ion by −α with probability (1 + signal)/2 and otherwise by +α.
The signal is the vector's X component, which is sin 4εx for a plain round.

The pulses also kick the other quadrature. It gains the variance |Σ ε n|², where each pulse's axis n
is carried along by the later rotations. That variance is the back-action.

A name such as `by_signal` is the derivative of an optimiser's cost by the signal.
"""

import numpy as np

from modcool_artiq.coupling import Floats

# The arrays of vectors have the shape (component, kind of vector, train, x).
_X, _Y, _Z = range(3)
# The two kinds are the Bloch vector and the sum Σ ε n, which both turn in the same way.
_BLOCH, _KICK = range(2)
# A rotation is undone by turning the other way.
_FORWARDS, _BACKWARDS = 1, -1


class MeasurementTrains:
    """Several trains of measurement pulses, each played on an ion at each of the positions `x`.

    `epsilon` and `phase` (radians) have the shape (trains, pulses). The results `signal` and
    `back_action` have the shape (trains, x).
    """

    def __init__(self, epsilon: Floats, phase: Floats, x: Floats) -> None:
        self._epsilon = epsilon
        self._x = x
        trains, pulses = epsilon.shape
        angles = 4 * epsilon.T[:, :, None] * x
        self._pulse_cos, self._pulse_sin = np.cos(angles), np.sin(angles)
        # Vectors are held in the frame whose Y is the pulse's axis. A last step returns from it.
        frame_steps = np.diff(phase, axis=1, prepend=0, append=0).T[:, :, None]
        self._frame_cos, self._frame_sin = np.cos(frame_steps), np.sin(frame_steps)

        vectors = np.zeros((3, 2, trains, len(x)))
        vectors[_Z, _BLOCH] = 1
        # The gradient needs the vectors just before and just after each pulse.
        self._before: list[Floats] = []
        self._after: list[Floats] = []
        for pulse in range(pulses):
            vectors = self._change_frame(vectors, pulse, _FORWARDS)
            self._before.append(vectors)
            vectors = self._play_pulse(vectors, pulse, _FORWARDS)
            vectors[_Y, _KICK] += epsilon[:, pulse, None]
            self._after.append(vectors)
        self._final = self._change_frame(vectors, pulses, _FORWARDS)
        self.signal: Floats = self._final[_X, _BLOCH]
        self.back_action: Floats = np.sum(self._final[:, _KICK] ** 2, axis=0)

    def gradient(self, by_signal: Floats, by_back_action: Floats) -> tuple[Floats, Floats]:
        """Return a cost's derivatives by `epsilon` and by `phase`, given those by the results.

        The arguments have the shape (trains, x), and the results (trains, pulses). This is the
        chain rule, applied to the pulses in reverse order.
        """
        by_vectors = np.zeros_like(self._final)
        by_vectors[_X, _BLOCH] = by_signal
        by_vectors[:, _KICK] = 2 * by_back_action * self._final[:, _KICK]
        by_epsilon = np.empty(self._epsilon.shape)
        by_phase = np.empty(self._epsilon.shape)
        for pulse in reversed(range(self._epsilon.shape[1])):
            before, after = self._before[pulse], self._after[pulse]
            by_vectors = self._change_frame(by_vectors, pulse + 1, _BACKWARDS)
            # A larger ε turns both vectors further about Y, and adds more to the kick.
            by_angle = np.sum(after[_Z] * by_vectors[_X] - after[_X] * by_vectors[_Z], axis=0)
            by_epsilon[:, pulse] = 4 * by_angle @ self._x + by_vectors[_Y, _KICK].sum(axis=1)
            # A larger phase turns them about Z one way before the pulse, and back again after it.
            by_axis = after[_X] * by_vectors[_Y] - after[_Y] * by_vectors[_X]
            by_vectors = self._play_pulse(by_vectors, pulse, _BACKWARDS)
            by_axis -= before[_X] * by_vectors[_Y] - before[_Y] * by_vectors[_X]
            by_phase[:, pulse] = by_axis.sum(axis=(0, 2))
        return by_epsilon, by_phase

    def _play_pulse(self, vectors: Floats, pulse: int, direction: int) -> Floats:
        """Return the vectors turned about Y, by the angle of one pulse."""
        cos, sin = self._pulse_cos[pulse], direction * self._pulse_sin[pulse]
        x, y, z = vectors
        return np.array([cos * x + sin * z, y, cos * z - sin * x])

    def _change_frame(self, vectors: Floats, pulse: int, direction: int) -> Floats:
        """Return the vectors turned about Z, from the previous pulse's frame into this one's."""
        cos, sin = self._frame_cos[pulse], direction * self._frame_sin[pulse]
        x, y, z = vectors
        return np.array([cos * x + sin * y, cos * y - sin * x, z])
