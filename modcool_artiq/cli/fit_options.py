"""The options of `modcool fit`: those that choose the data, and those made from fits' settings."""

import argparse
import string

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.analysis.fit_kinds import KINDS
from modcool_artiq.analysis.fit_settings import FitSetting, SettingValue

# These options name the column or dataset that was measured. At most one may be given.
OUTCOME_OPTIONS = {
    "probability": "the fraction of bright shots, from 0 to 1",
    "percent": "the same from 0 to 100",
    "bright": "the number of bright shots",
    "counts": "each shot's photons; in a table also a range of columns, such as 2-51",
    "value": "a mean signal in any unit, such as mean counts; heating: n̄",
}
# These name other columns or datasets.
COLUMN_OPTIONS = {
    "x": "what was scanned: β, pulse length, frequency or waiting time",
    "error": "the standard error of the probability or the value",
    "occurrences": "how often each photon count came",
    "red": "ratio: the red sideband's bright fraction or bright shots",
    "blue": "ratio: the blue one's",
}
_BY_NAME = "; default: found by its name"


def flag_of(name: str) -> str:
    """Return the option for a name, such as "--dead-time" for "dead_time"."""
    return "--" + name.replace("_", "-")


def setting_text(setting: FitSetting, value: SettingValue) -> str:
    """Return a setting's value as the help and the report show it."""
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, float | int | None):
        return value_text(value, None, setting.unit)
    return " ".join(value_text(part, None, setting.unit) for part in value)


def add_column_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say which columns or datasets hold what."""
    group = parser.add_argument_group(
        "data",
        "NAME is a column's heading or number from 1, a dataset, or DATASET:N for its column N.",
    )
    for name, meaning in COLUMN_OPTIONS.items():
        group.add_argument(flag_of(name), metavar="NAME", help=meaning + _BY_NAME)
    outcome = group.add_mutually_exclusive_group()
    for name, meaning in OUTCOME_OPTIONS.items():
        outcome.add_argument(flag_of(name), metavar="NAME", help=meaning + _BY_NAME)
    group.add_argument(
        "--x-unit", metavar="UNIT", help="such as us or kHz; default: the file's, else s or Hz"
    )
    group.add_argument(
        "--dark", action="store_true", default=None, help="the data count dark shots"
    )
    shots = group.add_mutually_exclusive_group()
    shots.add_argument("--shots", type=int, metavar="N", help="the shots at every point")
    shots.add_argument("--shots-from", metavar="NAME", help="the shots at each point" + _BY_NAME)
    shots.add_argument(
        "--threshold", type=float, help="the fewest photons that mean bright; default: our run's"
    )
    group.add_argument(
        "--shots-axis", type=int, choices=(0, 1), help="of --counts; default: by its shape"
    )


def add_part_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose a part of the file."""
    add = parser.add_argument_group("part of the file").add_argument
    add("--scan", help="which scan of one of our runs; default: the last that suits")
    add("--sheet", help="a spreadsheet's sheet, by name or number; default: the first with numbers")
    add("--block", type=int, metavar="N", help="one of several tables; default: all like the first")
    add("--rows", metavar="A-B,C-D", help="rows of data, counted from 1; default: all")
    add("--range", nargs=2, metavar=("LOW", "HIGH"), help="of x, in its own unit; default: all")
    add("--where", action="append", metavar="NAME=VALUE", help="rows that match; default: all")


def add_setting_options(parser: argparse.ArgumentParser) -> None:
    """Add an option for each setting of any kind of fit. Settings of one name share an option.

    An option that is not given is None, since its default depends on the kind and on the file.
    """
    # This has the names of the kinds of fit that take each setting.
    kinds_with: dict[FitSetting, list[str]] = {}
    for kind in KINDS.values():
        for setting in kind.settings:
            kinds_with.setdefault(setting, []).append(kind.name)
    group = parser.add_argument_group("fit", "Our own runs supply these from their file.")
    for name in dict.fromkeys(setting.name for setting in kinds_with):
        # Several settings may have one name, as each kind has its own "model".
        sharing = [setting for setting in kinds_with if setting.name == name]
        helps = [f"{', '.join(kinds_with[setting])}: {_help(setting)}" for setting in sharing]
        text = ". ".join(helps).replace("%", "%%")  # argparse takes a single % for a format.
        setting = sharing[0]
        flag = flag_of(name)
        if setting.value_type is bool:
            group.add_argument(flag, action="store_true", default=None, help=text)
        elif setting.value_type is str:
            group.add_argument(flag, type=str.lower, help=text)
        elif setting.count is None:
            metavar = setting.unit.upper() if setting.unit.isalpha() else "N"
            group.add_argument(flag, type=setting.value_type, metavar=metavar, help=text)
        else:
            letters = tuple(string.ascii_uppercase[: setting.count])
            group.add_argument(
                flag, type=setting.value_type, nargs=setting.count, metavar=letters, help=text
            )


def _help(setting: FitSetting) -> str:
    """Return what a setting means, the words that it takes, and its default."""
    text = setting.help
    if setting.choices:
        text += f" ({', '.join(setting.choices)})"
    if setting.default is None:
        default = setting.when_unset
    elif setting.default is False:
        default = "off"
    else:
        default = setting_text(setting, setting.default)
    return f"{text}; default: {default}"
