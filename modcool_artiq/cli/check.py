"""`modcool check`."""

import argparse
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from modcool_artiq.calibration.planning.strategies import plan
from modcool_artiq.cli.common import Report, table
from modcool_artiq.emulator.database import hardware_of
from modcool_artiq.errors import InputError
from modcool_artiq.lab.compilation import compile_kernels
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.sinara.sequence import Sequence
from modcool_artiq.wiring.channels import Survey
from modcool_artiq.wiring.database_file import load_device_db
from modcool_artiq.wiring.devices import TTL_CLASSES, artiq_release, driver_class
from modcool_artiq.wiring.survey import survey
from modcool_artiq.wiring.weaknesses import revision_warnings

_TRIAL_ROUNDS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("device_db", metavar="DEVICE_DB", help="the Python file, which is run")
    parser.add_argument("--no-compile", action="store_true", help="skip ARTIQ's compiler")


def _beams(found: Survey) -> list[dict[str, Any]]:
    return [
        {
            "beam": role,
            "device": channel.beam.device,
            "class": channel.dds.kind if channel.dds else "TTL",
            "switch": channel.switch and channel.switch.name,
            "frequency": channel.beam.frequency or None,
            "synchronised": channel.synchronised,
        }
        for role, channel in found.channels.items()
    ]


def _offers(device_db: dict[str, Any]) -> list[str]:
    """Return lines that list the devices which a wiring could name."""
    lines = []
    for kind in ("AD9910", "AD9912", *TTL_CLASSES, "EdgeCounter"):
        if names := [str(name) for name, entry in device_db.items() if driver_class(entry) == kind]:
            lines.append(_wrapped(f"{kind}: {', '.join(names)}"))
    return [*lines, ""]


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="    ")


def _unplayable(found: Survey) -> Iterator[str]:
    """Yield why the wiring's own starting values cannot be played within its limits."""
    known = Calibration().replace(**found.wiring.calibration)
    rounds = plan(known.axial.doppler_nbar, _TRIAL_ROUNDS, "paper").rounds
    try:
        Sequence(found, known).idle().prepare().cool(rounds).detect().program()
    except InputError as error:
        yield f"a trial sequence cannot play: {error}. Change that limit, or 'calibration'"


def _reason(error: BaseException) -> str:
    """Return the gist of one of ARTIQ's errors, whose detail may lie in its cause."""
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip().partition("\n")[0]
    text = text or type(error).__name__
    return f"{text}: {_reason(error.__cause__)}" if error.__cause__ else text


def execute(args: argparse.Namespace) -> Report:
    loaded = load_device_db(Path(args.device_db))
    device_db = hardware_of(loaded)
    beams: list[dict[str, Any]] = []
    warnings: list[str] = []
    try:
        found = survey(device_db)
    except InputError as error:
        errors = [str(error)]
    else:
        beams, warnings = _beams(found), [*found.warnings, *revision_warnings(found)]
        errors = found.errors or [*_unplayable(found)]
    kernels, release = {}, artiq_release()
    if release and not (errors or args.no_compile):
        try:
            kernels = compile_kernels(device_db)
        except Exception as error:  # The lab's entries can make ARTIQ's drivers raise anything.
            errors.append(f"ARTIQ {release} cannot build the kernels: {_reason(error)}")
    emulated = any(isinstance(entry, dict) and "emulates" in entry for entry in loaded.values())

    lines = [table([_readable(beam) for beam in beams]), ""] if beams else _offers(device_db)
    for label, findings in (("error", errors), ("warning", warnings)):
        lines += [_wrapped(f"{label}: {finding}.") for finding in findings]
    if kernels:
        lines.append(f"The kernels compile with ARTIQ {release}.")
    elif not release:
        lines.append("ARTIQ is not installed here, so the kernels were not compiled.")
    if emulated:
        lines.append("This file runs on the emulator as it stands; its hardware part was checked.")
    verdict = "not usable" if errors else "usable"
    lines.append(
        f"{args.device_db} is {verdict}: {len(errors)} error(s), {len(warnings)} warning(s)."
    )
    data = {"ok": not errors, "errors": errors, "warnings": warnings, "beams": beams}
    data |= {"emulated": emulated, "compiled": bool(kernels)}
    return Report(data, "\n".join(lines), status=int(bool(errors)))


def _readable(beam: dict[str, Any]) -> dict[str, Any]:
    shown = {key: beam[key] for key in ("beam", "device", "class", "switch")}
    megahertz = beam["frequency"] and beam["frequency"] / 1e6
    return {**shown, "MHz": megahertz, "synchronised": "yes" if beam["synchronised"] else "no"}
