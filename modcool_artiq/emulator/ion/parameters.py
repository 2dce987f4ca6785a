"""The emulated ion's true parameters, and the four built-in ions.

Users give each number a flat name, such as `radial_eta_1`, in ion files and in `IonParameters`.
`IonParameters.modes` translates those names, and the rest of the emulator works on its result.

A beam's *level* is its field amplitude, where 1 is the setting in the device database. A beam's
rates and shifts are those at level 1. The 729 nm light has two *tones*, red and blue, which can
drive both first sidebands at once. A *shot* is one repetition of an experiment. "The paper" is
de Neeve et al., "Modular variable laser cooling for efficient entropy extraction".
"""

import dataclasses
import functools
import inspect
import math
from dataclasses import dataclass
from typing import TypeVar

from modcool_artiq.coupling import mode_nbar
from modcool_artiq.emulator.ion.modes import IonMode
from modcool_artiq.emulator.ion.species import DEFAULT_SPECIES, SPECIES, Species, species_name
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import MAX_EMULATED_NBAR, check_number
from modcool_artiq.model.flat_names import names_of
from modcool_artiq.model.modes import AXIAL, DEFAULT_MODES, MODE_NAMES

# `mains_amplitudes` may list this many harmonics.
MAX_HARMONICS = 20
# Pumping at this rate, in 1/s, is over within a few nanoseconds. It is the highest one allowed.
INSTANT_RATE = 1e10
# The least and greatest frequency in Hz, and η, of any mode but the axial one.
_MODE_FREQUENCY_BOUNDS = (1e5, 2e7)
_MODE_ETA_BOUNDS = (0, 0.2)
# The least and greatest heating rate of any mode, in quanta a second.
_HEATING_RATE_BOUNDS = (0, 1e4)

_Class = TypeVar("_Class", bound=type)


def _number(default: float, low: float, high: float) -> float:
    """Declare a parameter that is a number from `low` to `high`."""
    return dataclasses.field(default=default, metadata={"bounds": (low, high)})


def _numbers(low: float, high: float) -> tuple[float, ...]:
    """Declare a parameter that lists numbers from `low` to `high`, and is empty by default."""
    return dataclasses.field(default=(), metadata={"bounds": (low, high)})


def _with_parameters_of_every_mode(cls: _Class) -> _Class:
    """Declare a frequency, an η and a heating rate for each mode that the class does not list.

    A mode that is added to `DEFAULT_MODES` thereby gets parameters of its own.

    This class decorator runs before `dataclass`, which then takes the new attributes as fields.
    """
    annotations = inspect.get_annotations(cls)
    for mode in DEFAULT_MODES.values():
        names = names_of(mode.name)
        if names.frequency in annotations:
            continue
        declarations = {
            names.frequency: _number(mode.frequency, *_MODE_FREQUENCY_BOUNDS),
            names.eta: _number(0.0, *_MODE_ETA_BOUNDS),
            names.heating_rate: _number(0.0, *_HEATING_RATE_BOUNDS),
        }
        for name, declaration in declarations.items():
            annotations[name] = float
            setattr(cls, name, declaration)
    cls.__annotations__ = annotations
    return cls


def _checked(declaration: dataclasses.Field[object], value: object) -> object:
    """Return a parameter's value in its usual form, or raise InputError if it is not allowed."""
    name = declaration.name
    if name == "species":
        return species_name(value)
    if isinstance(declaration.default, bool):
        if not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, not {value!r}")
        return value
    low, high = declaration.metadata["bounds"]
    if isinstance(declaration.default, tuple):
        if not isinstance(value, tuple | list) or len(value) > MAX_HARMONICS:
            raise InputError(f"{name} must list at most {MAX_HARMONICS} numbers, not {value!r}")
        return tuple(check_number(name, item, low, high) for item in value)
    return check_number(name, value, low, high)


@dataclass(frozen=True)
@_with_parameters_of_every_mode
class IonParameters:
    """An ion with its beams. docs/emulator.md explains each parameter.

    Values are in SI units, with frequencies in Hz and angles in degrees. Zero turns an effect off.
    The defaults are the `ideal` ion. Each number is declared as its default, then its two bounds.
    """

    # The axial mode's frequency in Hz, and its Lamb-Dicke parameter η for the 729 nm beam.
    axial_frequency: float = _number(1.7e6, 1e5, 1e7)
    eta: float = _number(0.05, 0.005, 0.3)
    # One tone's carrier Rabi frequency at level 1, in Hz, in the axial ground state. The radial
    # modes then lower it by exp(−Σ η²(n̄ + ½)) on average.
    rabi_frequency: float = _number(300e3, 0, 2e6)
    # The carrier's resonance in weak light, in Hz. It is counted from the light that the RF
    # frequencies in the device database give, so 0 means that those are on resonance.
    carrier_frequency: float = _number(0.0, -100e6, 100e6)
    # The blue tone's field at the ion over the red one's, when both are set to the same level.
    tone_balance: float = _number(1.0, 0.5, 2)
    # Half the phase by which the blue tone lags the red one at the ion, beyond what their RF phases
    # ask for. It is in turns, where 1 is 2π.
    beat_phase: float = _number(0.0, -0.5, 0.5)
    # Whether the couplings have every order in η, and not only the first.
    nonlinear: bool = False
    # Whether tones on a sideband also drive the carrier, off resonance.
    off_resonant_carrier: bool = False
    # How far other atomic levels raise the carrier with both tones at level 1, in Hz.
    stark_shift: float = _number(0.0, -1e5, 1e5)
    # The s, in radians, of the tones' AOM, whose field is sin(s·d) / sin s at the RF level d. With
    # two tones in the AOM, d² is the sum of their squared levels.
    aom_saturation: float = _number(0.0, 0, 0.9)

    # The relative change of a tone's field for each Hz of RF above its frequency in the database.
    aom_slope: float = _number(0.0, -1e-7, 1e-7)
    # The seconds from a change of the RF to that of the light at the ion. In order, they are for
    # the tones' own AOM, the "common" 729 nm AOM that both tones pass, the 397 nm cooling and
    # detection light, the 397 nm σ+ light, and the 854 and 866 nm light.
    tone_delay: float = _number(0.0, 0, 20e-6)
    common_delay: float = _number(0.0, 0, 20e-6)
    doppler_delay: float = _number(0.0, 0, 20e-6)
    pump_delay: float = _number(0.0, 0, 20e-6)
    repump_delay: float = _number(0.0, 0, 20e-6)
    # The seconds in which a beam's field then rises or falls, along a straight ramp.
    rise_time: float = _number(0.0, 0, 1e-6)
    # The share of the RF power that passes a switch that is off.
    leakage: float = _number(0.0, 0, 1e-2)

    # The radial modes' frequencies in Hz, and their η at 729 nm. Read these through `modes`.
    radial_frequency_1: float = _number(2.4e6, *_MODE_FREQUENCY_BOUNDS)
    radial_frequency_2: float = _number(3.2e6, *_MODE_FREQUENCY_BOUNDS)
    radial_eta_1: float = _number(0.0, *_MODE_ETA_BOUNDS)
    radial_eta_2: float = _number(0.0, *_MODE_ETA_BOUNDS)

    # The axial n̄ that Doppler cooling reaches with the 397 nm beam as the database sets it. The
    # next three values are for that setting too.
    doppler_nbar: float = _number(14.7, 0, MAX_EMULATED_NBAR)
    # That beam's detuning from the S1/2 to P1/2 line, in Hz. It is negative, so the beam is red.
    doppler_detuning: float = _number(-15e6, -2e8, -1e6)
    # Its saturation parameter, I/I_sat.
    doppler_saturation: float = _number(0.5, 1e-3, 100)
    # The cooling rate in 1/s: n̄ approaches its final value as exp(−rate × t).
    doppler_rate: float = _number(1e4, 10, 1e7)

    # White noise on the spin's frequency makes its coherence fall as exp(−rate × t), in 1/s.
    spin_dephasing_rate: float = _number(0.0, 0, 1e5)
    # Slow noise on the spin's frequency, with a strength g and a bandwidth K. Both are in 1/s, with
    # no factor of 2π, and 1/K is the noise's correlation time. It adds the dephasing rate 4g²(1 −
    # exp(−Kt))/K, where t runs from the shot's first 729 nm pulse.
    slow_dephasing_strength: float = _number(0.0, 0, 1e4)
    slow_dephasing_bandwidth: float = _number(200.0, 1e-3, 1e5)
    # 1 over the time in which the coherence between n = 0 and 1 falls to 1/e, in 1/s.
    motional_dephasing_rate: float = _number(0.0, 0, 1e4)
    # The quanta a second that the axial mode gains.
    heating_rate: float = _number(0.0, *_HEATING_RATE_BOUNDS)
    # The frequency of the mains, in Hz. Its harmonics swing the trap's frequency by ± these
    # amplitudes in Hz, of which the first is the fundamental's.
    mains_frequency: float = _number(50.0, 10, 1000)
    mains_amplitudes: tuple[float, ...] = _numbers(-1e4, 1e4)
    # The next four are standard deviations from shot to shot, of values that are constant within a
    # shot. This one is of the trap's frequency, in Hz.
    axial_jitter: float = _number(0.0, 0, 1e4)
    # That of the axial n̄ after Doppler cooling, in quanta, at n̄ = 15. It grows as n̄^(1/3).
    nbar_spread: float = _number(0.0, 0, 20)
    # That of the Rabi frequency, as a fraction of it.
    rabi_spread: float = _number(0.0, 0, 0.2)
    # That of the 729 nm laser's detuning from the carrier, in Hz.
    detuning_spread: float = _number(0.0, 0, 1e5)

    # The rates, in 1/s, at which 854 nm light empties D5/2 and at which 397 nm σ+ light pumps.
    repump_rate: float = _number(INSTANT_RATE, 0, INSTANT_RATE)
    pump_rate: float = _number(INSTANT_RATE, 0, INSTANT_RATE)
    # Whether the photons that are scattered in a repump kick the ion.
    recoil: bool = False
    # The angles to the trap's axis, in degrees, of the 854 nm beam and of the magnetic field. The
    # σ+ beam runs along that field.
    repump_angle: float = _number(45.0, 0, 90)
    field_angle: float = _number(45.0, 0, 90)

    # The counts a second that a bright ion adds to the background, and those of the background.
    bright_rate: float = _number(100e3, 0, 1e8)
    background_rate: float = _number(0.0, 0, 1e8)
    # 1 over the lifetime of D5/2, in 1/s.
    decay_rate: float = _number(0.0, 0, 1e4)

    # Hidden offsets, which a lab must find by calibrating. Each is drawn once, evenly within ± its
    # range. These two are in Hz, and are added to `carrier_frequency` and `axial_frequency`.
    carrier_offset_range: float = _number(0.0, 0, 5e5)
    axial_offset_range: float = _number(0.0, 0, 5e4)
    # These three are fractions: of `rabi_frequency`, of `tone_balance`, and of each count rate.
    rabi_offset_range: float = _number(0.0, 0, 0.5)
    balance_offset_range: float = _number(0.0, 0, 0.3)
    count_offset_range: float = _number(0.0, 0, 0.9)
    # The root mean square of each slow drift: of the carrier and of the axial frequency in Hz, and
    # of the Rabi frequency as a fraction.
    carrier_drift: float = _number(0.0, 0, 1e5)
    axial_drift: float = _number(0.0, 0, 1e4)
    rabi_drift: float = _number(0.0, 0, 0.1)
    # The drifts' time scale in seconds. Each is a sum of sines with periods of ½ to 4 times this.
    drift_time: float = _number(4 * 3600.0, 60, 1e7)

    # Further parameters go last, so that the others keep their places as positional arguments. This
    # one is how far 854 nm light raises the 729 nm resonance, in Hz.
    quench_shift: float = _number(0.0, -1e7, 1e7)
    # The range of the hidden offset of that light's intensity, as a fraction. The offset scales
    # both `repump_rate` and `quench_shift`.
    quench_offset_range: float = _number(0.0, 0, 0.9)
    # The quanta a second that each radial mode gains.
    radial_heating_rate_1: float = _number(0.0, *_HEATING_RATE_BOUNDS)
    radial_heating_rate_2: float = _number(0.0, *_HEATING_RATE_BOUNDS)
    # The range of each radial frequency's hidden offset, and its drift's root mean square, in Hz.
    radial_offset_range: float = _number(0.0, 0, 5e5)
    radial_drift: float = _number(0.0, 0, 1e5)
    # The isotope, such as "40Ca+". It decides the wavelengths, lifetimes and branching ratios.
    species: str = DEFAULT_SPECIES

    def __post_init__(self) -> None:
        for declaration in dataclasses.fields(self):
            value = _checked(declaration, getattr(self, declaration.name))
            object.__setattr__(self, declaration.name, value)

    def replace(self, **changes: object) -> "IonParameters":
        """Return a copy with some parameters changed.

        A `decay_rate` that is the natural one follows a change of `species`.
        """
        for name in changes:
            if name not in PARAMETERS:
                raise unknown("ion parameter", name, PARAMETERS)
        if "species" in changes and self.decay_rate == 1 / self.atom.d52_lifetime:
            lifetime = SPECIES[species_name(changes["species"])].d52_lifetime
            changes = {"decay_rate": 1 / lifetime, **changes}
        # The new object checks the values' types for itself.
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def atom(self) -> Species:
        """The atomic data of the ion's species."""
        return SPECIES[self.species]

    @functools.cached_property
    def modes(self) -> tuple[IonMode, ...]:
        """The ion's modes, in the order of `MODE_NAMES`."""
        return tuple(self._mode(index, name) for index, name in enumerate(MODE_NAMES))

    @property
    def axial_mode(self) -> IonMode:
        """The mode along the trap's axis."""
        return self.modes[MODE_NAMES.index(AXIAL)]

    @functools.cached_property
    def transverse_modes(self) -> tuple[IonMode, ...]:
        """All the modes but the axial one."""
        return tuple(mode for mode in self.modes if not mode.is_axial)

    def _mode(self, index: int, name: str) -> IonMode:
        """Gather the flat parameters that describe one mode."""
        names = names_of(name)
        frequency = getattr(self, names.frequency)
        if name == AXIAL:
            doppler_nbar = self.doppler_nbar
            cosine = _cosine_to_axis
            offset_range = self.axial_offset_range
            drift = self.axial_drift
        else:
            # Doppler cooling leaves every mode at one temperature. `mode_nbar` gives this mode's
            # thermal n̄ at the axial mode's temperature, and `at_axial_temperature` below records
            # that it was derived so.
            doppler_nbar = mode_nbar(self.doppler_nbar, frequency / self.axial_frequency)
            cosine = _cosine_across_axis
            offset_range = self.radial_offset_range
            drift = self.radial_drift
        return IonMode(
            name,
            frequency=frequency,
            eta=getattr(self, names.eta),
            heating_rate=getattr(self, names.heating_rate),
            doppler_nbar=doppler_nbar,
            at_axial_temperature=name != AXIAL,
            index=index,
            repump_cosine=cosine(self.repump_angle),
            field_cosine=cosine(self.field_angle),
            offset_range=offset_range,
            drift=drift,
        )

    @functools.cached_property
    def noiseless(self) -> bool:
        """Whether every shot sees the same Hamiltonian, and nothing but repumps disturbs it."""
        if any(mode.heating_rate for mode in self.modes):
            return False
        # The thermal motion of these modes changes the Rabi frequency from shot to shot.
        if any(mode.eta for mode in self.transverse_modes):
            return False
        return not any(getattr(self, name) for name in _NOISE_PARAMETERS)


PARAMETERS = tuple(declaration.name for declaration in dataclasses.fields(IonParameters))
_NOISE_PARAMETERS = (
    "spin_dephasing_rate",
    "slow_dephasing_strength",
    "motional_dephasing_rate",
    "mains_amplitudes",
    "axial_jitter",
    "nbar_spread",
    "rabi_spread",
    "detuning_spread",
    "recoil",
    "leakage",
)


def _cosine_to_axis(angle: float) -> float:
    """Return the cosine between the axis and a beam at `angle` degrees to it."""
    return math.cos(math.radians(angle))


def _cosine_across_axis(angle: float) -> float:
    """Return the cosine between a transverse mode and a beam at `angle` degrees to the axis.

    The beam is taken to make equal angles with the two transverse directions.
    """
    return math.sin(math.radians(angle)) / math.sqrt(2)


def _etas_and_heating_rates_of_paper() -> dict[str, float]:
    """Return the η and the heating rate of each mode in the paper's trap, by their flat names."""
    values = {}
    for mode in DEFAULT_MODES.values():
        names = names_of(mode.name)
        values[names.eta] = mode.eta
        values[names.heating_rate] = mode.heating_rate
    return values


# Each built-in ion adds to the one before. "ideal" has no noise and is of first order in η, and
# "nonlinear" has every order. "paper" adds noise, heating, recoil and detection errors, and "lab"
# adds imperfect optics, hidden offsets and drift.
# docs/emulator.md says which of the values below are the paper's, and which are assumed.
_IDEAL = IonParameters()
_NONLINEAR = _IDEAL.replace(nonlinear=True)
_PAPER = _NONLINEAR.replace(
    **_etas_and_heating_rates_of_paper(),
    # The next two values together let the spin's coherence fall to 1/e in 1.6 ms.
    spin_dephasing_rate=50.0,
    slow_dephasing_strength=446.5,
    motional_dephasing_rate=1 / 15e-3,
    mains_amplitudes=(30.0, 5.0, 15.0, 0.0, 5.0),
    axial_jitter=20.0,
    nbar_spread=2.0,
    rabi_spread=0.01,
    detuning_spread=200.0,
    repump_rate=1.5e6,
    pump_rate=1.5e6,
    recoil=True,
    background_rate=2e3,
    decay_rate=1 / _IDEAL.atom.d52_lifetime,
)
_LAB = _PAPER.replace(
    off_resonant_carrier=True,
    stark_shift=5e3,
    aom_saturation=0.5,
    aom_slope=2e-8,
    tone_delay=750e-9,
    common_delay=300e-9,
    doppler_delay=450e-9,
    pump_delay=250e-9,
    repump_delay=900e-9,
    rise_time=100e-9,
    leakage=1e-7,
    carrier_offset_range=20e3,
    axial_offset_range=5e3,
    rabi_offset_range=0.15,
    balance_offset_range=0.1,
    count_offset_range=0.3,
    carrier_drift=3e3,
    axial_drift=1e3,
    rabi_drift=0.03,
    # The 854 nm laser is about Δ = 5 MHz from its line, which is about Γ = 22 MHz wide. Weak light
    # shifts D5/2 by its scattering rate times Δ/Γ, and 1.5e6/s × (5/22) / 2π is about 55 kHz.
    quench_shift=55e3,
    quench_offset_range=0.3,
    radial_offset_range=30e3,
    radial_drift=5e3,
)
IONS = {"ideal": _IDEAL, "nonlinear": _NONLINEAR, "paper": _PAPER, "lab": _LAB}
DEFAULT_ION = "paper"
