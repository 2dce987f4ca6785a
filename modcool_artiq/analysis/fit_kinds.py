"""The kinds of fit that `modcool fit` offers: the data that each takes, and its settings.

The data come from one of our runs, or from a lab's own file. A scan is the bright fraction against
some quantity x, and a flop is a scan of pulse length. Our runs store with each scan its purpose,
which says what it was taken for.
"""

import enum
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

from modcool_artiq.analysis import fit_settings, fitters
from modcool_artiq.analysis.fit_settings import FitSetting, SettingValue, SettingValues
from modcool_artiq.analysis.fits.likelihood import Fit
from modcool_artiq.analysis.readers.lab_file import LabFile
from modcool_artiq.analysis.readers.motion_columns import read_heating, read_pairs
from modcool_artiq.analysis.readers.photon_columns import read_histogram
from modcool_artiq.analysis.readers.scan_columns import read_scan
from modcool_artiq.analysis.scan import FitData, Purpose
from modcool_artiq.errors import unknown


class DataForm(enum.Enum):
    """What a fit is made to. The comments name the class that holds such data."""

    SCAN = enum.auto()  # Points
    SIDEBAND_PAIRS = enum.auto()  # Pairs
    HEATING = enum.auto()  # Heating
    HISTOGRAM = enum.auto()  # PhotonHistogram


# The fields of `DataOptions` that each form of data heeds.
_ROWS = ("sheet", "block", "rows", "where")
_X = ("x", "x_unit", "range")
_SHOTS = ("shots", "shots_from", "dark")
_PHOTONS = ("counts", "occurrences")
_OUTCOMES = ("probability", "percent", "bright", "value", "error", "threshold", "shots_axis")
DATA_OPTIONS = {
    DataForm.SCAN: (*_ROWS, *_X, *_SHOTS, *_PHOTONS, *_OUTCOMES),
    DataForm.SIDEBAND_PAIRS: (*_ROWS, *_SHOTS, "red", "blue"),
    DataForm.HEATING: (*_ROWS, *_X, "value", "error"),
    DataForm.HISTOGRAM: (*_ROWS, *_PHOTONS),
}


class IdleSettings(NamedTuple):
    """Settings that have no effect on the chosen model, so that giving one is refused.

    `model` ends the message, which begins "--option does not apply to".
    """

    settings: tuple[FitSetting, ...] = ()
    model: str = ""


def _none_idle(values: SettingValues) -> IdleSettings:
    return IdleSettings()


@dataclass(frozen=True)
class FitKind:
    """One kind of fit. Its `fitter` takes the data, and each of the `settings` as a keyword.

    A scan's x is in the SI unit `x_unit`. Of the scans in one of our runs, those with one of the
    `purposes` suit this kind, and one with the `preferred_purpose` is taken by default.

    `idle_settings` says, given the values of all settings, which of them have no effect.
    `value_units` has the unit of each fitted value of a lab's own kind of fit. It is None for a
    built-in kind, whose units follow from the values' names.
    """

    name: str
    fitter: Callable[..., Fit]
    settings: tuple[FitSetting, ...]
    _: KW_ONLY
    form: DataForm = DataForm.SCAN
    x_unit: str = ""
    purposes: frozenset[Purpose] = frozenset(Purpose)
    preferred_purpose: Purpose | None = None
    idle_settings: Callable[[SettingValues], IdleSettings] = _none_idle
    value_units: Mapping[str, str] | None = None

    @property
    def defaults(self) -> dict[str, SettingValue]:
        """Each setting's default, by its name."""
        return {setting.name: setting.default for setting in self.settings}

    def read(self, file: LabFile) -> FitData:
        """Return the data for this fit from a lab's own file."""
        if self.form is DataForm.SIDEBAND_PAIRS:
            return read_pairs(file)
        if self.form is DataForm.HEATING:
            return read_heating(file)
        if self.form is DataForm.HISTOGRAM:
            return read_histogram(file)
        return read_scan(file, self.x_unit)

    def fit(self, data: FitData, values: SettingValues) -> Fit:
        """Fit the data. `values` has the value of each setting, by its name."""
        for setting in self.settings:
            if setting.choices and values[setting.name] not in setting.choices:
                raise unknown(setting.name, values[setting.name], setting.choices)
        return self.fitter(data, **values)


def _idle_in_thermometry(values: SettingValues) -> IdleSettings:
    if values["model"] == "gaussian":
        return IdleSettings(fit_settings.COUPLING, "the gaussian model; add --model full")
    return IdleSettings()


def _idle_in_resonance(values: SettingValues) -> IdleSettings:
    if values["pulse_time"] is not None:
        return IdleSettings((fit_settings.LINE_MODEL,), "the line of a square pulse")
    return IdleSettings()


_FLOP_SETTINGS = (
    fit_settings.DECAY_MODEL,
    fit_settings.SIDEBAND,
    fit_settings.ETA,
    fit_settings.RABI_FREQUENCY,
    fit_settings.CONTRAST,
)
# These scans are against time, but are no Rabi flops. They set a limit on the fraction of very hot
# ions, or they vary a wait between pulses.
_NO_FLOP = {Purpose.HOT_TAIL, Purpose.SPIN_ECHO, Purpose.HEATING_RED, Purpose.HEATING_BLUE}

BUILT_IN_KINDS = (
    FitKind(
        "thermometry",
        fitters.thermometry,
        (
            fit_settings.THERMOMETRY_MODEL,
            fit_settings.TAIL,
            *fit_settings.COUPLING,
            *fit_settings.DETECTION_ERRORS,
        ),
        purposes=frozenset({Purpose.THERMOMETRY, Purpose.DOPPLER_THERMOMETRY}),
        preferred_purpose=Purpose.THERMOMETRY,
        idle_settings=_idle_in_thermometry,
    ),
    FitKind(
        "sideband",
        fitters.sideband_flop,
        (*_FLOP_SETTINGS, fit_settings.LEVELS, *fit_settings.DETECTION_ERRORS),
        x_unit="s",
        purposes=frozenset({Purpose.SIDEBAND_FLOP}),
    ),
    FitKind(
        "thermal",
        fitters.sideband_flop,
        (*_FLOP_SETTINGS, *fit_settings.DETECTION_ERRORS),
        x_unit="s",
        purposes=frozenset({Purpose.SIDEBAND_FLOP}),
    ),
    FitKind(
        "rabi",
        fitters.rabi_flop,
        (fit_settings.RABI_MODEL, fit_settings.DEAD_TIME, *fit_settings.DETECTION_ERRORS),
        x_unit="s",
        purposes=frozenset(Purpose) - _NO_FLOP,
        preferred_purpose=Purpose.RABI_FLOP,
    ),
    FitKind(
        "resonance",
        fitters.resonance,
        (fit_settings.LINE_MODEL, fit_settings.PULSE_TIME, *fit_settings.DETECTION_ERRORS),
        x_unit="Hz",
        idle_settings=_idle_in_resonance,
    ),
    FitKind(
        "ratio",
        fitters.sideband_ratio,
        fit_settings.DETECTION_ERRORS,
        form=DataForm.SIDEBAND_PAIRS,
        purposes=frozenset({Purpose.RATIO_RED}),
    ),
    FitKind("heating", fitters.heating, (), form=DataForm.HEATING),
    FitKind(
        "histogram",
        fitters.histogram,
        (fit_settings.HISTOGRAM_MODEL,),
        form=DataForm.HISTOGRAM,
        preferred_purpose=Purpose.DETECTION,
    ),
)
# Every kind by its name. `extensions.fits.add_fit` adds a lab's own.
KINDS = {kind.name: kind for kind in BUILT_IN_KINDS}
