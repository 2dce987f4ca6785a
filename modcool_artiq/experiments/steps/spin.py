"""The calibrations that need only the spin: detection, repumping and the 729 nm carrier."""

import dataclasses
import math

import numpy as np

from modcool_artiq.analysis.fits.histogram import fit_histogram
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.rabi import fit_rabi
from modcool_artiq.analysis.fits.resonance import fit_resonance
from modcool_artiq.analysis.fits.simple_curves import fit_decay
from modcool_artiq.analysis.scan import MISSING
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.procedure import (
    Estimate,
    Procedure,
    Refusal,
    fitted,
    require_depth,
)
from modcool_artiq.pulses.sequence import Sequence
from modcool_artiq.wiring.entry import TONES

PULSE_TIME = ("pulse time", "s")


def rotate(sequence: Sequence, turns: float = 0.5, phase: float = 0.0) -> Sequence:
    """Append a carrier pulse at full strength; by default it shelves the ion in D5/2."""
    return sequence.tone(0, turns / sequence.drive(("red",)).rabi_frequency, phase=phase)


class Readout(Procedure):
    """Histograms of a bright ion, and of one that is dark for lack of 866 nm or else shelved."""

    name, values, shots = "detection", ("threshold", "bright_error", "dark_error"), (500, 150)
    widest_zoom = 1
    _UNEXPLAINED_MISREADS = 0.05
    _SHELF_LIFETIME = 1.168  # Of D5/2 (arXiv:physics/0409038).

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        session = self.session

        def probe(sequence: Sequence, bright: float) -> Sequence:
            if bright:
                return sequence
            # Without 729 nm light this works before anything else is known.
            wired = "repump_866" in session.survey.channels
            return sequence.darken("repump_866") if wired else rotate(sequence)

        def fit(scan: Scan) -> Fit:
            decayed = self.known.detection_time / self._SHELF_LIFETIME
            found = fit_histogram(scan.counts[scan.counts != MISSING], decayed_fraction=decayed)
            x = np.arange(scan.counts.max() + 2)
            y = found.curve(x) if found.curve else np.full(x.size, np.nan)
            session.record.set({"histogram_x": x, "histogram_y": y}, f"scan.{scan.name}")
            # Real counts are seldom exactly Poissonian, so the misreads judge this fit instead.
            return dataclasses.replace(found, goodness=math.nan, curve=None)

        axis = ("prepared bright", "")
        if zoom:  # No wider scan exists, but a scan that watches the ion recaptures a hot one.
            session.acquire(session.scan("ion", axis, [1], 20, session.prepared(), probe))
        scan = self.scan("detection", axis, [0, 1], shots, probe, fit)
        session.acquire(scan, check_ion=False)
        return [scan]

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        found = {name: fitted(scans[0], name) for name in self.values}
        missed = np.mean(scans[0].counts[1] < found["threshold"].value)
        if missed > found["bright_error"].value + self._UNEXPLAINED_MISREADS:
            raise Refusal(f"poor fit: the bright ion reads dark in {missed:.0%} of its shots")
        # The threshold is a whole number, chosen and not measured.
        return {**found, "threshold": Estimate(found["threshold"].value, 0.0)}


class Carrier(Procedure):
    """The line of a weak π pulse, in which the Stark shift is negligible."""

    name, values, needs, shots = "carrier", ("carrier_frequency",), (Readout,), (50, 24)
    widest_zoom = 3
    _FINEST_RABI = 10e3

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        known = self.known
        level = min(self._FINEST_RABI * 4**zoom / known.rabi_frequency, 1.0)
        rabi = self.session.prepared().drive(("red",), level).rabi_frequency
        time = 0.5 / rabi

        def probe(sequence: Sequence, frequency: float) -> Sequence:
            return sequence.tone(0, time, frequency - known.carrier_frequency, level)

        fit = self.fitter(fit_resonance, "centre", pulse_time=time)
        x = known.carrier_frequency + rabi * np.linspace(-3, 3, 15)
        return self.take(self.scan("carrier", ("carrier frequency", "Hz"), x, shots, probe, fit))

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        require_depth(scans[0], 0.3)  # Less would be a side lobe or a sideband.
        return {"carrier_frequency": fitted(scans[0], "centre")}


class Flops(Procedure):
    """Carrier flops, as a measure of the field that one tone's drive makes at the ion."""

    _CYCLES, _POINTS = 5, 23

    def flop(self, tone: str, level: float, zoom: int, shots: int) -> Scan:
        """Take a flop. Its points are uneven, so that a fast flop cannot pass for a slow one."""
        known, session = self.known, self.session
        rabi = session.prepared().drive((tone,), level).rabi_frequency
        times = np.linspace(0, 1, self._POINTS) ** 1.1 * self._CYCLES / rabi * (1, 0.25, 5)[zoom]
        # A common AOM makes room for the tone to keep the frequency at which it cools.
        aside = known.axial_frequency * (1 if tone == "red" else -1)
        session.calibration = known.replace(carrier_frequency=known.carrier_frequency + aside)

        def probe(sequence: Sequence, time: float) -> Sequence:
            return sequence.tone(0, time, level=level, channel=tone)

        spread = None if known.lamb_dicke_orders else 0.0
        fit = self.fitter(fit_rabi, "rabi_frequency", model="thermal", spread=spread)
        name = f"{self.name}_{tone}" + "_weak" * (level < 1)
        return self.take(self.scan(name, PULSE_TIME, times, shots, probe, fit))[0]

    def excess(self, scan: Scan, tone: str, level: float) -> Estimate:
        """Return the flop's frequency over the calibrated one, and its relative error."""
        if not scan.fit.ok:
            raise Refusal(f"{scan.fit.reason} (scan {scan.name})")
        require_depth(scan, 0.5)
        value, error = fitted(scan, "rabi_frequency")
        # The curvature overstates the error of a cold ion's flop, which hardly decays.
        low, high = scan.fit.intervals["rabi_frequency"]
        expected = self.session.prepared().drive((tone,), level).rabi_frequency
        return Estimate(value / expected, min(error, (high - low) / 3.92) / value)

    def ratio(self, scans: list[Scan], *drives: tuple[str, float]) -> Estimate:
        """Return the second flop's excess over the first's, and its relative error."""
        # Both see the same ion. Once they share a decay, its error cancels in the ratio.
        spread = sum(scan.fit.values.get("spread", 0.0) for scan in scans) / 2
        for scan in scans:
            scan.fitter = self.fitter(fit_rabi, "rabi_frequency", model="thermal", spread=spread)
            scan.refit()
        first, second = (self.excess(s, *drive) for s, drive in zip(scans, drives, strict=True))
        return Estimate(second.value / first.value, math.hypot(first.error, second.error))


class Rabi(Flops):
    """The geometric mean of both tones' flops, whose decay tells what the ground state's is."""

    name, values, needs, shots = "rabi", ("rabi_frequency",), (Carrier,), (40, 14)
    widest_zoom = 2

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        return [self.flop(tone, 1.0, zoom, shots) for tone in TONES]

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        red, blue = (self.excess(s, tone, 1.0) for s, tone in zip(scans, TONES, strict=True))
        value = self.known.rabi_frequency * math.sqrt(red.value * blue.value)
        return {"rabi_frequency": Estimate(value, value * math.hypot(red.error, blue.error) / 2)}


class Compression(Flops):
    """Flops at the low level of short pulses, and at the power of both tones or the limit."""

    name, values, needs, shots = "compression", ("aom_compression",), (Rabi,), (60, 24)
    _LEVELS = 0.3, math.sqrt(2)

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        return [self.flop("red", level, zoom, shots) for level in self._LEVELS]

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        excess, error = self.ratio(scans, *(("red", level) for level in self._LEVELS))
        drives = (self.session.prepared().drive(("red",), level) for level in self._LEVELS)
        low, high = (drive.tone_level("red") ** 2 for drive in drives)
        old = self.known.aom_compression
        # The gain is 1 − c × power, so the ratio of two gains gives c.
        ratio = excess * (1 - old * high) / (1 - old * low)
        return {
            "aom_compression": Estimate((1 - ratio) / (high - ratio * low), error / (high - low))
        }


class Repump(Procedure):
    """The emptying of D5/2 by 854 nm light, and then the pumping into |+Z⟩ by 397 nm σ+ light."""

    name, values, needs, shots = "repump", ("repump_time",), (Rabi,), (80, 40)
    widest_zoom = 2
    # Time for the AOMs to open, and time constants of each stage, which leave under 0.1 %.
    _OPENING, _CONSTANTS = 1e-6, 7

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        session = self.session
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
        return {"repump_time": Estimate(time, self._CONSTANTS * math.hypot(*errors))}
