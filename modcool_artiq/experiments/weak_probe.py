"""The drive of a sideband pulse that measures the ion, and so must leave the carrier alone.

A drive is a 729 nm tone ("red" or "blue") at some level. A level is a beam's amplitude (not its
intensity), where 1 is its normal setting. The `lead` is the shot so far, which prepares and cools
the ion.
"""

from collections.abc import Iterable

from modcool_artiq.model.drive import Drive
from modcool_artiq.sinara.sequence import Sequence

# With the Rabi frequency under this share of the mode's, the off-resonant carrier darkens at most
# 0.5 % of the ground state.
_STRONGEST = 0.07


def weak_drive(lead: Sequence, tones: Iterable[str], order: int = 0) -> Drive:
    """Return the strongest drive after `lead` that hardly excites the carrier.

    Its level is one that each of `tones` can reach when played alone, on the carrier, on both first
    sidebands and on the sideband of this `order`. So one level serves all of them.
    """
    calibration, mode = lead.calibration, lead.mode
    level = 1.0
    if calibration.off_resonant_carrier:
        level = min(_STRONGEST * mode.frequency / calibration.rabi_frequency_of(mode), 1.0)
    drives = [lead.drive((tone,), level, order) for tone in tones]
    return min(drives, key=lambda drive: drive.level)
