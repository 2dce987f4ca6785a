"""Each calibration step as an experiment of its own.

A step is one calibration measurement, such as that of the carrier's frequency. The `session` is the
run's access to the apparatus, the calibration and the datasets. The store keeps the calibration
values between runs. A `Follower` takes looks at the values that a step rests on. A look is a quick
check, followed by a full measurement if the value has changed, and stores nothing. A jump is a
result that is implausibly far from the last one.
"""

from typing import ClassVar

from modcool_artiq.errors import ApparatusError, InputError
from modcool_artiq.experiments.arguments import MAIN, choice, flag, number
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.experiments.checks.following import NOTICEABLE_ERRORS, Follower
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps import decays, flops, judging, motion, sidebands, spin, stark
from modcool_artiq.experiments.steps.findings import Finding
from modcool_artiq.experiments.steps.graph import StepGraph, name_of_step
from modcool_artiq.experiments.steps.measuring import EXTRA_TIME, StepEffort, StepMeasurement
from modcool_artiq.experiments.steps.step import CalibrationStep, StepReference
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import AXIAL, MODE_NAMES
from modcool_artiq.model.upkeep import UPKEEP


class MeasuringCalibration(IonExperiment):
    """An experiment that measures calibration values, and so expects them to be in doubt."""

    relies_on_calibration = False
    shot_factor: float = number(1, 0.1, 50, "Multiplies the shots of every scan", "Scan")
    extra_time: float = number(
        EXTRA_TIME, 0, 600, "The most that a step may spend on more data", "Scan", "s"
    )

    @property
    def effort(self) -> StepEffort:
        """How hard the user lets each step try."""
        return StepEffort(self.shot_factor, self.extra_time)

    def measure(self, session: Session) -> None:
        for applet in ("health", "history"):
            session.live.offer(applet)
        self.calibrate(session)

    def calibrate(self, session: Session) -> None:
        """Measure the values, judge them and store them."""
        raise NotImplementedError


class StepExperiment(MeasuringCalibration):
    """An experiment that measures some calibration steps in full. A subclass sets `steps`."""

    # The steps, in the order in which they are taken. The first that fails ends the run.
    steps: ClassVar[tuple[StepReference, ...]] = ()

    update: bool = flag(True, "Store the result if it passes judgement", MAIN)
    accept_jump: bool = flag(False, "Accept a result far from the last one", MAIN)
    checks: bool = flag(True, "Take extra scans to check what the result rests on", "Apparatus")

    @property
    def _mode_name(self) -> str:
        return AXIAL

    def prepare(self) -> None:
        super().prepare()
        if not (self.steps and isinstance(self.steps, tuple | list)):
            raise InputError(f"{type(self).__name__} must set `steps`, as in steps = (MyStep,)")
        for reference in self.steps:
            name_of_step(reference)  # This refuses a step that is not registered.

    def calibrate(self, session: Session) -> None:
        session.calibration.mode(self._mode_name)  # This refuses a mode whose η is too small.
        graph = StepGraph(session)
        steps = [graph.find(reference, self._mode_name) for reference in self.steps]
        for step in steps:
            if not step.applies:
                raise InputError(f"this apparatus needs no {step.name} calibration")

        drifted = {}
        if self.checks:
            drifted = self._look_for_drift(session, graph, steps)
        for step in steps:
            finding = self._measure_step(step, session.store.current().replace(**drifted))
            judging.record_finding(step, finding)
            if self.update:
                judging.store_finding(step, finding, graph)
            if not finding.ok:
                break
        session.record.set({"ok": finding.ok, "reason": finding.problem}, "results")

    def _look_for_drift(
        self, session: Session, graph: StepGraph, steps: list[CalibrationStep]
    ) -> dict[str, float]:
        """Look at the drifting values that the steps need, and return those that have changed."""
        needed = {name for step in steps for need in graph.all_needs(step) for name in need.values}
        drifting = ("carrier_frequency", "rabi_frequency", names_of(self._mode_name).frequency)
        names = [name for name in drifting if name in needed]
        try:
            drifted = Follower(session, names, fixed=()).begin()
        except ApparatusError:
            return {}  # The step itself will meet this fault, and note it with its values.
        # A look can fail because our own step's value is far off, so that must not stop the step.
        # `resolve` forgets the failed checks that blame only these values.
        session.checks.resolve(names)
        return drifted

    def _measure_step(self, step: CalibrationStep, start: Calibration) -> Finding:
        """Return what a step finds, with a problem if the run's checks or a jump rule it out."""
        checks = step.session.checks
        finding = StepMeasurement(step, start, self.effort).measure(rough=True)
        if self.checks and finding.ok and isinstance(step, motion.DopplerStep):
            _check_force_if_nbar_changed(step, start, finding)
        checks.resolve(step.values)
        if checks.failures and finding.ok:
            finding = Finding(finding.estimates, checks.failures[0])
        if self.accept_jump:
            return finding
        return judging.refuse_jumps(step, finding)


def _check_force_if_nbar_changed(
    step: motion.DopplerStep, start: Calibration, finding: Finding
) -> None:
    """Before a changed n̄ is stored, make sure that it is not the force that has changed.

    Thermometry measures (ηΩ)²(n̄ + ½), so a changed force ηΩ looks like a changed n̄. If the force
    has changed, a failure is added to the session's checks.
    """
    name = step.value_names.doppler_nbar
    nbar, error = finding.estimates[name]
    if abs(nbar - start.value(name)) > NOTICEABLE_ERRORS * error:
        follower = Follower(step.session, values=(), fixed=())
        follower.note_temperature(name, nbar)
        has_moved_far = UPKEEP[name].distance(start.value(name), nbar) > UPKEEP[name].tolerance
        follower.check_force(step.mode_name, must_be_confirmed=has_moved_far)


class _ModeStepExperiment(StepExperiment):
    """An experiment whose steps act on the mode that the user chooses."""

    mode: str = choice(AXIAL, MODE_NAMES, "The mode to measure", MAIN)

    @property
    def _mode_name(self) -> str:
        return self.mode


class DetectionThreshold(StepExperiment):
    """Measure the detection threshold and its two errors."""

    steps = (spin.DetectionStep,)


class CarrierFrequency(StepExperiment):
    """Measure the 729 nm carrier's frequency."""

    steps = (spin.CarrierStep,)


class RabiFrequency(StepExperiment):
    """Measure one tone's carrier Rabi frequency."""

    steps = (flops.RabiStep,)


class RepumpTime(StepExperiment):
    """Measure how long a repump must last, and the rate of optical pumping."""

    steps = (decays.RepumpStep,)


class ToneBalance(StepExperiment):
    """Measure the AOM's slope, then the blue tone's field over the red one's."""

    steps = (sidebands.SlopeStep, flops.BalanceStep)


class StarkShift(StepExperiment):
    """Measure the carrier's shift by both tones."""

    steps = (stark.StarkStep,)


class AxialFrequency(_ModeStepExperiment):
    """Measure a mode's frequency by the sidebands, then by the bichromatic force."""

    steps = (sidebands.ModeFrequencyStep,)


class BeatPhase(StepExperiment):
    """Measure the phase of the tones' beat at the ion."""

    steps = (motion.BeatStep,)


class ForceStrength(_ModeStepExperiment):
    """Measure the AOM's curve, then the force independently of the temperature."""

    steps = (flops.CompressionStep, motion.ForceStep)


class DopplerTemperature(_ModeStepExperiment):
    """Measure n̄ after Doppler cooling."""

    steps = (motion.DopplerStep,)


class SpinCoherence(StepExperiment):
    """Measure the spin's dephasing rate by an echo."""

    steps = (decays.DephasingStep,)


class QuenchRate(StepExperiment):
    """Measure how fast weak 854 nm light empties D5/2, then how far it shifts the lines."""

    steps = (decays.QuenchRateStep, decays.QuenchShiftStep)
