"""Continuous cooling on the first red sideband by rate equations, with none of the package's code.

Run it for the table in docs/emulator.md.
"""

import math
import tempfile

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from scipy.special import eval_genlaguerre

from modcool_artiq import Lab, Round, Schedule
from modcool_artiq.emulator import load_ion

RECOIL, STRAYING = 0.0247, 0.338


def cooled(ion, rounds, levels, pumping=True, coherent=True, carrier=True, rabi_scale=1.0):
    """Return the mean and P(0) after each round, from the ion's Doppler n̄.

    Level n falls after a mean time Γ/Ωₙ² + 2/Γ, and `pumping` adds the wait in the other Zeeman
    level. That time is exponential, or with `coherent` it follows the optical Bloch equations.
    `carrier` adds off-resonant scattering.
    """
    n, eta, omega = np.arange(levels), ion.eta, math.tau * ion.axial_frequency
    rabi = math.tau * ion.rabi_frequency * rabi_scale
    up = rabi * eta * eval_genlaguerre(n, 1, eta**2) / np.sqrt(n + 1)
    down, same = np.append(0, up[:-1]), rabi * eval_genlaguerre(n, 0, eta**2)
    diagonal, one = sparse.diags, sparse.identity(levels)
    fall, rise = sparse.eye(levels, k=1), sparse.eye(levels, k=-1)
    spread = fall @ diagonal(1.0 * n) + rise @ diagonal(n + 1.0) - diagonal(2.0 * n + 1)
    recoil = expm(RECOIL * spread.toarray())
    recoil = sparse.csr_matrix(recoil * (recoil > 1e-10))
    ratio = ion.doppler_nbar / (ion.doppler_nbar + 1)
    # By the n of |+Z⟩: its population, the other Zeeman level's, D5/2's, and the coherence.
    state, found = np.append((1 - ratio) * ratio**n, np.zeros(3 * levels)), []
    for item in rounds:
        width, lost = item.quench, STRAYING * pumping
        far = [
            carrier * x**2 * width / (width**2 + 4 * (k * omega) ** 2)
            for x, k in ((same, 1), (up, 2))
        ]
        direct = down**2 * width / (width**2 + 2 * down**2) * (not coherent)
        from_bright = recoil @ (
            diagonal(far[0]) + rise @ diagonal(far[1]) + fall @ diagonal(direct)
        )
        from_dark, drive = width * recoil @ fall, diagonal(down * coherent)
        heating, pump = ion.heating_rate * spread, ion.pump_rate * one
        staying = (1 - lost) * from_bright - diagonal(sum(far) + direct) + heating
        rates = sparse.bmat(
            [
                [staying, pump, (1 - lost) * from_dark, -drive],
                [lost * from_bright, -pump, lost * from_dark, None],
                [None, None, -width * one, drive],
                [drive / 2, None, -drive / 2, -width / 2 * one],
            ],
            "csr",
        )
        state = expm_multiply(rates * item.duration, state)
        bright, other, dark, _ = state.reshape(4, levels)
        populations = bright + other + fall @ dark
        found.append((n @ populations, populations[0]))
    return np.array(found)


def ramp(duration, first, last, steps=10):
    """Return equal steps whose quench rate falls geometrically."""
    rates = np.geomspace(first, last, steps)
    return [Round(duration=duration / steps, quench=rate) for rate in rates]


def main():
    paper, rounds = load_ion("paper").replace(doppler_nbar=34), ramp(1.2e-3, 1.2e6, 4e5)
    radial = sum(mode.eta**2 * (mode.doppler_nbar + 0.5) for mode in paper.transverse_modes)
    options = {"pumping": False, "coherent": False, "carrier": False}
    for change in ({}, *({name: True} for name in options), {"rabi_scale": math.exp(-radial)}):
        options |= change
        print(change, cooled(paper, rounds, 500, **options)[[2, 5, 9]].round(4).tolist())
    steady = {"radial_eta_1": 0, "radial_eta_2": 0, "nbar_spread": 0, "rabi_spread": 0}
    bare = paper.replace(**steady, rabi_frequency=paper.rabi_frequency * math.exp(-radial))
    for name, ion in (("no spreads", bare), ("paper", paper)):
        with tempfile.TemporaryDirectory() as folder:
            states = Lab(folder, ion).simulate(Schedule(rounds), 65536).rounds
        shown = (states[index] for index in (2, 5, 9))
        print(name, [f"{s.nbar:.3f} ± {s.nbar_err:.3f}, P(0) {s.p0:.4f}" for s in shown])


if __name__ == "__main__":
    main()
