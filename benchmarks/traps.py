"""Ordinary traps drawn at random, for the benchmarks. Run it to list them."""

import math

import numpy as np

from modcool_artiq.emulator import IonParameters, load_ion

# Figures are reported on these seeds, and the code is developed on seeds below 1000.
FRESH_SEEDS = range(2000, 2060)
# The Doppler limit n̄ + ½ = Γ/2ω, for the 23 MHz line of ⁴⁰Ca⁺ at 397 nm.
_LINEWIDTH = 23.05e6


def random_trap(seed: int, base: str = "lab") -> IonParameters:
    """Return the ion `base` in a trap whose axial frequency, η and Ω are log-uniform."""
    rng = np.random.default_rng([seed, 12])

    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    ion, axial = load_ion(base), between(0.5e6, 3e6)
    stiffer = max(axial / ion.axial_frequency, 1.0)  # The radial modes stay above the axial one.
    return ion.replace(
        axial_frequency=axial,
        eta=between(0.015, 0.15),
        rabi_frequency=between(30e3, min(400e3, axial / 3)),
        doppler_nbar=rng.uniform(1, 2) * (_LINEWIDTH / (2 * axial) - 0.5),
        heating_rate=rng.uniform(0, 300),
        radial_frequency_1=stiffer * ion.radial_frequency_1,
        radial_frequency_2=stiffer * ion.radial_frequency_2,
    )


def describe(ion: IonParameters) -> str:
    """Return the drawn parameters in one line."""
    return (
        f"{ion.axial_frequency / 1e6:.2f} MHz, η {ion.eta:.3f}, Ω {ion.rabi_frequency / 1e3:3.0f} "
        f"kHz, n̄ {ion.doppler_nbar:4.1f}, heating {ion.heating_rate:3.0f}/s"
    )


if __name__ == "__main__":
    for number in FRESH_SEEDS:
        print(number, describe(random_trap(number)))
