"""The first calibration steps, which need only the spin: detection, and the carrier's frequency.

A step is one calibration measurement (see `CalibrationStep`). Its `acquire` takes scans, and its
`estimate` reads values from their fits. The `widening` chooses the scan: 0 is the finest, and
higher numbers search further. A probe appends one scan point's pulses to a shot. A tolerance is how
far a value may be off, and `tolerance_factor` scales it to this trap.

To shelve the ion is to put it in D5/2, where it is dark. `tone(0, seconds)` drives the carrier with
one 729 nm tone. A level is a beam's amplitude (not its intensity), where 1 is its normal setting.
`coupling_spread` is η²(n̄ + ½), the relative spread of the Rabi frequency over a warm ion's Fock
states. Frequencies, Rabi frequencies too, are in Hz and not in rad/s. "The paper" is de Neeve et
al.'s, on modular-variable cooling.
"""

import dataclasses
import math

import numpy as np

from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.warm_ion import fit_line
from modcool_artiq.analysis.fits.spin.histogram import fit_histogram
from modcool_artiq.analysis.scan import MISSING, Purpose
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.steps.findings import Estimate, Refusal, fitted, require_depth
from modcool_artiq.experiments.steps.step import CalibrationStep
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import Mode
from modcool_artiq.sinara.sequence import Sequence

# The label and unit of a scan of a pulse's length.
PULSE_TIME = ("pulse time", "s")
# A warm ion flops more slowly, so its carrier pulses are lengthened, but by no more than this
# share. Beyond that, no single length suits most of its Fock states.
MOST_LENGTHENING = 0.4

# The sideband's Rabi frequency ηΩ/2π in the paper's trap, in Hz. It measures the force.
_PAPER_FORCE = 15e3
# A frequency's tolerance is between these multiples of the paper's. Below the least, an ordinary
# lab's noise from shot to shot would exceed it.
_LEAST_TOLERANCE_FACTOR = 0.1
_MOST_TOLERANCE_FACTOR = 2.0
# A line is about as wide as its Rabi frequency. A search has about this many points in each such
# width, so that it cannot miss the line.
_POINTS_PER_WIDTH = 1.9
_MOST_LINE_POINTS = 121


def carrier_pulse(sequence: Sequence, turns: float = 0.5, phase: float = 0.0) -> Sequence:
    """Append a carrier pulse that rotates a Doppler-cooled ion's spin by this many `turns`.

    The default is a π pulse, which shelves the ion in D5/2. `phase` is in radians. The pulse is at
    full strength, and is lengthened to make up for the ion's motion.
    """
    # The motion lowers the mean Rabi frequency by exp(−η²n̄), so the pulse lasts 1 + η²n̄ times as
    # long.
    lengthening = min(sequence.calibration.debye_waller_exponent(sequence.mode), MOST_LENGTHENING)
    duration = (1 + lengthening) * turns / sequence.drive(("red",)).rabi_frequency
    return sequence.tone(0, duration, phase=phase)


def frequency_tolerance_factor(
    calibration: Calibration, mode: Mode, least: float = _LEAST_TOLERANCE_FACTOR
) -> float:
    """Return how many times the paper's tolerance a frequency may be off in this trap.

    A detuning acts for as long as a cooling pulse lasts, so the tolerance goes as the force ηΩ.
    """
    force = mode.eta * calibration.rabi_frequency_of(mode)
    return min(max(force / _PAPER_FORCE, least), _MOST_TOLERANCE_FACTOR)


def line_detunings(rabi_frequency: float, reach: float) -> np.ndarray:
    """Return detunings out to ±`reach`, dense enough to find a line of this Rabi frequency (Hz)."""
    points_each_side = math.ceil(_POINTS_PER_WIDTH * reach / rabi_frequency)
    return np.linspace(-reach, reach, min(2 * points_each_side + 1, _MOST_LINE_POINTS))


class DetectionStep(CalibrationStep):
    """Finds the threshold and its two errors from histograms of a bright and a dark ion.

    The ion is made dark by turning 866 nm off, which works before anything else is calibrated.
    Where we do not control that beam, the ion is shelved instead.
    """

    name = "detection"
    values = ("threshold", "bright_error", "dark_error")
    shots = 500
    check_shots = 150
    last_widening = 1

    _AXIS = ("prepared bright", "")
    # The shots of a scan whose only job is to notice that the ion is hot or lost.
    _RECAPTURE_SHOTS = 20
    # The share of bright shots that may read dark beyond what the fit predicts.
    _UNEXPLAINED_MISREADS = 0.05

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        session = self.session
        if widening > 0:
            # No wider scan exists. But an ordinary scan watches the ion, and recaptures a hot one.
            lead = session.prepared()
            # The counts of this scan are not used.
            watched = session.scan("ion", self._AXIS, [1], self._RECAPTURE_SHOTS, lead, self._probe)
            session.acquire(watched)
        scan = self.scan(
            "detection", self._AXIS, [0, 1], shots, self._probe, self._fit, Purpose.DETECTION
        )
        # Watching the ion would need the threshold, which is not known yet.
        session.acquire(scan, check_ion=False)
        return [scan]

    def _probe(self, sequence: Sequence, bright: float) -> Sequence:
        """Leave the ion bright if `bright` is 1, and make it dark if it is 0."""
        if bright:
            return sequence
        if "repump_866" in self.session.survey.channels:
            return sequence.darken("repump_866")
        return carrier_pulse(sequence)

    def _fit(self, scan: Scan) -> Fit:
        """Fit the histogram of all counts, and record the fitted histogram."""
        # The chance that a shelved ion decays during the PMT's gate.
        decayed = self.calibration.detection_time / self.calibration.shelf_lifetime
        fit = fit_histogram(scan.counts[scan.counts != MISSING], decayed_fraction=decayed)
        counts = np.arange(scan.counts.max() + 2)
        histogram = fit.curve(counts) if fit.curve else np.full(counts.size, np.nan)
        datasets = {"histogram_x": counts, "histogram_y": histogram}
        self.session.record.set(datasets, f"scan.{scan.name}")
        # Real counts are seldom exactly Poissonian, so `estimate` judges the fit by its misreads.
        return dataclasses.replace(fit, goodness=math.nan, curve=None)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        (scan,) = scans
        threshold = fitted(scan, "threshold").value
        bright_error = fitted(scan, "bright_error")
        # `counts` has the shape (points, shots), and point 1 is the bright ion.
        bright_counts = scan.counts[1]
        misread = np.mean(bright_counts < threshold)
        if misread > bright_error.value + self._UNEXPLAINED_MISREADS:
            raise Refusal(f"poor fit: the bright ion reads dark in {misread:.0%} of its shots")
        return {
            "threshold": Estimate(threshold, 0.0),  # It is chosen, so it has no error bar.
            "bright_error": bright_error,
            "dark_error": fitted(scan, "dark_error"),
        }


class CarrierStep(CalibrationStep):
    """Finds the carrier's frequency with a π pulse so weak that its Stark shift is negligible."""

    name = "carrier"
    values = ("carrier_frequency",)
    needs = (DetectionStep,)
    shots = 56
    check_shots = 33
    drifts = True

    # The Rabi frequencies of ever wider scans, in Hz, which set the line's width. If the carrier is
    # only roughly known, the search begins with the first of them.
    _SEARCH_WIDTHS = (10e3, 40e3, 160e3, 640e3)
    # A still finer scan has a Rabi frequency of this many tolerances, or this share of the full
    # Rabi frequency if that is less.
    _FINE_WIDTH_IN_TOLERANCES = 10
    _FINE_SHARE_OF_RABI = 1 / 8
    # That scan is worth adding only if its line is narrower than this share of the first search's.
    _WORTH_ADDING = 0.7
    # A scan extends this many Rabi frequencies to each side, which takes `_USUAL_POINTS` points.
    _REACH = 3
    _USUAL_POINTS = 13
    # A scan with more points takes fewer shots at each, but at least this share of the usual ones.
    _LEAST_SHARE_OF_SHOTS = 0.3
    # A cold ion's line is at least this deep. Anything shallower is a side lobe or a sideband.
    _LEAST_DEPTH = 0.3

    def tolerance_factor(self, name: str) -> float:
        return frequency_tolerance_factor(self.calibration, self.mode)

    @property
    def _widths(self) -> tuple[float, ...]:
        """The Rabi frequency wanted at each widening, in Hz."""
        fine = min(
            self._FINE_WIDTH_IN_TOLERANCES * self.tolerance("carrier_frequency"),
            self._FINE_SHARE_OF_RABI * self.calibration.rabi_frequency,
        )
        if fine < self._WORTH_ADDING * self._SEARCH_WIDTHS[0]:
            return (fine, *self._SEARCH_WIDTHS)
        return self._SEARCH_WIDTHS

    @property
    def first_widening(self) -> int:
        return self._widths.index(self._SEARCH_WIDTHS[0])

    @property
    def last_widening(self) -> int:
        return len(self._widths) - 1

    def acquire(self, widening: int, shots: int) -> list[Scan]:
        calibration = self.calibration
        wanted_width = self._widths[widening]
        drive = self.drive(("red",), min(wanted_width / calibration.rabi_frequency, 1.0))
        pi_time = 0.5 / drive.rabi_frequency

        def probe(sequence: Sequence, frequency: float) -> Sequence:
            return sequence.tone(0, pi_time, frequency - calibration.carrier_frequency, drive.level)

        # A laser too weak for the wanted width still covers its range, short of the sidebands.
        wanted_reach = min(self._REACH * wanted_width, calibration.axial.frequency / 2)
        reach = max(self._REACH * drive.rabi_frequency, wanted_reach)
        frequencies = calibration.carrier_frequency + line_detunings(drive.rabi_frequency, reach)

        share = max(self._USUAL_POINTS / len(frequencies), self._LEAST_SHARE_OF_SHOTS)
        shots = math.ceil(shots * (1 + 2 * self.coupling_spread) * share)
        if widening > 0:
            shots //= 2  # A wide scan need only find the line.
        axis = ("carrier frequency", "Hz")
        scans = self.take(self.scan("carrier", axis, frequencies, shots, probe))
        fits = fit_line(scans, pi_time, self.coupling_spread_prior, self.session.detection)
        return self.with_fits(scans, fits)

    def estimate(self, scans: list[Scan]) -> dict[str, Estimate]:
        (scan,) = scans
        require_depth(scan, self._LEAST_DEPTH / (1 + self.coupling_spread))
        return {"carrier_frequency": fitted(scan, "centre")}
