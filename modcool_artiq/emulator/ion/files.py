"""Find an ion by its name or in a TOML file."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from modcool_artiq.emulator.ion.parameters import DEFAULT_ION, IONS, IonParameters
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.files.notation import readings
from modcool_artiq.files.text import check_version, read_text

FORMAT_VERSION = 1
_MOST_CHARACTERS = 100_000
_BARE_VALUE = re.compile(r"""(?m)^( *[\w-]+ *=) *([^\s"'\\\[{#][^"'\\#\n]*)""")


def _quote_unless_toml(match: re.Match[str]) -> str:
    """Make a string of a value such as True, paper or 0,05, which TOML would refuse."""
    try:
        tomllib.loads(match[0])
    except ValueError:
        return f'{match[1]} "{match[2]}"'
    return match[0]


def _parse(text: str) -> dict[str, Any]:
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"an ion file may have at most {_MOST_CHARACTERS} characters")
    text = re.sub(r"[^\S\n]", " ", text)
    try:
        return tomllib.loads(_BARE_VALUE.sub(_quote_unless_toml, text))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = f" in {text.split(chr(10))[int(place[1]) - 1].strip()[:60]!r}" if place else ""
        raise InputError(f"{error}{line}; write each parameter once, as name = value") from None


def _value(name: str, value: Any) -> Any:
    """Return the number, truth value or lower-case word that a string stands for."""
    if isinstance(value, dict):
        raise InputError(f"an ion file has no sections; remove [{name}] and write name = value")
    if isinstance(value, list):
        return [_value(name, item) if isinstance(item, str) else item for item in value]
    if not isinstance(value, str) or name == "species":
        return value
    word = value.strip().casefold()
    options = readings(word)
    if "," in word and len(set(options.values())) > 1:
        raise InputError(
            f"{name} = {word} may be {options[',']:g} or {options['.']:g}; write one of these"
        )
    return next(iter(options.values()), {"true": True, "false": False}.get(word, word))


def locate_ion(ion: Any, folder: Path) -> Any:
    """Return the ion that a device database in `folder` means: a relative path starts there.

    A file that is only in the current folder is found too.
    """
    if isinstance(ion, IonParameters):
        return ion
    if not isinstance(ion, str | os.PathLike):
        raise InputError(f"an ion is a built-in one's name or a TOML file's path, not {ion!r}")
    beside = folder / ion
    if ion in IONS or not (os.path.isfile(beside) or (beside.suffix and not os.path.isfile(ion))):
        return ion
    return beside


def load_ion(ion: str | os.PathLike[str]) -> IonParameters:
    """Return a built-in ion, or the one that a TOML file describes.

    The file names its `base` ion and the parameters that differ, in any letter case.
    """
    if ion in IONS:
        return IONS[str(ion)]
    path = Path(ion)
    if not path.suffix and not os.path.isfile(path):
        raise unknown("ion", str(ion), [*IONS, "FILE.toml"])
    text = read_text(path)
    try:
        given: dict[str, Any] = {}
        for key, value in _parse(text).items():
            name = key.strip().casefold().replace("-", "_")
            if name in given:
                raise InputError(f"{name} is given twice")
            given[name] = value
        version = _value("format_version", given.pop("format_version", FORMAT_VERSION))
        check_version("the file", version, FORMAT_VERSION)
        given = {name: _value(name, value) for name, value in given.items()}
        base = given.pop("base", DEFAULT_ION)
        if base not in tuple(IONS):
            raise unknown("base", base, IONS)
        return IONS[base].replace(**given)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
