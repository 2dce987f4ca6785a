"""How a calibration value is declared: its default, unit, bounds and meaning."""

from dataclasses import dataclass

from modcool_artiq.limits import MAX_PLAN_NBAR, check_number
from modcool_artiq.model.flat_names import flatten, names_of
from modcool_artiq.model.modes import AXIAL, Mode

# With a smaller Lamb-Dicke parameter, a pulse on the mode would outlast any ion's coherence.
LEAST_ETA = 0.005
_MOST_ETA = 0.3


@dataclass(frozen=True)
class Quantity:
    """The declaration of one calibration value, in SI units. It must lie from `low` to `high`.

    A value whose `default` is True or False is a yes or no. It is stored as 1 or 0.
    """

    default: float
    unit: str
    low: float
    high: float
    meaning: str

    @property
    def is_yes_or_no(self) -> bool:
        """Whether the value is a `bool`."""
        return isinstance(self.default, bool)

    def check(self, label: str, value: object) -> float:
        """Return `value` as a float or a bool, or raise an InputError that calls it `label`."""
        if self.is_yes_or_no and isinstance(value, bool):
            return value
        number = check_number(label, value, self.low, self.high)
        return number != 0 if self.is_yes_or_no else number


def quantities_of(mode: Mode) -> dict[str, Quantity]:
    """Declare a mode's four values by their flat names, with those of `mode` as the defaults.

    A flat name is the name under which one number is stored, such as `radial_eta_1`.
    """
    names, defaults = names_of(mode.name), flatten(mode)
    nbar_meaning = f"{mode.name} n̄ after Doppler cooling"
    if mode.name == AXIAL:
        highest_frequency, least_eta = 10e6, LEAST_ETA
    else:
        # The beam need not reach a mode that is never cooled.
        highest_frequency, least_eta = 20e6, 0.0
        nbar_meaning += "; 0 takes the axial temperature"
    declarations = {
        names.frequency: ("Hz", 100e3, highest_frequency, f"frequency of the {mode.name} mode"),
        names.eta: ("", least_eta, _MOST_ETA, f"Lamb-Dicke parameter of the {mode.name} mode"),
        names.doppler_nbar: ("", 0.0, MAX_PLAN_NBAR, nbar_meaning),
        names.heating_rate: ("1/s", 0.0, 1e4, f"quanta a second that the {mode.name} mode gains"),
    }
    return {name: Quantity(defaults[name], *rest) for name, rest in declarations.items()}
