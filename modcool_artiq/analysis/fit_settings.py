"""The settings of the fits that `modcool fit` offers. Each is declared here and nowhere else.

The command's options, their help and the defaults are all made from these declarations.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from modcool_artiq.analysis.fits.motion import thermal_flop, thermometry
from modcool_artiq.analysis.fits.motion.readout import Coupling
from modcool_artiq.analysis.fits.spin import histogram, rabi, resonance

SettingValue = float | int | bool | str | Sequence[float | None] | None
# The values of a fit's settings, by their names.
SettingValues = Mapping[str, SettingValue]


@dataclass(frozen=True)
class FitSetting:
    """One setting of a fit. The setting named `dead_time` becomes the option --dead-time.

    `value_type` is float, int, str or bool, and a bool becomes a flag. `count` is the number of
    values, for a setting that takes several. A setting with `choices` takes one of those words.
    `unit` is an SI unit. If the `default` is None, `when_unset` says in words what the fit then
    does.
    """

    name: str
    value_type: type
    default: SettingValue
    help: str
    _: KW_ONLY
    unit: str = ""
    count: int | None = None
    choices: tuple[str, ...] = ()
    when_unset: str = ""


def _model(what: str, choices: tuple[str, ...]) -> FitSetting:
    """Return a fit's setting `model`, whose default is the first of its `choices`."""
    return FitSetting("model", str, choices[0], what, choices=choices)


# For every fit of bright and dark shots.
BRIGHT_ERROR = FitSetting("bright_error", float, 0.0, "the chance that a bright ion reads dark")
DARK_ERROR = FitSetting("dark_error", float, 0.0, "the chance that a dark ion reads bright")
DETECTION_ERRORS = (BRIGHT_ERROR, DARK_ERROR)

# For thermometry. The "gaussian" model is of first order in the Lamb-Dicke parameter η. The "full"
# model has all orders, and the effect of the other modes. The settings named `radial_` have a value
# for each mode but the measured one.
_DEFAULT_COUPLING = Coupling()
_OTHER_MODES = len(_DEFAULT_COUPLING.radial_etas)
THERMOMETRY_MODEL = _model("the model", thermometry.MODELS)
TAIL = FitSetting("tail", bool, False, "also fit a hot fraction")
ETA = FitSetting("eta", float, _DEFAULT_COUPLING.eta, "the mode's Lamb-Dicke parameter")
RADIAL_ETAS = FitSetting(
    "radial_etas",
    float,
    _DEFAULT_COUPLING.radial_etas,
    "the other modes' Lamb-Dicke parameters, for the full model",
    count=_OTHER_MODES,
)
RADIAL_RATIOS = FitSetting(
    "radial_ratios",
    float,
    _DEFAULT_COUPLING.radial_ratios,
    "the other modes' frequencies over the measured one's, for the full model",
    count=_OTHER_MODES,
)
DOPPLER_NBAR = FitSetting(
    "doppler_nbar",
    float,
    None,
    "the measured mode's n̄ before cooling, for the full model",
    when_unset="the fitted n̄",
)
RADIAL_NBARS = FitSetting(
    "radial_nbars",
    float,
    None,
    "the other modes' n̄, for the full model",
    count=_OTHER_MODES,
    when_unset="those of the Doppler temperature",
)
# These say how the beam couples to the modes, and only the full model uses them.
COUPLING = (ETA, RADIAL_ETAS, RADIAL_RATIOS, DOPPLER_NBAR, RADIAL_NBARS)

# For flops, which are scans of pulse length, on a sideband. "thermal" is the kind of fit that
# assumes a thermal state, and the tail is the population above the levels that are fitted.
DECAY_MODEL = _model("the flop's decay", thermal_flop.DECAYS)
SIDEBAND = FitSetting(
    "sideband",
    str,
    "blue",
    "the transition, where only thermal takes the carrier",
    choices=thermal_flop.TRANSITIONS,
)
RABI_FREQUENCY = FitSetting(
    "rabi_frequency",
    float,
    None,
    "the Rabi frequency of n = 0 ↔ 1, or of the carrier",
    unit="Hz",
    when_unset="fitted",
)
# The contrast is the fall in P(bright) that a perfect π pulse would give. It is "full" if that
# takes P(bright) to 0.
CONTRAST = FitSetting(
    "contrast", float, None, "a full flop's depth", when_unset="fitted, or full on the red sideband"
)
LEVELS = FitSetting("levels", int, 4, "the Fock levels to fit below the tail")

# For a Rabi flop, a line and a histogram.
RABI_MODEL = _model("the flop's damping", rabi.MODELS)
DEAD_TIME = FitSetting(
    "dead_time",
    float,
    None,
    "the time that each pulse loses",
    unit="s",
    when_unset="fitted if it shows, else 0",
)
LINE_MODEL = _model("the line's shape", resonance.MODELS)
PULSE_TIME = FitSetting(
    "pulse_time",
    float,
    None,
    "fit the line of a square pulse of this length",
    unit="s",
    when_unset="none",
)
HISTOGRAM_MODEL = _model("the cause of counts between the levels", histogram.MODELS)
