"""Put the emulated ion in the lab's own trap.

A device database describes that trap under `calibration` in its `modcool` entry.

A `Wiring` is that entry once it has been read, and `wiring.calibration` maps names such as
`axial_frequency` to the values given there. `seed` fixes the emulated ion's *hidden offsets*, the
random errors of its parameters that the lab must find by calibrating.
"""

import contextlib
import math
from collections.abc import Mapping

from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.emulator.ion import hidden
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.errors import InputError
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import AXIAL, MODE_NAMES
from modcool_artiq.wiring.entry import DEVICE, Wiring

# These calibration values describe the trap and its 729 nm beam. Each is also an ion parameter.
_OF_EVERY_ION = {
    "carrier_frequency",
    "rabi_frequency",
    names_of(AXIAL).eta,
    names_of(AXIAL).doppler_nbar,
    *(names_of(mode).frequency for mode in MODE_NAMES),
}
# These are taken from the entry only if the ion's own value is not 0. An ion with a 0 here, such as
# `ideal`, was chosen for lacking that effect.
_OPTIONAL_EFFECTS = {
    "motional_dephasing_rate",
    *(names_of(mode).eta for mode in MODE_NAMES if mode != AXIAL),
    *(names_of(mode).heating_rate for mode in MODE_NAMES),
}
_TRAP_PARAMETERS = _OF_EVERY_ION | _OPTIONAL_EFFECTS
# Some calibration values, such as the dephasing rate, are not set in the ion but follow from its
# parameters. The entry's values are rough, so these count as equal within this relative tolerance.
_IMPLIED_TOLERANCE = 0.05


def in_trap(ion: IonParameters, wiring: Wiring, seed: int) -> IonParameters:
    """Return a built-in ion in the trap that the entry describes.

    A value that the emulator cannot take stays the ion's own, and `differences` tells of it. An
    error would make the whole device database unusable.
    """
    for name, value in wiring.calibration.items():
        if name in _OF_EVERY_ION or (name in _OPTIONAL_EFFECTS and getattr(ion, name)):
            with contextlib.suppress(InputError):
                ion = _changed(ion, name, value, seed)
    return ion


def differences(ion: IonParameters, wiring: Wiring, seed: int) -> str:
    """Return a sentence that says where the ion is not as the entry describes, or else nothing."""
    implied = _implied_values(ion, wiring)
    mismatches = []
    for name, value in wiring.calibration.items():
        if name in _TRAP_PARAMETERS and value != getattr(ion, name):
            text = f"{name} is {getattr(ion, name):.9g}, not {value:.9g}"
            try:
                _changed(ion, name, value, seed)
            except InputError:
                text += ", which is beyond the emulator's range"
            mismatches.append(text)
        elif name in implied and not math.isclose(value, implied[name], rel_tol=_IMPLIED_TOLERANCE):
            mismatches.append(f"{name} is {implied[name]:.3g}, not {value:.3g}")
    if not mismatches:
        return ""
    listed = "; ".join(mismatches)
    return f"The emulated ion differs from `calibration` in the {DEVICE} entry: its {listed}"


def _changed(ion: IonParameters, name: str, value: float, seed: int) -> IonParameters:
    """Return the ion with one new value.

    Raise InputError if that is out of bounds, by itself or with the hidden offset of `seed`.
    """
    changed = ion.replace(**{name: value})
    # This applies the offsets, and is called only for the error that it may raise.
    hidden.actual(changed, seed, age=0.0)
    return changed


def _implied_values(ion: IonParameters, wiring: Wiring) -> Mapping[str, float]:
    """Return the calibration values that follow from the ion, but that the entry cannot set."""
    values = data_sheet_values(ion, wiring=wiring)
    for mode in ion.transverse_modes:
        name = names_of(mode.name).doppler_nbar
        if wiring.calibration.get(name):  # 0 means the axial temperature, which is the ion's.
            values[name] = mode.doppler_nbar
    return {name: value for name, value in values.items() if name not in _TRAP_PARAMETERS}
