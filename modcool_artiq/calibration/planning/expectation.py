"""Forecast what a schedule does to the ion. `expect` is the one way to ask for that.

An `Outcome` is a mode's mean occupation and its ground-state population. An ideal ion has no noise
or recoil, and couples to first order in η.
"""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from modcool_artiq.calibration.planning.forecast_warnings import forecast_warnings
from modcool_artiq.calibration.planning.ideal_ion import IdealRow, ideal_rows
from modcool_artiq.calibration.planning.model_ion import ModelIon
from modcool_artiq.calibration.planning.populations import Outcome
from modcool_artiq.calibration.planning.repump import STRAY_SHARE
from modcool_artiq.calibration.planning.request import starting_nbars
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import AXIAL, check_modes
from modcool_artiq.model.schedule import Schedule

# Each return from D5/2 emits one 393 nm photon. An ion that lands in the wrong Zeeman level then
# scatters three more at 397 nm, on average.
_PHOTONS_PER_SCATTER = 1 + 3 * STRAY_SHARE


@dataclass(frozen=True)
class Expectation:
    """The forecast for a `schedule`, on an ion whose axial mode starts at the mean `axial_nbar`."""

    schedule: Schedule
    axial_nbar: float
    # Each mode's outcome by its name, before cooling and after each round.
    states: tuple[Mapping[str, Outcome], ...]
    # The seconds from the start of cooling to each of those states.
    times: tuple[float, ...]
    # The mean number of photons that the repumps scatter.
    photons: float
    # Why the cooling or this forecast may fail. Each warning also says what to do.
    warnings: tuple[str, ...]

    @property
    def final(self) -> Mapping[str, Outcome]:
        """Each mode's outcome after the last round."""
        return self.states[-1]

    @property
    def duration(self) -> float:
        """The seconds that the rounds take."""
        return self.times[-1]

    @functools.cached_property
    def ideal(self) -> tuple[IdealRow, ...]:
        """What the same rounds do to the axial mode of an ideal ion, with one row for each round.

        This can take a second or so, and is worked out only when it is first asked for.
        """
        return ideal_rows(self.schedule, self.axial_nbar)


def expect(
    schedule: Schedule,
    nbar: float | Mapping[str, float],
    calibration: Calibration,
    modes: str | Iterable[str] = (),
) -> Expectation:
    """Forecast the axial mode, the modes that the schedule cools, and any further `modes`.

    They all start thermal. `nbar` is the axial mode's mean occupation, or maps the names of modes
    to theirs.
    """
    names = {item.mode for item in schedule.rounds}
    if modes:
        names.update(check_modes(modes))
    nbars = starting_nbars(nbar, calibration, names)
    before = ModelIon(calibration, nbars)
    after = before.after(schedule.rounds)
    return Expectation(
        schedule=schedule,
        axial_nbar=nbars[AXIAL],
        states=after.states,
        times=after.times,
        photons=_PHOTONS_PER_SCATTER * after.scatters,
        warnings=forecast_warnings(schedule, before, after, names or {AXIAL}),
    )
