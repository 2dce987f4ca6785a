"""Read a lab's own pairs of sideband excitations, and its n̄ against waiting time.

n̄ is the mean number of motional quanta. A pair is the outcome on the red and on the blue sideband
after the same pulse. A series is a table's column or a file's dataset. `data` is the open file: it
holds the mask of the rows that are `kept`, and the `notes` for the user. Its `use` adds a note of
what a series was taken for, and its `complete_rows` gives a mask of the kept rows without NaN.
"""

import dataclasses

import numpy as np

from modcool_artiq.analysis.readers import column_names as names
from modcool_artiq.analysis.readers.lab_file import LabFile
from modcool_artiq.analysis.readers.outcome_columns import (
    MeasuredSeries,
    OutcomeForm,
    fractions_or_shots,
    read_outcomes,
)
from modcool_artiq.analysis.readers.scan_columns import MAX_FIT_POINTS
from modcool_artiq.analysis.readers.series import Series, without_remark
from modcool_artiq.analysis.readers.x_column import read_x, refuse_if_same
from modcool_artiq.analysis.scan import Heating, Noise, Pairs, Points
from modcool_artiq.errors import InputError
from modcool_artiq.files.notation import name_key

# If waits have no unit and any exceeds this, they are unlikely to be in s, and are refused.
_LONGEST_WAIT = 3.0
# Noise can put an n̄ a little below 0, but below this even the energy ħω(n̄ + ½) is negative.
_LEAST_NBAR = -0.5
# A still lower n̄ is kept if it lies within this many of its errors of 0.
_NOISE_IN_ERRORS = 3
# Analysis scripts commonly write this n̄ where a fit failed.
_FAILED_NBAR = -1.0
# The note on rows that are left out names at most this many.
_MOST_NAMED = 6


def read_pairs(data: LabFile) -> Pairs:
    """Return the red and the blue sideband of each row. Their x is the row's number."""
    red_series = _find_sideband(data, "red", data.options.red)
    blue_series = _find_sideband(data, "blue", data.options.blue)
    if red_series.key == blue_series.key:
        raise InputError(f"{data.file}: {red_series} cannot be both sidebands")
    data.choose_rows(len(np.atleast_1d(red_series.numbers(gaps=True))))
    if data.kept.size > MAX_FIT_POINTS:
        raise InputError(f"{data.file} has {data.kept.size} pairs; {MAX_FIT_POINTS} are allowed")

    # Both sidebands hold fractions if either does. A red sideband of all zeros would otherwise pass
    # for numbers of shots.
    form = OutcomeForm.SHOT_COUNT
    if OutcomeForm.PROBABILITY in (fractions_or_shots(red_series), fractions_or_shots(blue_series)):
        form = OutcomeForm.PROBABILITY
    red = _read_sideband(data, "red", MeasuredSeries(red_series, form))
    blue = _read_sideband(data, "blue", MeasuredSeries(blue_series, form))
    if red.noise is Noise.UNKNOWN or blue.noise is not red.noise:
        raise data.not_found(
            "the shots, or the errors of both sidebands", "--shots or --shots-from"
        )
    # Drop repeated notes, since the two sidebands may have made the same one.
    data.notes[:] = dict.fromkeys(data.notes)
    complete = data.complete_rows(red.bright, blue.bright)
    return Pairs(red.where(complete), blue.where(complete))


def _find_sideband(data: LabFile, colour: str, chosen: str | None) -> Series:
    series = data.pick(chosen, names.of_sideband(colour))
    if series is None:
        raise data.not_found(f"the {colour} sideband", f"--{colour}")
    return without_remark(series)


def _read_sideband(data: LabFile, colour: str, measured: MeasuredSeries) -> Points:
    """Read one sideband, with its own column of shots if it has one."""
    given = data.options
    own_shots = data.source.find(f"{colour} shots", f"shots {colour}")
    if own_shots is not None and not given.shots_from:
        data.options = dataclasses.replace(data.options, shots_from=own_shots.heading)
    if "excitation" in name_key(measured.series.name):  # An excited ion is dark.
        data.options = dataclasses.replace(data.options, dark=True)
    points = read_outcomes(data, measured, np.arange(1.0, data.kept.size + 1))
    data.options = given  # What was inferred for this sideband need not hold for the other.
    return dataclasses.replace(points, name=colour, label="Pair")


def read_heating(data: LabFile) -> Heating:
    """Return n̄, with its errors if there are any, against the waiting time in s."""
    wait_series, wait = read_x(data, "s", names.WAIT, _LONGEST_WAIT)
    chosen = data.options.value or None
    if chosen is None and data.has_usual_order:
        # Without a header, the columns are taken for the wait, n̄ and any error, in that order.
        chosen = "2"
        if data.unnamed_columns == 3 and not data.options.error:
            data.options = dataclasses.replace(data.options, error="3")
    series = data.pick(chosen, names.NBAR)
    if series is None:
        raise data.not_found("n̄", "--value")
    refuse_if_same(wait_series, series)
    series = without_remark(series)
    data.use(series, "n̄")
    nbar = data.numbers(series)

    error_series = data.error_series(series)
    if error_series is None:
        _leave_out_failed_fits(data, nbar, np.zeros(nbar.size))
        complete = data.complete_rows(wait, nbar)
        return Heating(wait[complete], nbar[complete], None)
    # A failed fit may have a negative error too, so its row must go before errors are checked.
    _leave_out_failed_fits(data, nbar, data.numbers(error_series))
    errors = data.errors(error_series)
    complete = data.complete_rows(wait, nbar, errors)
    return Heating(wait[complete], nbar[complete], errors[complete])


def _leave_out_failed_fits(data: LabFile, nbar: np.ndarray, errors: np.ndarray) -> None:
    """Leave out and name the rows whose n̄ is 0 ± 0, or further below 0 than noise explains.

    This clears those rows in `data.kept`. `errors` are all 0 if the file has none, and an n̄ of 0
    is then kept.
    """
    is_within_noise = (nbar > -_NOISE_IN_ERRORS * errors) & (nbar != _FAILED_NBAR)
    has_failed = (nbar < _LEAST_NBAR) & ~is_within_noise
    if (errors > 0).any():
        has_failed |= (nbar == 0) & (errors == 0)
    failed_rows = np.flatnonzero(has_failed)
    if failed_rows.size == 0:
        return
    named = ", ".join(f"row {row + 1} (n̄ = {nbar[row]:g})" for row in failed_rows[:_MOST_NAMED])
    if failed_rows.size > _MOST_NAMED:
        named += f" and {failed_rows.size - _MOST_NAMED} more"
    data.notes.append(f"left out, since no measurement gives such an n̄: {named}")
    data.kept[failed_rows] = False
    if not data.kept.any():
        raise InputError(f"{data.file} has no n̄ that a measurement could give: {named}")
