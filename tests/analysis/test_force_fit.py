"""The fit of the force, on data from a master equation with spin and motional dephasing."""

import math

import numpy as np
import pytest
from scipy import linalg, special, stats

from modcool_artiq.analysis.fits.likelihood import Detection
from modcool_artiq.analysis.fits.motion.force import Surroundings, fit_force
from modcool_artiq.analysis.scan import Points

SHOTS = 450
# An ion with ηΩ/2π = 550 Hz, whose push is cut short at 0.7 of the spin's coherence time.
SLOW = Surroundings(eta=0.018, flips=0.16)
SLOW_ALPHAS, SLOW_NBAR, SLOW_EPSILON = np.array([0, 0.2, 1.5, 1.7, 1.8, 1.9, 2.2]), 6.0, 0.19


def master_equation(alphas, epsilon, nbar, ion, levels, stride):
    """Return a scan without shot noise. Each α is a multiple of `stride`, which is the time step.

    The spin's coherence falls as exp(−(t/T)^1.5), where t/T = 2 × ion.flips × α.
    """
    n = np.arange(levels)
    rungs = special.eval_genlaguerre(n[:-1], 1, ion.eta**2) / np.sqrt(n[1:])
    forces, states = linalg.eigh_tridiagonal(np.zeros(levels), rungs)
    turned = (-1j) ** n[:, None] * states  # The push is the same force, a quarter period on.
    step = (turned * np.exp(1j * stride * forces) @ turned.conj().T).real
    half_blur = np.exp(-ion.dephasing * stride / 2 * (n[:, None] - n) ** 2)
    mirror = (-1.0) ** (n[:, None] - n)

    def decay(alpha):
        return (2 * ion.flips * alpha) ** 1.5

    def disturbed(rho, begin, end):
        # `rho` goes with the spin +X, and its mirror image with −X.
        flipped = (1 - math.exp(decay(begin) - decay(end))) / 2
        return half_blur * ((1 - flipped) * rho + flipped * mirror * rho)

    def readout(rho, alpha):
        spins, parts = np.ones(levels, complex), 40  # Z + iY, for each eigenvalue of the force.
        kept = math.exp((decay(alpha) - decay(alpha + epsilon)) / parts)
        for _ in range(parts):
            spins *= np.exp(1j * epsilon * forces / parts)
            spins = (spins.real + 1j * kept * spins.imag) * np.exp(1j * epsilon * forces / parts)
        return (1 + spins.real @ (states * (rho @ states)).sum(axis=0)) / 2

    rho, done, bright = np.diag(stats.geom.pmf(n + 1, 1 / (nbar + 1))), 0.0, []
    for alpha in alphas:
        while done < alpha - stride / 2:
            rho = step @ disturbed(rho, done, done + stride / 2) @ step.T
            rho = disturbed(rho, done + stride / 2, done + stride)
            done += stride
        bright.append(SHOTS * readout(rho, alpha))
    return [Points("", "", "", alphas, np.array(bright), np.full(len(alphas), SHOTS))]


def fit_of_slow_ion(true):
    scans = master_equation(SLOW_ALPHAS, SLOW_EPSILON, SLOW_NBAR, true, levels=110, stride=0.1)
    return fit_force(scans, SLOW_EPSILON, SLOW_NBAR, SLOW, Detection())


def test_the_spin_dephases_in_a_slow_readout_too():
    (fit,) = fit_of_slow_ion(SLOW).fits
    assert fit.values["scale"] == pytest.approx(1, abs=0.008)


def test_motional_dephasing_turns_a_hot_ion_that_has_come_to_a_halt():
    ion, nbar, epsilon = Surroundings(eta=0.17, dephasing=0.005), 11.0, 0.19
    alphas = np.array([0, 1, 2.75, 4.25, 9.25, 11, 12.25])
    scans = master_equation(alphas, epsilon, nbar, ion, levels=220, stride=0.25)
    (fit,) = fit_force(scans, epsilon, nbar, ion, Detection()).fits
    assert fit.values["scale"] == pytest.approx(1, abs=0.008)


def test_the_systematic_error_is_the_shift_by_a_spin_noisier_than_expected():
    expected = fit_of_slow_ion(SLOW)
    noisier = fit_of_slow_ion(SLOW._replace(flips=SLOW.flips * 1.6 ** (1 / 1.5)))
    shift = noisier.fits[0].values["scale"] - expected.fits[0].values["scale"]
    assert expected.systematic == pytest.approx(abs(shift), rel=0.3)
    whole = math.hypot(expected.statistical, expected.systematic)
    assert whole == pytest.approx(expected.fits[0].errors["scale"])
