"""Calibration values kept in ARTIQ's persistent datasets, each with its history and health.

A value has up to three datasets:

- `NAMESPACE.calibration.NAME` holds the number itself, which a user may edit in the dashboard.
- `NAMESPACE.history.NAME` lists the numbers that have been stored, as JSON.
- `NAMESPACE.verdict.NAME` says when the value was last found good, and any doubt since, as JSON.

The namespace is `modcool` for the real apparatus, and `modcool.emulated` for the emulator.

The value in force is the one that experiments use: the stored number, or else the default. A stored
number is called refused if it is out of bounds or no number at all. A value's lifetime is the time
after which it is due for a check. A RID is ARTIQ's id of one run of an experiment.
"""

import dataclasses
import enum
import json
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from modcool_artiq.errors import InputError, unknown
from modcool_artiq.files.text import check_version
from modcool_artiq.model.calibration import QUANTITIES, Calibration
from modcool_artiq.model.timing import USUAL_TIMING, PulseTiming
from modcool_artiq.model.upkeep import UPKEEP, values_that_matter

FORMAT_VERSION = 1
# A history keeps only this many entries, since it is written out whole at each change.
MAX_HISTORY = 1000
# A message lists no more than this many runs.
_MOST_RUNS_LISTED = 10

NAMESPACE = "modcool"
EMULATED_NAMESPACE = "modcool.emulated"
_KINDS = ("calibration", "history", "verdict")
# The name of every dataset of a store starts with one of these.
PREFIXES = tuple(
    f"{namespace}.{kind}." for namespace in (NAMESPACE, EMULATED_NAMESPACE) for kind in _KINDS
)

# The run id of a value that no run measured.
BY_HAND = -1
# The run id of a return to the default, after which no value is stored.
WITHDRAWN = -2

_Content = TypeVar("_Content")


class HealthState(enum.StrEnum):
    """How far a calibration value can be trusted."""

    OK = "ok"  # It was measured or checked within its lifetime.
    STALE = "stale"  # That was longer ago.
    UNCHECKED = "unchecked"  # It was set by hand, or something has cast doubt on it.
    FAILED = "failed"  # Its last measurement failed, or it is out of bounds.
    NOMINAL = "nominal"  # It was never measured, so the default is in force.


def dataset_keys(namespace: str, name: str) -> list[str]:
    """Return the keys of a value's three datasets: its number, its history and its verdict."""
    return [f"{namespace}.{kind}.{name}" for kind in _KINDS]


def value_name(namespace: str, key: str) -> str | None:
    """Return the name of the value that a dataset belongs to, if it is one of this namespace."""
    for prefix in dataset_keys(namespace, ""):
        if key.startswith(prefix):
            return key.removeprefix(prefix)
    return None


class DatasetAccess(Protocol):
    """The dataset calls of an ARTIQ environment. A dataset may hold anything."""

    def get_dataset(self, key: str, default: Any = ..., archive: bool = ...) -> Any: ...

    def set_dataset(
        self,
        key: str,
        value: Any,
        *,
        unit: str | None = ...,
        scale: float | None = ...,
        precision: int | None = ...,
        persist: bool = ...,
        archive: bool = ...,
    ) -> None: ...


class ReadOnlyDatasets:
    """Lets a store read datasets out of a mapping."""

    def __init__(self, datasets: Mapping[str, object]) -> None:
        self._datasets = datasets

    def get_dataset(self, key: str, default: object = None, archive: bool = False) -> object:
        return self._datasets.get(key, default)

    def set_dataset(self, key: str, value: object, **options: object) -> None:
        raise InputError(f"the dataset {key} is open for reading only")


@dataclass(frozen=True)
class HistoryEntry:
    """One entry of a value's history.

    `error` is the standard error, `time` is the Unix time, and `rid` is the id of the run that
    measured the value. A `restored` entry is a copy of an earlier one, made by rolling back.
    """

    value: float
    error: float
    unit: str
    time: float
    rid: int
    restored: bool = False

    def __post_init__(self) -> None:
        _require_type(numbers.Real, self.value, self.error, self.time, self.rid)

    @property
    def origin(self) -> str:
        """Where the value came from, in words."""
        if self.rid == BY_HAND:
            return "a value set by hand"
        if self.rid == WITHDRAWN:
            return "the default"
        return f"RID {self.rid}"


@dataclass(frozen=True)
class _Verdict:
    """The Unix `time` at which `value` was last found good, and any doubt raised since."""

    value: float | None = None
    time: float = 0.0
    state: HealthState = HealthState.OK
    note: str = ""

    def __post_init__(self) -> None:
        _require_type(numbers.Real, self.value or 0.0, self.time)
        _require_type(str, self.note)
        # The state is plain text when it has been read from JSON.
        object.__setattr__(self, "state", HealthState(self.state))


def _require_type(kind: type, *items: object) -> None:
    """Raise TypeError if a stored item has the wrong type. `Store._load` reports that as damage."""
    if not all(isinstance(item, kind) for item in items):
        raise TypeError


@dataclass(frozen=True)
class Health:
    """How far one value can be trusted.

    `age` is the seconds since the value was last found good, and it is stale after `lifetime`.
    `value` is None if none is stored. `error` and `rid` are None unless a run measured the value.
    """

    name: str
    value: float | None
    error: float | None
    unit: str
    rid: int | None
    age: float | None
    lifetime: float
    state: HealthState
    note: str


class Store:
    """The calibration values of one `namespace`, in SI units. All times are Unix times.

    `defaults` stand in for values that were never stored. The calibration that the store gives
    has the `timing` of the lab's switches and DDS channels, so that plans allow for their dead
    times.
    """

    def __init__(
        self,
        datasets: DatasetAccess,
        namespace: str,
        defaults: Mapping[str, float],
        timing: PulseTiming = USUAL_TIMING,
    ) -> None:
        self._datasets = datasets
        self.namespace = namespace
        self.defaults = defaults
        self.timing = timing

    @classmethod
    def reading(cls, datasets: Mapping[str, object], emulated: bool = False) -> "Store":
        """Return a read-only store of the real apparatus's values in a master's datasets.

        It has the emulator's values instead if `emulated` is true, or if there are no real ones.
        """
        has_real_values = any(value_name(NAMESPACE, key) for key in datasets)
        namespace = NAMESPACE if has_real_values and not emulated else EMULATED_NAMESPACE
        return cls(ReadOnlyDatasets(datasets), namespace, {})

    # Reading values.

    def current(self, ignore_refused: bool = False) -> Calibration:
        """Return the values in force, including any that a user has edited in the dashboard.

        A value that is out of bounds raises InputError. With `ignore_refused`, its default is used.
        """
        values, refused = self._read_all()
        if refused and not ignore_refused:
            advice = f"Correct it, or run RollBack with value={next(iter(refused))}"
            raise InputError(f"{'; '.join(refused.values())}. {advice}")
        return Calibration(timing=self.timing).replace(**values)

    def refused(self) -> dict[str, str]:
        """Say what is wrong with each stored value that no experiment can use."""
        _, refused = self._read_all()
        return refused

    def in_force(self) -> dict[str, float]:
        """Return every value by its name, except those that are refused."""
        values, refused = self._read_all()
        every_value = Calibration().replace(**values).flat_values()
        return {name: value for name, value in every_value.items() if name not in refused}

    def is_stored(self, name: str) -> bool:
        """Tell whether a stored number takes the place of this value's default."""
        return self._get("calibration", name) is not None

    def history(self, name: str) -> list[HistoryEntry]:
        """Return the stored entries of one value, oldest first."""
        if name not in QUANTITIES:
            raise unknown("calibration value", name, QUANTITIES)
        return self._load("history", name, _parse_history) or []

    def time_of_last_entry(self, name: str) -> float | None:
        """Return when a value's history last grew, if it has one. It need not be declared."""
        history = self._load("history", name, _parse_history)
        return history[-1].time if history else None

    def is_edited(self, name: str) -> bool:
        """Tell whether the dataset was changed or deleted in the dashboard, unseen by history."""
        if self.is_stored(name):
            return self._entry_in_force(name) is None
        history = self.history(name)
        return bool(history) and history[-1].rid != WITHDRAWN

    def chosen(self, name: str) -> float:
        """Return the value that the lab last gave by hand, or else the default."""
        entries = [*self.history(name), *self._unrecorded_edit(name, time=0.0)]
        not_measured = [entry for entry in entries if entry.rid in (BY_HAND, WITHDRAWN)]
        if not_measured and not_measured[-1].rid == BY_HAND:
            return not_measured[-1].value
        return self._default_entry(name).value

    # Changing values.

    def put(self, name: str, value: float, error: float, time: float, rid: int) -> None:
        """Store a value with its standard error, and append it to its history."""
        Calibration().replace(**{name: value})  # This refuses a value that is out of bounds.
        entry = HistoryEntry(
            float(value), float(error), QUANTITIES[name].unit, float(time), int(rid)
        )
        self._append(name, *self._unrecorded_edit(name, time), entry)

    def roll_back(self, name: str, time: float, rid: int | None = None) -> HistoryEntry:
        """Put back the value that run `rid` stored, or else the one before the present value.

        Before the first value comes the default.
        """
        originals = [entry for entry in self.history(name) if not entry.restored]
        if rid is None:
            entry = self._previous_entry(name)
        else:
            entry = next((entry for entry in reversed(originals) if entry.rid == rid), None)
        if entry is None:
            wanted = "no earlier value" if rid is None else f"no value from RID {rid}"
            runs = _listed(entry.rid for entry in originals[-_MOST_RUNS_LISTED:])
            raise InputError(f"{name} has {wanted}; the last runs that stored it: {runs}")
        return self._restore(name, entry, time)

    def undo_run(
        self, rid: int, time: float, names: Iterable[str] = QUANTITIES
    ) -> dict[str, HistoryEntry]:
        """Undo run `rid` for each value that it stored and that nothing has replaced since.

        Each goes back to what was in force before that run. The result has the restored entries by
        name.
        """
        rids_in_force = set()
        earlier_entries = {}
        for name in names:
            entry = self._entry_in_force(name)
            if entry is None:
                continue
            rids_in_force.add(entry.rid)
            if entry.rid == rid:
                earlier = self._previous_entry(name, skip_whole_run=True)
                if earlier is None:
                    raise InputError(f"the history of {name} does not go back to before RID {rid}")
                earlier_entries[name] = earlier
        if not earlier_entries:
            runs = _listed(sorted(rids_in_force - {BY_HAND}))
            raise InputError(f"no value from RID {rid} is in force; runs that have one: {runs}")
        return {name: self._restore(name, entry, time) for name, entry in earlier_entries.items()}

    def copy_from(self, other: "Store", name: str, clock_lead: float) -> None:
        """Take over a value from another store, with its history and its health.

        Entries that only this store has stay in the history, before the other's. This store's
        clock is `clock_lead` seconds ahead of the other's, and the value keeps its age.
        """
        theirs = other.history(name)
        only_ours = [entry for entry in self.history(name) if entry not in theirs]
        self._save_history(name, [*only_ours, *theirs])
        verdict = other._verdict(name)
        self._save_verdict(name, dataclasses.replace(verdict, time=verdict.time + clock_lead))
        self._save_value(name, other._get("calibration", name))

    # Health.

    def confirm(self, name: str, value: float, time: float) -> None:
        """Note that a measurement at `time` found `value` good."""
        self._save_verdict(name, _Verdict(float(value), float(time)))

    def doubt(self, name: str, state: HealthState, note: str) -> None:
        """Mark a value FAILED or UNCHECKED until it is next confirmed. `note` gives the reason."""
        self._save_verdict(name, dataclasses.replace(self._verdict(name), state=state, note=note))

    def health(self, now: float, names: Iterable[str] | None = None) -> list[Health]:
        """Return the health of each of `names` at the time `now`.

        By default, those are the values that pulses on the axial mode rely on, and any other
        measurable value that has been stored or has failed.
        """
        if names is not None:
            return [self.health_of(name, now) for name in names]
        usual_names = values_that_matter(Calibration())
        healths = [self.health_of(name, now) for name in UPKEEP]
        return [
            health
            for health in healths
            if health.name in usual_names or health.state is not HealthState.NOMINAL
        ]

    def health_of(self, name: str, now: float) -> Health:
        """Judge one value at the time `now`."""
        value = self._get("calibration", name)
        verdict = self._verdict(name)
        problem = self._problem(name, value)
        if not isinstance(value, numbers.Real | None):
            raise InputError(problem)

        # The verdict's time counts only if the verdict is about the number that is now stored.
        age = None
        if value is not None and verdict.value == value:
            age = max(now - verdict.time, 0.0)
        lifetime = UPKEEP[name].lifetime

        state, note = verdict.state, verdict.note
        if problem:
            state, note = HealthState.FAILED, problem
        elif value is None and state is not HealthState.FAILED:
            state, note = HealthState.NOMINAL, "never measured"
        elif state is HealthState.OK and age is None:
            state, note = HealthState.UNCHECKED, "set by hand"
        elif state is HealthState.OK and age is not None and age > lifetime:
            state = HealthState.STALE

        error, rid = None, None
        entry = self._entry_in_force(name)
        if entry is not None and entry.rid != BY_HAND:
            error, rid = entry.error, entry.rid
        return Health(name, value, error, QUANTITIES[name].unit, rid, age, lifetime, state, note)

    # Finding one's way in a history.

    def _entry_in_force(self, name: str) -> HistoryEntry | None:
        """Return the last entry of the history, if its number is still the one that is stored."""
        history = self.history(name)
        value = self._get("calibration", name)
        if not history or history[-1].rid == WITHDRAWN:
            return None
        if isinstance(value, numbers.Real) and history[-1].value == value:
            return history[-1]
        return None

    def _default_entry(self, name: str, time: float = 0.0) -> HistoryEntry:
        """Return the entry that stands for a return to the default."""
        value = Calibration().replace(**self.defaults).value(name)
        return HistoryEntry(
            value, 0.0, QUANTITIES[name].unit, float(time), WITHDRAWN, restored=True
        )

    def _unrecorded_edit(self, name: str, time: float) -> list[HistoryEntry]:
        """Return an entry for a usable edit in the dashboard, if there has been one.

        The edit joins the history before it is replaced, so that one can roll back to it.

        The result is a list of that one entry, or an empty list.
        """
        value = self._get("calibration", name)
        if not self.is_edited(name) or self._problem(name, value):
            return []
        if value is None:
            return [self._default_entry(name, time)]
        return [HistoryEntry(float(value), 0.0, QUANTITIES[name].unit, float(time), BY_HAND)]

    def _previous_entry(self, name: str, skip_whole_run: bool = False) -> HistoryEntry | None:
        """Return what was in force before the present value was first stored.

        With `skip_whole_run`, go back to before all that the same run stored for this value.

        The result is None if there is nothing to go back to.
        """
        history = self.history(name)
        if self.is_edited(name):
            return history[-1] if history else self._default_entry(name)
        present = self._entry_in_force(name)
        if present is None:
            return None

        # The present entry may be a restored copy. Going back from its original lets one
        # roll-back after another walk further into the past.
        earlier: list[HistoryEntry] = []
        for index, entry in enumerate(history):
            if not entry.restored and (entry.value, entry.rid) == (present.value, present.rid):
                earlier = history[:index]
        while skip_whole_run and earlier and earlier[-1].rid == present.rid:
            earlier.pop()

        if earlier:
            return earlier[-1]
        if len(history) < MAX_HISTORY:
            return self._default_entry(name)
        return None  # A full history has lost its beginning.

    def _restore(self, name: str, entry: HistoryEntry, time: float) -> HistoryEntry:
        """Put a copy of an earlier entry in force, and return that copy."""
        if entry.rid == WITHDRAWN:
            entry = self._default_entry(name)  # The wiring may give another default by now.
        entry = dataclasses.replace(entry, time=float(time), restored=True)
        self._append(name, entry)
        self.doubt(name, HealthState.UNCHECKED, f"rolled back to {entry.origin}")
        return entry

    def _append(self, name: str, *entries: HistoryEntry) -> None:
        """Add entries to a value's history, and put the last of them in force."""
        self._save_history(name, [*self.history(name), *entries])
        if entries[-1].rid == WITHDRAWN:
            self._save_value(name, None)  # A run cannot delete a dataset.
        else:
            self._save_value(name, entries[-1].value)

    # The datasets.

    def _key(self, kind: str, name: str) -> str:
        return f"{self.namespace}.{kind}.{name}"

    def _get(self, kind: str, name: str) -> Any:
        """Return a dataset as ARTIQ gives it, or None. A user may have put anything there."""
        return self._datasets.get_dataset(self._key(kind, name), None, archive=False)

    def _read_all(self) -> tuple[dict[str, float], dict[str, str]]:
        """Return the defaults updated by the usable values, and why each other is refused."""
        values = dict(self.defaults)
        refused = {}
        for name in QUANTITIES:
            value = self._get("calibration", name)
            if problem := self._problem(name, value):
                refused[name] = problem
            elif value is not None:
                values[name] = value
        return values, refused

    def _problem(self, name: str, value: object) -> str:
        """Say why a dataset's value cannot be used, or return an empty text if it can."""
        quantity = QUANTITIES[name]
        if value is None:
            return ""
        try:
            quantity.check(f"the dataset {self._key('calibration', name)}", value)
        except InputError as error:
            if quantity.unit:
                return f"{error} (its unit is {quantity.unit}, with no prefix)"
            return str(error)
        return ""

    def _verdict(self, name: str) -> _Verdict:
        return self._load("verdict", name, _parse_verdict) or _Verdict()

    def _save_value(self, name: str, value: float | None) -> None:
        # The dashboard then shows the number in SI units, with digits enough for any frequency.
        self._datasets.set_dataset(
            self._key("calibration", name),
            value,
            unit=QUANTITIES[name].unit or None,
            scale=1.0,
            precision=9,
            persist=True,
            archive=False,
        )

    def _save_history(self, name: str, entries: list[HistoryEntry]) -> None:
        self._save_json("history", name, [vars(entry) for entry in entries[-MAX_HISTORY:]])

    def _save_verdict(self, name: str, verdict: _Verdict) -> None:
        self._save_json("verdict", name, vars(verdict))

    def _save_json(self, kind: str, name: str, content: object) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, kind: content})
        self._datasets.set_dataset(self._key(kind, name), text, persist=True, archive=False)

    def _load(self, kind: str, name: str, parse: Callable[[Any], _Content]) -> _Content | None:
        """Return what `parse` makes of a dataset's JSON, or None if there is no such dataset."""
        text = self._get(kind, name)
        if text is None:
            return None
        label = f"the dataset {self._key(kind, name)}"
        try:
            stored = json.loads(text)
            check_version(label, stored["format_version"], FORMAT_VERSION)
            return parse(stored[kind])
        except InputError:  # It is a ValueError too, but has its own advice.
            raise
        except (ValueError, TypeError, KeyError):
            raise InputError(f"{label} is damaged: delete it to start afresh") from None


def _parse_history(entries: list[dict[str, Any]]) -> list[HistoryEntry]:
    return [HistoryEntry(**fields) for fields in entries]


def _parse_verdict(fields: dict[str, Any]) -> _Verdict:
    return _Verdict(**fields)


def _listed(rids: Iterable[int]) -> str:
    return ", ".join(map(str, rids)) or "none"
