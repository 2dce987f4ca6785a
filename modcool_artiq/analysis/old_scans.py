"""Tell what a stored scan was taken for, even if its file does not say.

The first two releases stored no purpose, so it must be told from the names and axis labels that
they used. Those can no longer change. No other code may go by a scan's name or label.
"""

from modcool_artiq.analysis.scan import Purpose, ScanData


def purpose_of(scan: ScanData) -> Purpose:
    """Return the scan's stored purpose, or else the one that its name and its label imply."""
    if scan.purpose is not None:
        return scan.purpose
    name = scan.name
    if scan.label == "β":
        # β is the displacement that a thermometry scan varies. "round_0" comes before any cooling
        # round.
        is_uncooled = name.startswith(("round_0", "doppler"))
        return Purpose.DOPPLER_THERMOMETRY if is_uncooled else Purpose.THERMOMETRY
    if name.startswith("tail_"):
        return Purpose.HOT_TAIL
    if name.startswith("detection"):
        return Purpose.DETECTION
    if scan.unit != "s":
        return Purpose.OTHER
    if "sideband" in name:
        return Purpose.SIDEBAND_FLOP
    if name.startswith("rabi"):
        return Purpose.RABI_FLOP
    is_wait = scan.label == "wait"
    if name.startswith("red"):
        return Purpose.HEATING_RED if is_wait else Purpose.RATIO_RED
    if name.startswith("blue"):
        return Purpose.HEATING_BLUE if is_wait else Purpose.RATIO_BLUE
    return Purpose.SPIN_ECHO if is_wait else Purpose.OTHER


def is_from_old_release(scan: ScanData) -> bool:
    """Whether one of the first two releases stored this thermometry scan.

    Their fits put every other mode at the measured mode's Doppler temperature, even one whose own
    n̄ had been calibrated.
    """
    return scan.purpose is None
