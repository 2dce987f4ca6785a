"""Equal pulses on the red and the blue sideband, whose ratio gives the n̄ of a cold ion.

For a thermal state, red excitation / blue excitation = n̄/(n̄ + 1), whatever the pulse's length.

A shot's lead is its first part, which prepares the ion and may cool it. Its probe is the pulses
that follow, up to detection. The `session` is the run's access to the apparatus, the calibration
and the datasets. `tone` plays a pulse of a given length and `rotate` one of a given area, on the
sideband of order −1 (red) or +1 (blue). A level is a beam's amplitude (not its intensity), where 1
is its normal setting. `sideband_frequency` is the Rabi frequency of n = 0 ↔ 1, in Hz.
"""

import math
from collections.abc import Iterable

import numpy as np

from modcool_artiq.analysis.fits.corrections import corrected
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.heating import fit_heating_rate
from modcool_artiq.analysis.fits.motion.sideband_ratio import fit_sideband_ratio
from modcool_artiq.analysis.scan import Purpose
from modcool_artiq.coupling import Floats
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Lead, Session
from modcool_artiq.experiments.weak_probe import weak_drive
from modcool_artiq.model.timing import OWN_SIDEBANDS, TONES
from modcool_artiq.sinara.sequence import Sequence

# The area on n = 0 ↔ 1 of the pulse after a wait, which excites n = 0 to 3 about equally.
_AREA = 0.6 * math.pi
# A trap's heating rate can change by this share without anyone's noticing.
_HEATING_DOUBT = 0.3


def probe_pi_time(lead: Sequence) -> float:
    """Return the seconds of a π pulse on n = 0 ↔ 1, at the level of these probes."""
    return 0.5 / weak_drive(lead, TONES).sideband_frequency


def _fit_pairs(red: Scan, blue: Scan, points: slice) -> Fit:
    """Fit n̄ to some points of a red and a blue scan."""
    return fit_sideband_ratio(
        red.bright[points],
        red.shots[points],
        blue.bright[points],
        blue.shots[points],
        detection=red.detection,
    )


class PulseLengths:
    """Both sidebands after `lead`, at `points` lengths up to a π pulse of n = 0 ↔ 1."""

    def __init__(self, session: Session, lead: Lead, points: int, shots: int) -> None:
        self._drive = drive = weak_drive(lead(), TONES)
        # Whole trap periods leave the carrier unexcited.
        periods_of_pi_pulse = drive.mode.frequency / (2 * drive.sideband_frequency)
        periods = math.ceil(periods_of_pi_pulse / points) * np.arange(1, points + 1)
        self._times = periods / drive.mode.frequency

        def scan_of(name: str, purpose: Purpose) -> Scan:
            def probe(sequence: Sequence, time: float) -> Sequence:
                return sequence.tone(OWN_SIDEBANDS[name], time, level=drive.level)

            axis = ("Pulse length", "s")
            return session.scan(
                name, axis, self._times, shots, lambda _: lead(), probe, purpose=purpose
            )

        self.scans = [scan_of("red", Purpose.RATIO_RED), scan_of("blue", Purpose.RATIO_BLUE)]

    def fit(self) -> Fit:
        """Return the n̄ at the end of `lead`, without what the trap adds during the pulses."""
        red, blue = self.scans
        fit = _fit_pairs(red, blue, slice(None))
        heated = self._drive.mode.heating_rate * self._exposure(fit.values["nbar"])
        # This lowers n̄ by `heated`, and adds the doubt about the heating to its error.
        return corrected(fit, "nbar", -heated, _HEATING_DOUBT * heated)

    def _exposure(self, nbar: float) -> float:
        """Return the seconds for which heating counts toward the fitted n̄.

        A quantum that arrives during a pulse is flopped only for the rest of it. So a ground-state
        ion ends dark with the chance rate × t (1 − sin θ / θ) / 2, after a pulse of area θ. Each
        pair weighs in the fit as its blue excitation, sin²(θ/2). A warm ion's sidebands are
        stronger, by √(n̄ + 1) on average.
        """
        areas = math.tau * self._drive.sideband_frequency * math.sqrt(nbar + 1) * self._times
        areas = np.minimum(areas, math.pi)
        # np.sinc(θ/π) is sin θ / θ.
        red = self._times * (1 - np.sinc(areas / math.pi)) / 2
        return float(red.sum() / np.sum(np.sin(areas / 2) ** 2))


class Waits:
    """Both sidebands after `lead` and each of several `waits` in the dark, in seconds."""

    def __init__(self, session: Session, lead: Lead, waits: Iterable[float], shots: int) -> None:
        self.waits = np.array(list(waits), float)
        level = weak_drive(lead(), TONES).level

        def scan_of(name: str, purpose: Purpose) -> Scan:
            def probe(sequence: Sequence, wait: float) -> Sequence:
                return sequence.wait(wait).rotate(OWN_SIDEBANDS[name], _AREA, level=level)

            return session.scan(
                name, ("wait", "s"), self.waits, shots, lambda _: lead(), probe, purpose=purpose
            )

        self.scans = [scan_of("red", Purpose.HEATING_RED), scan_of("blue", Purpose.HEATING_BLUE)]

    def temperatures(self) -> list[Fit]:
        """Return the fit of n̄ after each wait."""
        red, blue = self.scans
        return [_fit_pairs(red, blue, slice(point, point + 1)) for point in range(len(red.x))]


def nbars_and_errors(fits: list[Fit]) -> tuple[Floats, Floats]:
    """Return each fit's n̄ and its error, with NaN where a fit failed."""
    nbars = [fit.values["nbar"] if fit.ok else math.nan for fit in fits]
    errors = [fit.errors["nbar"] if fit.ok else math.nan for fit in fits]
    return np.array(nbars), np.array(errors)


def fit_heating_line(waits: Floats, fits: list[Fit]) -> Fit:
    """Fit the heating rate to the n̄ after each wait."""
    return fit_heating_rate(waits, *nbars_and_errors(fits))
