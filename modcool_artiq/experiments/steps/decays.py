"""The calibrations of what ends a state of the spin: repumping, quenching and dephasing."""

import dataclasses
import math

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.spin.resonance import fit_resonance
from modcool_artiq.analysis.fits.spin.simple_curves import fit_coherence, fit_decay
from modcool_artiq.analysis.scan import Points
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.findings import Estimate, Refusal, fitted
from modcool_artiq.experiments.steps.flops import Rabi
from modcool_artiq.experiments.steps.procedure import Procedure
from modcool_artiq.experiments.steps.spin import PULSE_TIME, Carrier, rotate
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.upkeep import UPKEEP
from modcool_artiq.sinara.sequence import Sequence


def _rate(scan: Scan, name: str, factor: float = 1.0) -> Estimate:
    """Return `factor` over a scan's time constant, within the bounds of the value `name`."""
    time, error = fitted(scan, "time_constant")
    rate = min(factor / time, QUANTITIES[name].high)
    return Estimate(rate, rate * error / time)


class Repump(Procedure):
    """The emptying of D5/2 by 854 nm light, and then the pumping into |+Z⟩ by 397 nm σ+ light."""

    name, values, needs, shots = "repump", ("repump_time", "pump_rate"), (Rabi,), (80, 40)
    zooms = 0, 2
    # Time for the AOMs to open, and time constants of each stage, which leave under 0.1 %.
    _OPENING, _CONSTANTS = 1e-6, 7
    # An ion that the first pumping misses spoils the whole shot, so that gets time to spare.
    _PREPARING_CONSTANTS = 12

    def leeway(self, name: str) -> float:
        # Pumping that is quicker than the AOM opens is as good as instant.
        quick = 1 + (self.known.pump_rate * self._OPENING / 3) ** 2 if name == "pump_rate" else 1
        return quick * (1 + self.spread)

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        session, shots = self.session, math.ceil(shots * (1 + 2 * self.spread))
        longest = self.known.repump_time * 0.6 * 6**zoom
        times = np.append(0, np.geomspace(max(longest / 40, 30e-9), longest, 8))

        def fit(scan: Scan) -> Fit:
            return fit_decay(scan, session.detection)

        def clear(sequence: Sequence, time: float) -> Sequence:
            return rotate(sequence).shine(("repump_854",), time)

        def pump(time: float) -> Sequence:
            return Sequence(session.survey, self.known).darken("repump_854").prepare(time)

        return self.take(
            self.scan("repump_854", PULSE_TIME, times, shots, clear, fit),
            session.scan(
                "pump_397", PULSE_TIME, times, 2 * shots, pump, lambda s, _: rotate(s), fit
            ),
        )

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        values, errors = zip(*(fitted(scan, "time_constant") for scan in scans), strict=True)
        time = self._OPENING + self._CONSTANTS * sum(values)
        return {
            "repump_time": Estimate(time, self._CONSTANTS * math.hypot(*errors)),
            "pump_rate": _rate(scans[1], "pump_rate"),
        }

    def settings(self, stored: Calibration) -> dict[str, float]:
        """Lengthen `pump_time` as the rate needs, but never shorten it below the lab's choice."""
        needed = self._OPENING + self._PREPARING_CONSTANTS / stored.pump_rate
        chosen = self.session.store.chosen("pump_time")
        return {"pump_time": min(max(needed, chosen), QUANTITIES["pump_time"].high)}


class _Quenching(Procedure):
    """A step in 854 nm light about as weak as that of continuous cooling."""

    _RATE = 1e5

    @property
    def applies(self) -> bool:
        return bool(self.known.quench_control)

    @property
    def intensity(self) -> float:
        """The square of the 854 nm level."""
        return min(self._RATE / self.known.quench_rate, 1.0)


class QuenchRateStep(_Quenching):
    """The emptying of D5/2 by weak 854 nm light."""

    name, values, needs, shots = "quench", ("quench_rate",), (Rabi,), (110, 60)
    uses = (Repump,)
    zooms = 0, 2

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        time = 1 / (self.intensity * self.known.quench_rate)
        # The light is on for a little longer than asked, which the fit's start takes up.
        times = time * np.array([0.03, 0.1, 0.3, 0.6, 0.9, 1.3, 2, 4, 8]) * (1, 20, 0.3)[zoom]
        self._zoom_intensity = self.intensity / (1, 1, 60)[zoom]
        level = math.sqrt(self._zoom_intensity)

        def probe(sequence: Sequence, time: float) -> Sequence:
            return rotate(sequence).quenched(0, time, level, level=0.0)

        def fit(scan: Scan) -> Fit:
            return fit_decay(scan, self.session.detection)

        shots = math.ceil(shots * (1 + 2 * self.spread))
        return self.take(self.scan("quench", PULSE_TIME, times, shots, probe, fit))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        return {"quench_rate": _rate(scans[0], "quench_rate", 1 / self._zoom_intensity)}


class QuenchShift(_Quenching):
    """The carrier's line in weak 854 nm light, which shifts the sidebands alike.

    With no σ+ light, the ion soon falls into the other Zeeman level, and then cannot be shelved.
    """

    name, values, shots = "quench_shift", ("quench_shift",), (64, 36)
    needs = (Carrier, Repump, QuenchRateStep)
    zooms = 0, 1
    _LIFETIMES = 25

    def leeway(self, name: str) -> float:
        # What matters is the shift over the width, which the same light makes.
        return 0.2 * self.known.quench_rate / math.tau / UPKEEP[name].tolerance

    def sensitivities(self) -> dict[str, float]:
        return {"carrier_frequency": 1 / self.intensity}

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        known, rate = self.known, self.intensity * self.known.quench_rate
        width, quench = rate / math.tau, math.sqrt(self.intensity)
        level = min(width / 2 / known.rabi_frequency, 1.0)

        def probe(sequence: Sequence, shift: float) -> Sequence:
            detuning = (shift - known.quench_shift) * self.intensity
            sequence.quenched(0, self._LIFETIMES / rate, quench, detuning, level)
            return rotate(sequence.shine(("repump_854",), known.repump_time))

        steps = np.arange(-6, 7) if not zoom else np.arange(-20, 21)
        x = known.quench_shift + 0.5 * steps * width / self.intensity
        shots = math.ceil(shots * (1 + 2 * self.spread) / (1 + zoom))
        fit = self.fitter(fit_resonance, "centre")
        axis = ("shift at level 1", "Hz")
        return self.take(self.scan("quench_shift", axis, x, shots, probe, fit))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        if scans[0].fit.values["contrast"] < 0:
            raise Refusal(f"the line is upside down (scan {scans[0].name})")
        # Light that quenches far faster than any laser can has a line wider than the bounds.
        shift, error = fitted(scans[0], "centre")
        if error > QUANTITIES["quench_shift"].high / 4:
            shift = self.known.quench_shift
        return {"quench_shift": Estimate(shift, error)}


class Dephasing(Procedure):
    """The decay of a spin echo.

    The middle pulse takes four phases. Each quarter turn inverts the echo, and in the sum of the
    four whatever a warm ion's imperfect pulses add to it cancels.
    """

    name, values, needs, shots = "dephasing", ("dephasing_rate",), (Carrier, Rabi), (20, 15)
    zooms = 0, 2
    _LONGEST = 20e-3

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        longest = min(1.8 / max(self.known.dephasing_rate, 1.0), self._LONGEST) / 6**zoom
        times = longest * np.array([0.01, 0.2, 0.35, 0.5, 0.65, 0.8, 1])
        shots = math.ceil(shots * (1 + 4 * self.spread))
        scans = []
        for quarters in range(4):

            def probe(sequence: Sequence, time: float, turns: float = quarters / 4) -> Sequence:
                rotate(rotate(sequence, 0.25).wait(time / 2), 0.5, math.tau * turns)
                return rotate(sequence.wait(time / 2), 0.25)

            scans.append(self.scan(f"echo_{90 * quarters}", ("wait", "s"), times, shots, probe))
        self.take(*scans)
        echoed = sum(s.shots - s.bright if n % 2 else s.bright for n, s in enumerate(scans))
        taken = np.sum([scan.shots for scan in scans], axis=0)
        fit = inverse = fit_coherence(Points("echo", "wait", "s", times, np.array(echoed), taken))
        if curve := fit.curve:
            inverse = dataclasses.replace(fit, curve=lambda time: 1 - curve(time))
        return self.with_fits(scans, [fit, inverse] * 2)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        return {"dephasing_rate": fitted(scans[0], "rate")}
