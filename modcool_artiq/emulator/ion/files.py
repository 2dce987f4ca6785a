"""Find an ion by its name or in a TOML file."""

import os
import tomllib
from pathlib import Path

from modcool_artiq.emulator.ion.parameters import DEFAULT_ION, IONS, IonParameters
from modcool_artiq.errors import InputError, unknown

FORMAT_VERSION = 1


def load_ion(ion: str | os.PathLike[str]) -> IonParameters:
    """Return a built-in ion, or the one that a TOML file describes."""
    if ion in IONS:
        return IONS[str(ion)]
    path = Path(ion)
    if not path.suffix and not path.exists():
        raise unknown("ion", str(ion), [*IONS, "FILE.toml"])
    try:
        given = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        if given.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise InputError(f"format_version must be {FORMAT_VERSION}")
        base = given.pop("base", DEFAULT_ION)
        if base not in tuple(IONS):
            raise unknown("base", base, IONS)
        return IONS[base].replace(**given)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
