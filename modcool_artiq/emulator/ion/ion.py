"""The emulated ion from shot to shot: it takes steps of light, and gives a count rate."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from modcool_artiq.emulator.ion import fluorescence, hidden
from modcool_artiq.emulator.ion.light import Operations
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.emulator.ion.script import Repertoire, Script, Step
from modcool_artiq.emulator.ion.shots import Programme, Shots, Start
from modcool_artiq.limits import MAX_EMULATED_NBAR

# Far-detuned light brings back an ion that a collision has heated after this many seconds.
RECAPTURE_TIME = 0.2
# Random waits are drawn this many at a time.
_STOCK = 128
# Start and end in machine units, and counts per second above the background.
Spell = tuple[float, float, float]


class Ion:
    """One ion. `nominal` is its data sheet, and `parameters` the truth with offsets and drift.

    Cooling light measures the spin and returns the motion to a thermal state, so it separates
    the shots. `bright_spells` tells when it glowed.
    """

    def __init__(
        self, nominal: IonParameters, seed: int, ref_period: float, age: float = 0, run: int = 0
    ) -> None:
        self.nominal, self.seed, self._ref_period = nominal, seed, ref_period
        # An apparatus with a history must not repeat its shots when a new process takes it up.
        self.rng = np.random.default_rng(
            [seed, 2, run, round(age * 1e3) * hidden.hides_anything(nominal)]
        )
        self.bright_spells: deque[Spell] = deque(maxlen=100_000)
        self.last_shot: tuple[Operations, Start] | None = None
        # While this is off, a shot's light is only noted in `last_shot`, and leaves the ion bright.
        self.draws_outcomes = True
        self.present = True
        self._recapture_left = math.inf
        self._dark = False
        self._nbar = nominal.doppler_nbar
        self._mains_phase = math.nan
        self._start = Start(self._nbar)
        self._waits: list[float] = []
        self.repertoire = Repertoire()
        self._age = age
        self._become(hidden.actual(nominal, seed, age))

    def _become(self, parameters: IonParameters) -> None:
        self.parameters = parameters
        self._shots = Shots(parameters, self.rng)

    def _refresh(self) -> None:
        parameters = hidden.actual(self.nominal, self.seed, self._age)
        if parameters != self.parameters:
            self._become(parameters)

    def change(self, **changes: object) -> None:
        """Change parameters from now on; hidden offsets and drift still add to them."""
        self.nominal = self.nominal.replace(**changes)
        self._refresh()

    def grow_to(self, age: float) -> None:
        """Let the apparatus drift until it is `age` seconds old."""
        stepped = age // hidden.DRIFT_STEP != self._age // hidden.DRIFT_STEP
        self._age = age
        if stepped:
            self._refresh()

    def lose(self, recoverable: bool = False) -> None:
        """Lose the ion for good, or heat it so that only far-detuned light brings it back."""
        self.present = False
        self._recapture_left = RECAPTURE_TIME if recoverable else math.inf

    def load(self) -> None:
        """Put a Doppler-cooled ion in the trap."""
        self.present, self._dark, self._nbar = True, False, self.parameters.doppler_nbar

    def new_script(self) -> Script:
        """Return a reader of the light that follows some cooling light."""
        return Script(self.repertoire, self._ref_period)

    def take(self, steps: Iterable[Step], origin_mu: int, since_mu: int, until_mu: int) -> None:
        """Live through the steps of a stretch from `since_mu` to `until_mu`."""
        for step in steps:
            if step.programme is not None and self.present:
                self._measure(step.programme, origin_mu + step.programme_start_mu)
            start_mu = since_mu if step.start_mu is None else origin_mu + step.start_mu
            end_mu = until_mu if step.end_mu is None else origin_mu + step.end_mu
            cooling = step.cooling
            if cooling.ion is not self.parameters:
                cooling.response = fluorescence.response(self.parameters, cooling.light)
                cooling.ion = self.parameters
            response = cooling.response
            if self.present and not self._dark and self._nbar == response.nbar:
                self.bright_spells.append((start_mu, end_mu, response.bright_rate))
            elif start_mu < end_mu:
                self._glow(start_mu, end_mu, response)

    def _measure(self, programme: Programme, start_mu: int) -> None:
        start, locked = self._start, None
        if self.parameters.mains_amplitudes:
            phase = start_mu * self._ref_period * self.parameters.mains_frequency % 1
            if -1e-5 < phase - self._mains_phase < 1e-5:
                locked = round(self._mains_phase, 5)
            else:
                self._mains_phase = phase
        if start != (self._nbar, self._dark, locked):
            start = self._start = Start(self._nbar, self._dark, locked)
        self.last_shot = programme.operations, start
        self._dark = self.draws_outcomes and self._shots.is_dark(programme, start)

    def _glow(self, start_mu: int, end_mu: int, response: fluorescence.Response) -> None:
        """Live through constant cooling light that may change the ion."""
        lit_mu: float = start_mu
        if not self.present:
            self._recapture_left -= (end_mu - start_mu) * self._ref_period * response.recaptures
            if self._recapture_left < 0:
                self.load()
            return
        if self._dark:
            self._waits = self._waits or self.rng.standard_exponential(_STOCK).tolist()
            lit_mu += self._waits.pop() / (response.return_rate or 1e-300) / self._ref_period
            if lit_mu >= end_mu:
                return
            self._dark = False
        self.bright_spells.append((lit_mu, end_mu, response.bright_rate))
        if self._nbar != response.nbar:
            self._cool(response, response.cooling_rate * (end_mu - lit_mu) * self._ref_period)

    def _cool(self, response: fluorescence.Response, exponent: float) -> None:
        if response.nbar == math.inf:
            nbar = (self._nbar + 0.5) * math.exp(min(exponent, 50)) - 0.5
        else:
            nbar = response.nbar + (self._nbar - response.nbar) * math.exp(-exponent)
        if nbar > 2 * MAX_EMULATED_NBAR:
            self.lose(recoverable=True)
        elif math.isclose(nbar, response.nbar, rel_tol=2e-3, abs_tol=1e-4):
            self._nbar = response.nbar
        else:  # Few distinct values keep the stocks of shots few.
            self._nbar = float(f"{nbar:.3g}")
