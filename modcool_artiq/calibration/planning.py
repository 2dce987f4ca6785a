"""Plan a schedule for the apparatus that a calibration describes."""

from typing import Any

from modcool_artiq.calibration.schedule import Schedule
from modcool_artiq.calibration.strategies import plan
from modcool_artiq.calibration.values import Calibration


def plan_for(
    calibration: Calibration, nbar: float, rounds: int, strategy: str, **options: Any
) -> Schedule:
    """Return the schedule that an experiment plays from `nbar`."""
    return plan(nbar, rounds, strategy, **options)
