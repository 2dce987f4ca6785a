"""The drive of a sideband pulse that measures the ion, and so must leave the carrier alone."""

from collections.abc import Iterable

from modcool_artiq.model.drive import Drive
from modcool_artiq.sinara.sequence import Sequence

# With Ω/ω under this, the off-resonant carrier darkens at most 0.5 % of the ground state.
_STRONGEST = 0.07


def weak_drive(lead: Sequence, tones: Iterable[str], order: int = 0) -> Drive:
    """Return the strongest drive after `lead` that hardly excites the carrier.

    Each of `tones` can reach its level alone, also on the sideband of this `order`.
    """
    known = lead.calibration
    ratio = _STRONGEST * lead.mode.frequency / known.rabi_frequency_of(lead.mode)
    level = min(ratio, 1.0) if known.off_resonant_carrier else 1.0
    return min((lead.drive((tone,), level, order) for tone in tones), key=lambda drive: drive.level)
