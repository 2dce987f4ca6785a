"""The ion's modes of motion.

A mode is a value, and code that works on a mode is given one. To add a mode to the package, add it
to `DEFAULT_MODES`. Its calibration values, the routines that measure them and the experiments'
arguments all follow from that.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from modcool_artiq.coupling import mode_nbar
from modcool_artiq.errors import InputError, unknown

# The mode that is cooled unless another is named. Values that depend on the mode, such as the Rabi
# frequency and the recoil, are calibrated for this one.
AXIAL = "axial"


@dataclass(frozen=True)
class Mode:
    """One normal mode of the ion's motion.

    `frequency` is in Hz, `eta` is the Lamb-Dicke parameter of the 729 nm beam, and `heating_rate`
    is in quanta a second. `doppler_nbar` is the mean occupation after Doppler cooling. Until that
    has been measured, the mode is taken to be `at_axial_temperature`, and `Modes` works out the n̄
    that it has at that temperature.
    """

    name: str
    frequency: float
    eta: float
    heating_rate: float
    doppler_nbar: float = 0.0
    at_axial_temperature: bool = False

    def at_frequency(self, frequency: float) -> "Mode":
        """Return this mode as it would be at another frequency, in Hz."""
        return dataclasses.replace(self, frequency=frequency)

    def at_nbar(self, nbar: float) -> "Mode":
        """Return this mode as it would be if each shot began with it at this n̄."""
        return dataclasses.replace(self, doppler_nbar=nbar, at_axial_temperature=False)


class Modes(Mapping[str, Mode]):
    """All the modes of one ion, by name. It cannot be changed, so it can be a key of a cache."""

    def __init__(self, modes: Iterable[Mode]) -> None:
        given = {mode.name: mode for mode in modes}
        axial = given[AXIAL]
        self._by_name: dict[str, Mode] = {}
        for name, mode in given.items():
            if mode.at_axial_temperature:
                nbar = mode_nbar(axial.doppler_nbar, mode.frequency / axial.frequency)
                mode = dataclasses.replace(mode, doppler_nbar=nbar)
            self._by_name[name] = mode

    def __getitem__(self, name: str) -> Mode:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __hash__(self) -> int:
        return hash(tuple(self._by_name.values()))

    def __repr__(self) -> str:
        return f"Modes({list(self.values())})"

    def other_than(self, mode: Mode) -> list[Mode]:
        """Return all the modes but `mode`: the spectators while it is driven."""
        return [other for other in self.values() if other.name != mode.name]

    def replacing(self, mode: Mode) -> "Modes":
        """Return these modes with `mode` in place of the one of its name."""
        return Modes({**self, mode.name: mode}.values())


# The paper's trap, which stands in for every value that a lab has not given. Stored schedules
# number the modes in this order, so a new one goes last.
DEFAULT_MODES = Modes(
    [
        Mode(AXIAL, frequency=1.7e6, eta=0.05, heating_rate=10.0, doppler_nbar=20.0),
        Mode("radial_1", frequency=2.4e6, eta=0.02, heating_rate=5.0, at_axial_temperature=True),
        Mode("radial_2", frequency=3.2e6, eta=0.03, heating_rate=3.0, at_axial_temperature=True),
    ]
)
MODE_NAMES = tuple(DEFAULT_MODES)


def check_mode(name: object) -> str:
    """Return `name`, or raise InputError unless it is that of a mode."""
    if not isinstance(name, str) or name not in MODE_NAMES:
        raise unknown("mode", str(name), MODE_NAMES)
    return name


def check_modes(modes: str | Iterable[str]) -> tuple[str, ...]:
    """Return the names in a list, or in a text with commas or spaces, in their usual order.

    The word "all" stands for every mode.
    """
    names = modes.lower().replace(",", " ").split() if isinstance(modes, str) else list(modes)
    if names == ["all"]:
        return MODE_NAMES
    if not names:
        raise InputError(f"name at least one mode, out of {', '.join(MODE_NAMES)}")
    for name in names:
        if name not in MODE_NAMES:
            raise unknown("mode", name, [*MODE_NAMES, "all"])
    return tuple(name for name in MODE_NAMES if name in names)
