"""What the lab believes about its apparatus. Each value is declared once, with unit and bounds.

A flat name is the name under which one number is stored, such as `radial_eta_1` for the η of the
mode `radial_1`. The wiring is the `modcool` entry of the device database, which gives each beam's
channel, frequency and amplitude. The red and the blue tone are the two frequencies of 729 nm light,
which can drive both first sidebands at once.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar, cast

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.model import flat_names
from modcool_artiq.model.modes import AXIAL, DEFAULT_MODES, Mode, Modes, check_mode
from modcool_artiq.model.quantities import LEAST_ETA, Quantity, quantities_of
from modcool_artiq.model.timing import USUAL_TIMING, PulseTiming

_Type = TypeVar("_Type")
# The Rabi frequency, in Hz, below which nothing can be calibrated.
_LEAST_RABI_FREQUENCY = 1e3


def _field(default: _Type, quantity: Quantity) -> _Type:
    """Return a dataclass field that carries its declaration, typed as the value that it holds."""
    return cast(_Type, dataclasses.field(default=default, metadata={"quantity": quantity}))


def _number(default: float, unit: str, low: float, high: float, meaning: str) -> float:
    return _field(default, Quantity(default, unit, low, high, meaning))


def _yes_or_no(default: bool, meaning: str) -> bool:
    return _field(default, Quantity(default, "", 0.0, 1.0, meaning))


class _Parts:
    """What a calibration holds beside its single numbers. These are not fields of the dataclass.

    They are in slots, so that `vars(calibration)` gives only the numbers that the package declares,
    by their flat names. The modes' numbers are there too, as copies of those in `modes`.
    """

    __slots__ = ("lab_values", "modes", "timing")
    modes: Modes
    timing: PulseTiming
    # The values that a lab has declared for its own calibration routines, as pairs of name and
    # value.
    lab_values: tuple[tuple[str, float], ...]


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Calibration(_Parts):
    """Calibration values in SI units, the ion's `modes`, and the `timing` that the wiring allows.

    A level is a field amplitude, where 1 is the wiring's setting. Values are given by their flat
    names, as they are stored: `Calibration(rabi_frequency=200e3, radial_eta_1=0.03)`.

    A value that is given by its flat name overrides the one in `modes` or in `lab_values`. Below,
    each number is declared as its default, its unit, its two bounds and its meaning.
    """

    # The 729 nm light.
    carrier_frequency: float = _number(
        0.0, "Hz", -100e6, 100e6, "729 nm resonance in weak light, from the wiring's frequencies"
    )
    rabi_frequency: float = _number(
        300e3,
        "Hz",
        _LEAST_RABI_FREQUENCY,
        2e6,
        "one tone's carrier Rabi frequency at level 1, axial ground state",
    )
    tone_balance: float = _number(
        1.0, "", 0.5, 2.0, "blue over red field at equal drive, each on its sideband"
    )
    stark_shift: float = _number(0.0, "Hz", -1e5, 1e5, "carrier shift with both tones at level 1")
    aom_compression: float = _number(
        0.0, "", -0.05, 0.14, "c in the tone AOM's gain (1 − c Σ level²)/(1 − c)"
    )
    red_slope: float = _number(
        0.0, "1/Hz", -1.2e-7, 1.2e-7, "the red tone's relative change of field for each Hz of RF"
    )
    blue_slope: float = _number(0.0, "1/Hz", -1.2e-7, 1.2e-7, "the same for the blue tone")
    beat_phase: float = _number(
        0.0, "turns", -0.5, 0.5, "half the phase by which the blue tone lags the red at the ion"
    )
    min_pulse_time: float = _number(3e-6, "s", 1e-6, 1e-3, "shortest bichromatic pulse")

    # The effects that only an idealised ion lacks.
    off_resonant_carrier: bool = _yes_or_no(
        True, "1 corrects for the off-resonant carrier, as every real ion needs"
    )
    lamb_dicke_orders: bool = _yes_or_no(
        True, "1 allows for couplings beyond first order, as every real ion needs"
    )

    # Noise.
    dephasing_rate: float = _number(625.0, "1/s", 0.0, 1e6, "1 over the spin's 1/e coherence time")
    dephasing_memory: float = _number(
        5e-3, "s", 0.0, 1e3, "correlation time of the spin's noise; 0 if it is white"
    )
    motional_dephasing_rate: float = _number(
        67.0, "1/s", 0.0, 1e4, "1 over the 1/e coherence time of n = 0 and 1"
    )

    # Doppler cooling and detection.
    doppler_time: float = _number(2e-3, "s", 2e-4, 1.0, "Doppler cooling before each shot")
    doppler_detuning: float = _number(0.0, "Hz", -2e8, 2e8, "397 nm offset for cooling")
    doppler_level: float = _number(1.0, "", 0.0, 10.0, "397 nm level for cooling")
    detection_time: float = _number(200e-6, "s", 1e-6, 0.1, "length of the PMT gate")
    detection_detuning: float = _number(0.0, "Hz", -2e8, 2e8, "397 nm offset for detection")
    detection_level: float = _number(1.0, "", 0.0, 10.0, "397 nm level for detection")
    threshold: float = _number(5.0, "", 1.0, 1e6, "fewest counts that mean bright")
    bright_error: float = _number(0.0, "", 0.0, 0.4, "chance that a bright ion reads dark")
    dark_error: float = _number(0.0, "", 0.0, 0.4, "chance that a dark ion reads bright")
    # The default is that of ⁴⁰Ca⁺ (arXiv:physics/0409038).
    shelf_lifetime: float = _number(1.168, "s", 1e-3, 1e3, "lifetime of D5/2")

    # Optical pumping, and the 854 nm light that empties D5/2.
    pump_time: float = _number(20e-6, "s", 1e-6, 0.01, "optical pumping after Doppler cooling")
    pump_rate: float = _number(1.5e6, "1/s", 1e3, 1e10, "rate of optical pumping by 397 nm σ+")
    repump_time: float = _number(10e-6, "s", 1e-7, 0.01, "854 and 397 nm repump within a round")
    repump_recoil: float = _number(
        0.024, "", 0.0, 1.0, "quanta added by repumping an ion from D5/2"
    )
    quench_rate: float = _number(
        1.5e6, "1/s", 1e3, 1e10, "rate at which 854 nm at level 1 empties D5/2"
    )
    quench_shift: float = _number(0.0, "Hz", -2e7, 2e7, "carrier shift by 854 nm at level 1")
    quench_control: bool = _yes_or_no(True, "1 if the wiring can set the 854 nm level")

    def __init__(
        self,
        modes: Modes = DEFAULT_MODES,
        timing: PulseTiming = USUAL_TIMING,
        lab_values: tuple[tuple[str, float], ...] = (),
        **values: float,
    ) -> None:
        checked = {name: check_value(name, value) for name, value in values.items()}
        own = {name: checked.get(name, quantity.default) for name, quantity in _FIELDS.items()}
        of_the_lab = {name: value for name, value in checked.items() if name not in _BUILT_IN}
        # A frozen dataclass refuses ordinary assignments.
        new_modes = Modes(flat_names.updated(mode, checked) for mode in modes.values())
        object.__setattr__(self, "modes", new_modes)
        object.__setattr__(self, "timing", timing)
        all_of_the_lab = dict(lab_values) | of_the_lab
        object.__setattr__(self, "lab_values", tuple(sorted(all_of_the_lab.items())))
        vars(self).update(own)
        for mode in new_modes.values():
            vars(self).update(flat_names.flatten(mode))

    def _own_values(self) -> dict[str, float]:
        """Return the values that belong to no mode, and that the package itself declares."""
        return {name: value for name, value in vars(self).items() if name in _FIELDS}

    def _contents(self) -> tuple[object, ...]:
        """Return all that decides whether two calibrations are equal."""
        return self.modes, self.timing, self.lab_values, *vars(self).values()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self._contents() == other._contents()

    def __hash__(self) -> int:
        return hash(self._contents())

    def __reduce__(self) -> tuple[object, ...]:
        """Tell `copy` and `pickle` how to make the same calibration again."""
        make_again = functools.partial(
            Calibration, self.modes, self.timing, self.lab_values, **self._own_values()
        )
        return make_again, ()

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in self.flat_values().items())
        return f"Calibration({values})"

    def replace(self, **changes: float) -> "Calibration":
        """Return a copy with some values changed, each given by its flat name."""
        if not changes:
            return self
        for name in changes.keys() - QUANTITIES.keys():
            raise unknown("calibration value", name, QUANTITIES)
        return self._with_parts(self.modes, self.timing, changes)

    def with_timing(self, timing: PulseTiming) -> "Calibration":
        """Return the same values for pulses that are played with another `timing`."""
        if timing == self.timing:
            return self
        return self._with_parts(self.modes, timing, {})

    def _with_parts(
        self, modes: Modes, timing: PulseTiming, changes: Mapping[str, float]
    ) -> "Calibration":
        """Return a copy with these modes and this timing, and `changes` applied by flat name."""
        return Calibration(modes, timing, self.lab_values, **self._own_values() | dict(changes))

    def flat_values(self) -> dict[str, float]:
        """Return every value by its flat name, as it is stored. A yes or no is 1 or 0."""
        values = {name: float(value) for name, value in vars(self).items()}
        defaults = {name: float(quantity.default) for name, quantity in QUANTITIES.items()}
        return defaults | values | dict(self.lab_values)

    def value(self, name: str) -> float:
        """Return the value with this flat name."""
        if name in _BUILT_IN:
            return float(getattr(self, name))
        if name not in QUANTITIES:
            raise unknown("calibration value", name, QUANTITIES)
        return self.flat_values()[name]

    if not TYPE_CHECKING:
        # A lab reads a value of its own as `calibration.NAME`, as it does ours.
        def __getattr__(self, name: str) -> float:
            if name not in QUANTITIES:
                raise AttributeError(f"a calibration has no value {name!r}")
            return self.value(name)

    @property
    def axial(self) -> Mode:
        """The axial mode."""
        return self.modes[AXIAL]

    def mode(self, name: str) -> Mode:
        """Return the mode that pulses are to act on, or refuse one whose η is too small."""
        mode = self.modes[check_mode(name)]
        if mode.eta < LEAST_ETA:
            raise InputError(
                f"the 729 nm beam hardly couples to the mode {name}: "
                f"{flat_names.names_of(name).eta} is {mode.eta:g}, "
                f"and must be at least {LEAST_ETA:g}"
            )
        return mode

    def nonlinear_eta(self, mode: Mode) -> float:
        """Return the η by which couplings depend on n.

        That is the mode's own, or 0 for an idealised ion that couples only to first order in η.
        """
        return mode.eta if self.lamb_dicke_orders else 0.0

    def debye_waller_exponent(self, mode: Mode) -> float:
        """Return η²n̄. A Doppler-cooled mode weakens every coupling by the factor exp(−η²n̄)."""
        return self.nonlinear_eta(mode) ** 2 * mode.doppler_nbar

    def rabi_frequency_of(self, mode: Mode) -> float:
        """Return one tone's carrier Rabi frequency at level 1, in Hz, with `mode` in its ground
        state and the others Doppler cooled. For the axial mode this is `rabi_frequency`.
        """
        if mode.name == AXIAL:
            return self.rabi_frequency
        # `rabi_frequency` has the axial mode cold and this mode hot. Swap their two factors.
        exponent = self.debye_waller_exponent(mode) - self.debye_waller_exponent(self.axial)
        return max(self.rabi_frequency * math.exp(exponent), _LEAST_RABI_FREQUENCY)

    def recoil_of(self, mode: Mode) -> float:
        """Return the quanta that a repump from D5/2 adds to `mode`, but at most 1.

        The recoil energy is taken to be the same for each mode, so the quanta go as 1/frequency.
        """
        if mode.name == AXIAL:
            return self.repump_recoil
        return min(self.repump_recoil * self.axial.frequency / mode.frequency, 1.0)

    def after_cooling(self, name: str, nbar: float) -> "Calibration":
        """Return the values for pulses on other modes, once the mode `name` is cooled to `nbar`.

        A colder mode weakens the couplings less, so the light then drives the ion faster.
        """
        before = self.modes[name]
        after = before.at_nbar(nbar)
        # The modes that shared the axial temperature keep the n̄ that they had.
        modes = Modes(mode.at_nbar(mode.doppler_nbar) for mode in self.modes.values())
        rabi_frequency = self.rabi_frequency
        if name != AXIAL:  # The calibrated frequency is already that of the axial ground state.
            gain = self.debye_waller_exponent(before) - self.debye_waller_exponent(after)
            rabi_frequency *= math.exp(gain)
        changes = {"rabi_frequency": rabi_frequency}
        return self._with_parts(modes.replacing(after), self.timing, changes)


# `_FIELDS` declares the values that belong to no mode. `_BUILT_IN` adds those of the modes.
_FIELDS: dict[str, Quantity] = {
    field.name: field.metadata["quantity"] for field in dataclasses.fields(Calibration)
}
_BUILT_IN = dict(_FIELDS)
for _mode in DEFAULT_MODES.values():
    _BUILT_IN |= quantities_of(_mode)
# Every calibration value by its flat name. `declare_value` adds a lab's own.
QUANTITIES = dict(_BUILT_IN)
# This makes the modes' flat names fields too, for `dataclasses.asdict` and `dataclasses.replace`.
flat_names.add_fields(Calibration, DEFAULT_MODES.values())


def check_value(name: str, value: object) -> float:
    """Return a calibration value as a float or a bool, or raise InputError if out of bounds."""
    if name not in QUANTITIES:
        raise unknown("calibration value", name, QUANTITIES)
    quantity = QUANTITIES[name]
    label = f"calibration {name} ({quantity.unit})" if quantity.unit else f"calibration {name}"
    return quantity.check(label, value)
