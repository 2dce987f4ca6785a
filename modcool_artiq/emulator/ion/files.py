"""Find an ion by its name, or read it from a TOML file.

People type ion files by hand, so the reader forgives what has only one meaning: any letter case,
a decimal comma, and words without quotes.
"""

import os
import re
import tomllib
from pathlib import Path

from modcool_artiq.emulator.ion.parameters import DEFAULT_ION, IONS, IonParameters
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.files.notation import readings
from modcool_artiq.files.text import check_version, read_text

FORMAT_VERSION = 1
# A file with every parameter is a few thousand characters long.
_MOST_CHARACTERS = 100_000
# A message quotes this many characters of a faulty line.
_QUOTED_CHARACTERS = 60
# A line `name = value` whose value is not in quotes, brackets or braces.
_BARE_VALUE = re.compile(r"""(?m)^(?P<start> *[\w-]+ *=) *(?P<value>[^\s"'\\\[{#][^"'\\#\n]*)""")
_TRUTH_VALUES = {"true": True, "false": False}

# A built-in ion's name, the path of an ion file, or the parameters themselves.
IonChoice = str | os.PathLike[str] | IonParameters


def locate_ion(ion: object, folder: Path) -> IonChoice:
    """Return the ion that a device database in `folder` names, with a file's path resolved.

    A relative path starts from `folder`. A file that is only in the current folder is found too.
    """
    if isinstance(ion, IonParameters):
        return ion
    if not isinstance(ion, str | os.PathLike):
        raise InputError(f"an ion is a built-in one's name or a TOML file's path, not {ion!r}")
    if ion in IONS:
        return ion
    beside_database = folder / ion
    if os.path.isfile(beside_database):
        return beside_database
    if beside_database.suffix and not os.path.isfile(ion):
        # The file is missing, and the error should name the place where it belongs.
        return beside_database
    return ion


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
        return _ion_from_text(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _ion_from_text(text: str) -> IonParameters:
    """Return the ion that the text of an ion file describes."""
    typed: dict[str, object] = {}
    for key, value in _parse(text).items():
        name = key.strip().casefold().replace("-", "_")
        if name in typed:
            raise InputError(f"{name} is given twice")
        typed[name] = value
    # The version comes first, because the rest of a later format may make no sense to us.
    version = _interpret("format_version", typed.pop("format_version", FORMAT_VERSION))
    check_version("the file", version, FORMAT_VERSION)
    changes = {name: _interpret(name, value) for name, value in typed.items()}
    base = changes.pop("base", DEFAULT_ION)
    if not isinstance(base, str) or base not in IONS:
        raise unknown("base", base, IONS)
    return IONS[base].replace(**changes)


def _parse(text: str) -> dict[str, object]:
    """Read TOML. A value that TOML would refuse, such as True, paper or 0,05, becomes a string."""
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"an ion file may have at most {_MOST_CHARACTERS} characters")
    text = re.sub(r"[^\S\n]", " ", text)  # TOML refuses most kinds of space.
    try:
        return tomllib.loads(_BARE_VALUE.sub(_quote_unless_toml, text))
    except (ValueError, RecursionError) as error:
        place = _quote_faulty_line(text, error)
        raise InputError(f"{error}{place}; write each parameter once, as name = value") from None


def _quote_unless_toml(line: re.Match[str]) -> str:
    """Return a line with its value in quotes, unless it is valid TOML as it stands."""
    try:
        tomllib.loads(line[0])
    except ValueError:
        return f'{line["start"]} "{line["value"]}"'
    return line[0]


def _quote_faulty_line(text: str, error: Exception) -> str:
    """Return words that quote the line at which TOML failed, or none if it names no line."""
    # tomllib gives the line's number only in its message.
    number = re.search(r"at line (\d+)", str(error))
    if number is None:
        return ""
    line = text.split("\n")[int(number[1]) - 1]
    return f" in {line.strip()[:_QUOTED_CHARACTERS]!r}"


def _interpret(name: str, value: object) -> object:
    """Return a parameter's value, with any text in it replaced by what that stands for."""
    if isinstance(value, dict):
        raise InputError(f"an ion file has no sections; remove [{name}] and write name = value")
    if isinstance(value, list):
        return [_interpret(name, item) if isinstance(item, str) else item for item in value]
    if isinstance(value, str) and name != "species":
        return _interpret_word(name, value.strip().casefold())
    return value


def _interpret_word(name: str, word: str) -> float | bool | str:
    """Return the number or truth value that a word stands for, or else the word itself."""
    # This maps each decimal mark, "." or ",", to the number that the word is with that mark.
    # "1,200" has two different readings, "0,5" has one, and a word that is no number has none.
    by_decimal_mark = readings(word)
    if "," in word and len(set(by_decimal_mark.values())) > 1:
        raise InputError(
            f"{name} = {word} may be {by_decimal_mark[',']:g} or {by_decimal_mark['.']:g}; "
            "write one of these"
        )
    if by_decimal_mark:
        return next(iter(by_decimal_mark.values()))
    return _TRUTH_VALUES.get(word, word)
