"""The first calibrations, which need only the spin: detection and the carrier."""

import dataclasses
import math

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.warm_ion import fit_line
from modcool_artiq.analysis.fits.spin.histogram import fit_histogram
from modcool_artiq.analysis.scan import MISSING
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.findings import Estimate, Refusal, fitted, require_depth
from modcool_artiq.experiments.steps.procedure import Procedure
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import Mode
from modcool_artiq.sinara.sequence import Sequence

PULSE_TIME = ("pulse time", "s")
# ηΩ in the paper's trap, in Hz.
_PAPER_FORCE = 15e3


def rotate(sequence: Sequence, turns: float = 0.5, phase: float = 0.0) -> Sequence:
    """Append a carrier pulse at full strength; by default it shelves a warm ion in D5/2."""
    known = sequence.calibration
    slower = 1 + min(known.debye_waller_exponent(sequence.mode), 0.4)
    return sequence.tone(0, slower * turns / sequence.drive(("red",)).rabi_frequency, phase=phase)


def frequency_leeway(known: Calibration, mode: Mode, least: float = 0.1) -> float:
    """Return the factor on a frequency's tolerance: an error acts for as long as a pulse lasts.

    Below `least`, an ordinary lab's noise from shot to shot is the larger.
    """
    return min(max(mode.eta * known.rabi_frequency_of(mode) / _PAPER_FORCE, least), 2.0)


def line_points(width: float, reach: float, most: int = 121) -> np.ndarray:
    """Return detunings out to ±`reach`, close enough to find a line of Rabi frequency `width`."""
    return np.linspace(-reach, reach, min(2 * math.ceil(1.9 * reach / width) + 1, most))


class Readout(Procedure):
    """Histograms of a bright ion, and of one that is dark for lack of 866 nm or else shelved."""

    name, values, shots = "detection", ("threshold", "bright_error", "dark_error"), (500, 150)
    zooms = 0, 1
    _UNEXPLAINED_MISREADS = 0.05

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        session = self.session

        def probe(sequence: Sequence, bright: float) -> Sequence:
            if bright:
                return sequence
            # Without 729 nm light this works before anything else is known.
            wired = "repump_866" in session.survey.channels
            return sequence.darken("repump_866") if wired else rotate(sequence)

        def fit(scan: Scan) -> Fit:
            decayed = self.known.detection_time / self.known.shelf_lifetime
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

    name, values, needs, shots = "carrier", ("carrier_frequency",), (Readout,), (56, 33)
    drifts = True
    _WIDTHS = 10e3, 40e3, 160e3, 640e3
    _POINTS = 13

    def leeway(self, name: str) -> float:
        return frequency_leeway(self.known, self.mode)

    @property
    def _widths(self) -> tuple[float, ...]:
        """The Rabi frequency wanted at each zoom."""
        finest = min(10 * self.tolerance(self.values[0]), self.known.rabi_frequency / 8)
        return (finest,) * (finest < 0.7 * self._WIDTHS[0]) + self._WIDTHS

    @property
    def zooms(self) -> tuple[int, int]:
        return len(self._widths) - len(self._WIDTHS), len(self._widths) - 1

    def acquire(self, zoom: int, shots: int) -> list[Scan]:
        known, wanted = self.known, self._widths[zoom]
        drive = self.drive(("red",), min(wanted / known.rabi_frequency, 1.0))
        time = 0.5 / drive.rabi_frequency

        def probe(sequence: Sequence, frequency: float) -> Sequence:
            return sequence.tone(0, time, frequency - known.carrier_frequency, drive.level)

        # A weak drive keeps to the range that a strong one would have, short of the sidebands.
        reach = max(3 * drive.rabi_frequency, min(3 * wanted, known.axial.frequency / 2))
        x = known.carrier_frequency + line_points(drive.rabi_frequency, reach)
        shots = math.ceil(shots * (1 + 2 * self.spread) * max(self._POINTS / len(x), 0.3))
        axis = ("carrier frequency", "Hz")
        scans = self.take(self.scan("carrier", axis, x, shots // (1 + (zoom > 0)), probe))
        fits = fit_line(scans, time, self.spread_prior, self.session.detection)
        return self.with_fits(scans, fits)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        # Less would be a side lobe or a sideband.
        require_depth(scans[0], 0.3 / (1 + self.spread))
        return {"carrier_frequency": fitted(scans[0], "centre")}
