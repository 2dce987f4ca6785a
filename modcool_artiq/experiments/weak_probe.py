"""The drive of a sideband pulse that measures the ion, and so must leave the carrier alone."""

from collections.abc import Iterable

from modcool_artiq.model.drive import Drive
from modcool_artiq.sinara.sequence import Sequence

# With the Rabi frequency under this share of the mode's, the off-resonant carrier darkens at most
# 0.5 % of the ground state.
_STRONGEST = 0.07


def weak_drive(lead: Sequence, tones: Iterable[str], order: int = 0) -> Drive:
    """Return the strongest drive after `lead` that hardly excites the carrier.

    Each of `tones` can reach its level alone, also on the sideband of this `order`.
    """
    calibration, mode = lead.calibration, lead.mode
    level = 1.0
    if calibration.off_resonant_carrier:
        level = min(_STRONGEST * mode.frequency / calibration.rabi_frequency_of(mode), 1.0)
    drives = [lead.drive((tone,), level, order) for tone in tones]
    return min(drives, key=lambda drive: drive.level)
