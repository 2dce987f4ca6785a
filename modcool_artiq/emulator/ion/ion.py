"""The emulated ion from shot to shot: it is given light, and tells when it glowed.

A *shot* is the light between two intervals of 397 nm cooling light, which also serves for
detection. A shot leaves the ion *bright*, in S1/2, or *dark*, in D5/2. In the cooling light, only
that and the axial n̄ are followed. A *hidden offset* is a fixed random error of a parameter, which
the lab must find by calibrating. Names that end in `_mu` are in machine units, each of which lasts
`ref_period` seconds.
"""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from modcool_artiq.emulator.ion import fluorescence, hidden
from modcool_artiq.emulator.ion.fluorescence import DopplerResponse
from modcool_artiq.emulator.ion.light import Operations
from modcool_artiq.emulator.ion.light_reader import DopplerInterval, LightReader, SharedLight
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.emulator.ion.shots import InitialState, ShotCache, ShotLight
from modcool_artiq.limits import MAX_EMULATED_NBAR

# Far-detuned light brings back an ion that a collision has heated after this many seconds.
RECAPTURE_TIME = 0.2
# Above this n̄ the ion counts as too hot to glow.
_TOO_HOT_NBAR = 2 * MAX_EMULATED_NBAR
# Growth of the energy by exp(50) loses any ion. The exponent is capped there, lest it overflow.
_LARGEST_EXPONENT = 50
# Each distinct n̄ needs shots of its own to be computed. So an n̄ within these tolerances of its
# final value is set to that, and any other is rounded to a few digits.
_NBAR_RELATIVE_TOLERANCE = 2e-3
_NBAR_ABSOLUTE_TOLERANCE = 1e-4
_NBAR_DIGITS = 3
# Shots count as locked to the mains if their phases, in turns, agree to this many decimals.
_MAINS_DECIMALS = 5
_MAINS_TOLERANCE = 10.0**-_MAINS_DECIMALS
# Random waits are drawn this many at a time, which is quicker than one by one.
_WAITS_AT_ONCE = 128
# This bounds the memory when nothing counts the photons.
_MOST_SPELLS = 100_000
# This tells the shots' random numbers from the others that are made from the same seed.
_RANDOM_STREAM = 2

# A time for which the ion glowed: its start and end in machine units, and the counts a second
# above the background. It is a plain tuple, because several are made in every shot.
Spell = tuple[float, float, float]


class Ion:
    """One ion, in an apparatus that is `age` seconds old.

    `seed` fixes the apparatus's hidden offsets and drift. `run` changes only the shots' random
    numbers.

    Attributes:
        nominal: Its data sheet, which states the ranges of its hidden offsets and drift.
        parameters: The truth now, with those offsets and that drift applied.
        present: Whether it is in the trap, and cold enough to glow.
        bright_spells: When it has glowed, in time order. The photon counter uses them up.
        last_shot: The operations of its last shot, and the state in which they found it.
        draws_outcomes: While this is off, a shot is only noted, and leaves the ion bright.
    """

    def __init__(
        self, nominal: IonParameters, seed: int, ref_period: float, age: float = 0, run: int = 0
    ) -> None:
        self.nominal = nominal
        self.seed = seed
        self._ref_period = ref_period
        self._age = age
        # An apparatus with a history must not repeat its shots when a new process takes it up.
        age_ms = round(age * 1e3) if hidden.hides_anything(nominal) else 0
        self.rng = np.random.default_rng([seed, _RANDOM_STREAM, run, age_ms])
        self.parameters = hidden.actual(nominal, seed, age)
        self._shot_cache = ShotCache(self.parameters, self.rng)
        self.shared_light = SharedLight()

        self.present = True
        self.bright_spells: deque[Spell] = deque(maxlen=_MOST_SPELLS)
        self.last_shot: tuple[Operations, InitialState] | None = None
        self.draws_outcomes = True
        self._dark = False
        self._nbar = nominal.doppler_nbar
        self._recapture_time_left = math.inf
        self._last_mains_phase = math.nan
        self._initial = InitialState(self._nbar)
        self._random_waits: list[float] = []

    def change(self, **changes: object) -> None:
        """Change parameters from now on. Hidden offsets and drift still add to them."""
        self.nominal = self.nominal.replace(**changes)
        self._update_parameters()

    def drift_to(self, age: float) -> None:
        """Let the apparatus drift until it is `age` seconds old."""
        has_drifted = age // hidden.DRIFT_STEP != self._age // hidden.DRIFT_STEP
        self._age = age
        if has_drifted:
            self._update_parameters()

    def _update_parameters(self) -> None:
        """Work out the truth anew. If it has changed, drop the shots that were computed ahead."""
        parameters = hidden.actual(self.nominal, self.seed, self._age)
        if parameters != self.parameters:
            self.parameters = parameters
            self._shot_cache = ShotCache(parameters, self.rng)

    def lose(self, recoverable: bool = False) -> None:
        """Lose the ion for good, or heat it so that only far-detuned light brings it back."""
        self.present = False
        self._recapture_time_left = RECAPTURE_TIME if recoverable else math.inf

    def load(self) -> None:
        """Put a Doppler-cooled ion in the trap."""
        self.present = True
        self._dark = False
        self._nbar = self.parameters.doppler_nbar

    def new_reader(self) -> LightReader:
        """Return a reader of the light that follows some cooling light."""
        return LightReader(self.shared_light, self._ref_period)

    def illuminate(
        self, intervals: Iterable[DopplerInterval], origin_mu: int, since_mu: int, until_mu: int
    ) -> None:
        """Apply the intervals of cooling light from `since_mu` to `until_mu`, and their shots.

        The intervals' own times count from `origin_mu`.

        An interval whose start or end is None runs from `since_mu` or to `until_mu`. The times at
        which the ion glows are appended to `bright_spells`.
        """
        for interval in intervals:
            if interval.shot is not None and self.present:
                self._take_shot(interval.shot, origin_mu + interval.shot_start_mu)
            start_mu = since_mu if interval.start_mu is None else origin_mu + interval.start_mu
            end_mu = until_mu if interval.end_mu is None else origin_mu + interval.end_mu
            doppler = interval.doppler
            if doppler.ion is not self.parameters:
                doppler.response = fluorescence.response(self.parameters, doppler.light)
                doppler.ion = self.parameters
            response = doppler.response
            if self.present and not self._dark and self._nbar == response.nbar:
                # This is the usual case, in which the light changes nothing.
                self.bright_spells.append((start_mu, end_mu, response.bright_rate))
            elif start_mu >= end_mu:
                continue
            elif self.present:
                self._fluoresce(start_mu, end_mu, response)
            elif response.recaptures:
                self._recapture((end_mu - start_mu) * self._ref_period)

    def _take_shot(self, shot: ShotLight, start_mu: int) -> None:
        """Apply a shot that began at `start_mu`, and draw whether it leaves the ion dark."""
        mains_phase = None
        if self.parameters.mains_amplitudes:
            mains_phase = self._locked_mains_phase(start_mu)
        # Comparing is quicker than making a new object for every shot.
        if self._initial != (self._nbar, self._dark, mains_phase):
            self._initial = InitialState(self._nbar, self._dark, mains_phase)
        self.last_shot = shot.operations, self._initial
        self._dark = self.draws_outcomes and self._shot_cache.is_dark(shot, self._initial)

    def _locked_mains_phase(self, start_mu: int) -> float | None:
        """Return the mains' phase at `start_mu` in turns, if the last shot began at the same phase.

        The shots are then taken to be triggered by the mains. Otherwise return None, which stands
        for a random phase.
        """
        phase = start_mu * self._ref_period * self.parameters.mains_frequency % 1
        if abs(phase - self._last_mains_phase) < _MAINS_TOLERANCE:
            return round(self._last_mains_phase, _MAINS_DECIMALS)
        self._last_mains_phase = phase
        return None

    def _recapture(self, duration: float) -> None:
        """Cool an ion that is too hot to glow with far-detuned light, for `duration` seconds."""
        self._recapture_time_left -= duration
        if self._recapture_time_left < 0:
            self.load()

    def _fluoresce(self, start_mu: int, end_mu: int, response: DopplerResponse) -> None:
        """Apply constant cooling light to an ion that is dark, or not yet at its final n̄."""
        bright_from_mu: float = start_mu
        if self._dark:
            bright_from_mu += self._draw_wait(response.return_rate) / self._ref_period
            if bright_from_mu >= end_mu:
                return
            self._dark = False
        self.bright_spells.append((bright_from_mu, end_mu, response.bright_rate))
        if self._nbar != response.nbar:
            time_constants = response.cooling_rate * (end_mu - bright_from_mu) * self._ref_period
            self._relax_towards(response.nbar, time_constants)

    def _draw_wait(self, rate: float) -> float:
        """Draw the seconds until an event that comes at `rate` a second."""
        if not self._random_waits:
            self._random_waits = self.rng.standard_exponential(_WAITS_AT_ONCE).tolist()
        wait = self._random_waits.pop()
        return wait / rate if rate else math.inf

    def _relax_towards(self, final_nbar: float, time_constants: float) -> None:
        """Let n̄ approach `final_nbar`. If that is infinite, the energy grows exponentially.

        `time_constants` is the rate of cooling or heating times the duration of the light.
        """
        if final_nbar == math.inf:
            nbar = (self._nbar + 0.5) * math.exp(min(time_constants, _LARGEST_EXPONENT)) - 0.5
        else:
            nbar = final_nbar + (self._nbar - final_nbar) * math.exp(-time_constants)
        if nbar > _TOO_HOT_NBAR:
            self.lose(recoverable=True)
        elif math.isclose(
            nbar, final_nbar, rel_tol=_NBAR_RELATIVE_TOLERANCE, abs_tol=_NBAR_ABSOLUTE_TOLERANCE
        ):
            self._nbar = final_nbar
        else:
            self._nbar = float(f"{nbar:.{_NBAR_DIGITS}g}")
