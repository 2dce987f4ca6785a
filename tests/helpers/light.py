"""Light made by hand, and two ways to find what it does: the emulator and direct integration."""

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from modcool_artiq.emulator.ion.dynamics.ensemble import QUBIT
from modcool_artiq.emulator.ion.dynamics.evolution import evolve
from modcool_artiq.emulator.ion.light import Light, Pulse, Quench, Repump, Tone
from modcool_artiq.emulator.ion.shots import InitialState, start_ensemble

AXIAL = 1.7e6


def repump(start=0.0, duration=1e-6):
    return Repump(start, ((duration, Light(pump=1, repump_866=1, repump_854=1)),))


def tone(start, duration, order=0, phase=0.0, detuning=0.0, level=1.0, trap=AXIAL):
    """One tone, whose `phase` in turns is counted against its resonance."""
    frequency = order * trap
    line = Tone("red", frequency + detuning, level, phase + frequency * start)
    return Pulse(start, duration, (line,))


def force(start, duration, spin=0.0, motion=0.0, level=1.0, trap=AXIAL):
    red = Tone("red", -trap, level, spin - motion - trap * start)
    return Pulse(start, duration, (red, Tone("blue", trap, level, spin + motion + trap * start)))


def quench(start, *stages, pump=1.0):
    """Stages of (duration, the tone's frequency, the level of 854 nm), with an unbroken phase."""
    found, phase = [], 0.0
    for duration, frequency, level in stages:
        line = Tone("red", frequency, 1.0, phase)
        found.append((duration, Light((line,), pump=pump, repump_866=1, repump_854=level)))
        phase += frequency * duration
    return Quench(start, tuple(found))


def evolved(ion, operations, nbar=0.0, count=8000, mains_phase=None):
    """Return trajectories that have been prepared without recoil, and then been in the light."""
    rng = np.random.default_rng(1)
    uniform = (np.arange(count) + rng.random(count)) / count
    ensemble = start_ensemble(ion, InitialState(nbar, False, mains_phase), uniform, rng)
    ensemble.level[:] = QUBIT
    evolve(ion, ensemble, operations, rng)
    return ensemble


def emulated(ion, operations, nbar=0.0, count=8000, mains_phase=None):
    """Return the means of P(dark), n and P(0) after the light, and their standard errors."""
    ensemble = evolved(ion, (repump(), *operations), nbar, count, mains_phase)
    values = np.vstack([ensemble.dark_probability(), ensemble.motional_moments()[:2]])
    return values.mean(axis=1), values.std(axis=1) / math.sqrt(count)


def thermal(nbar, levels):
    return (nbar / (nbar + 1)) ** np.arange(levels) / (nbar + 1)


def integrated(ion, operations, nbar=0.0, levels=20):
    """Return P(dark), n and P(0) from the master equation.

    With the off-resonant carrier, the Hamiltonian keeps every order and every fast term.
    """
    omega, n = math.tau * ion.axial_frequency, np.tile(np.arange(levels), 2)
    dark = np.repeat([0, 1], levels)
    wide = np.diag(np.sqrt(np.arange(1, levels + 30)), 1)
    kick = expm(1j * ion.eta * (wide + wide.T)) * math.exp(ion.eta**2 / 2)
    if not ion.nonlinear:
        kick = np.eye(len(wide)) + 1j * ion.eta * (wide + wide.T)
    excite = np.kron([[0, 0], [1, 0]], kick[:levels, :levels])
    a = np.kron(np.eye(2), wide[:levels, :levels])
    gained, flipped = n[:, None] - n, dark[:, None] != dark
    escape = np.diag(a.T @ a + a @ a.T) / 2
    first_pulse = operations[0].start

    def slope(time, flat, pulse):
        rho, drive, shift = flat.reshape(excite.shape), np.zeros_like(excite), 0.0
        for line in pulse.tones if pulse else ():
            turns = line.phase + (line.frequency * (time - pulse.start))
            turns -= ion.carrier_frequency * time
            rabi = math.tau * ion.rabi_frequency * line.level
            rabi *= ion.tone_balance ** (0.5 if line.channel == "blue" else -0.5)
            kept = ion.off_resonant_carrier | (gained == round(line.frequency / AXIAL))
            drive += (
                rabi / 2 * excite * kept * np.exp(1j * (omega * gained * time - math.tau * turns))
            )
            shift += math.pi * ion.stark_shift * line.level**2
        hamiltonian = drive + drive.conj().T + np.diag(shift * dark)
        g, bandwidth = ion.slow_dephasing_strength, ion.slow_dephasing_bandwidth
        slow = 4 * g**2 / bandwidth * (1 - math.exp(-bandwidth * (time - first_pulse)))
        decay = (ion.spin_dephasing_rate + slow) * flipped + ion.motional_dephasing_rate * gained**2
        change = -1j * (hamiltonian @ rho - rho @ hamiltonian) - decay * rho
        if ion.heating_rate:
            jumps = a @ rho @ a.T + a.T @ rho @ a
            change += ion.heating_rate * (jumps - (escape[:, None] + escape) * rho)
        return change.ravel()

    def advance(rho, begin, end, pulse=None):
        found = solve_ivp(slope, (begin, end), rho.ravel(), args=(pulse,), rtol=1e-6, atol=1e-8)
        return found.y[:, -1].reshape(rho.shape)

    rho = np.kron(np.diag([1, 0j]), np.diag(thermal(nbar, levels)))
    now = first_pulse
    for operation in operations:
        rho, now = advance(rho, now, operation.start), operation.start
        if isinstance(operation, Pulse):
            rho, now = (
                advance(rho, now, now + operation.duration, operation),
                now + operation.duration,
            )
        else:
            rho = np.kron(np.diag([1, 0]), rho[:levels, :levels] + rho[levels:, levels:])
    return np.array([dark, n, n == 0]) @ np.diag(rho).real
