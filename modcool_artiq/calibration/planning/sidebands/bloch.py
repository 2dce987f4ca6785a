"""Continuous sideband cooling, by the optical Bloch equations of every Fock level.

A red tone drives the ion to D5/2, while weak 854 nm light quenches that level. Unlike rate
equations, these hold when the quench is as slow as the sideband, which is where cooling is
quickest. A detuning enters as the added damping that gives the same steady rate.

A state has the shape (levels, 4). A name such as `by_log_rate` is a cost's derivative by the
logarithm of the quench rate.

The `tone` holds the Rabi frequencies, recoil and noise. A sideband's `order` is the quanta that it
takes. To quench D5/2 is to empty it, and the quench rate Γ is in 1/s. `kicked` adds a recoil's
quanta to Fock populations.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from numpy.typing import NDArray

from modcool_artiq.calibration.planning.sidebands.tone import RedTone
from modcool_artiq.calibration.theory.damping import kicked
from modcool_artiq.coupling import Floats

# Each level has four variables. They are its population in |+Z⟩, its coherence with its partner in
# D5/2, its own population in D5/2, and that on the way back, during which the recoil acts.
_VARIABLES = 4
_BRIGHT, _COHERENCE, _DARK, _RETURNING = range(_VARIABLES)
# exp(z) ≈ 2 Re[residue/(z − pole)] is Padé's (1, 2) approximant, which is stable for any step.
_POLE = 2 + 1j * math.sqrt(2)
_RESIDUE = (6 + 2 * _POLE) / (2j * _POLE.imag)
# An ideal ion returns to |+Z⟩ at once. It is given this delay in seconds, so that its rate is
# finite.
_SHORTEST_PUMP_DELAY = 1e-9


class QuenchSetting(NamedTuple):
    """The `duration` (s), quench `rate` (1/s) and sideband `order` of a step of continuous cooling.

    Unlike a `ContinuousStep` it is not checked, since an optimiser may try one beyond any limit.
    """

    duration: float
    rate: float
    order: int = 1


def start_state(populations: Floats) -> Floats:
    """Return the state of an ion in |+Z⟩ with these Fock populations."""
    state = np.zeros((len(populations), _VARIABLES))
    state[:, _BRIGHT] = populations
    return state


def final_populations(state: Floats, recoil: float) -> Floats:
    """Return the Fock populations after a repump, which adds `recoil` quanta to a dark ion."""
    return state[:, _BRIGHT] + kicked(state[:, _DARK] + state[:, _RETURNING], recoil)


def coherence_damping(tone: RedTone, levels: int, order: int, quench: Floats | float) -> Floats:
    """Return the rate (1/s) at which each level's coherence decays, at this `quench` rate.

    That is γ + δ²/γ, where γ is Γ/2 plus the dephasing, and δ is the level's detuning in rad/s.
    """
    damping = quench / 2 + tone.decoherence(order)
    return damping + tone.squared_detunings(levels, order) / damping


def carrier_scattering(tone: RedTone, levels: int, setting: QuenchSetting) -> Floats:
    """Return the rate (1/s) at which the off-resonant carrier sends each level through D5/2.

    That is Ω²Γ/(Γ² + 4Δ²), with the carrier's Rabi frequency Ω and its detuning Δ in rad/s.
    """
    detuning = setting.order * tone.angular_trap
    squares = tone.squared_carrier_couplings(levels)
    return squares * setting.rate / (setting.rate**2 + (2 * detuning) ** 2)


class _BandedRates:
    """The matrix M of the equations d(state)/dt = M state, in LAPACK's storage for a band.

    The state is flattened level by level. M[i, j] is held in the row `main_diagonal` + i − j of the
    column j, and `band` splits that column's index into (level, variable).
    """

    def __init__(self, levels: int, order: int) -> None:
        # The matrix has this many diagonals on each side of the main one.
        self.width = max(_VARIABLES, _VARIABLES * order - 1)
        # LAPACK wants as many rows again above those diagonals, to work in.
        self.main_diagonal = 2 * self.width
        self.band = np.zeros((3 * self.width + 1, levels, _VARIABLES))

    def couple(self, source: int, target: int, rate: Floats | float, rise: int = 0) -> None:
        """Let the variable `source` of each level feed the `target` of the level `rise` above."""
        self.band[self.main_diagonal + _VARIABLES * rise + target - source, :, source] += rate

    def move(self, source: int, target: int, rate: Floats | float, rise: int = 0) -> None:
        """Do as `couple` does, and also take from the `source` what the `target` gains."""
        self.couple(source, target, rate, rise)
        self.couple(source, source, -rate)


class BlochStep:
    """One step of continuous cooling on `levels` Fock levels.

    The step is split into `parts` equal times dt. Each applies the Padé approximant of exp(M dt),
    where M is the matrix of the Bloch equations.
    """

    def __init__(self, tone: RedTone, levels: int, setting: QuenchSetting, parts: int) -> None:
        self._tone = tone
        self._setting = setting
        self._parts = parts
        self._damping = coherence_damping(tone, levels, setting.order, setting.rate)
        self._scattering = carrier_scattering(tone, levels, setting)
        rates = self._rates(levels)
        self._width = rates.width
        # Each part solves one linear system with the matrix M dt − pole, which is factorised here.
        matrix = rates.band.reshape(len(rates.band), -1) * complex(setting.duration / parts)
        matrix[rates.main_diagonal] -= _POLE
        self._factors, self._pivots, _ = scipy.linalg.lapack.zgbtrf(
            matrix, rates.width, rates.width
        )
        # For each part that was last played: the state before it, and its system's solution.
        self._history: list[tuple[Floats, NDArray[np.complex128]]] = []

    def _rates(self, levels: int) -> _BandedRates:
        """Return the Bloch equations."""
        tone, order = self._tone, self._setting.order
        rates = _BandedRates(levels, order)
        # The tone drives level n in |+Z⟩ to level n − order in D5/2.
        rabi = tone.couplings(levels, order)
        rates.couple(_COHERENCE, _BRIGHT, -rabi)
        rates.couple(_COHERENCE, _DARK, rabi, rise=-order)
        rates.couple(_BRIGHT, _COHERENCE, rabi / 2)
        rates.couple(_DARK, _COHERENCE, -np.roll(rabi, -order) / 2, rise=order)
        rates.couple(_COHERENCE, _COHERENCE, -self._damping)
        # The quench and the carrier's scattering start the ion on its way back to |+Z⟩.
        return_rate = 1 / max(tone.pump_delay, _SHORTEST_PUMP_DELAY)
        rates.move(_DARK, _RETURNING, self._setting.rate)
        rates.move(_BRIGHT, _RETURNING, self._scattering)
        rates.move(_RETURNING, _BRIGHT, return_rate)
        # Heating takes level n up at a rate in proportion to n + 1, and down in proportion to n.
        # The recoil is the heating of the ion on its way back. The highest level cannot rise.
        # `np.roll(n, -1)` is n + 1, except that it is 0 for the highest level.
        n = np.arange(levels, dtype=float)
        for variable in range(_VARIABLES):
            heating = tone.recoil * return_rate if variable == _RETURNING else tone.heating_rate
            rates.move(variable, variable, heating * np.roll(n, -1), rise=1)
            rates.move(variable, variable, heating * n, rise=-1)
        return rates

    def _solve(self, state: Floats, transposed: bool = False) -> NDArray[np.complex128]:
        """Return (M dt − pole)⁻¹ times `state`, or the same with the transposed matrix."""
        solution, _ = scipy.linalg.lapack.zgbtrs(
            self._factors, self._width, self._width, state.ravel(), self._pivots, int(transposed)
        )
        return solution.reshape(state.shape)

    def play(self, state: Floats) -> Floats:
        """Return the state after the step."""
        self._history = []
        for _ in range(self._parts):
            solution = self._solve(state)
            self._history.append((state, solution))
            state = (2 * _RESIDUE * solution).real
        return state

    def play_backwards(self, by_state: Floats) -> tuple[Floats, float, float]:
        """Carry a cost's derivative by the state back through the step that was last played.

        The results are its derivatives by the state before the step, by the logarithm of the
        step's duration, and by that of its quench rate.
        """
        duration, rate, order = self._setting
        # These are the derivatives of the damping and of the carrier's scattering by log rate.
        resonant_damping = rate / 2 + self._tone.decoherence(order)
        damping_slope = rate * (1 - self._damping / (2 * resonant_damping))
        squared_detuning = (2 * order * self._tone.angular_trap / rate) ** 2
        scattering_slope = self._scattering * (1 - 2 / (1 + squared_detuning))

        # With A = M dt − pole, a change dA changes the solution by −A⁻¹ dA × solution. For the
        # logarithm of the duration dA is M dt, and M dt × solution = state + pole × solution.
        duration_sum = rate_sum = 0j
        for state, solution in reversed(self._history):
            adjoint = self._solve(by_state, transposed=True)
            duration_sum += np.sum(adjoint * (state + _POLE * solution))
            bright, coherence, dark, returning = adjoint.T
            rate_sum += rate * (returning - dark) @ solution[:, _DARK]
            rate_sum += (scattering_slope * (returning - bright)) @ solution[:, _BRIGHT]
            rate_sum -= (damping_slope * coherence) @ solution[:, _COHERENCE]
            by_state = (2 * _RESIDUE * adjoint).real
        rate_sum *= duration / self._parts
        by_log_duration = -(2 * _RESIDUE * duration_sum).real
        by_log_rate = -(2 * _RESIDUE * rate_sum).real
        return by_state, by_log_duration, by_log_rate


def cost_and_gradient(
    populations: Floats,
    tone: RedTone,
    settings: Sequence[QuenchSetting],
    costs: Floats,
    parts: int,
) -> tuple[float, Floats]:
    """Return the mean of the levels' `costs` after some steps and a repump, and its gradient.

    `parts` is the number of equal times in which each step is integrated. The gradient has the
    shape (2, steps). Its rows are the derivatives by the logarithms of the durations, and by those
    of the quench rates.
    """
    steps = [BlochStep(tone, len(populations), setting, parts) for setting in settings]
    state = start_state(populations)
    for step in steps:
        state = step.play(state)

    # An ion that is not yet back in |+Z⟩ still has its recoil to come.
    by_state = np.zeros_like(state)
    by_state[:, _BRIGHT] = costs
    by_state[:, _DARK] = by_state[:, _RETURNING] = kicked(costs, tone.recoil)
    cost = float(np.sum(by_state * state))
    gradient = np.empty((2, len(steps)))
    for index in reversed(range(len(steps))):
        by_state, by_log_duration, by_log_rate = steps[index].play_backwards(by_state)
        gradient[:, index] = by_log_duration, by_log_rate
    return cost, gradient
