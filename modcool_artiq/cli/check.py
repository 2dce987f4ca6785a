"""`modcool check` judges a device database, without touching any hardware.

The wiring is the database's `modcool` entry, which says which device drives which beam. `survey`
looks those devices up, and gives a channel for each beam with any errors and warnings. The trial
sequence is a few rounds of cooling, which are encoded for those devices but never played.
"""

import argparse
import re
import textwrap
from dataclasses import dataclass, field
from pathlib import Path

from modcool_artiq.calibration.planning.strategies import plan
from modcool_artiq.cli.common import FAILURE, SUCCESS, Report, table
from modcool_artiq.emulator.cards.topology import DeviceDb
from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.errors import InputError, ModcoolError
from modcool_artiq.lab.compilation import compile_kernels
from modcool_artiq.lab.emulated_database import LabDatabase
from modcool_artiq.lab.folder import Folder
from modcool_artiq.lab.stored_values import StoredValues
from modcool_artiq.lab.values_in_force import values_of_apparatus
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.channels import Channel, Survey
from modcool_artiq.wiring.database_file import load_device_db
from modcool_artiq.wiring.devices import TTL_CLASSES, artiq_release, driver_class
from modcool_artiq.wiring.survey import survey
from modcool_artiq.wiring.weaknesses import revision_warnings

# The rounds of the trial sequence. The first ones have the longest pulses, so a few suffice.
_TRIAL_ROUNDS = 3
_LINE_WIDTH = 100
_HZ_PER_MHZ = 1e6
_TERMINAL_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")


@dataclass
class _Judgement:
    """What the check has found so far. Errors make the database unusable, and warnings do not."""

    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    channels: dict[str, Channel] = field(default_factory=dict)
    # Where the trial sequence's values came from, if there was one.
    calibration_source: str | None = None
    compiled: bool = False


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument("device_db", metavar="DEVICE_DB", help="the Python file, which is run")
    parser.add_argument("--no-compile", action="store_true", help="skip ARTIQ's compiler")


def execute(args: argparse.Namespace) -> Report:
    """Check the wiring, try a sequence on it, and compile the kernels if ARTIQ is installed."""
    file = Path(args.device_db)
    as_given = load_device_db(file)
    # If the file emulates its devices, this recovers the entries of the real ones.
    device_db = hardware_of(as_given)
    judgement = _judge_wiring(LabDatabase(device_db, file), file.parent)
    release = artiq_release()
    if release and not judgement.errors and not args.no_compile:
        try:
            compile_kernels(device_db)
            judgement.compiled = True
        except Exception as error:  # The lab's entries can make ARTIQ's drivers raise anything.
            judgement.errors.append(f"ARTIQ {release} cannot build the kernels: {_gist(error)}")
    errors, warnings = judgement.errors, judgement.warnings
    emulated = any(isinstance(entry, dict) and "emulates" in entry for entry in as_given.values())

    if judgement.channels:
        lines = [table([_beam_row(*beam) for beam in judgement.channels.items()]), ""]
    else:
        lines = [*_devices_on_offer(device_db), ""]
    lines += [_wrapped(f"error: {error}.") for error in errors]
    lines += [_wrapped(f"warning: {warning}.") for warning in warnings]
    if judgement.calibration_source:
        lines.append(f"Calibration values of the trial sequence: {judgement.calibration_source}.")
    if judgement.compiled:
        lines.append(f"The kernels compile with ARTIQ {release}.")
    elif not release:
        lines.append("ARTIQ is not installed here, so the kernels were not compiled.")
    if emulated:
        lines.append("This file runs on the emulator as it stands; its hardware part was checked.")
    verdict = "not usable" if errors else "usable"
    lines.append(
        f"{args.device_db} is {verdict}: {len(errors)} error(s), {len(warnings)} warning(s)."
    )
    data = {
        "ok": not errors,
        "errors": errors,
        "warnings": warnings,
        "beams": [_beam_data(*beam) for beam in judgement.channels.items()],
        "emulated": emulated,
        "compiled": judgement.compiled,
        "calibration_source": judgement.calibration_source,
    }
    return Report(data, "\n".join(lines), FAILURE if errors else SUCCESS)


def _judge_wiring(database: LabDatabase, folder: Path) -> _Judgement:
    """Find the devices behind each beam. If they suit, try a sequence on them.

    It uses the calibration values that the real apparatus would use now, from the lab's `folder`.
    """
    try:
        crate = survey(database.entries)
    except InputError as error:
        return _Judgement(errors=[str(error)])
    warnings = [*crate.warnings, *revision_warnings(crate)]
    judgement = _Judgement(list(crate.errors), warnings, crate.channels)
    if judgement.errors:
        return judgement

    try:
        values = values_of_apparatus(StoredValues(Folder(folder)), database)
        calibration = values.calibration
        judgement.calibration_source = values.source
    except ModcoolError as error:  # That is no fault of the database, which is judged without them.
        judgement.warnings.append(f"the stored values were not tried: {error}")
        calibration = Calibration().replace(**crate.wiring.calibration)
        judgement.calibration_source = "the modcool entry and modcool's defaults"
    judgement.errors += _errors_of_trial_sequence(crate, calibration)
    return judgement


def _errors_of_trial_sequence(crate: Survey, calibration: Calibration) -> list[str]:
    """Return why a short cooling sequence breaks the wiring's limits, or [] if it does not."""
    rounds = plan(calibration.axial.doppler_nbar, _TRIAL_ROUNDS, "paper").rounds
    try:
        Sequence(crate, calibration).idle().prepare().cool(rounds).detect().program()
    except InputError as error:
        return [f"a trial sequence cannot play: {error}. Change that limit, or 'calibration'"]
    return []


def _beam_data(beam: str, channel: Channel) -> dict[str, object]:
    """Describe a beam for the JSON report. Its RF frequency is in Hz."""
    return {
        **_beam_devices(beam, channel),
        "frequency": channel.beam.frequency or None,
        "synchronised": channel.synchronised,
    }


def _beam_row(beam: str, channel: Channel) -> dict[str, object]:
    """Describe a beam for the table."""
    frequency = channel.beam.frequency
    return {
        **_beam_devices(beam, channel),
        "MHz": frequency / _HZ_PER_MHZ if frequency else None,
        "synchronised": "yes" if channel.synchronised else "no",
    }


def _beam_devices(beam: str, channel: Channel) -> dict[str, object]:
    """Return the columns that the table and the JSON share: a beam's device and its switch."""
    return {
        "beam": beam,
        "device": channel.beam.device,
        "class": channel.dds.kind if channel.dds else "TTL",
        "switch": channel.switch.name if channel.switch else None,
    }


def _devices_on_offer(device_db: DeviceDb) -> list[str]:
    """Return lines that list the devices which a wiring could name."""
    lines = []
    for kind in ("AD9910", "AD9912", *TTL_CLASSES, "EdgeCounter"):
        names = [str(name) for name, entry in device_db.items() if driver_class(entry) == kind]
        if names:
            lines.append(_wrapped(f"{kind}: {', '.join(names)}"))
    return lines


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _LINE_WIDTH, subsequent_indent="    ")


def _gist(error: BaseException) -> str:
    """Return the first line of one of ARTIQ's errors, and of each error that caused it."""
    message = _TERMINAL_COLOUR_CODE.sub("", str(error)).strip()
    first_line = message.split("\n")[0] or type(error).__name__
    if error.__cause__:
        return f"{first_line}: {_gist(error.__cause__)}"
    return first_line
