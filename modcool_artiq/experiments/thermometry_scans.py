"""Thermometry scans: the characteristic function of the motion, read out through the spin.

A spin-dependent displacement by β/2 leaves a thermal ion with P(bright) = ½(1 + exp(−β²(n̄ + ½))),
to first order in η. A scan of β thus shows a peak at 0, whose width gives the energy n̄ + ½. The
displacement is ηΩt/2 after a time t, with Ω in rad/s, and ηΩ is called the force.

A shot's lead is its first part, which prepares the ion and may cool it. Its probe is the pulses
that follow, up to detection. The `session` is the run's access to the apparatus, the calibration
and the datasets. A `level` is the 729 nm amplitude, where 1 is its normal setting.
"""

import cmath
import math

import numpy as np

from modcool_artiq.analysis.fits.corrections import corrected
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.readout import Coupling
from modcool_artiq.analysis.fits.motion.thermometry import fit_thermometry, scan_range
from modcool_artiq.analysis.scan import Purpose
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Lead, Session
from modcool_artiq.sinara.sequence import Sequence

# A round of cooling leaves position and momentum unequally wide. A displacement at 45° in phase
# space measures their average.
_DIRECTION = cmath.exp(1j * math.pi / 4)
# A scan is repeated on a new range if the energy found is this many times off the guess.
_MISMATCH = 3.0
_ATTEMPTS = 3
# A scan with no signal has a peak wider than its range. The next divides the energy by this.
_COLDER = 30
# Beyond first order, a relative error of the force moves n̄ further, by the factor
# 1 + _SATURATION × η²(n̄ + ½).
_SATURATION = 2.5


def fit_gaussian(scan: Scan) -> Fit:
    """Fit a Gaussian peak, which is the model to first order in η."""
    return fit_thermometry(scan.x, scan.bright, scan.shots, detection=scan.detection)


def with_force_error(fit: Fit, force_error: float, nonlinear_eta: float) -> Fit:
    """Return a fit whose error includes a relative error of the force.

    The peak's width gives (n̄ + ½) times the square of the force. Beyond the Lamb-Dicke regime a
    hotter ion feels less force, so n̄ must move further to make up for the same error.
    `nonlinear_eta` is the mode's η, or 0 for an ion whose coupling is of first order.
    """
    energy = fit.values.get("nbar", math.nan) + 0.5
    if math.isnan(energy):
        return fit
    spread = nonlinear_eta**2 * energy
    return corrected(fit, "nbar", error=2 * (1 + _SATURATION * spread) * force_error * energy)


def thermometry_scan(
    session: Session,
    name: str,
    lead: Lead,
    expected_nbar: float,
    points: int,
    shots: int,
    doppler_nbar: float | None = None,
    level: float = 1.0,
) -> Scan:
    """Return the scan that measures n̄ after `lead`, on a range that suits `expected_nbar`.

    If the lead cools, give the `doppler_nbar` from which it starts. The other modes stay that warm.
    """
    calibration = lead().calibration
    model = "full" if calibration.lamb_dicke_orders else "gaussian"
    coupling = Coupling.of(calibration, session.mode, doppler_nbar)

    def probe(sequence: Sequence, beta: float) -> Sequence:
        return sequence.displace(beta / 2 * _DIRECTION, level=level)

    def fit(scan: Scan) -> Fit:
        return fit_thermometry(
            scan.x,
            scan.bright,
            scan.shots,
            model=model,
            detection=session.detection,
            coupling=coupling,
        )

    purpose = Purpose.DOPPLER_THERMOMETRY if doppler_nbar is None else Purpose.THERMOMETRY
    betas = np.linspace(0, scan_range(expected_nbar), points)
    return session.scan(name, ("β", ""), betas, shots, lambda _: lead(), probe, fit, purpose)


def measure_doppler_nbar(session: Session, name: str, points: int, shots: int) -> Scan:
    """Measure the Doppler-cooled ion, on a new range if the calibrated n̄ is far off."""
    guess = session.mode.doppler_nbar
    for _ in range(_ATTEMPTS):
        scan = thermometry_scan(session, name, session.prepared, guess, points, shots)
        session.acquire(scan)
        found = scan.fit.values.get("nbar", math.nan)
        if math.isnan(found):
            found = (guess + 0.5) / _COLDER - 0.5
        found = max(found, 0.0)
        if 1 / _MISMATCH < (found + 0.5) / (guess + 0.5) < _MISMATCH:
            break
        guess = found
    return scan
