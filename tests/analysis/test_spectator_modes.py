"""Thermometry allows for each other mode's own n̄, however many modes there are."""

import numpy as np
import pytest
from scipy.special import eval_genlaguerre, eval_laguerre

from modcool_artiq.analysis.fits.motion.readout import Coupling, readout_probability
from modcool_artiq.analysis.fits.motion.thermometry import fit_thermometry
from modcool_artiq.errors import InputError
from modcool_artiq.model.calibration import Calibration

BETA = np.linspace(0, 1.4, 15)
NBAR = 3.0


def thermal(nbar, levels):
    return (nbar / (nbar + 1)) ** np.arange(levels) / (nbar + 1)


def direct_sum(eta, spectators):
    """Return P(bright) from a dense force matrix, summed over every spectator's Fock states."""
    n = np.arange(119)
    force = np.diag(eval_genlaguerre(n, 1, eta**2) / np.sqrt(n + 1), 1)
    eigenvalues, vectors = np.linalg.eigh(force + force.T)
    spectrum = thermal(NBAR, 120) @ vectors**2
    factors, weights = np.ones(1), np.ones(1)
    for spectator_eta, nbar in spectators:
        levels = round(12 * nbar) + 6
        couplings = eval_laguerre(np.arange(levels), spectator_eta**2)
        factors = np.outer(factors, couplings).ravel()
        weights = np.outer(weights, thermal(nbar, levels)).ravel()
    weights /= weights.sum()
    factors /= weights @ factors
    chi = [weights @ np.cos(beta * np.outer(factors, eigenvalues)) @ spectrum for beta in BETA]
    return (1 + np.array(chi)) / 2


def test_a_calibrated_radial_nbar_is_used():
    calibration = Calibration(radial_eta_1=0.08, radial_nbar_1=40.0, radial_eta_2=0.0)
    coupling = Coupling.of(calibration, calibration.axial)
    assert coupling.radial_nbars == (40.0, None)
    truth = direct_sum(0.05, [(0.08, 40.0)])
    assert readout_probability(BETA, NBAR, coupling) == pytest.approx(truth, abs=1e-4)

    def fitted(coupling):
        fit = fit_thermometry(BETA, 1e4 * truth, 1e4, model="full", coupling=coupling)
        return fit.values["nbar"]

    assert fitted(coupling) == pytest.approx(NBAR, rel=2e-3)
    at_one_temperature = Coupling(0.05, coupling.radial_etas, coupling.radial_ratios)
    assert fitted(at_one_temperature) < 0.95 * NBAR


def test_any_number_of_modes_with_own_or_shared_temperature():
    # At the measured mode's frequency, the shared temperature gives the same n̄.
    etas = (0.2, 0.25, 0.15, 0.3)
    coupling = Coupling(0.05, etas, (1, 2, 3, 4), 0.5, (None, 0.4, 0.6, 0.3))
    truth = direct_sum(0.05, zip(etas, (0.5, 0.4, 0.6, 0.3), strict=True))
    assert readout_probability(BETA, NBAR, coupling) == pytest.approx(truth, abs=1e-4)


def test_the_axial_mode_has_its_own_nbar_when_another_is_measured():
    calibration = Calibration(doppler_nbar=33.0)
    assert Coupling.of(calibration, calibration.axial, 5.0) == Coupling(doppler_nbar=5.0)
    coupling = Coupling.of(calibration, calibration.mode("radial_1"))
    assert (coupling.eta, coupling.radial_etas) == (0.02, (0.05, 0.03))
    assert coupling.radial_nbars == (33.0, None)


@pytest.mark.parametrize("nbars", [(1.0,), (1.0, -1.0), (1.0, float("nan"))])
def test_bad_nbars_are_refused(nbars):
    with pytest.raises(InputError, match="radial_nbars"):
        Coupling(radial_nbars=nbars)
