"""The table of rounds that `modcool plan` prints, and the notes that explain its columns.

A round is one cycle of cooling. Beside its parameters stand up to three forecasts of the mean
number of quanta after it:

- `nbar_thermal` is that of an ideal ion, if its state were thermal before each round.
- `nbar` is the true mean of an ideal ion, which includes any small fraction of very hot ions.
- `nbar_expected` is the true mean of a real ion, which has the calibration's imperfections.
"""

from modcool_artiq.analysis.digits import value_text
from modcool_artiq.calibration.planning.expectation import Expectation, expect
from modcool_artiq.calibration.planning.imperfections import has_flaws, without_flaws
from modcool_artiq.cli.common import table
from modcool_artiq.model.calibration import Calibration
from modcool_artiq.model.rounds import MEASUREMENT_COLUMNS, ContinuousStep, SidebandPulse

_Cell = float | bool | str | None

# The table would be too wide with the measurement pulses' phases.
_PHASE_COLUMNS = {phase for _, phase in MEASUREMENT_COLUMNS}
_TIME_COLUMNS = ("duration", "repump")
# A note explains the ideal and the real ion's means if they differ by this ratio and by this much.
_NOTABLE_RATIO = 1.3
_NOTABLE_QUANTA = 0.05


class PlanTable:
    """A schedule's rounds, with what is `expected` of each on the ion that a calibration describes.

    `rows` has every value of each round, for the JSON report.
    """

    def __init__(self, expected: Expectation, calibration: Calibration) -> None:
        self._expected = expected
        self._schedule_columns = list(expected.schedule.columns())
        self._is_real = has_flaws(calibration)
        # `expected.ideal` follows only the axial mode. Its means are None from the first round that
        # it cannot describe, such as one that is continuous, on a higher sideband or on another
        # mode.
        self._ideal_is_complete = all(row.nbar is not None for row in expected.ideal)
        self._ideal_means = self._means_of_ideal_ion(calibration)
        self._real_means = _means(expected)
        self.rows = [self._row(index) for index in range(len(expected.schedule.rounds))]

    def text(self) -> str:
        """Return the table, with the columns that help a reader."""
        columns = [name for name in self._schedule_columns if name not in _PHASE_COLUMNS]
        if self._shows_thermal_means:
            columns.append("nbar_thermal")
        if self._shows_ideal_means:
            columns.append("nbar")
        if self._is_real:
            columns.append("nbar_expected")
        return table(
            [
                {"round": number} | {name: _shown(name, row.get(name)) for name in columns}
                for number, row in enumerate(self.rows, start=1)
            ]
        )

    def notes(self) -> list[str]:
        """Return the sentences that follow the table."""
        notes = []
        if self._shows_ideal_means:
            notes.append("nbar is an ideal ion's true mean.")
        if self._shows_thermal_means:
            notes.append("nbar_thermal assumes a thermal state before each round.")
        exact = [row.exact for row in self._expected.ideal]
        if self._ideal_is_complete and not all(exact):
            notes.append(f"From round {exact.index(False) + 1} on, nbar is approximate.")
        if self._is_real:
            notes.append("nbar_expected is the true mean of the ion that was planned for.")
            if self._ideal_is_complete and self.rows:
                notes += _why_they_differ(self._ideal_means[-1], self._real_means[-1])
        if "phase" in self._schedule_columns:
            notes.append("--json and --csv also give each measurement pulse's phase.")
        return notes

    @property
    def _shows_thermal_means(self) -> bool:
        return any(row.nbar_thermal is not None for row in self._expected.ideal)

    @property
    def _shows_ideal_means(self) -> bool:
        return self._ideal_is_complete or not self._is_real

    def _means_of_ideal_ion(self, calibration: Calibration) -> list[float | None]:
        """Return an ideal ion's mean after each round, or None where that has no meaning.

        If `expected.ideal` ends early, the general forecast is used, with the imperfections off.
        """
        expected = self._expected
        # An ideal ion has no higher sidebands, so a plan that uses them has no ideal outcome.
        uses_higher_sidebands = "order" in self._schedule_columns
        if self._ideal_is_complete or uses_higher_sidebands:
            return [row.nbar for row in expected.ideal]
        if self._is_real:
            expected = expect(expected.schedule, expected.axial_nbar, without_flaws(calibration))
        return list(_means(expected))

    def _row(self, index: int) -> dict[str, _Cell]:
        """Return all the values of one round."""
        item, ideal = self._expected.schedule.rounds[index], self._expected.ideal[index]
        row: dict[str, _Cell] = {
            **item.row(),
            "nbar_thermal": ideal.nbar_thermal,
            "nbar": self._ideal_means[index],
            "exact": ideal.exact,
            "time": self._expected.times[index + 1],
        }
        # If any round needs the column "mode" or "order" (of the sideband), the others fill it in
        # too. A mode is shown by its name.
        if "mode" in self._schedule_columns:
            row["mode"] = item.mode
        if "order" in self._schedule_columns and isinstance(item, SidebandPulse | ContinuousStep):
            row["order"] = item.order
        if self._is_real:
            row["nbar_expected"] = self._real_means[index]
        return row


def _means(expected: Expectation) -> list[float]:
    """Return for each round the forecast n̄ after it, of the mode that it cools."""
    states = zip(expected.schedule.rounds, expected.states[1:], strict=True)
    return [state[item.mode].nbar for item, state in states]


def _shown(column: str, value: _Cell) -> _Cell:
    """Return a value as the table shows it, which for a time is with its unit."""
    if column in _TIME_COLUMNS and isinstance(value, float):
        return value_text(value, unit="s", digits=3)
    return value


def _why_they_differ(ideal_mean: float | None, real_mean: float) -> list[str]:
    """Return a note on why the ideal and the real ion end far apart, or nothing if they do not."""
    if ideal_mean is None:
        return []
    low, high = sorted((ideal_mean, real_mean))
    if high < max(_NOTABLE_RATIO * low, low + _NOTABLE_QUANTA):
        return []
    if ideal_mean > real_mean:
        cause = "the force on a real ion weakens with n, and an ideal one overshoots"
    else:
        cause = "an ideal ion has no noise, and its force does not weaken with n"
    return [f"They differ because {cause}. Go by nbar_expected."]
