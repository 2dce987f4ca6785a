"""The `modcool` entry of a device database: which channel drives which beam, and its limits.

We call this the wiring. A beam's role is its key in `BEAMS`. The tones are the two 729 nm
frequencies, "red" and "blue", and "common" is an AOM that both of them pass. A beam's level is its
optical field over that at its normal setting.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.limits import check_integer, check_number
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.timing import TONES

DEVICE = "modcool"
_DRIVER = {"type": "local", "module": "modcool_artiq.hardware", "class": "Apparatus"}
BEAMS = {
    "red": "729 nm red tone",
    "blue": "729 nm blue tone",
    "common": "729 nm common AOM",
    "doppler": "397 nm cooling and detection",
    "detection": "397 nm detection",
    "pump": "397 nm σ+ optical pumping",
    "repump_866": "866 nm",
    "repump_854": "854 nm",
}
OPTIONAL_BEAMS = ("common", "detection", "repump_866")
MAX_DELAY = 20e-6
# What an Urukul can give: its frequencies in Hz, its least useful amplitude, and its attenuator.
_FREQUENCIES = (1e6, 450e6)
_HIGHEST_RANGE_END = 600e6
_LEAST_AMPLITUDE = 1e-3
_MOST_ATTENUATION = 31.5
_ATTENUATION_STEP = 0.5
_MOST_PASSES = 4
# Unless a frequency_range is given, an AOM may be tuned by this share of its frequency.
_USUAL_TUNING = 0.2
# Both tones' entries must give the RF that hits the carrier. If they differ by less than this many
# axial frequencies, the user has probably given the RF of each sideband instead.
_SUSPICIOUS_GAP = 3
_ONE_CHANNEL = (
    "the force needs the red and the blue sideband at once, and one DDS channel makes one tone. "
    "Combine a second AD9910 channel with it"
)
_WHY_NEEDED = {
    **dict.fromkeys(TONES, _ONE_CHANNEL),
    "pump": "every repump must leave the ion in one Zeeman level of S1/2, and pumping by 729 and "
    "854 nm light in its place is not supported. Add a σ+ beam along the magnetic field",
}
_TTL_KEYS = {"device", "switch", "invert", "delay"}


@dataclass(frozen=True)
class Beam:
    """One beam's channel. A beam on a plain TTL needs only `device`.

    `frequency` (Hz), `amplitude` (of DDS full scale) and `attenuation` (dB) are the RF of the
    beam's normal setting, which is level 1. For a 729 nm AOM, `frequency` hits the carrier. With
    `invert`, the TTL that gates it is active low. Light follows the RF by `delay` seconds.

    `switch` names the TTL of an external RF switch. `order` is the AOM's diffraction order, ±1, and
    `passes` is how often the light goes through it. No pulse may exceed `max_amplitude`, or leave
    `frequency_range`, which is in Hz of RF.
    """

    device: str
    switch: str | None = None
    frequency: float = 0.0
    amplitude: float = 0.0
    attenuation: float = _MOST_ATTENUATION
    order: int = 1
    passes: int = 1
    max_amplitude: float = 0.0
    frequency_range: tuple[float, float] = (0.0, 0.0)
    invert: bool = False
    delay: float = 0.0

    @property
    def multiplier(self) -> int:
        """The light's shift over the RF's, in frequency or in phase. It is ±2 for a double pass."""
        return self.order * self.passes


@dataclass(frozen=True)
class Wiring:
    """The arguments of the `modcool` device. With `tone_aoms` = 2, each tone has its own AOM.

    `pmt` and `trigger` name the inputs of the photomultiplier and the mains trigger.
    `exclusive_cards` lets us write the whole configuration of our Urukuls. `calibration` holds
    starting values.
    """

    beams: Mapping[str, Beam]
    pmt: str
    trigger: str | None = None
    exclusive_cards: bool = False
    calibration: Mapping[str, float] = field(default_factory=dict)
    tone_aoms: int = 1

    @property
    def tone_gap(self) -> float:
        """The blue AOM's shift of the light minus the red's, in Hz, with both set to the carrier.

        It is 0 if the tones share an AOM.
        """
        red, blue = (self.beams[tone] for tone in TONES)
        return blue.multiplier * blue.frequency - red.multiplier * red.frequency


def _checked_keys(
    what: str, given: object, kind: type, required: tuple[str, ...]
) -> dict[str, Any]:
    """Return a dict whose keys are all fields of the dataclass `kind`, or raise InputError."""
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dict, not {given!r}")
    allowed = [entry.name for entry in dataclasses.fields(kind)]
    for key in given:
        if key not in allowed:
            raise unknown(f"key of {what}", key, allowed)
    for key in required:
        if key not in given:
            raise InputError(f"{what} needs the key {key!r}")
    return dict(given)


def _beam(role: str, entry: object) -> Beam:
    """Return the beam that an entry describes: a device's name, or a dict of `Beam`'s fields."""
    what = f"beam {role!r}"
    if isinstance(entry, str):
        return Beam(entry)
    given = _checked_keys(what, entry, Beam, ("device",))
    if not isinstance(given.get("invert", False), bool):
        raise InputError(f"{what}: invert must be True or False, not {given['invert']!r}")
    check_number(f"{what}: delay (s)", given.get("delay", 0.0), 0.0, MAX_DELAY)
    if given.keys() <= _TTL_KEYS:
        return Beam(**given)
    beam = Beam(**_checked_keys(what, given, Beam, ("frequency", "amplitude", "attenuation")))
    frequency = check_number(f"{what}: frequency (Hz)", beam.frequency, *_FREQUENCIES)
    limit = given.get("max_amplitude", beam.amplitude)
    check_number(f"{what}: amplitude", beam.amplitude, _LEAST_AMPLITUDE, 1.0)
    check_number(f"{what}: max_amplitude", limit, beam.amplitude, 1.0)
    attenuation = check_number(f"{what}: attenuation (dB)", beam.attenuation, 0, _MOST_ATTENUATION)
    if attenuation % _ATTENUATION_STEP != 0:
        raise InputError(
            f"{what}: attenuation must be a multiple of the attenuator's 0.5 dB step, not "
            f"{beam.attenuation}"
        )
    check_integer(f"{what}: passes", beam.passes, 1, _MOST_PASSES)
    if beam.order not in (1, -1):
        raise InputError(f"{what}: order must be 1 or -1, not {beam.order!r}")
    usual_span = (1 - _USUAL_TUNING) * frequency, (1 + _USUAL_TUNING) * frequency
    span = given.get("frequency_range", usual_span)
    if not isinstance(span, tuple | list) or len(span) != 2:
        raise InputError(f"{what}: frequency_range must be (lowest, highest), not {span!r}")
    low = check_number(f"{what}: lowest frequency (Hz)", span[0], 0.0, frequency)
    high = check_number(f"{what}: highest frequency (Hz)", span[1], frequency, _HIGHEST_RANGE_END)
    return dataclasses.replace(beam, max_amplitude=limit, frequency_range=(low, high))


def parse_wiring(arguments: object) -> Wiring:
    """Return the wiring that the `modcool` device's arguments describe, or raise InputError."""
    given = _checked_keys(f"the arguments of {DEVICE!r}", arguments, Wiring, ("beams", "pmt"))
    for key in ("beams", "calibration"):
        if not isinstance(given.get(key, {}), Mapping):
            raise InputError(f"{key!r} of {DEVICE!r} must be a dict, not {given[key]!r}")
    if not isinstance(exclusive := given.get("exclusive_cards", False), bool):
        raise InputError(f"exclusive_cards must be True or False, not {exclusive!r}")
    rough_values = {str(name): value for name, value in given.get("calibration", {}).items()}
    calibration = Calibration().replace(**rough_values)
    if isinstance(given["pmt"], list | tuple | set | Mapping):
        raise InputError(
            f"'pmt' must name one input, not {given['pmt']!r}: the counts of several PMTs are not "
            "added. Name one of them, or join their pulses in an OR gate"
        )
    for role in given["beams"]:
        if role not in BEAMS:
            raise unknown("beam", role, BEAMS)
    for role, purpose in BEAMS.items():
        if role not in given["beams"] and role not in OPTIONAL_BEAMS:
            cause = f": {_WHY_NEEDED[role]}" if role in _WHY_NEEDED else ""
            raise InputError(f"'beams' of {DEVICE!r} lacks {role!r} ({purpose}){cause}")
    given["beams"] = {role: _beam(role, entry) for role, entry in given["beams"].items()}
    red, blue = (given["beams"][tone] for tone in TONES)
    if red.device == blue.device:
        raise InputError(f"'red' and 'blue' are both {red.device!r}: {_ONE_CHANNEL}")
    aoms = _tone_aoms(red, blue, given.get("tone_aoms"), calibration.axial.frequency)
    return Wiring(**{**given, "tone_aoms": aoms})


def _tone_aoms(red: Beam, blue: Beam, stated: object, axial_frequency: float) -> int:
    """Return the number of AOMs that the tones drive; tones that differ cannot share one.

    `stated` is the entry's `tone_aoms`, or None if it has none. `axial_frequency` is in Hz.
    """
    if stated is not None and check_integer("tone_aoms", stated, 1, 2) == 2:
        return 2
    if len({(beam.order, beam.passes, beam.frequency) for beam in (red, blue)}) == 1:
        return 1
    if stated is not None:
        raise InputError("tone_aoms is 1, so 'red' and 'blue' need one frequency, order and passes")
    gap = abs(blue.multiplier * blue.frequency - red.multiplier * red.frequency)
    if red.multiplier == blue.multiplier and gap < _SUSPICIOUS_GAP * axial_frequency:
        raise InputError(
            "'red' and 'blue' are only a few trap frequencies apart: give both the RF frequency "
            "that would hit the carrier, not that of their sideband. If each has an AOM of its "
            "own and these do hit the carrier, set tone_aoms=2"
        )
    return 2


def resolve(device_db: Mapping[str, Any], name: object) -> tuple[str, dict[str, Any]]:
    """Follow aliases from `name`; return the final name and its entry."""
    chain = [name]
    while True:
        if not isinstance(name, str) or name not in device_db:
            route = " → ".join(map(repr, chain))
            raise InputError(f"the device database has no device {route}")
        entry = device_db[name]
        if isinstance(entry, dict):
            return name, entry
        if entry in chain:
            raise InputError(f"the aliases {' → '.join(map(repr, [*chain, entry]))} form a loop")
        name = entry
        chain.append(name)


def read_wiring(device_db: Mapping[str, Any]) -> Wiring:
    """Return the wiring of a device database."""
    if DEVICE not in device_db:
        raise InputError(
            f"the device database has no {DEVICE!r} entry: copy the one that `modcool init` "
            "writes into an empty folder, and name your channels in it"
        )
    entry = resolve(device_db, DEVICE)[1]
    real = entry.get("emulates", entry)
    if any(real.get(key) != value for key, value in _DRIVER.items()):
        raise InputError(f"the {DEVICE!r} entry must have these keys and values: {_DRIVER}")
    return parse_wiring(entry.get("arguments", {}))
