"""The one place that translates between a `Mode` and the flat names of its values.

Datasets, results files, `override` and the device database give each number a name of its own, such
as `radial_eta_1`. Users rely on those names, so they stay. Inside the package a mode is one value.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from modcool_artiq.model.modes import AXIAL, Mode


class ModeNames(NamedTuple):
    """The flat names of one mode's values. Each field is called as it is in `Mode`."""

    frequency: str
    eta: str
    doppler_nbar: str
    heating_rate: str


@functools.cache
def names_of(mode: str) -> ModeNames:
    """Return the flat names of the mode with this name.

    The quantity goes before any number in it: the η of `radial_1` is `radial_eta_1`, and that of
    a mode called `stretch` is `stretch_eta`. The axial mode's names are shorter.
    """
    if mode == AXIAL:
        return ModeNames("axial_frequency", "eta", "doppler_nbar", "heating_rate")
    kind, _, number = mode.rpartition("_")
    pattern = f"{kind}_{{}}_{number}" if number.isdigit() else f"{mode}_{{}}"
    return ModeNames(*map(pattern.format, ("frequency", "eta", "nbar", "heating_rate")))


def flatten(mode: Mode) -> dict[str, float]:
    """Return a mode's values by their flat names. An n̄ of 0 stands for the axial temperature."""
    names = names_of(mode.name)
    return {
        names.frequency: mode.frequency,
        names.eta: mode.eta,
        names.doppler_nbar: 0.0 if mode.at_axial_temperature else mode.doppler_nbar,
        names.heating_rate: mode.heating_rate,
    }


def updated(mode: Mode, values: Mapping[str, float]) -> Mode:
    """Return `mode` with those of the flat `values` that are its own.

    `values` maps flat names to numbers. The names of other modes, or of no mode, are ignored.
    """
    names = names_of(mode.name)
    if not any(name in values for name in names):
        return mode
    flat = flatten(mode) | dict(values)
    return dataclasses.replace(
        mode,
        frequency=flat[names.frequency],
        eta=flat[names.eta],
        doppler_nbar=flat[names.doppler_nbar],
        heating_rate=flat[names.heating_rate],
        at_axial_temperature=mode.name != AXIAL and flat[names.doppler_nbar] == 0,
    )


def add_fields(cls: type, modes: Iterable[Mode]) -> None:
    """List the flat names of `modes` among a dataclass's fields, with their values as defaults.

    Users apply `dataclasses.asdict` and `dataclasses.replace` to a lab's calibration, and these
    must go on giving and taking flat names.
    """
    fields = [(name, float, value) for mode in modes for name, value in flatten(mode).items()]
    flat = dataclasses.make_dataclass("Flat", fields)
    vars(cls)["__dataclass_fields__"].update(vars(flat)["__dataclass_fields__"])
