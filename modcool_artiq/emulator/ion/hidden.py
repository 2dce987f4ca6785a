"""How an apparatus differs from its data sheet: offsets and slow drift, fixed by a seed."""

import math

import numpy as np

from modcool_artiq.emulator.ion.parameters import IonParameters

# Drift moves in steps of this many seconds.
DRIFT_STEP = 30.0
_WAVES = 6
_HIDING = (
    *("carrier_offset_range", "axial_offset_range", "rabi_offset_range"),
    *("balance_offset_range", "count_offset_range", "carrier_drift", "axial_drift", "rabi_drift"),
    *("quench_offset_range", "radial_offset_range", "radial_drift"),
)


def hides_anything(ion: IonParameters) -> bool:
    """Tell whether the ion has offsets or drift."""
    return any(getattr(ion, name) for name in _HIDING)


def _wander(ion: IonParameters, age: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` drifts of rms 1."""
    periods = ion.drift_time * 2 ** rng.uniform(-1, 2, (count, _WAVES))
    phases = rng.uniform(0, math.tau, (count, _WAVES))
    waves = np.sin(phases + math.tau * (age // DRIFT_STEP * DRIFT_STEP) / periods) - np.sin(phases)
    return waves.sum(axis=1) * math.sqrt(2 / _WAVES)


def actual(ion: IonParameters, seed: int, age: float) -> IonParameters:
    """Return the ion as it is `age` seconds into the life of the apparatus `seed`.

    Offsets are uniform within their ranges. Each drift is a sum of sine waves, of periods from
    half to four times `drift_time`, that has the stated rms and starts at zero.
    """
    if not hides_anything(ion):
        return ion
    rng = np.random.default_rng([seed, 1])
    carrier, axial, rabi, balance, bright, background = rng.uniform(-1, 1, 6)
    carrier_wander, axial_wander, rabi_wander = _wander(ion, age, 3, rng)
    quench, *radial = rng.uniform(-1, 1, 3)
    intensity = 1 + quench * ion.quench_offset_range
    radial_errors = np.multiply(radial, ion.radial_offset_range)
    radial_errors += _wander(ion, age, 2, rng) * ion.radial_drift
    carrier_error = carrier * ion.carrier_offset_range + carrier_wander * ion.carrier_drift
    axial_error = axial * ion.axial_offset_range + axial_wander * ion.axial_drift
    rabi_error = rabi * ion.rabi_offset_range + rabi_wander * ion.rabi_drift
    return ion.replace(
        carrier_frequency=ion.carrier_frequency + carrier_error,
        axial_frequency=ion.axial_frequency + axial_error,
        rabi_frequency=ion.rabi_frequency * (1 + rabi_error),
        tone_balance=ion.tone_balance * (1 + balance * ion.balance_offset_range),
        bright_rate=ion.bright_rate * (1 + bright * ion.count_offset_range),
        background_rate=ion.background_rate * (1 + background * ion.count_offset_range),
        repump_rate=min(ion.repump_rate * intensity, 1e10),
        quench_shift=ion.quench_shift * intensity,
        radial_frequency_1=ion.radial_frequency_1 + radial_errors[0],
        radial_frequency_2=ion.radial_frequency_2 + radial_errors[1],
        **dict.fromkeys(_HIDING, 0.0),
    )
