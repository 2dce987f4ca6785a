"""A mode of the emulated ion, with all that the emulator needs to know about it."""

from dataclasses import dataclass

from modcool_artiq.model.modes import AXIAL, Mode


@dataclass(frozen=True, kw_only=True)
class IonMode(Mode):
    """A `Mode` as it truly is, with the facts that a lab's calibration does not hold.

    A *hidden offset* is a fixed random error that the lab must find by calibrating. `repump_cosine`
    and `field_cosine` project a photon's recoil onto the mode's axis.

    Attributes:
        index: Its place in `IonParameters.modes`, and its column in arrays that have one a mode.
        repump_cosine: The cosine of its angle to the 854 nm beam.
        field_cosine: The cosine of its angle to the magnetic field, which the σ+ beam follows.
        offset_range: The largest hidden offset of its frequency, in Hz.
        drift: The root mean square of the drift of its frequency, in Hz.
    """

    index: int
    repump_cosine: float
    field_cosine: float
    offset_range: float
    drift: float

    @property
    def is_axial(self) -> bool:
        """Whether this is the mode for which the ion's Doppler n̄ and Rabi frequency are given."""
        return self.name == AXIAL

    @property
    def nbar(self) -> float:
        """The `doppler_nbar`, by the name that users' programs know."""
        return self.doppler_nbar
