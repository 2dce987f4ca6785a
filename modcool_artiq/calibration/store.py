"""Calibration values kept in ARTIQ's persistent datasets, each with its history."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from modcool_artiq.calibration.values import QUANTITIES, Calibration
from modcool_artiq.errors import InputError

FORMAT_VERSION = 1
MAX_HISTORY = 1000


class Datasets(Protocol):
    """The dataset calls of an ARTIQ environment."""

    def get_dataset(self, key: str, default: Any = ..., archive: bool = ...) -> Any: ...

    def set_dataset(
        self, key: str, value: Any, *, unit: str | None = ..., scale: float | None = ...,
        precision: int | None = ..., persist: bool = ..., archive: bool = ...,
    ) -> None: ...  # fmt: skip


@dataclass(frozen=True)
class Entry:
    """One stored value: its standard error, unit, Unix time, and the run that measured it."""

    value: float
    error: float
    unit: str
    time: float
    rid: int


class Store:
    """The values under `namespace`; `defaults` stand in for those never stored."""

    def __init__(self, datasets: Datasets, namespace: str, defaults: Mapping[str, float]) -> None:
        self._datasets, self.namespace, self._defaults = datasets, namespace, defaults

    def _get(self, kind: str, name: str) -> Any:
        return self._datasets.get_dataset(f"{self.namespace}.{kind}.{name}", None, archive=False)

    def current(self) -> Calibration:
        """Return the values in force, including any that a user has edited in the dashboard."""
        stored = {name: self._get("calibration", name) for name in QUANTITIES}
        values = {name: value for name, value in stored.items() if value is not None}
        return Calibration().replace(**{**self._defaults, **values})

    def history(self, name: str) -> list[Entry]:
        """Return the stored entries of one value, oldest first."""
        text = self._get("history", name)
        if text is None:
            return []
        try:
            stored = json.loads(text)
            if stored["format_version"] <= FORMAT_VERSION:
                return [Entry(**entry) for entry in stored["entries"]]
            problem = "was written by a newer modcool-artiq: upgrade"
        except (ValueError, TypeError, KeyError):
            problem = "is damaged: delete it to start a new history"
        raise InputError(f"the dataset {self.namespace}.history.{name} {problem}")

    def put(self, name: str, value: float, error: float, time: float, rid: int) -> None:
        """Store a value, and append it to its history."""
        Calibration().replace(**{name: value})
        unit = QUANTITIES[name].unit
        entry = Entry(float(value), float(error), unit, float(time), int(rid))
        entries = [dataclasses.asdict(old) for old in [*self.history(name), entry][-MAX_HISTORY:]]
        text = json.dumps({"format_version": FORMAT_VERSION, "entries": entries})
        put = self._datasets.set_dataset
        put(f"{self.namespace}.history.{name}", text, persist=True, archive=False)
        key = f"{self.namespace}.calibration.{name}"
        put(
            key, entry.value, unit=unit or None, scale=1.0, precision=9, persist=True, archive=False
        )
