"""Each calibration as an experiment of its own."""

from typing import ClassVar

from modcool_artiq.errors import ApparatusError, InputError
from modcool_artiq.experiments.arguments import MAIN, choice, flag, number
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.experiments.checks.following import NOTICEABLE_ERRORS, Follower
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps import decays, flops, motion, sidebands, spin, tones
from modcool_artiq.experiments.steps.findings import Finding
from modcool_artiq.experiments.steps.graph import StepGraph
from modcool_artiq.experiments.steps.optimus import record
from modcool_artiq.experiments.steps.procedure import EXTRA_TIME, Procedure
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import AXIAL, MODE_NAMES


class MeasuringCalibration(IonExperiment):
    """An experiment that measures calibration values, and so expects them to be in doubt."""

    relies_on_calibration = False
    shot_factor: float = number(1, 0.1, 50, "Multiplies the shots of every scan", "Scan")
    extra_time: float = number(
        EXTRA_TIME, 0, 600, "The most that a step may spend on more data", "Scan", "s"
    )

    @property
    def effort(self) -> tuple[float, float]:
        """The arguments that every step takes after the session."""
        return self.shot_factor, self.extra_time

    def measure(self, session: Session) -> None:
        for applet in ("health", "history"):
            session.live.offer(applet)
        self.calibrate(session)

    def calibrate(self, session: Session) -> None:
        """Measure, judge and store."""
        raise NotImplementedError


class _Single(MeasuringCalibration):
    procedures: ClassVar[tuple[type[Procedure], ...]]

    update: bool = flag(True, "Store the result if it passes judgement", MAIN)
    accept_jump: bool = flag(False, "Accept a result far from the last one", MAIN)
    checks: bool = flag(True, "Take extra scans to check what the result rests on", "Apparatus")

    def _check_needs(self, session: Session, graph: StepGraph, mode: str) -> dict[str, float]:
        """Look at the drifting values that the steps need, and return those that have changed."""
        needs = {n for kind in self.procedures for n in graph.all_needs(graph.find(kind, mode))}
        drifting = ("carrier_frequency", "rabi_frequency", names_of(mode).frequency)
        names = [name for name in drifting if graph.that_measures(name) in needs]
        try:
            changed = Follower(session, names, ()).begin()
        except ApparatusError:  # The step itself will meet this, and note it with its values.
            return {}
        # A line can be lost because this step's own value is far off, so the step has its say.
        session.checks.resolve(names)
        return changed

    def _check_cause(self, step: Procedure, start: Calibration, finding: Finding) -> None:
        """Before a changed n̄ is stored, make sure that it is not the force that has changed."""
        if finding.problem or step.confused_with is None:
            return
        name = step.values[0]
        value, error = finding.estimates[name]
        if abs(value - getattr(start, name)) > NOTICEABLE_ERRORS * error:
            follower = Follower(step.session, (), ())
            follower.note_temperature(name, value)
            follower.check_force(step.mode_name)

    def calibrate(self, session: Session) -> None:
        mode = getattr(self, "mode", AXIAL)
        session.calibration.mode(mode)  # This refuses one that the beam cannot reach.
        steps = StepGraph(session, *self.effort)
        procedures = [steps.find(kind, mode) for kind in self.procedures]
        for procedure in procedures:
            if not procedure.applies:
                raise InputError(f"this apparatus needs no {procedure.name} calibration")
        changed = self._check_needs(session, steps, mode) if self.checks else {}
        for procedure in procedures:
            start = session.store.current().replace(**changed)
            finding = procedure.measure_from(start, rough=True)
            if self.checks:
                self._check_cause(procedure, start, finding)
            session.checks.resolve(procedure.values)
            if session.checks.failures and not finding.problem:
                finding = Finding(finding.estimates, session.checks.failures[0])
            if not self.accept_jump:
                finding = procedure.judge(finding)
            record(session, procedure, finding)
            if self.update:
                procedure.update(finding, steps)
            if finding.problem:
                break
        session.record.set({"ok": not finding.problem, "reason": finding.problem}, "results")


class _OfAMode(_Single):
    mode: str = choice(AXIAL, MODE_NAMES, "The mode to measure", MAIN)


class DetectionThreshold(_Single):
    """Measure the detection threshold and its two errors."""

    procedures = (spin.Readout,)


class CarrierFrequency(_Single):
    """Measure the 729 nm carrier's frequency."""

    procedures = (spin.Carrier,)


class RabiFrequency(_Single):
    """Measure one tone's carrier Rabi frequency."""

    procedures = (flops.Rabi,)


class RepumpTime(_Single):
    """Measure how long a repump must last, and the rate of optical pumping."""

    procedures = (decays.Repump,)


class ToneBalance(_Single):
    """Measure the AOM's slope, then the blue tone's field over the red one's."""

    procedures = (sidebands.Slope, flops.Balance)


class StarkShift(_Single):
    """Measure the carrier's shift by both tones."""

    procedures = (tones.Stark,)


class AxialFrequency(_OfAMode):
    """Measure a mode's frequency by the sidebands, then by the bichromatic force."""

    procedures = (sidebands.ModeFrequency,)


class BeatPhase(_Single):
    """Measure the phase of the tones' beat at the ion."""

    procedures = (motion.Beat,)


class ForceStrength(_OfAMode):
    """Measure the AOM's curve, then the force independently of the temperature."""

    procedures = (flops.Compression, motion.Force)


class DopplerTemperature(_OfAMode):
    """Measure n̄ after Doppler cooling."""

    procedures = (motion.Doppler,)


class SpinCoherence(_Single):
    """Measure the spin's dephasing rate by an echo."""

    procedures = (decays.Dephasing,)


class QuenchRate(_Single):
    """Measure how fast weak 854 nm light empties D5/2, then how far it shifts the lines."""

    procedures = (decays.QuenchRateStep, decays.QuenchShift)
