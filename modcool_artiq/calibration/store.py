"""Calibration values kept in ARTIQ's persistent datasets, each with its history and health."""

import dataclasses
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
MAX_HISTORY = 1000
NAMESPACE, EMULATED_NAMESPACE = "modcool", "modcool.emulated"
PREFIXES = tuple(
    f"{namespace}.{kind}."
    for namespace in (NAMESPACE, EMULATED_NAMESPACE)
    for kind in ("calibration", "history", "verdict")
)
BY_HAND = -1  # The run id of a value that no run measured.
WITHDRAWN = -2  # That of a return to the default, where no value is stored.
STATES = OK, STALE, UNCHECKED, FAILED, NOMINAL = "ok", "stale", "unchecked", "failed", "nominal"

_T = TypeVar("_T")


class Datasets(Protocol):
    """The dataset calls of an ARTIQ environment."""

    def get_dataset(self, key: str, default: Any = ..., archive: bool = ...) -> Any: ...

    def set_dataset(
        self, key: str, value: Any, *, unit: str | None = ..., scale: float | None = ...,
        precision: int | None = ..., persist: bool = ..., archive: bool = ...,
    ) -> None: ...  # fmt: skip


class _ReadOnly:
    def __init__(self, datasets: Mapping[str, Any]) -> None:
        self._datasets = datasets

    def get_dataset(self, key: str, default: Any = None, archive: bool = False) -> Any:
        return self._datasets.get(key, default)

    def set_dataset(self, key: str, value: Any, **options: Any) -> None:
        raise InputError(f"the dataset {key} is open for reading only")


@dataclass(frozen=True)
class Entry:
    """One stored value: its standard error, unit, Unix time, and the run that measured it.

    A `restored` entry is a copy of an earlier one, made at `time` by rolling back.
    """

    value: float
    error: float
    unit: str
    time: float
    rid: int
    restored: bool = False

    def __post_init__(self) -> None:
        _require(numbers.Real, self.value, self.error, self.time, self.rid)

    @property
    def origin(self) -> str:
        """Where the value came from, in words."""
        words = {BY_HAND: "a value set by hand", WITHDRAWN: "the default"}
        return words.get(self.rid, f"RID {self.rid}")


@dataclass(frozen=True)
class _Verdict:
    """The last word on a value: when `value` was last found good, and any doubt since."""

    value: float | None = None
    time: float = 0.0
    state: str = OK
    note: str = ""

    def __post_init__(self) -> None:
        _require(numbers.Real, self.value or 0.0, self.time)
        _require(str, self.state, self.note)


def _require(kind: type, *items: object) -> None:
    if not all(isinstance(item, kind) for item in items):
        raise TypeError


@dataclass(frozen=True)
class Health:
    """How far one value can be trusted. `age` is in seconds since it was last found good.

    `value` is None if none is stored; `error` and `rid` are None unless a run measured it.
    """

    name: str
    value: float | None
    error: float | None
    unit: str
    rid: int | None
    age: float | None
    lifetime: float
    state: str
    note: str


class Store:
    """The values under `namespace`; `defaults` stand in for those never stored.

    The calibration that it gives has the wiring's `timing`, so that plans allow for that.
    """

    def __init__(
        self,
        datasets: Datasets,
        namespace: str,
        defaults: Mapping[str, float],
        timing: PulseTiming = USUAL_TIMING,
    ) -> None:
        self._timing = timing
        self._datasets, self.namespace, self._defaults = datasets, namespace, defaults

    @classmethod
    def reading(cls, datasets: Mapping[str, Any], emulated: bool = False) -> "Store":
        """Read the real apparatus's values; or the emulated one's, if asked or if it has none."""
        ours = [key for key in datasets if key.startswith(PREFIXES)]
        emulated = emulated or all(key.startswith(EMULATED_NAMESPACE) for key in ours)
        return cls(_ReadOnly(datasets), EMULATED_NAMESPACE if emulated else NAMESPACE, {})

    def current(self, ignore_refused: bool = False) -> Calibration:
        """Return the values in force, including any that a user has edited in the dashboard.

        One that is out of bounds raises InputError, or with `ignore_refused` gives its default.
        """
        values, refused = self._read()
        if refused and not ignore_refused:
            advice = f"Correct it, or run RollBack with value={next(iter(refused))}"
            raise InputError(f"{'; '.join(refused.values())}. {advice}")
        return Calibration(timing=self._timing).replace(**values)

    def refused(self) -> dict[str, str]:
        """Say what is wrong with each stored value that no experiment can use."""
        return self._read()[1]

    def in_force(self) -> dict[str, float]:
        """Return every value by its name, except those that are refused."""
        values, refused = self._read()
        known = Calibration().replace(**values).flat_values()
        return {name: value for name, value in known.items() if name not in refused}

    def history(self, name: str) -> list[Entry]:
        """Return the stored entries of one value, oldest first."""
        if name not in QUANTITIES:
            raise unknown("calibration value", name, QUANTITIES)
        return self._load("history", name, lambda entries: [Entry(**e) for e in entries]) or []

    def chosen(self, name: str) -> float:
        """Return the value that the lab last gave by hand, or else the default."""
        entries = [*self.history(name), *self._unrecorded(name, 0.0)]
        given = [entry for entry in entries if entry.rid in (BY_HAND, WITHDRAWN)]
        if given and given[-1].rid == BY_HAND:
            return given[-1].value
        return self._default(name).value

    def put(self, name: str, value: float, error: float, time: float, rid: int) -> None:
        """Store a value, and append it to its history."""
        Calibration().replace(**{name: value})
        entry = Entry(float(value), float(error), QUANTITIES[name].unit, float(time), int(rid))
        self._append(name, *self._unrecorded(name, time), entry)

    def roll_back(self, name: str, time: float, rid: int | None = None) -> Entry:
        """Put back the value that run `rid` stored, or else the one before the present value.

        Before the first value comes the default.
        """
        made = [entry for entry in self.history(name) if not entry.restored]
        if rid is None:
            entry = self._previous(name)
        else:
            entry = next((entry for entry in reversed(made) if entry.rid == rid), None)
        if entry is None:
            wanted = "no earlier value" if rid is None else f"no value from RID {rid}"
            runs = ", ".join(str(entry.rid) for entry in made[-10:]) or "none"
            raise InputError(f"{name} has {wanted}; the last runs that stored it: {runs}")
        return self._restore(name, entry, time)

    def undo_run(
        self, rid: int, time: float, names: Iterable[str] = QUANTITIES
    ) -> dict[str, Entry]:
        """Put back what was in force before run `rid`, for each of its values that still is."""
        present = {name: entry for name in names if (entry := self._entry_in_force(name))}
        earlier = {}
        for name in (name for name, entry in present.items() if entry.rid == rid):
            if (before := self._previous(name, whole_run=True)) is None:
                raise InputError(f"the history of {name} does not go back to before RID {rid}")
            earlier[name] = before
        if not earlier:
            rids = sorted({entry.rid for entry in present.values() if entry.rid >= 0})
            runs = ", ".join(map(str, rids)) or "none"
            raise InputError(f"no value from RID {rid} is in force; runs that have one: {runs}")
        return {name: self._restore(name, entry, time) for name, entry in earlier.items()}

    def confirm(self, name: str, value: float, time: float) -> None:
        """Note that a measurement at `time` found `value` good."""
        self._save("verdict", name, dataclasses.asdict(_Verdict(float(value), float(time))))

    def doubt(self, name: str, state: str, note: str) -> None:
        """Mark a value FAILED or UNCHECKED until it is next confirmed."""
        verdict = dataclasses.replace(self._verdict(name), state=state, note=note)
        self._save("verdict", name, dataclasses.asdict(verdict))

    def health(self, now: float, names: Iterable[str] | None = None) -> list[Health]:
        """Judge `names`; by default, what every lab measures and whatever else this one has."""
        if names is not None:
            return [self.health_of(name, now) for name in names]
        usual = values_that_matter(Calibration())
        every = (self.health_of(name, now) for name in UPKEEP)
        return [health for health in every if health.name in usual or health.state != NOMINAL]

    def health_of(self, name: str, now: float) -> Health:
        """Judge one value at the Unix time `now`."""
        value, verdict = self._get("calibration", name), self._verdict(name)
        if not isinstance(value, numbers.Real | None):
            raise InputError(self._problem(name, value))
        lifetime, entry = UPKEEP[name].lifetime, self._entry_in_force(name)
        age = max(now - verdict.time, 0.0) if value is not None and verdict.value == value else None
        state, note = verdict.state, verdict.note
        if problem := self._problem(name, value):
            state, note = FAILED, problem
        elif value is None and state != FAILED:
            state, note = NOMINAL, "never measured"
        elif state == OK and age is None:
            state, note = UNCHECKED, "set by hand"
        elif state == OK and age is not None and age > lifetime:
            state = STALE
        error, rid = (entry.error, entry.rid) if entry and entry.rid != BY_HAND else (None, None)
        return Health(name, value, error, QUANTITIES[name].unit, rid, age, lifetime, state, note)

    def _problem(self, name: str, value: Any) -> str:
        """Say why a dataset's value cannot be used, if it cannot."""
        quantity = QUANTITIES[name]
        label = f"the dataset {self.namespace}.calibration.{name}"
        try:
            if value is not None:
                quantity.check(label, value)
        except InputError as error:
            unit = f" (its unit is {quantity.unit}, with no prefix)" if quantity.unit else ""
            return f"{error}{unit}"
        return ""

    def _read(self) -> tuple[dict[str, float], dict[str, str]]:
        """Return the usable values, with the defaults beneath them, and the others' problems."""
        values, refused = dict(self._defaults), {}
        for name in QUANTITIES:
            value = self._get("calibration", name)
            if problem := self._problem(name, value):
                refused[name] = problem
            elif value is not None:
                values[name] = value
        return values, refused

    def _entry_in_force(self, name: str) -> Entry | None:
        history, value = self.history(name), self._get("calibration", name)
        if history and history[-1].rid != WITHDRAWN and isinstance(value, numbers.Real):
            return history[-1] if history[-1].value == value else None
        return None

    def _default(self, name: str, time: float = 0.0) -> Entry:
        value = Calibration().replace(**self._defaults).value(name)
        return Entry(value, 0.0, QUANTITIES[name].unit, float(time), WITHDRAWN, restored=True)

    def _is_edited(self, name: str) -> bool:
        """Whether the dataset was changed or deleted in the dashboard, unseen by the history."""
        if self._get("calibration", name) is None:
            return any(entry.rid != WITHDRAWN for entry in self.history(name)[-1:])
        return self._entry_in_force(name) is None

    def _unrecorded(self, name: str, time: float) -> list[Entry]:
        """Return a usable edit as an entry, so that what replaces it can be undone."""
        value = self._get("calibration", name)
        if not self._is_edited(name) or self._problem(name, value):
            return []
        if value is None:
            return [self._default(name, time)]
        return [Entry(float(value), 0.0, QUANTITIES[name].unit, float(time), BY_HAND)]

    def _previous(self, name: str, whole_run: bool = False) -> Entry | None:
        """Return what was in force before the present value, or its run's first, was made."""
        history = self.history(name)
        if self._is_edited(name):
            return history[-1] if history else self._default(name)
        if (last := self._entry_in_force(name)) is None:
            return None
        made = [None if entry.restored else (entry.value, entry.rid) for entry in history]
        origins = [index for index, key in enumerate(made) if key == (last.value, last.rid)]
        before = history[: max(origins, default=0)]
        while whole_run and before and before[-1].rid == last.rid:
            before.pop()
        if before:
            return before[-1]
        return self._default(name) if len(history) < MAX_HISTORY else None

    def _restore(self, name: str, entry: Entry, time: float) -> Entry:
        if entry.rid == WITHDRAWN:
            entry = self._default(name)  # The wiring may give another by now.
        entry = dataclasses.replace(entry, time=float(time), restored=True)
        self._append(name, entry)
        self.doubt(name, UNCHECKED, f"rolled back to {entry.origin}")
        return entry

    def _verdict(self, name: str) -> _Verdict:
        return self._load("verdict", name, lambda fields: _Verdict(**fields)) or _Verdict()

    def _append(self, name: str, *new: Entry) -> None:
        entries, entry = [*self.history(name), *new][-MAX_HISTORY:], new[-1]
        self._save("history", name, [vars(item) for item in entries])
        key, unit = f"{self.namespace}.calibration.{name}", entry.unit or None
        value = None if entry.rid == WITHDRAWN else entry.value  # A run cannot delete a dataset.
        self._datasets.set_dataset(
            key, value, unit=unit, scale=1.0, precision=9, persist=True, archive=False
        )

    def _get(self, kind: str, name: str) -> Any:
        return self._datasets.get_dataset(f"{self.namespace}.{kind}.{name}", None, archive=False)

    def _save(self, kind: str, name: str, content: object) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, kind: content})
        key = f"{self.namespace}.{kind}.{name}"
        self._datasets.set_dataset(key, text, persist=True, archive=False)

    def _load(self, kind: str, name: str, parse: Callable[[Any], _T]) -> _T | None:
        text, what = self._get(kind, name), f"the dataset {self.namespace}.{kind}.{name}"
        if text is None:
            return None
        try:
            stored = json.loads(text)
            check_version(what, stored["format_version"], FORMAT_VERSION)
            return parse(stored[kind])
        except InputError:
            raise
        except (ValueError, TypeError, KeyError):
            raise InputError(f"{what} is damaged: delete it to start afresh") from None
