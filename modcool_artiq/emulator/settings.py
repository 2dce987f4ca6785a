"""What `emulate` notes in a device database, and how the emulated drivers get at it."""

from collections.abc import Mapping
from typing import Any, Protocol, TypedDict

from modcool_artiq.emulator.ion.parameters import IonParameters


class Emulation(TypedDict, total=False):
    """The `emulation` argument of the core's entry. For hardware, it is empty.

    It holds only plain values, because a master sends the database to each run as text.
    """

    name: str  # The ion's name, for results.
    ion: Mapping[str, Any]  # The fields of its IonParameters.
    ion_warning: str  # How it differs from the trap in the `modcool` entry, or "".
    seed: int  # It decides the ion's hidden offsets and drift, and the outcome of each shot.
    optics: Mapping[str, Any] | None  # The `modcool` entry's arguments: the true wiring.
    controller_port: int | None  # The port of the `aqctl_modcool_ion` that is used, if any.
    compiled: bool  # Whether ARTIQ compiles the kernels, whose machine code is then executed.
    stand_ins: dict[str, dict[str, object]]  # By device, what each of its methods returns.
    # These are ARTIQ's settings of the lanes, which are the queues that hold output events.
    sed_lanes: int
    sed_spread_enable: bool


def nominal_ion(emulation: Emulation) -> IonParameters:
    """Return the ion's parameters as they were given, without hidden offsets or drift.

    Hidden offsets are random errors that the true ion has and the lab's calibration is not told.
    """
    return IonParameters().replace(**emulation["ion"])


class DeviceSource(Protocol):
    """The device manager, ARTIQ's or a `Lab`'s, that every driver is given as `dmgr`."""

    def get(self, name: str) -> Any:
        """Return the driver of a device, which may be of any class."""

    def get_device_db(self) -> Mapping[str, Any]:
        """Return the device database."""
