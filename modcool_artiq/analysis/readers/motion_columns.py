"""A lab's own pairs of sideband excitations, and its n̄ against waiting time."""

import dataclasses

import numpy as np

from modcool_artiq.analysis.readers import column_names as names
from modcool_artiq.analysis.readers.scan_columns import (
    MAX_FIT_POINTS,
    PROBABILITY,
    counted_form,
    measured,
)
from modcool_artiq.analysis.readers.selection import Selection, Series, unitless
from modcool_artiq.analysis.scan import UNKNOWN, Heating, Pairs
from modcool_artiq.errors import InputError
from modcool_artiq.files.notation import name_key

_LONGEST_WAIT = 3.0  # without a unit, in s
# Noise can put an n̄ a little below 0, but below this even the energy ħω(n̄ + ½) is negative.
_LEAST_NBAR = -0.5
_FAILED = -1.0  # what analysis scripts commonly write where a fit failed
_MOST_NAMED = 6


def _sideband(data: Selection, colour: str) -> Series:
    usual = [form.format(word) for word in names.SIDEBANDS[colour] for form in names.SIDEBAND_FORMS]
    if series := data.pick(getattr(data.choice, colour), tuple(usual)):
        return unitless(series)
    raise data.lacking(f"the {colour} sideband", f"--{colour}")


def read_pairs(data: Selection) -> Pairs:
    """Return the red and the blue sideband of each row."""
    both = [_sideband(data, colour) for colour in names.SIDEBANDS]
    if str(both[0]) == str(both[1]):
        raise InputError(f"{data.file}: {both[0]} cannot be both sidebands")
    data.choose_rows(len(np.atleast_1d(both[0].numbers(gaps=True))))
    if data.kept.size > MAX_FIT_POINTS:
        raise InputError(f"{data.file} has {data.kept.size} pairs; {MAX_FIT_POINTS} are allowed")
    forms = {counted_form(series) for series in both}
    form, found, said = PROBABILITY if PROBABILITY in forms else forms.pop(), [], data.choice
    for colour, series in zip(names.SIDEBANDS, both, strict=True):
        own = data.source.find(f"{colour} shots", f"shots {colour}")
        data.choice = dataclasses.replace(
            said,
            dark=said.dark or "excitation" in name_key(series.name),
            shots_from=said.shots_from or (own.heading if own else None),
        )
        points = measured(data, form, series, np.arange(1.0, data.kept.size + 1))
        found.append(dataclasses.replace(points, name=colour, label="Pair"))
    red, blue = found
    if UNKNOWN in (red.noise, blue.noise) or red.noise != blue.noise:
        raise data.lacking("the shots, or the errors of both sidebands", "--shots or --shots-from")
    data.notes[:] = dict.fromkeys(data.notes)
    taken = data.taken(red.bright, blue.bright)
    return Pairs(red.where(taken), blue.where(taken))


def _leave_out_failed(data: Selection, nbar: np.ndarray, errors: np.ndarray) -> None:
    """Leave out and name the rows whose n̄ is 0 ± 0, or further below 0 than noise explains."""
    within_noise = (nbar > -3 * errors) & (nbar != _FAILED)
    is_unfilled = (nbar == 0) & (errors == 0) & (errors > 0).any()
    failed = np.flatnonzero(is_unfilled | (nbar < _LEAST_NBAR) & ~within_noise)
    if not failed.size:
        return
    named = ", ".join(f"row {row + 1} (n̄ = {nbar[row]:g})" for row in failed[:_MOST_NAMED])
    if failed.size > _MOST_NAMED:
        named += f" and {failed.size - _MOST_NAMED} more"
    data.notes.append(f"left out, since no measurement gives such an n̄: {named}")
    data.kept[failed] = False
    if not data.kept.any():
        raise InputError(f"{data.file} has no n̄ that a measurement could give: {named}")


def read_heating(data: Selection) -> Heating:
    """Return n̄, with its errors if there are any, against the waiting time."""
    axis, wait = data.x("s", names.WAIT, _LONGEST_WAIT)
    chosen = data.choice.value or ("2" if data.bare_columns in (2, 3) else None)
    if not (series := data.pick(chosen, names.NBAR)):
        raise data.lacking("n̄", "--value")
    if str(series) == str(axis):
        raise InputError(f"{axis.file}: {axis} cannot be both what was scanned and measured")
    data.use(series := unitless(series), "n̄")
    if data.bare_columns == 3 and not (data.choice.error or data.choice.value):
        data.choice = dataclasses.replace(data.choice, error="3")
    nbar, error_series = data.numbers(series), data.error_series(series)
    stated = data.numbers(error_series) if error_series else np.zeros(nbar.size)
    _leave_out_failed(data, nbar, stated)
    errors = data.errors(error_series) if error_series else np.ones(nbar.size)
    taken = data.taken(wait, nbar, errors)
    return Heating(wait[taken], nbar[taken], errors[taken] if error_series else None)
