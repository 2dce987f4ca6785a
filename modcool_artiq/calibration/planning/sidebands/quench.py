"""Continuous sideband cooling, by the optical Bloch equations of every level.

Level n has four variables: its population in |+Z⟩, the coherence with its partner in D5/2, its
population in D5/2, and that on the way back, during which the recoil acts. Unlike rate equations,
these hold when the quench is as slow as the sideband, which is where cooling is quickest.
A detuning enters as the added damping that gives the same steady rate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.

from modcool_artiq.calibration.planning.sidebands.tone import Tone
from modcool_artiq.calibration.theory.damping import kicked
from modcool_artiq.coupling import Floats

_BRIGHT, _COHERENCE, _DARK, _RETURNING = range(4)
# exp(z) ≈ 2 Re[residue/(z − pole)] is Padé's (1, 2) approximant, which is stable for any step.
_POLE = 2 + 1j * math.sqrt(2)
_RESIDUE = (6 + 2 * _POLE) / (2j * _POLE.imag)
_SHORTEST_DELAY = 1e-9


class Quench(NamedTuple):
    """A step of continuous cooling as the optimiser tries it, which may lie beyond any limit."""

    duration: float
    rate: float
    order: int = 1


def start_state(populations: Floats) -> Floats:
    """Return the variables, of shape (levels, 4), of an ion in |+Z⟩."""
    return np.pad(populations[:, None], ((0, 0), (0, 3)))


def final_populations(state: Floats, recoil: float) -> Floats:
    """Return the Fock populations after a repump."""
    return state[:, _BRIGHT] + kicked(state[:, _DARK] + state[:, _RETURNING], recoil)


def coherence_damping(tone: Tone, levels: int, order: int, quench: Floats | float) -> Floats:
    """Return the rate at which each level's coherence decays."""
    damping = quench / 2 + tone.decoherence(order)
    return damping + tone.squared_detunings(levels, order) / damping


def carrier_scattering(tone: Tone, levels: int, step: Quench) -> Floats:
    """Return the rate at which the off-resonant carrier sends each level through D5/2."""
    squares = tone.carrier**2 * tone.carrier_strengths(levels)
    return squares * step.rate / (step.rate**2 + (2 * step.order * tone.trap) ** 2)


class Step:
    """One step of continuous cooling, integrated in so many `parts`."""

    def __init__(self, tone: Tone, levels: int, step: Quench, parts: int) -> None:
        self._tone, self._step, self._parts = tone, step, parts
        self._width = width = max(4, 4 * step.order - 1)
        self._damping = coherence_damping(tone, levels, step.order, step.rate)
        self._scattering = carrier_scattering(tone, levels, step)
        band = np.zeros((3 * width + 1, levels, 4))

        def couple(source: int, target: int, rate: Floats | float, rise: int = 0) -> None:
            """Let the `source` of each level feed the `target` of the level `rise` above it."""
            band[2 * width + 4 * rise + target - source, :, source] += rate

        def move(source: int, target: int, rate: Floats | float, rise: int = 0) -> None:
            couple(source, target, rate, rise)
            couple(source, source, -rate)

        order, n = step.order, np.arange(levels, dtype=float)
        rabi = tone.couplings(levels, order)
        couple(_COHERENCE, _BRIGHT, -rabi)
        couple(_COHERENCE, _DARK, rabi, -order)
        couple(_BRIGHT, _COHERENCE, rabi / 2)
        couple(_DARK, _COHERENCE, -np.roll(rabi, -order) / 2, order)
        couple(_COHERENCE, _COHERENCE, -self._damping)
        returning = 1 / max(tone.pump_delay, _SHORTEST_DELAY)
        move(_DARK, _RETURNING, step.rate)
        move(_BRIGHT, _RETURNING, self._scattering)
        move(_RETURNING, _BRIGHT, returning)
        for variable in range(4):
            quanta = tone.recoil * returning if variable == _RETURNING else tone.heating_rate
            move(variable, variable, quanta * np.roll(n, -1), 1)
            move(variable, variable, quanta * n, -1)
        matrix = band.reshape(len(band), -1) * complex(step.duration / parts)
        matrix[2 * width] -= _POLE
        self._factors, self._pivots, _ = scipy.linalg.lapack.zgbtrf(matrix, width, width)
        self._solved: list[tuple[Floats, np.ndarray]] = []

    def _solve(self, state: Floats, transposed: bool = False) -> np.ndarray:
        solved, _ = scipy.linalg.lapack.zgbtrs(
            self._factors, self._width, self._width, state.ravel(), self._pivots, int(transposed)
        )
        return solved.reshape(state.shape)

    def play(self, state: Floats) -> Floats:
        """Return the variables after the step."""
        self._solved = []
        for _ in range(self._parts):
            self._solved.append((state, solved := self._solve(state)))
            state = (2 * _RESIDUE * solved).real
        return state

    def back(self, slope: Floats) -> tuple[Floats, float, float]:
        """Return a cost's derivatives by what was last played, by log duration and by log rate."""
        step, by_duration, by_rate = self._step, 0j, 0j
        bare = step.rate / 2 + self._tone.decoherence(step.order)
        by_damping = step.rate * (1 - self._damping / (2 * bare))
        offset = (2 * step.order * self._tone.trap / step.rate) ** 2
        by_scattering = self._scattering * (1 - 2 / (1 + offset))
        for state, solved in reversed(self._solved):
            adjoint = self._solve(slope, True)
            by_duration += np.sum(adjoint * (state + _POLE * solved))
            bright, coherence, dark, returning = adjoint.T
            by_rate += step.rate * (returning - dark) @ solved[:, _DARK]
            by_rate += (by_scattering * (returning - bright)) @ solved[:, _BRIGHT]
            by_rate -= (by_damping * coherence) @ solved[:, _COHERENCE]
            slope = (2 * _RESIDUE * adjoint).real
        by_rate *= step.duration / self._parts
        return slope, -(2 * _RESIDUE * by_duration).real, -(2 * _RESIDUE * by_rate).real


def evaluate(
    populations: Floats, tone: Tone, steps: Sequence[Quench], costs: Floats, parts: int
) -> tuple[float, Floats]:
    """Return the mean of the levels' `costs` at the end, and its slopes as `Step.back` has them."""
    played = [Step(tone, len(populations), step, parts) for step in steps]
    state = start_state(populations)
    for step in played:
        state = step.play(state)
    slope = start_state(costs)
    slope[:, _DARK] = slope[:, _RETURNING] = kicked(costs, tone.recoil)
    cost, slopes = float(np.sum(slope * state)), np.empty((2, len(steps)))
    for index in reversed(range(len(steps))):
        slope, slopes[0, index], slopes[1, index] = played[index].back(slope)
    return cost, slopes
