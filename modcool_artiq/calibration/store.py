"""Calibration values kept in ARTIQ's persistent datasets, each with its history and health."""

import dataclasses
import json
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from modcool_artiq.calibration.values import QUANTITIES, UPKEEP, Calibration
from modcool_artiq.errors import InputError, unknown
from modcool_artiq.text_files import check_version

FORMAT_VERSION = 1
MAX_HISTORY = 1000
NAMESPACE, EMULATED_NAMESPACE = "modcool", "modcool.emulated"
PREFIXES = tuple(
    f"{namespace}.{kind}."
    for namespace in (NAMESPACE, EMULATED_NAMESPACE)
    for kind in ("calibration", "history", "verdict")
)
BY_HAND = -1  # The run id of a value that no run measured.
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
    """The values under `namespace`; `defaults` stand in for those never stored."""

    def __init__(self, datasets: Datasets, namespace: str, defaults: Mapping[str, float]) -> None:
        self._datasets, self.namespace, self._defaults = datasets, namespace, defaults

    @classmethod
    def reading(cls, datasets: Mapping[str, Any], emulated: bool = False) -> "Store":
        """Read the real apparatus's values; or the emulated one's, if asked or if it has none."""
        ours = [key for key in datasets if key.startswith(PREFIXES)]
        emulated = emulated or all(key.startswith(EMULATED_NAMESPACE) for key in ours)
        return cls(_ReadOnly(datasets), EMULATED_NAMESPACE if emulated else NAMESPACE, {})

    def current(self) -> Calibration:
        """Return the values in force, including any that a user has edited in the dashboard."""
        stored = {name: self._get("calibration", name) for name in QUANTITIES}
        values = {name: value for name, value in stored.items() if value is not None}
        return Calibration().replace(**{**self._defaults, **values})

    def history(self, name: str) -> list[Entry]:
        """Return the stored entries of one value, oldest first."""
        if name not in QUANTITIES:
            raise unknown("calibration value", name, QUANTITIES)
        return self._load("history", name, lambda entries: [Entry(**e) for e in entries]) or []

    def put(self, name: str, value: float, error: float, time: float, rid: int) -> None:
        """Store a value, and append it to its history."""
        Calibration().replace(**{name: value})
        unit = QUANTITIES[name].unit
        self._append(name, Entry(float(value), float(error), unit, float(time), int(rid)))

    def roll_back(self, name: str, time: float, rid: int | None = None) -> Entry:
        """Put back the value that run `rid` stored, or else the one before the present value."""
        history = self.history(name)
        made = [entry for entry in history if not entry.restored]
        if rid is not None:
            choices = [entry for entry in made if entry.rid == rid]
        elif last := self._entry_in_force(name):
            origins = (i for i, e in enumerate(made) if (e.value, e.rid) == (last.value, last.rid))
            choices = made[: max(origins, default=0)]
        else:  # Edited in the dashboard, which the history does not see.
            choices = history
        if not choices:
            wanted = "no earlier value" if rid is None else f"no value from RID {rid}"
            runs = ", ".join(str(entry.rid) for entry in made[-10:]) or "none"
            raise InputError(f"{name} has {wanted}; the last runs that stored it: {runs}")
        entry = dataclasses.replace(choices[-1], time=float(time), restored=True)
        self._append(name, entry)
        self.doubt(name, UNCHECKED, f"rolled back to RID {entry.rid}")
        return entry

    def confirm(self, name: str, value: float, time: float) -> None:
        """Note that a measurement at `time` found `value` good."""
        self._save("verdict", name, dataclasses.asdict(_Verdict(float(value), float(time))))

    def doubt(self, name: str, state: str, note: str) -> None:
        """Mark a value FAILED or UNCHECKED until it is next confirmed."""
        verdict = dataclasses.replace(self._verdict(name), state=state, note=note)
        self._save("verdict", name, dataclasses.asdict(verdict))

    def health(self, now: float) -> list[Health]:
        """Judge every value that our experiments measure."""
        return [self.health_of(name, now) for name in UPKEEP]

    def health_of(self, name: str, now: float) -> Health:
        """Judge one value at the Unix time `now`."""
        value, verdict = self._get("calibration", name), self._verdict(name)
        if not isinstance(value, numbers.Real | None):
            raise InputError(f"calibration {name} must be a number, not {value!r}")
        lifetime, entry = UPKEEP[name].lifetime, self._entry_in_force(name)
        age = max(now - verdict.time, 0.0) if value is not None and verdict.value == value else None
        state, note = verdict.state, verdict.note
        if value is None and state != FAILED:
            state, note = NOMINAL, "never measured"
        elif state == OK and age is None:
            state, note = UNCHECKED, "set by hand"
        elif state == OK and age is not None and age > lifetime:
            state = STALE
        error, rid = (entry.error, entry.rid) if entry and entry.rid != BY_HAND else (None, None)
        return Health(name, value, error, QUANTITIES[name].unit, rid, age, lifetime, state, note)

    def _entry_in_force(self, name: str) -> Entry | None:
        history = self.history(name)
        return (
            history[-1] if history and history[-1].value == self._get("calibration", name) else None
        )

    def _verdict(self, name: str) -> _Verdict:
        return self._load("verdict", name, lambda fields: _Verdict(**fields)) or _Verdict()

    def _append(self, name: str, entry: Entry) -> None:
        entries = [*self.history(name), entry][-MAX_HISTORY:]
        self._save("history", name, [vars(item) for item in entries])
        key, unit = f"{self.namespace}.calibration.{name}", entry.unit or None
        self._datasets.set_dataset(
            key, entry.value, unit=unit, scale=1.0, precision=9, persist=True, archive=False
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
