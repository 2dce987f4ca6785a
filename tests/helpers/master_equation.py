"""Density matrices integrated directly, to hold the quench and the radial modes to.

Nothing here uses the emulator's dynamics. The field and the beams lie along the trap axis.
"""

import math

import numpy as np
from light import thermal
from scipy import constants
from scipy.linalg import expm

from modcool_artiq.emulator.ion.light import Pulse

COSINES, WEIGHTS = np.polynomial.legendre.leggauss(4)
PI_PATTERN, SIGMA_PATTERN = 3 / 4 * (1 - COSINES**2) * WEIGHTS, 3 / 8 * (1 + COSINES**2) * WEIGHTS


def lowering(levels):
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def kick(eta, levels):
    a = lowering(levels + 20)
    return expm(1j * eta * (a + a.T))[:levels, :levels]


def _scattering(ion, levels, absorbed, emitted, pattern):
    """Return the map on flat motional states for one photon in and one out, by wavelength."""
    size = ion.recoil * math.sqrt(
        constants.h / (2 * 39.962 * constants.atomic_mass * ion.axial_frequency)
    )
    kicks = [kick(size * (1 / absorbed + cosine / emitted), levels) for cosine in COSINES]
    return sum(weight * np.kron(k, k.conj()) for weight, k in zip(pattern, kicks, strict=True))


def _heated(rho, a):
    count = np.diag(a.T @ a + a @ a.T) / 2
    return a @ rho @ a.T + a.T @ rho @ a - (count[:, None] + count) * rho


def quenched(ion, quench, nbar, levels=14, step=20e-9):
    """Return P(dark), n, P(0) and the photons after a quench, with every line and fast term.

    The ion has |+Z⟩, D5/2 and the other Zeeman level of S1/2.
    """
    n, dark = np.tile(np.arange(levels), 2), np.repeat([0, 1], levels)
    excite = np.kron([[0, 0], [1, 0]], kick(ion.eta, levels)) * math.exp(ion.eta**2 / 2)
    kept = 1 - 0.0066 / (1 - 0.0587)
    patterns = PI_PATTERN, SIGMA_PATTERN
    s_pi, s_sigma = (_scattering(ion, levels, 397e-9, 397e-9, pattern) for pattern in patterns)
    # An ion's parameters do not say from which end the 854 nm beam comes.
    d_pi, d_sigma = (
        sum(_scattering(ion, levels, way, 393e-9, pattern) for way in (854e-9, -854e-9)) / 2
        for pattern in patterns
    )
    # From flat D5/2 and other-Zeeman states, to flat |+Z⟩ and other-Zeeman states.
    landing = np.block(
        [[2 / 3 * kept * d_pi, s_pi / 3], [(1 - 2 / 3 * kept) * d_sigma, 2 / 3 * s_sigma]]
    )
    rho = np.kron(np.diag([1, 0j]), np.diag(thermal(nbar, levels)))
    other, photons = np.zeros((levels, levels), complex), 0.0
    a = lowering(levels)
    both = np.kron(np.eye(2), a)
    gained = n[:, None] - n
    noise = ion.spin_dephasing_rate * (dark[:, None] != dark)
    noise = noise + ion.motional_dephasing_rate * gained**2
    for duration, light in quench.stages:
        (tone,) = light.tones
        count = round(duration / step)
        dt, width = duration / count, ion.repump_rate * light.repump_854**2
        detuning = ion.quench_shift * light.repump_854**2 - tone.frequency
        energies = math.tau * (ion.axial_frequency * n + detuning * dark) - 0.5j * width * dark
        drive = math.pi * ion.rabi_frequency * tone.level * (excite + excite.conj().T)
        half = expm(-0.5j * dt * (np.diag(energies) + drive))
        turn = np.exp(-1j * math.tau * ion.axial_frequency * dt * gained[:levels, :levels])
        # A third of the σ+ photons pump the ion, and that happens at `pump_rate`.
        pumped = -3 * math.expm1(-ion.pump_rate * light.pump**2 * dt)
        for _ in range(count):
            rho = half @ rho @ half.conj().T
            leaving = np.array([width * dt * rho[levels:, levels:], pumped * other])
            photons += np.trace(leaving, axis1=1, axis2=2).sum().real
            home, stray = (landing @ leaving.ravel()).reshape(leaving.shape)
            rho[:levels, :levels] += home
            other = turn * (other - leaving[1] + stray)
            if ion.heating_rate:
                rho += dt * ion.heating_rate * _heated(rho, both)
                other += dt * ion.heating_rate * _heated(other, a)
            rho = half @ (rho * (1 - dt * noise)) @ half.conj().T
    populations = np.diag(rho).real + np.pad(np.diag(other).real, (0, levels))
    return np.append(np.array([dark, n, n == 0]) @ populations / populations.sum(), photons)


def two_modes(ion, operations, nbars, levels=(9, 9)):
    """Return P(dark), and n and P(0) of the axial and then of the first radial mode.

    Each tone is on a line, which it drives with the full matrix elements of both modes.
    """
    frequencies = ion.axial_frequency, ion.radial_frequency_1
    size = math.prod(levels)
    numbers = np.array(np.unravel_index(np.arange(size), levels))
    recoil = np.kron(kick(ion.eta, levels[0]), kick(ion.radial_eta_1, levels[1]))
    recoil *= math.exp(ion.eta**2 / 2)
    energies = frequencies @ numbers
    ladders = (
        (ion.heating_rate, np.kron(np.eye(2), np.kron(lowering(levels[0]), np.eye(levels[1])))),
        (ion.radial_heating_rate_1, np.kron(np.eye(2 * levels[0]), lowering(levels[1]))),
    )

    def heat(rho, time):
        return rho + sum(rate * time * _heated(rho, a) for rate, a in ladders if rate)

    rho = np.diag(np.kron([1, 0j], np.kron(*map(thermal, nbars, levels))))
    rho, now = rho / np.trace(rho), 0.0
    for operation in operations:
        rho, now = heat(rho, operation.start - now), operation.start
        if not isinstance(operation, Pulse):
            rho = np.kron(np.diag([1, 0]), rho[:size, :size] + rho[size:, size:])
            continue
        drive = 0
        for tone in operation.tones:
            resonant = np.abs(energies[:, None] - energies - tone.frequency) < 1
            phase = np.exp(-1j * math.tau * (tone.phase - tone.frequency * operation.start))
            drive += math.pi * ion.rabi_frequency * tone.level * phase * recoil * resonant
        drive = np.kron([[0, 0], [1, 0]], drive)
        half = expm(-1j * operation.duration / 8 * (drive + drive.conj().T))
        for _ in range(4):
            rho = half @ heat(half @ rho @ half.conj().T, operation.duration / 4) @ half.conj().T
        now += operation.duration
    bright, dark = np.diag(rho).real.reshape(2, size)
    moments = [weights @ (bright + dark) for n in numbers for weights in (n, n == 0)]
    return np.array([dark.sum(), *moments])
