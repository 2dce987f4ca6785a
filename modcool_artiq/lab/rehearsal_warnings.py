"""Say where a master's calibration could mislead a rehearsal, which is a run on the emulator.

An offline run is a rehearsal without an ARTIQ master. It also uses the values that the master has
stored for the real apparatus, which need not suit the emulated ion. A value is in force if the next
run would use it. The ion's data sheet is the calibration values that its parameters imply, without
any hidden offsets that it has for a calibration to find. `UPKEEP` has the tolerance of each
measured value.
"""

import math

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.calibration.store import EMULATED_NAMESPACE
from modcool_artiq.emulator.assembly import emulation_of
from modcool_artiq.emulator.cards.topology import DeviceDb
from modcool_artiq.emulator.data_sheet import data_sheet_values
from modcool_artiq.emulator.ion.hidden import hides_anything
from modcool_artiq.emulator.ion.parameters import IonParameters
from modcool_artiq.lab.emulated_database import read_only_store
from modcool_artiq.lab.stored_values import StoredValues, ValueSource
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.lab_values import is_lab_value
from modcool_artiq.model.upkeep import UPKEEP
from modcool_artiq.wiring.entry import DEVICE, read_wiring

# Some values, such as a heating rate, have no tolerance of their own. They agree with the emulated
# ion's within this share. Less would warn of trifles, and more would hide a true difference.
_ROUGH_AGREEMENT = 0.05
# A frequency in MHz needs this many digits to show a difference of a few Hz.
_DIGITS = 7


def rehearsal_warnings(stored: StoredValues, device_db: DeviceDb) -> list[str]:
    """Return the warnings for offline runs with these stored values, on this emulated database."""
    if stored.master_unread:
        return [f"The master's calibration is not used: {stored.master_unread}."]
    if not stored.master or DEVICE not in device_db:
        return []
    warnings = []
    if replaced := _replaced_by_master(stored):
        warnings.append(
            f"The master has stored {', '.join(replaced)} since an offline run did, so the "
            "master's values are used."
        )
    if edited := _real_edits_not_in_force(stored):
        warnings.append(
            f"The real apparatus has {', '.join(edited)} set by hand, but the emulator uses what "
            "a rehearsal stored, which may be older. `modcool status --emulated` shows that, and "
            "`Lab.calibrate` changes it."
        )
    if differences := _differences_from_ion(stored, device_db):
        warnings.append(
            "Values of the real apparatus are in force, but the emulated "
            f"{emulation_of(device_db)['name']} ion is not like it: {'; '.join(differences)}. "
            "Results may be worse than in your lab. Describe your ion in an ion file, or use "
            "`modcool run Autocalibrate`, which changes only the emulator's values."
        )
    return warnings


def _replaced_by_master(stored: StoredValues) -> list[str]:
    """Return the names of the values that offline runs have stored, but that are not in force."""
    return [
        name
        for name in QUANTITIES
        if stored.is_stored_offline(name)
        and stored.source_of(name) is not ValueSource.OFFLINE_REHEARSAL
    ]


def _real_edits_not_in_force(stored: StoredValues) -> list[str]:
    """Return the names of the real values that were edited in the dashboard, but are not in force.

    Such an edit has no time, so it can lose to a rehearsal that came before it.
    """
    names = []
    for name in QUANTITIES:
        if not stored.is_real_value_edited(name):
            continue
        source = stored.source_of(name)
        if source is None or source is ValueSource.APPARATUS:
            continue
        if stored.number_in(source, name) != stored.number_in(ValueSource.APPARATUS, name):
            names.append(name)
    return names


def _differences_from_ion(stored: StoredValues, device_db: DeviceDb) -> list[str]:
    """Describe each real value that is in force on the emulator, but is not true of its ion."""
    store = read_only_store(stored, EMULATED_NAMESPACE, device_db)
    in_force = store.in_force()
    real_values = stored.real_values_for_emulator()
    # The ion's data sheet has no value of a lab's own, so there is nothing to compare that with.
    names = [
        name
        for name, value in real_values.items()
        if in_force.get(name) == value and not is_lab_value(name)
    ]
    if not names:
        return []

    ion = IonParameters().replace(**emulation_of(device_db)["ion"])
    ion_properties = data_sheet_values(ion, wiring=read_wiring(device_db))
    of_the_ion = _numbers(Calibration().replace(**{**store.defaults, **ion_properties}))
    of_the_lab = _numbers(store.current(ignore_refused=True))
    differences = []
    for name in names:
        # A mere setting, such as the time for Doppler cooling, suits any ion.
        is_setting = name not in UPKEEP and name not in ion_properties
        if not is_setting and not _agree(name, of_the_ion[name], of_the_lab[name]):
            unit = QUANTITIES[name].unit
            differences.append(
                f"its {name} is {value_text(of_the_ion[name], None, unit, _DIGITS)}, "
                f"not {value_text(of_the_lab[name], None, unit, _DIGITS)}"
            )
    if hides_anything(ion):
        differences.append("it has hidden offsets of its own")
    return differences


def _agree(name: str, first: float, second: float) -> bool:
    """Tell whether two numbers for one value are within its tolerance of each other."""
    if name in UPKEEP:
        return UPKEEP[name].distance(first, second) <= UPKEEP[name].tolerance
    return math.isclose(first, second, rel_tol=_ROUGH_AGREEMENT)


def _numbers(calibration: Calibration) -> dict[str, float]:
    """Return every value by its name.

    A mode may be set to share the axial mode's temperature. It is given the n̄ that results.
    """
    values = calibration.flat_values()
    for mode in calibration.modes.values():
        values[names_of(mode.name).doppler_nbar] = mode.doppler_nbar
    return values
