"""RollBack, which puts earlier calibration values back in force.

The values in force are those that the next experiment will use. The session's `store` keeps them
between runs, each with its history, and refuses any that is out of bounds. A RID is ARTIQ's run id.
"""

import logging
from collections.abc import Collection, Iterator
from pathlib import Path

from modcool_artiq.analysis.readers.results import read_results
from modcool_artiq.calibration.store import WITHDRAWN, HealthState, HistoryEntry
from modcool_artiq.errors import InputError
from modcool_artiq.experiments.arguments import MAIN, choice, number_or, text
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.model.calibration import QUANTITIES, Calibration

logger = logging.getLogger(__name__)

_AUTO = "auto"
# The value that is rolled back if the user names none.
_USUAL_VALUE = "carrier_frequency"
_LARGEST_RID = 2**31
# A run's results lie this many folders below the lab's: in results/DATE/HOUR.
_RESULTS_DEPTH = 3


class _ValueChoices(Collection[str]):
    """The choices for `value`. They include any that a lab declares after this file has loaded."""

    def __iter__(self) -> Iterator[str]:
        return iter([_AUTO, *QUANTITIES])

    def __len__(self) -> int:
        return 1 + len(QUANTITIES)

    def __contains__(self, name: object) -> bool:
        return name in list(self)


class RollBack(IonExperiment):
    """Put earlier calibration values back in force."""

    relies_on_calibration = False
    repairs_calibration = True
    mains_trigger = False
    value: str = choice(
        _AUTO,
        _ValueChoices(),
        f"The value to roll back; {_AUTO} is all of a run or a file, and otherwise {_USUAL_VALUE}",
        MAIN,
    )
    to_rid: float | str = number_or(
        "previous", -1, _LARGEST_RID, "The run whose value to restore, or 'previous'", MAIN
    )
    undo_rid: float | str = number_or(
        "none", 0, _LARGEST_RID, "A run whose values to take back, or 'none'", MAIN
    )
    from_file: str = text("", "A results file whose calibration to restore", MAIN)

    def prepare(self) -> None:
        super().prepare()
        self._to_rid = _run_id(self.to_rid)
        self._undo_rid = _run_id(self.undo_rid)
        sources = (self._to_rid, self._undo_rid, self.from_file or None)
        if len([source for source in sources if source is not None]) > 1:
            raise InputError("give at most one of to_rid, undo_rid and from_file")

    def measure(self, session: Session) -> None:
        names = list(QUANTITIES) if self.value == _AUTO else [self.value]
        if self.from_file:
            restored = self._restore_from_file(session, names)
        elif self._undo_rid is not None:
            restored = session.store.undo_run(self._undo_rid, self.apparatus.now(), names)
        else:
            restored = self._roll_back_one_value(session)
        for name, entry in restored.items():
            session.record.set({name: entry.value, f"{name}_err": entry.error}, "results")
            logger.info("%s is back at %.7g %s", name, entry.value, entry.unit)
        for problem in session.store.refused().values():
            logger.warning("Experiments still cannot run: %s", problem)

    def _roll_back_one_value(self, session: Session) -> dict[str, HistoryEntry]:
        """Restore the value that the run `to_rid` stored, or else the one before the present."""
        name = _USUAL_VALUE if self.value == _AUTO else self.value
        entry = session.store.roll_back(name, self.apparatus.now(), self._to_rid)
        # WITHDRAWN in place of a run id marks a return to the default value.
        is_default = entry.rid == WITHDRAWN
        session.record.set({"to_rid": None if is_default else entry.rid}, "results")
        return {name: entry}

    def _restore_from_file(self, session: Session, names: list[str]) -> dict[str, HistoryEntry]:
        """Store the values that were in force at the end of a file's run, where they differ."""
        store, file = session.store, self._find_file()
        refused = store.refused()
        restored = {}
        for name, value in self._values_in(file, names).items():
            if name in refused or value != session.calibration.value(name):
                store.doubt(name, HealthState.UNCHECKED, f"restored from {file.name}")
                store.put(name, value, 0.0, self.apparatus.now(), self.scheduler.rid)
                restored[name] = store.history(name)[-1]
        if not restored:
            logger.warning("Nothing has changed: the values of %s are in force already", file)
        return restored

    def _find_file(self) -> Path:
        """Return the path of `from_file`. A relative one may also start at the lab folder.

        ARTIQ's worker has moved into the run's results folder, which the user does not expect.
        """
        given = Path(self.from_file.strip().strip('"')).expanduser()
        results_folder = Path(getattr(self.scheduler, "results_folder", "")).absolute()
        if given.exists() or len(results_folder.parents) < _RESULTS_DEPTH:
            return given
        in_lab_folder = results_folder.parents[_RESULTS_DEPTH - 1] / given
        return in_lab_folder if in_lab_folder.exists() else given

    def _values_in(self, file: Path, names: list[str]) -> dict[str, float]:
        """Return those of the named values that a results file holds, as they were at its end."""
        run = read_results(file)
        if run.datasets["emulated"] and not self.apparatus.emulated:
            raise InputError(f"{file} is from an emulated run, and this apparatus is real")
        # A file has the values from the start of its run, and then those that the run changed.
        held = run.group("calibration") | run.group("calibration_after")
        values = {name: held[name] for name in names if name in held}
        if not values:
            raise InputError(f"{file} holds no value of {', '.join(names)}")
        try:
            Calibration().replace(**values)  # This checks the bounds.
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
        return values


def _run_id(argument: float | str) -> int | None:
    """Return the run id that an argument gives, or None if it was left at its default word."""
    return None if isinstance(argument, str) else round(argument)
