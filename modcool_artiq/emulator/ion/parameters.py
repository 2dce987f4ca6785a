"""The emulated ion's true parameters, and the four built-in ions."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from modcool_artiq.coupling import mode_nbar
from modcool_artiq.emulator.ion.species import DEFAULT_SPECIES, SPECIES, Species, species_name
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import MAX_EMULATED_NBAR, check_number

MAX_HARMONICS = 20


def _number(default: Any, low: float, high: float) -> Any:
    return dataclasses.field(default=default, metadata={"bounds": (low, high)})


class Mode(NamedTuple):
    """A mode of motion, with its Doppler n̄, and the cosines of its angles to 854 nm and field."""

    name: str
    frequency: float
    eta: float
    nbar: float
    heating_rate: float
    repump_cosine: float
    field_cosine: float


@dataclass(frozen=True)
class IonParameters:
    """An ion with its beams, in SI units; docs/emulator.md explains each. Zero turns an effect off.

    The defaults are the `ideal` ion.
    """

    axial_frequency: float = _number(1.7e6, 1e5, 1e7)
    eta: float = _number(0.05, 0.005, 0.3)
    rabi_frequency: float = _number(300e3, 0, 2e6)
    carrier_frequency: float = _number(0.0, -100e6, 100e6)
    tone_balance: float = _number(1.0, 0.5, 2)
    beat_phase: float = _number(0.0, -0.5, 0.5)
    nonlinear: bool = False
    off_resonant_carrier: bool = False
    stark_shift: float = _number(0.0, -1e5, 1e5)
    aom_saturation: float = _number(0.0, 0, 0.9)

    aom_slope: float = _number(0.0, -1e-7, 1e-7)
    tone_delay: float = _number(0.0, 0, 20e-6)
    common_delay: float = _number(0.0, 0, 20e-6)
    doppler_delay: float = _number(0.0, 0, 20e-6)
    pump_delay: float = _number(0.0, 0, 20e-6)
    repump_delay: float = _number(0.0, 0, 20e-6)
    rise_time: float = _number(0.0, 0, 1e-6)
    leakage: float = _number(0.0, 0, 1e-2)

    radial_frequency_1: float = _number(2.4e6, 1e5, 2e7)
    radial_frequency_2: float = _number(3.2e6, 1e5, 2e7)
    radial_eta_1: float = _number(0.0, 0, 0.2)
    radial_eta_2: float = _number(0.0, 0, 0.2)

    doppler_nbar: float = _number(14.7, 0, MAX_EMULATED_NBAR)
    doppler_detuning: float = _number(-15e6, -2e8, -1e6)
    doppler_saturation: float = _number(0.5, 1e-3, 100)
    doppler_rate: float = _number(1e4, 10, 1e7)

    spin_dephasing_rate: float = _number(0.0, 0, 1e5)
    slow_dephasing_strength: float = _number(0.0, 0, 1e4)
    slow_dephasing_bandwidth: float = _number(200.0, 1e-3, 1e5)
    motional_dephasing_rate: float = _number(0.0, 0, 1e4)
    heating_rate: float = _number(0.0, 0, 1e4)
    mains_frequency: float = _number(50.0, 10, 1000)
    mains_amplitudes: tuple[float, ...] = _number((), -1e4, 1e4)
    axial_jitter: float = _number(0.0, 0, 1e4)
    nbar_spread: float = _number(0.0, 0, 20)
    rabi_spread: float = _number(0.0, 0, 0.2)
    detuning_spread: float = _number(0.0, 0, 1e5)

    repump_rate: float = _number(1e10, 0, 1e10)
    pump_rate: float = _number(1e10, 0, 1e10)
    recoil: bool = False
    repump_angle: float = _number(45.0, 0, 90)
    field_angle: float = _number(45.0, 0, 90)

    bright_rate: float = _number(100e3, 0, 1e8)
    background_rate: float = _number(0.0, 0, 1e8)
    decay_rate: float = _number(0.0, 0, 1e4)

    carrier_offset_range: float = _number(0.0, 0, 5e5)
    axial_offset_range: float = _number(0.0, 0, 5e4)
    rabi_offset_range: float = _number(0.0, 0, 0.5)
    balance_offset_range: float = _number(0.0, 0, 0.3)
    count_offset_range: float = _number(0.0, 0, 0.9)
    carrier_drift: float = _number(0.0, 0, 1e5)
    axial_drift: float = _number(0.0, 0, 1e4)
    rabi_drift: float = _number(0.0, 0, 0.1)
    drift_time: float = _number(4 * 3600.0, 60, 1e7)

    quench_shift: float = _number(0.0, -1e7, 1e7)
    quench_offset_range: float = _number(0.0, 0, 0.9)
    radial_heating_rate_1: float = _number(0.0, 0, 1e4)
    radial_heating_rate_2: float = _number(0.0, 0, 1e4)
    radial_offset_range: float = _number(0.0, 0, 5e5)
    radial_drift: float = _number(0.0, 0, 1e5)
    species: str = DEFAULT_SPECIES

    def __post_init__(self) -> None:
        for entry in dataclasses.fields(self):
            name, value = entry.name, getattr(self, entry.name)
            if name == "species":
                object.__setattr__(self, name, species_name(value))
                continue
            if not entry.metadata:
                if not isinstance(value, bool):
                    raise InputError(f"{name} must be true or false, not {value!r}")
                continue
            low, high = entry.metadata["bounds"]
            if not isinstance(entry.default, tuple):
                value = check_number(name, value, low, high)
            elif isinstance(value, tuple | list) and len(value) <= MAX_HARMONICS:
                value = tuple(check_number(name, item, low, high) for item in value)
            else:
                raise InputError(f"{name} must list at most {MAX_HARMONICS} numbers, not {value!r}")
            object.__setattr__(self, name, value)

    def replace(self, **changes: Any) -> "IonParameters":
        """Return a copy with some parameters changed.

        A `decay_rate` that is the natural one follows a change of `species`.
        """
        for name in changes:
            if name not in PARAMETERS:
                raise unknown("ion parameter", name, PARAMETERS)
        if "species" in changes and self.decay_rate == 1 / self.atom.d52_lifetime:
            lifetime = SPECIES[species_name(changes["species"])].d52_lifetime
            changes = {"decay_rate": 1 / lifetime, **changes}
        return dataclasses.replace(self, **changes)

    @property
    def atom(self) -> Species:
        """The atomic data."""
        return SPECIES[self.species]

    @functools.cached_property
    def modes(self) -> tuple[Mode, ...]:
        """The axial mode and the radial ones, which each beam and the field meet alike."""
        angles = [math.radians(angle) for angle in (self.repump_angle, self.field_angle)]
        axial = self.axial_frequency, self.eta, self.doppler_nbar, self.heating_rate
        modes = [Mode("axial", *axial, *map(math.cos, angles))]
        for n in (1, 2):
            frequency, eta, heating_rate = (
                getattr(self, f"radial_{name}_{n}") for name in ("frequency", "eta", "heating_rate")
            )
            nbar = mode_nbar(self.doppler_nbar, frequency / self.axial_frequency)
            cosines = (math.sin(angle) / math.sqrt(2) for angle in angles)
            modes.append(Mode(f"radial_{n}", frequency, eta, nbar, heating_rate, *cosines))
        return tuple(modes)

    @functools.cached_property
    def noiseless(self) -> bool:
        """Whether every shot sees the same Hamiltonian, and nothing but repumps disturbs it."""
        return not any(getattr(self, name) for name in _NOISE)


PARAMETERS = tuple(entry.name for entry in dataclasses.fields(IonParameters))
_NOISE = (
    *("radial_eta_1", "radial_eta_2", "spin_dephasing_rate", "slow_dephasing_strength"),
    *("motional_dephasing_rate", "heating_rate", "mains_amplitudes", "axial_jitter"),
    *("nbar_spread", "rabi_spread", "detuning_spread", "recoil", "leakage"),
    *("radial_heating_rate_1", "radial_heating_rate_2"),
)

_IDEAL = IonParameters()
_NONLINEAR = _IDEAL.replace(nonlinear=True)
_PAPER = _NONLINEAR.replace(
    radial_eta_1=0.02,
    radial_eta_2=0.03,
    # Together these two give a spin coherence of 1/e at 1.6 ms.
    spin_dephasing_rate=50.0,
    slow_dephasing_strength=446.5,
    motional_dephasing_rate=1 / 15e-3,
    heating_rate=10.0,
    radial_heating_rate_1=5.0,
    radial_heating_rate_2=3.0,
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
    # The 854 nm laser is about 5 MHz from its line.
    quench_shift=55e3,
    quench_offset_range=0.3,
    radial_offset_range=30e3,
    radial_drift=5e3,
)
IONS = {"ideal": _IDEAL, "nonlinear": _NONLINEAR, "paper": _PAPER, "lab": _LAB}
DEFAULT_ION = "paper"
