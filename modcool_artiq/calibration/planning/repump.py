"""How well a short repump returns the ion from D5/2 to |+Z⟩, and how short one may be.

854 nm light empties D5/2. Some ions then land in the wrong Zeeman level of the ground state, and
397 nm σ+ light must pump those strays into |+Z⟩.
"""

import math

from modcool_artiq.model.calibration import Calibration

# Of the ions that leave D5/2, this share lands in the wrong Zeeman level.
STRAY_SHARE = 0.34
# A shortened repump may miss this share of the ions.
_MOST_MISSED = 4e-3
# The seconds of a repump that may be lost while slow AOMs open.
_SLOW_OPENING = 0.3e-6
# The lengths that are tried, in percent of the calibrated time. None is very short, in case the
# rates of the 854 nm and the 397 nm light are defaults that were never measured.
_PERCENTAGES = range(40, 100, 2)
# This stands in for a difference of 0 between two exponents, so that a ratio takes its limit.
_LEAST_DIFFERENCE = 1e-9


def missed_share(calibration: Calibration, repump: float) -> float:
    """Return the share of an ion in D5/2 that a repump of `repump` seconds leaves behind.

    An ion in the wrong Zeeman level counts as half. A repump of the calibrated time, which a
    length of 0 stands for, is taken to be complete.
    """
    if not 0 < repump < calibration.repump_time:
        return 0.0
    # The ion leaves D5/2 at `quench_rate`, and a stray is then pumped at `pump_rate`. With a and b
    # for these rates times the repump's length, the strays that are left at the end are
    # STRAY_SHARE × a(exp(−a) − exp(−b))/(b − a).
    clearing = calibration.quench_rate * repump
    pumping = calibration.pump_rate * repump
    slower = min(clearing, pumping)
    difference = max(abs(clearing - pumping), _LEAST_DIFFERENCE)
    still_stray = STRAY_SHARE * clearing * math.exp(-slower) * -math.expm1(-difference) / difference
    still_dark = math.exp(-clearing)
    return still_dark + still_stray / 2


def short_repump(calibration: Calibration) -> float:
    """Return the seconds of the shortest repump that is safe for a hot ion.

    The result is 0, which stands for the calibrated time, if no shorter one will do.
    """
    for percent in _PERCENTAGES:
        time = calibration.repump_time * percent / 100
        if time > _SLOW_OPENING and missed_share(calibration, time - _SLOW_OPENING) < _MOST_MISSED:
            return time
    return 0.0
