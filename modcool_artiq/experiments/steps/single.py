"""Each calibration as an experiment of its own."""

from typing import ClassVar

from modcool_artiq.errors import InputError
from modcool_artiq.experiments.arguments import flag, number
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.experiments.steps import axial, motion, spin, tones
from modcool_artiq.experiments.steps.optimus import dependants, record
from modcool_artiq.experiments.steps.procedure import Procedure


class MeasuringCalibration(IonExperiment):
    """An experiment that measures calibration values, and so expects them to be in doubt."""

    relies_on_calibration = False
    shot_factor: float = number(1, 0.1, 50, "Multiplies the shots of every scan", "Scan")

    def measure(self, session: Session) -> None:
        for applet in ("health", "history"):
            session.live.offer(applet)
        self.calibrate(session)

    def calibrate(self, session: Session) -> None:
        """Measure, judge and store."""
        raise NotImplementedError


class _Single(MeasuringCalibration):
    procedures: ClassVar[tuple[type[Procedure], ...]]

    update: bool = flag(True, "Store the result if it passes judgement", "Calibration")
    accept_jump: bool = flag(False, "Accept a result far from the last one", "Calibration")

    def calibrate(self, session: Session) -> None:
        for kind in self.procedures:
            procedure = kind(session, self.shot_factor)
            if not procedure.applies:
                raise InputError(f"this apparatus needs no {procedure.name} calibration")
            finding = procedure.measure(rough=True)
            if not self.accept_jump:
                finding = procedure.judge(finding)
            record(session, procedure, finding)
            if self.update:
                procedure.update(finding, dependants(procedure))
            if finding.problem:
                break
        session.record.set({"ok": not finding.problem, "reason": finding.problem}, "results")


class DetectionThreshold(_Single):
    """Measure the detection threshold and its two errors."""

    procedures = (spin.Readout,)


class CarrierFrequency(_Single):
    """Measure the 729 nm carrier's frequency."""

    procedures = (spin.Carrier,)


class RabiFrequency(_Single):
    """Measure one tone's carrier Rabi frequency."""

    procedures = (spin.Rabi,)


class RepumpTime(_Single):
    """Measure how long a repump must last."""

    procedures = (spin.Repump,)


class ToneBalance(_Single):
    """Measure the AOM's slope, then the blue tone's field over the red one's."""

    procedures = (tones.Slope, tones.Balance)


class StarkShift(_Single):
    """Measure the carrier's shift by both tones."""

    procedures = (tones.Stark,)


class AxialFrequency(_Single):
    """Measure the axial frequency by the sidebands, then by the bichromatic force."""

    procedures = (axial.Axial,)


class BeatPhase(_Single):
    """Measure the phase of the tones' beat at the ion."""

    procedures = (motion.Beat,)


class ForceStrength(_Single):
    """Measure the AOM's curve, then the force independently of the temperature."""

    procedures = (spin.Compression, motion.Force)


class DopplerTemperature(_Single):
    """Measure n̄ after Doppler cooling."""

    procedures = (motion.Doppler,)
