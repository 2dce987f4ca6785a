"""Putting earlier calibration values back in force."""

import logging
from pathlib import Path

from modcool_artiq.analysis.readers.results import read_results
from modcool_artiq.calibration.store import UNCHECKED, WITHDRAWN, Entry
from modcool_artiq.errors import InputError
from modcool_artiq.experiments.arguments import MAIN, choice, number_or, text
from modcool_artiq.experiments.base import IonExperiment
from modcool_artiq.experiments.loop.session import Session
from modcool_artiq.model.calibration import QUANTITIES, Calibration

logger = logging.getLogger(__name__)

_AUTO, _USUAL = "auto", "carrier_frequency"


class RollBack(IonExperiment):
    """Put earlier calibration values back in force."""

    relies_on_calibration = False
    repairs_calibration = True
    mains_trigger = False
    value: str = choice(
        _AUTO,
        [_AUTO, *QUANTITIES],
        f"The value to roll back; {_AUTO} is all of a run or a file, and otherwise {_USUAL}",
        MAIN,
    )
    to_rid: float | str = number_or(
        "previous", -1, 2**31, "The run whose value to restore, or 'previous'", MAIN
    )
    undo_rid: float | str = number_or(
        "none", 0, 2**31, "A run whose values to take back, or 'none'", MAIN
    )
    from_file: str = text("", "A results file whose calibration to restore", MAIN)

    def prepare(self) -> None:
        super().prepare()
        rids = (self.to_rid, self.undo_rid)
        if sum(not isinstance(rid, str) for rid in rids) + bool(self.from_file) > 1:
            raise InputError("give at most one of to_rid, undo_rid and from_file")

    def measure(self, session: Session) -> None:
        store, now = session.store, self.apparatus.now()
        names = list(QUANTITIES) if self.value == _AUTO else [self.value]
        if self.from_file:
            entries = self._restore(session, names)
        elif not isinstance(self.undo_rid, str):
            entries = store.undo_run(round(self.undo_rid), now, names)
        else:
            name = _USUAL if self.value == _AUTO else self.value
            rid = None if isinstance(self.to_rid, str) else round(self.to_rid)
            entries = {name: (entry := store.roll_back(name, now, rid))}
            session.record.set({"to_rid": None if entry.rid == WITHDRAWN else entry.rid}, "results")
        for name, entry in entries.items():
            session.record.set({name: entry.value, f"{name}_err": entry.error}, "results")
            logger.info("%s is back at %.7g %s", name, entry.value, entry.unit)
        for problem in store.refused().values():
            logger.warning("Experiments still cannot run: %s", problem)

    def _file(self) -> Path:
        """Look for a relative path in the lab folder too: a worker has moved to its results."""
        given = Path(self.from_file.strip().strip('"')).expanduser()
        results = Path(getattr(self.scheduler, "results_folder", "")).absolute()
        places = [given, *(lab / given for lab in results.parents[2:3])]
        return next((place for place in places if place.exists()), given)

    def _restore(self, session: Session, names: list[str]) -> dict[str, Entry]:
        """Store the values that were in force at the end of a file's run, where they differ."""
        store, file = session.store, self._file()
        run = read_results(file)
        if run.datasets["emulated"] and not self.apparatus.emulated:
            raise InputError(f"{file} is from an emulated run, and this apparatus is real")
        held = run.group("calibration") | run.group("calibration_after")
        values = {name: held[name] for name in names if name in held}
        if not values:
            raise InputError(f"{file} holds no value of {', '.join(names)}")
        try:
            Calibration().replace(**values)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
        entries, refused = {}, store.refused()
        for name, value in values.items():
            if name in refused or value != getattr(session.calibration, name):
                store.doubt(name, UNCHECKED, f"restored from {file.name}")
                store.put(name, value, 0.0, self.apparatus.now(), self.scheduler.rid)
                entries[name] = store.history(name)[-1]
        if not entries:
            logger.warning("Nothing has changed: the values of %s are in force already", file)
        return entries
