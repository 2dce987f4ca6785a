"""The force's strength from a push and a readout, whatever the ion's temperature.

U_CD(α, X) and a repump leave a thermal state at ±α, and U_CD(iε, X) then gives, at first order,
P(bright) = ½(1 + exp(−4(n̄ + ½)ε²) cos 4εα). The temperature sets only the fringe's height. Its
phase is an area in phase space in units of ħ, and goes as the square of the force.
"""

import math

import numpy as np
from numpy.polynomial import hermite_e, polynomial

from modcool_artiq.analysis.fits.deviance import Array
from modcool_artiq.analysis.fits.likelihood import Detection, Fit, Parameter, fit_binomial
from modcool_artiq.analysis.scan import ScanData

# The force's weakening 2J₁(2η|z|)/(2η|z|) at z = q + ip, as a series in η²|z|², and its slope.
_WEAKENING = np.array([(-1) ** k / math.factorial(k) / math.factorial(k + 1) for k in range(7)])
_SLOPE = polynomial.polyder(_WEAKENING)
_SERIES_LIMIT = 3.0
_STEPS = 4
_NODES, _WEIGHTS = hermite_e.hermegauss(8)
# The push and the readout are even in p, so half the plane will do.
_PLANE = (_NODES[:, None] + 1j * _NODES[4:]).ravel()
_SHARES = np.outer(_WEIGHTS, _WEIGHTS[4:]).ravel() / math.pi


def pushed_probability(alpha: Array, epsilon: float, nbar: float, eta: float) -> Array:
    """Return P(bright) at each `alpha`, beyond the Lamb-Dicke regime unless `eta` is 0.

    The thermal Wigner function follows the classical flow, which is exact at first order.
    """

    def series(z: Array, terms: Array) -> Array:
        size = np.minimum(eta**2 * (z.real**2 + z.imag**2), _SERIES_LIMIT)
        return np.asarray(polynomial.polyval(size, terms), float) * math.exp(eta**2 / 2)

    def velocity(z: Array) -> Array:
        return series(z, _WEAKENING) - 2j * eta**2 * z.imag * z * series(z, _SLOPE)

    z, step = _PLANE * math.sqrt((nbar + 0.5) / 2), alpha[:, None] / _STEPS
    for _ in range(_STEPS):
        z = z + step * velocity(z + step / 2 * velocity(z))
    return (1 + np.cos(4 * epsilon * z.real * series(z, _WEAKENING)) @ _SHARES) / 2


def fit_force(scan: ScanData, epsilon: float, eta: float, detection: Detection) -> Fit:
    """Fit "scale", the true force over the assumed one, and "nbar" to a scan of the assumed α."""

    def probability(alpha: Array, values: Array) -> Array:
        scale, nbar = values
        return pushed_probability(scale * alpha, scale * epsilon, nbar, scale * eta)

    natural = 0.25 / epsilon**2  # The energy at which the fringe has fallen to 1/e.
    parameters = {
        "scale": Parameter(0.3, 2, open_low=True, open_high=True),
        "nbar": Parameter(0, 4 * natural),
    }
    return fit_binomial(
        probability,
        *(scan.x, scan.bright, scan.shots),
        parameters=parameters,
        starts=[(scale, natural / 2 / scale**2) for scale in np.arange(0.4, 2, 0.1)],
        detection=detection,
        profiled=["scale"],
    )
