"""Thermometry scans: the characteristic function of the motion, read out through the spin."""

import cmath
import math

import numpy as np

from modcool_artiq.analysis.fits.corrections import corrected
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.fits.motion.thermometry import Coupling, fit_thermometry, scan_range
from modcool_artiq.experiments.loop.scan import Scan
from modcool_artiq.experiments.loop.session import Lead, Session
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import Mode

# A round leaves position and momentum unequally wide. Halfway between them is their average.
_DIRECTION = cmath.exp(1j * math.pi / 4)
# A scan is repeated on a new range if the energy found is this many times off the guess.
_MISMATCH = 3.0
_ATTEMPTS = 3
# To first order in η²n̄, the peak's exponent falls short of its first-order value by this factor.
_SATURATION = 2.5


def coupling(known: Calibration, mode: Mode, doppler_nbar: float | None = None) -> Coupling:
    """Return the calibrated couplings, with the other modes at `doppler_nbar`'s temperature."""
    others = known.modes.other_than(mode)
    etas = tuple(other.eta for other in others)
    ratios = tuple(other.frequency / mode.frequency for other in others)
    return Coupling(mode.eta, etas, ratios, doppler_nbar)


def fit_gaussian(scan: Scan) -> Fit:
    """Fit the first-order model."""
    return fit_thermometry(scan.x, scan.bright, scan.shots, detection=scan.detection)


def with_force_error(fit: Fit, force_error: float, nonlinear_eta: float) -> Fit:
    """Return a fit whose error includes a relative error of the force.

    The peak's width gives (n̄ + ½) times the square of the force. Beyond the Lamb-Dicke regime a
    hotter ion feels less force, so n̄ must move further to make up for the same error.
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
    """Return the scan that measures n̄ after `lead`. Give `doppler_nbar` if that cools."""
    known = lead().calibration
    model = "full" if known.lamb_dicke_orders else "gaussian"
    modes = coupling(known, session.mode, doppler_nbar)
    return session.scan(
        name,
        ("β", ""),
        np.linspace(0, scan_range(expected_nbar), points),
        shots,
        lambda _: lead(),
        lambda sequence, beta: sequence.displace(beta / 2 * _DIRECTION, level=level),
        lambda scan: fit_thermometry(
            scan.x,
            scan.bright,
            scan.shots,
            model=model,
            detection=session.detection,
            coupling=modes,
        ),
    )


def measure_doppler_nbar(session: Session, name: str, points: int, shots: int) -> Scan:
    """Measure the Doppler-cooled ion, on a new range if the calibrated n̄ is far off."""
    guess = session.mode.doppler_nbar
    for _ in range(_ATTEMPTS):
        scan = thermometry_scan(session, name, session.prepared, guess, points, shots)
        session.acquire(scan)
        found = scan.fit.values.get("nbar", math.nan)
        if math.isnan(found):  # No signal: the peak is wider than the scan.
            found = (guess + 0.5) / 30 - 0.5
        found = max(found, 0.0)
        if 1 / _MISMATCH < (found + 0.5) / (guess + 0.5) < _MISMATCH:
            break
        guess = found
    return scan
