"""Plan a schedule for the apparatus that a calibration describes."""

from typing import Any

from modcool_artiq.calibration.schedule import Schedule
from modcool_artiq.calibration.strategies import plan
from modcool_artiq.calibration.values import Calibration


def plan_for(
    calibration: Calibration, nbar: float, rounds: int | None, strategy: str, **options: Any
) -> Schedule:
    """Return the schedule that an experiment plays from `nbar`; the options are `plan`'s."""
    return plan(nbar, rounds, strategy, calibration=calibration, **options)
