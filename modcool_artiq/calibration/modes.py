"""The ion's three modes of motion. All other code is written for one, and calls it axial."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from modcool_artiq.calibration.values import QUANTITIES, UPKEEP, Calibration
from modcool_artiq.coupling import mode_nbar
from modcool_artiq.errors import InputError, unknown


class Mode(NamedTuple):
    """The names of the calibration values that describe one mode."""

    frequency: str
    eta: str
    nbar: str
    heating_rate: str


AXIAL = "axial"
MODES = {
    AXIAL: Mode("axial_frequency", "eta", "doppler_nbar", "heating_rate"),
    **{f"radial_{n}": Mode(*(f"radial_{name}_{n}" for name in Mode._fields)) for n in (1, 2)},
}

# What only continuous cooling uses, and what only modular rounds use.
_QUENCHED = ("quench_rate", "quench_shift")
_BICHROMATIC = ("beat_phase",)


def check_modes(modes: str | Iterable[str]) -> tuple[str, ...]:
    """Return the modes that a list, or a text with commas or spaces, names; "all" is all three."""
    names = modes.lower().replace(",", " ").split() if isinstance(modes, str) else list(modes)
    for name in names if names != ["all"] else ():
        if name not in MODES:
            raise unknown("mode", name, [*MODES, "all"])
    if not names:
        raise InputError(f"name at least one mode, out of {', '.join(MODES)}")
    return tuple(mode for mode in MODES if mode in names or names == ["all"])


def doppler_nbar(known: Calibration, mode: str) -> float:
    """Return a mode's n̄ after Doppler cooling: its own value, or that at the axial temperature."""
    names = MODES[mode]
    ratio = getattr(known, names.frequency) / known.axial_frequency
    return getattr(known, names.nbar) or mode_nbar(known.doppler_nbar, ratio)


def seen_from(known: Calibration, mode: str) -> Calibration:
    """Return the calibration in which `mode` and the axial mode have changed places.

    Its `rabi_frequency` is that of `mode`'s ground state, with the other two Doppler cooled.
    Applied twice, this gives back the first calibration.
    """
    if mode not in MODES:
        raise unknown("mode", mode, MODES)
    if mode == AXIAL:
        return known
    ours, theirs = ({name: getattr(known, name) for name in MODES[m]} for m in (AXIAL, mode))
    theirs[MODES[mode].nbar] = doppler_nbar(known, mode)
    frequency, eta, nbar, _ = theirs.values()
    if eta < (least := QUANTITIES["eta"].low):
        raise InputError(
            f"the 729 nm beam hardly couples to the mode {mode}: {MODES[mode].eta} is {eta:g}, "
            f"and must be at least {least:g}"
        )
    exponent = known.lamb_dicke_orders * (eta**2 * nbar - known.eta**2 * known.doppler_nbar)
    return known.replace(
        **dict(zip(ours, theirs.values(), strict=True)),
        **dict(zip(theirs, ours.values(), strict=True)),
        rabi_frequency=max(known.rabi_frequency * math.exp(exponent), 1e3),
        repump_recoil=min(known.repump_recoil * known.axial_frequency / frequency, 1.0),
    )


def values_that_matter(
    known: Calibration, modes: Iterable[str] = (AXIAL,), strategy: str = ""
) -> list[str]:
    """Return the measured values on which cooling these modes by `strategy` relies.

    The axial mode's are always among them. With no strategy, the pulses are those of modular
    rounds and of thermometry.
    """
    unused = {name for mode in set(MODES) - {AXIAL, *modes} for name in MODES[mode]}
    if not (known.quench_control and strategy in ("continuous", "auto")):
        unused.update(_QUENCHED)
    if not known.off_resonant_carrier:
        unused.update(_BICHROMATIC)
    return [name for name in UPKEEP if name not in unused]
