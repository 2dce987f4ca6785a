"""How an apparatus differs from its data sheet: hidden offsets and slow drift, fixed by a seed.

The *data sheet* is the ion's nominal `IonParameters`. It gives only the range of each offset and
the root mean square of each drift, so an emulated lab must calibrate to find the true values.
"""

import math

import numpy as np
from numpy.typing import NDArray

from modcool_artiq.emulator.ion.parameters import INSTANT_RATE, IonParameters
from modcool_artiq.model.flat_names import names_of

# Drift moves in steps of this many seconds. Shots that were computed ahead serve until the next.
DRIFT_STEP = 30.0
# Each drift is the sum of this many sine waves.
_WAVES = 6
# Their periods lie from 2⁻¹ to 2² times the ion's `drift_time`.
_PERIOD_OCTAVES = (-1, 2)
# This tells the offsets' random numbers from the others that are made from the same seed.
_RANDOM_STREAM = 1
_OFFSETS_AND_DRIFTS = (
    "carrier_offset_range",
    "axial_offset_range",
    "radial_offset_range",
    "rabi_offset_range",
    "balance_offset_range",
    "count_offset_range",
    "quench_offset_range",
    "carrier_drift",
    "axial_drift",
    "radial_drift",
    "rabi_drift",
)


def hides_anything(ion: IonParameters) -> bool:
    """Tell whether the ion has hidden offsets or drift."""
    return any(getattr(ion, name) for name in _OFFSETS_AND_DRIFTS)


def actual(ion: IonParameters, seed: int, age: float) -> IonParameters:
    """Return the ion as it truly is, `age` seconds into the life of the apparatus `seed`.

    Each offset is uniform within its range. The ion that is returned hides nothing further.
    """
    if not hides_anything(ion):
        return ion
    # The order of these draws decides which apparatus a seed stands for, and lab folders store
    # their seed. So any new draw must go last.
    rng = np.random.default_rng([seed, _RANDOM_STREAM])
    # Each offset is drawn as a share of its range, from −1 to 1.
    carrier, axial, rabi, balance, bright, background = rng.uniform(-1, 1, 6)
    carrier_drift, axial_drift, rabi_drift = _unit_drifts(ion, age, 3, rng)
    quench = rng.uniform(-1, 1)
    transverse = rng.uniform(-1, 1, len(ion.transverse_modes))
    transverse_drifts = _unit_drifts(ion, age, len(ion.transverse_modes), rng)

    frequencies = {}
    for mode, offset, drift in zip(
        (ion.axial_mode, *ion.transverse_modes),
        (axial, *transverse),
        (axial_drift, *transverse_drifts),
        strict=True,
    ):
        error = offset * mode.offset_range + drift * mode.drift
        frequencies[names_of(mode.name).frequency] = mode.frequency + error
    carrier_error = carrier * ion.carrier_offset_range + carrier_drift * ion.carrier_drift
    rabi_error = rabi * ion.rabi_offset_range + rabi_drift * ion.rabi_drift
    intensity_854 = 1 + quench * ion.quench_offset_range
    return ion.replace(
        carrier_frequency=ion.carrier_frequency + carrier_error,
        rabi_frequency=ion.rabi_frequency * (1 + rabi_error),
        tone_balance=ion.tone_balance * (1 + balance * ion.balance_offset_range),
        bright_rate=ion.bright_rate * (1 + bright * ion.count_offset_range),
        background_rate=ion.background_rate * (1 + background * ion.count_offset_range),
        repump_rate=min(ion.repump_rate * intensity_854, INSTANT_RATE),
        quench_shift=ion.quench_shift * intensity_854,
        **frequencies,
        **dict.fromkeys(_OFFSETS_AND_DRIFTS, 0.0),
    )


def _unit_drifts(
    ion: IonParameters, age: float, count: int, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Return how far `count` independent drifts have moved after `age` seconds.

    Each is a sum of sine waves with a root mean square of 1, less its value at the age of 0.
    """
    periods = ion.drift_time * 2 ** rng.uniform(*_PERIOD_OCTAVES, (count, _WAVES))
    phases = rng.uniform(0, math.tau, (count, _WAVES))
    time = age // DRIFT_STEP * DRIFT_STEP
    waves = np.sin(phases + math.tau * time / periods) - np.sin(phases)
    # Each sine has a mean square of ½.
    return waves.sum(axis=1) * math.sqrt(2 / _WAVES)
