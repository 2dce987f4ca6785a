"""What a plan is asked for, once the arguments of `plan` have been checked.

The objective is the least mean occupation or the most ground-state population P(0). The planners
minimise a cost, which is n̄ for the first and 1 − P(0) for the second.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from modcool_artiq.calibration.planning.model_ion import ModelIon
from modcool_artiq.calibration.planning.objective import Objective
from modcool_artiq.limits import MAX_PLAN_NBAR, check_number
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.modes import AXIAL, Mode, check_mode


def starting_nbars(
    nbar: float | Mapping[str, float], calibration: Calibration, mode_names: Iterable[str]
) -> dict[str, float]:
    """Return the initial n̄ of the axial mode and of the named modes, by their names.

    `nbar` is the axial mode's, or maps names to n̄. A mode that is not given has its calibrated
    Doppler n̄, or else the axial mode's temperature.
    """
    given = dict(nbar) if isinstance(nbar, Mapping) else {AXIAL: nbar}
    for name, value in given.items():
        check_mode(name)
        label = "nbar" if name == AXIAL else f"nbar of {name}"
        given[name] = check_number(label, value, 0, MAX_PLAN_NBAR)
    if AXIAL in given:
        calibration = calibration.replace(doppler_nbar=given[AXIAL])
    wanted = {AXIAL, *mode_names}
    return {
        name: given.get(name, mode.doppler_nbar)
        for name, mode in calibration.modes.items()
        if name in wanted
    }


@dataclass(frozen=True)
class PlanRequest:
    """All that decides a plan, apart from its strategy and its length. Plans are cached by it."""

    calibration: Calibration
    # The names of the modes to cool.
    mode_names: tuple[str, ...]
    # The name and the initial n̄ of each of those modes, and of the axial one.
    nbars: tuple[tuple[str, float], ...]
    # The relative standard deviation of each initial n̄.
    uncertainty: float
    objective: Objective
    # The number of red-sideband pulses to play on each mode after the strategy's rounds.
    sideband_pulses: int

    @property
    def modes(self) -> list[Mode]:
        """The modes to cool."""
        return [self.calibration.modes[name] for name in self.mode_names]

    def nbar_of(self, mode: Mode) -> float:
        """Return a mode's initial n̄."""
        return dict(self.nbars)[mode.name]

    def initial_ion(self) -> ModelIon:
        """Return the planner's model of the ion before any cooling."""
        return ModelIon(self.calibration, dict(self.nbars), self.uncertainty)

    def cost_of(self, figure: float) -> float:
        """Return the cost of a mean or of a P(0), whichever the objective is about."""
        return figure if self.objective == Objective.MEAN else 1 - figure

    def figure_of(self, cost: float) -> float:
        """Return the mean or the P(0) that has this cost."""
        return cost if self.objective == Objective.MEAN else 1 - cost
