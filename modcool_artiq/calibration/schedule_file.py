"""Schedules as tables with the columns alpha and epsilon, one row a round."""

import csv
import os

from modcool_artiq.calibration.schedule import Round, Schedule
from modcool_artiq.errors import InputError


def write_schedule(schedule: Schedule, file: str | os.PathLike[str]) -> None:
    """Write a schedule with every digit kept."""
    with open(file, "w", newline="", encoding="utf-8") as stream:
        rows = ((item.alpha, item.epsilon) for item in schedule.rounds)
        csv.writer(stream).writerows([("alpha", "epsilon"), *rows])


def read_schedule(file: str | os.PathLike[str]) -> Schedule:
    """Read a schedule; its values are played as they are given."""
    try:
        with open(file, newline="", encoding="utf-8-sig") as stream:
            rows = csv.DictReader(stream)
            return Schedule(tuple(Round(float(r["alpha"]), float(r["epsilon"])) for r in rows))
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"cannot read the schedule {file}: {error}") from None
