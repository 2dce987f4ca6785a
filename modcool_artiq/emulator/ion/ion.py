"""The emulated ion from shot to shot: it takes segments of light, and gives a count rate."""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from modcool_artiq.emulator.errors import NotEmulated
from modcool_artiq.emulator.ion import fluorescence, hidden
from modcool_artiq.emulator.ion.dynamics import leakage
from modcool_artiq.emulator.ion.light import Light, Operations, Segment, operations
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.emulator.ion.shots import Programme, Shots, Start
from modcool_artiq.limits import MAX_EMULATED_NBAR

# Far-detuned light brings back an ion that a collision has heated after this many seconds.
RECAPTURE_TIME = 0.2
_MOST_PROGRAMMES = 20_000
# Start and end in machine units, and counts per second above the background.
Spell = tuple[float, float, float]


class Step(NamedTuple):
    """Cooling light, at times relative to an origin, and the programme that it ends, if any."""

    start_mu: int
    end_mu: int
    light: Light
    programme: Programme | None = None
    programme_start_mu: int = 0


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
        self._unmeasured: list[Segment] = []
        self._programmes: dict[Operations, Programme] = {}
        self._age = age
        self._become(hidden.actual(nominal, seed, age))

    def _become(self, parameters: IonParameters) -> None:
        self.parameters = parameters
        self._shots = Shots(parameters, self.rng)
        self._responses: dict[Light, fluorescence.Response] = {}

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

    @property
    def settled(self) -> bool:
        """Whether the ion has had no other light since it last saw cooling light."""
        return not self._unmeasured

    def prepare(self, segments: Iterable[Segment], origin_mu: int) -> list[Step]:
        """Turn light into steps. They can be taken again if the ion is settled before and after."""
        steps = []
        for start_mu, end_mu, light in segments:
            if light.doppler:
                step = Step(start_mu - origin_mu, end_mu - origin_mu, light.without_tones())
                if self._unmeasured:
                    began_mu = self._unmeasured[0].start_mu - origin_mu
                    step = step._replace(programme=self._programme(), programme_start_mu=began_mu)
                steps.append(step)
            elif len(light.tones) > 1 and (light.pump or light.repump_854):
                raise NotEmulated(
                    "two 729 nm tones together with 854 or 397 nm σ+ light are not emulated"
                )
            elif light.tones or light.pump or light.repump_854:
                self._unmeasured.append(Segment(start_mu, end_mu, light))
            elif light.leak.tones:
                duration = (end_mu - start_mu) * self._ref_period
                if tones := leakage.felt_tones(self.nominal, light.leak, duration):
                    self._unmeasured.append(Segment(start_mu, end_mu, light._replace(tones=tones)))
        return steps

    def _programme(self) -> Programme:
        found = operations(self._unmeasured, self._ref_period, self.nominal.off_resonant_carrier)
        self._unmeasured = []
        if len(self._programmes) >= _MOST_PROGRAMMES:
            self._programmes.clear()
        return self._programmes.setdefault(found, Programme(found))

    def take(self, steps: Iterable[Step], origin_mu: int) -> None:
        """Live through the steps."""
        for start_mu, end_mu, light, programme, programme_start_mu in steps:
            if programme is not None and self.present:
                self._measure(programme, origin_mu + programme_start_mu)
            self.glow(origin_mu + start_mu, origin_mu + end_mu, light)

    def _measure(self, programme: Programme, start_mu: int) -> None:
        start, locked = self._start, None
        if self.parameters.mains_amplitudes:
            phase = start_mu * self._ref_period * self.parameters.mains_frequency % 1
            if abs(phase - self._mains_phase) < 1e-5:
                locked = round(self._mains_phase, 5)
            else:
                self._mains_phase = phase
        if start != (self._nbar, self._dark, locked):
            start = self._start = Start(self._nbar, self._dark, locked)
        self.last_shot = programme.operations, start
        self._dark = self.draws_outcomes and self._shots.is_dark(programme, start)

    def glow(self, start_mu: int, end_mu: int, light: Light) -> None:
        """Live through constant cooling light."""
        response = self._responses.get(light)
        if response is None:
            response = self._responses[light] = fluorescence.response(self.parameters, light)
        lit_mu: float = start_mu
        if not self.present:
            self._recapture_left -= (end_mu - start_mu) * self._ref_period * response.recaptures
            if self._recapture_left < 0:
                self.load()
            return
        if self._dark:
            waited = self.rng.standard_exponential() / (response.return_rate or 1e-300)
            lit_mu += waited / self._ref_period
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
