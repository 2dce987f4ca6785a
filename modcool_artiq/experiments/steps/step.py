"""What a calibration step declares, and the tools with which it builds its scans.

A step only says which scans to take and how to read its values from their fits. `measuring` runs
it, and `judging` stores what it finds.

The `session` is the run's access to the apparatus, the calibration and the datasets. The store
keeps the values between runs. A tolerance is how far a value may be off. The defaults suit the trap
of the paper on modular-variable cooling (de Neeve et al.), and each step scales them. Upkeep units
are a value's own SI unit, or the change of its logarithm if its tolerance is relative (0.02 is then
about 2 %).
"""

import math
from collections.abc import Callable, Iterable
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from modcool_artiq.analysis.fits.likelihood import Fit, Parameter, fit_binomial
from modcool_artiq.analysis.fits.spin.resonance import fit_resonance
from modcool_artiq.analysis.scan import Purpose
from modcool_artiq.calibration.store import Health
from modcool_artiq.errors import InputError
from modcool_artiq.experiments.loop.record import fit_curve
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps.findings import Estimate, error_of
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.drive import Drive
from modcool_artiq.model.flat_names import ModeNames, names_of
from modcool_artiq.model.modes import AXIAL, Mode
from modcool_artiq.model.upkeep import UPKEEP
from modcool_artiq.sinara.sequence import Sequence

# A step is referred to by its class or by its name.
StepReference: TypeAlias = "type[CalibrationStep] | str"
# A probe appends the pulses of the scan point x to a sequence, and returns the sequence.
Probe = Callable[[Sequence, float], Sequence]
Fitter = Callable[[Scan], Fit]

# However well the spin keeps its phase, no scan counts on more than this many seconds.
_LONGEST_COHERENCE = 5e-3
# The share by which the Doppler n̄ is taken to have changed since it was measured.
_USUAL_NBAR_DOUBT = 0.15
# The error of a prior that holds its parameter fixed. A fit cannot divide by an error of 0.
_NO_ERROR = 1e-6


class CalibrationStep:
    """One measurement of some calibration values. A subclass writes `acquire` and `estimate`.

    A step first looks for its values where `calibration` has them. If it finds no signal there, it
    may try wider scans. The `widening` numbers these: 0 is the finest scan, 1 the next wider, and
    so on. A wide scan only centres the next narrower one, so a stored value always comes from
    widening 0.

    Tolerances and inherited errors are in upkeep units. An `Estimate` is in the value's SI unit.
    """

    # The name in Autocalibrate's `skip` and `results.step`.
    name: str
    # The calibration values that the step measures.
    values: tuple[str, ...]
    # Shots at each point of a full measurement, and of a quick check.
    shots: ClassVar[int] = 100
    check_shots: ClassVar[int] = 50
    # The steps that must succeed before this one can run.
    needs: ClassVar[tuple[StepReference, ...]] = ()
    # The steps whose values improve this one. It still runs if they fail.
    uses: ClassVar[tuple[StepReference, ...]] = ()
    # A step whose value, if it changed, would look just like a change of ours. It is checked first.
    confused_with: ClassVar["StepReference | None"] = None
    # This step is taken again when one of these values changes enough to matter to it. Each must
    # be among its `sensitivities`.
    repeat_after: ClassVar[tuple[str, ...]] = ()
    # Whether its values can drift by their tolerance while the other steps run.
    drifts: ClassVar[bool] = False
    # Whether the finest scan is ambiguous, so that every measurement begins with a wide one.
    always_starts_wide: ClassVar[bool] = False

    def __init__(self, session: Session, mode_name: str) -> None:
        self.session = session
        self.mode_name = mode_name
        # The best values so far. A search moves them toward what it finds.
        self.calibration = session.calibration
        # The values from which the present search began.
        self.initial_calibration = session.calibration
        # The share by which the Doppler n̄ may have changed since it was measured.
        self.nbar_doubt = _USUAL_NBAR_DOUBT

    # What a subclass must write.

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        """Take and fit the scans around the values in `calibration`, with `shots` at each point."""
        raise NotImplementedError

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        """Return an estimate of each of `values` from scans whose fits are good, or raise Refusal.

        Estimates of any other values help to centre the next scan, and are not stored.
        """
        raise NotImplementedError

    # What a subclass may change.

    @classmethod
    def name_on(cls, mode_name: str) -> str:
        """Return the name of this step when the mode in question is `mode_name`."""
        return cls.name

    @property
    def applies(self) -> bool:
        """Whether this apparatus has the effect that the step measures."""
        return True

    @property
    def first_widening(self) -> int:
        """The widening to begin with when the values are only roughly known."""
        return 0

    @property
    def last_widening(self) -> int:
        """The widest scan that the step has."""
        return 0

    def tolerance_factor(self, name: str) -> float:
        """Return how many times the paper's tolerance this trap allows for the value `name`."""
        return 1.0

    def sensitivities(self) -> dict[str, float]:
        """Return d(result)/d(value) for each calibration value that the result rests on, by name.

        Both changes are in upkeep units. So {"rabi_frequency": 1.0} says that a Rabi frequency
        which is 1 % off puts a relative result 1 % off too.
        """
        return {}

    def inherited_error(self) -> float:
        """Return the result's error from the values that it rests on, in upkeep units.

        Each value's error is multiplied by its sensitivity, and the products add in quadrature.
        """
        parts = [slope * self.error_of(name) for name, slope in self.sensitivities().items()]
        return math.hypot(*parts)

    def settings(self, stored: Calibration) -> dict[str, float]:
        """Return any settings that must change to suit the `stored` values, such as a duration."""
        return {}

    # What the calibration says about the ion.

    @property
    def mode(self) -> Mode:
        """The mode on which the step's pulses act."""
        return self.calibration.mode(self.mode_name)

    @property
    def coupling_spread(self) -> float:
        """η²(n̄ + ½): the relative spread of the carrier's coupling over a Doppler-cooled ion's n.

        It is small in the Lamb-Dicke regime. As it grows, flops damp and signals fade, so most
        steps then take more shots and allow a wider tolerance.
        """
        return self.calibration.nonlinear_eta(self.mode) ** 2 * (self.mode.doppler_nbar + 0.5)

    @property
    def coupling_spread_prior(self) -> tuple[float, float]:
        """The `coupling_spread` that a fit should expect, and its standard error."""
        if not self.calibration.lamb_dicke_orders:
            return 0.0, _NO_ERROR
        names = names_of(self.mode_name)
        # The spread goes as η², so η's relative error counts twice.
        relative_error = math.hypot(
            2 * self.error_of(names.eta), self.error_of(names.doppler_nbar), self.nbar_doubt
        )
        return self.coupling_spread, relative_error * self.coupling_spread

    @property
    def coherence_time(self) -> float:
        """The time in seconds for which a scan may count on the spin's phase."""
        return 1 / max(self.calibration.dephasing_rate, 1 / _LONGEST_COHERENCE)

    def drive(self, tones: tuple[str, ...], level: float = 1.0) -> Drive:
        """Return the drive of these tones at `level`, or the strongest that the wiring allows.

        `tones` holds "red", "blue" or both, the two frequencies of the 729 nm light. A level is a
        beam's amplitude (not its intensity), where 1 is its normal setting. The wiring is the lab's
        description of its RF channels, with their limits. The `Drive` gives the Rabi frequencies,
        in Hz, that result.
        """
        return Sequence(self.session.survey, self.calibration).on(self.mode).drive(tones, level)

    def tolerance(self, name: str) -> float:
        """Return by how much the value `name` may be off in this trap, in upkeep units."""
        return UPKEEP[name].tolerance * self.tolerance_factor(name)

    def error_of(self, name: str) -> float:
        """Return the standard error of a stored value, in upkeep units."""
        return error_of(self.session, name)

    def health(self) -> list[Health]:
        """Return the store's report on each of `values`: its number, error, age and state."""
        return self.session.store.health(self.session.apparatus.now(), self.values)

    # Building, taking and fitting scans.

    def scan(
        self,
        name: str,
        axis: tuple[str, str],
        x: ArrayLike,
        shots: int,
        probe: Probe,
        fitter: Fitter | None = None,
        purpose: Purpose = Purpose.OTHER,
    ) -> Scan:
        """Build a scan over the points `x`, whose `axis` is a label and an SI unit.

        Each shot Doppler cools the ion, pumps it into the bright state, plays the pulses that
        `probe(sequence, x)` appends, and detects. The `purpose` is stored for `modcool fit`.
        """
        lead = self.session.prepared(carrier_frequency=self.calibration.carrier_frequency)
        points = np.asarray(x)
        return self.session.scan(name, axis, points, max(shots, 1), lead, probe, fitter, purpose)

    def take(self, *scans: Scan) -> list[Scan]:
        """Take the scans, interleaved, and return them. Each that has a fitter is fitted."""
        self.session.acquire(*scans)
        return list(scans)

    def curve_fitter(
        self, curve: Callable[..., ArrayLike], **parameters: tuple[float, float, float]
    ) -> Fitter:
        """Return a fitter for `curve(x, **parameters)`, the probability that the ion is bright.

        Give each parameter as (lowest, first guess, highest). The fit is binomial, and allows for
        the detection errors.
        """
        for name, (low, guess, high) in parameters.items():
            if not low <= guess <= high:
                raise InputError(
                    f"give {name} as (lowest, first guess, highest), not {(low, guess, high)}"
                )
        bounds = {name: Parameter(low, high) for name, (low, _, high) in parameters.items()}
        guesses = [guess for _, guess, _ in parameters.values()]

        def probability(x: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.asarray(curve(x, **dict(zip(bounds, values, strict=True))))

        return lambda scan: fit_binomial(
            probability,
            scan.x,
            scan.bright,
            scan.shots,
            parameters=bounds,
            starts=[guesses],
            detection=self.session.detection,
        )

    def line_fitter(self, model: str = "lorentzian") -> Fitter:
        """Return a fitter for a resonance. To save time, only its "centre" gets an interval."""
        return lambda scan: fit_resonance(
            scan.x,
            scan.bright,
            scan.shots,
            detection=self.session.detection,
            model=model,
            profiled=["centre"],
        )

    def with_fits(self, scans: list[Scan], fits: Iterable[Fit]) -> list[Scan]:
        """Give scans that were fitted together their fits, and record and show the curves."""
        for scan, fit in zip(scans, fits, strict=True):
            scan.fit = fit
            self.session.record.set(fit_curve(scan, fit), f"scan.{scan.name}")
        self.session.live.show_scan(scans[-1], scans[-1].fit)
        return scans


class ModeStep(CalibrationStep):
    """A step that is taken once for each mode of the ion, and measures one value of that mode.

    Where it needs another `ModeStep`, it means that step on the same mode.
    """

    def __init__(self, session: Session, mode_name: str) -> None:
        super().__init__(session, mode_name)
        self.name = self.name_on(mode_name)
        self.value_names = names_of(mode_name)
        self.values = (self.measured_value(self.value_names),)

    @classmethod
    def name_on(cls, mode_name: str) -> str:
        if mode_name == AXIAL:
            return cls.name
        return f"{cls.name}_{mode_name}"

    def measured_value(self, names: ModeNames) -> str:
        """Return the name of the value that this step measures, out of a mode's `names`."""
        raise NotImplementedError
