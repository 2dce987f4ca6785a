"""What offline runs keep in a lab folder: persistent datasets, run ids and the emulated clock.

They are in one SQLite file, which stays whole through kills, a full disk and runs side by side.

An offline run is one on the emulator without an ARTIQ master. The emulated clock reads birth + age:
the Unix time at which the apparatus was made, plus the seconds that it has played since.
"""

import contextlib
import json
import os
import sqlite3
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from modcool_artiq.errors import InputError, ModcoolError
from modcool_artiq.files.text import check_version, make_folder
from modcool_artiq.limits import check_number

FILE_NAME = "modcool.sqlite"
FORMAT_VERSION = 1
_TABLES = (
    "CREATE TABLE datasets (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE state (last_rid INTEGER NOT NULL, birth REAL NOT NULL, age REAL NOT NULL)",
)
# The seconds to wait while another run writes to the file.
_LOCK_TIMEOUT = 30.0
# A stored time of more seconds than this, which is 30,000 years, can only be damage.
_LONGEST_TIME = 1e12
# A number with more digits is not taken for a run id, since it could overflow SQLite's integers.
_MOST_RID_DIGITS = 17
# A master writes this file when it starts, and keeps there the last run id that it gave out.
_MASTER_RID_FILE = "last_rid.pyon"
# Beside a master, offline run ids start at a multiple of this. No master makes so many runs, and
# the ids still fit the nine digits of a results file's name.
_RID_RANGE = 100_000_000

# The low byte of an SQLite error code tells the kind of error, and the rest gives details.
_ERROR_KIND_MASK = 0xFF
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
# SQLite gives one of these if the file is read-only, or the folder in which it keeps its journal.
_NO_ACCESS = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)


def _is_rid(text: str) -> bool:
    """Tell whether a text is a number that can be a run id."""
    return text.isdecimal() and len(text) <= _MOST_RID_DIGITS


def _to_json(value: object) -> object:
    """Return a form that JSON can hold of an array, a numpy number or a complex number."""
    if isinstance(value, np.ndarray):
        return {"__array__": value.ravel().tolist(), "dtype": value.dtype.str, "shape": value.shape}
    # An extended-precision number has no Python type, and `item` returns it unchanged.
    if isinstance(value, np.generic) and not isinstance(value.item(), np.generic):
        return value.item()
    if isinstance(value, complex):
        return {"__complex__": [value.real, value.imag]}
    raise TypeError(f"it holds a {type(value).__name__}")


def _from_json(fields: dict[str, Any]) -> object:
    """Undo `_to_json`."""
    if "__array__" in fields:
        return np.array(fields["__array__"], fields["dtype"]).reshape(fields["shape"])
    if "__complex__" in fields:
        return complex(*fields["__complex__"])
    return fields


class _PersistentDatasets(Mapping[str, object]):
    """Reads the datasets from the file each time, so it sees what other processes have stored."""

    def __init__(self, folder: "Folder") -> None:
        self._folder = folder

    def __getitem__(self, key: str) -> object:
        rows = self._folder.select("value FROM datasets WHERE key = ?", key)
        if not rows:
            raise KeyError(key)
        try:
            return json.loads(rows[0][0], object_hook=_from_json)
        except (ValueError, TypeError, KeyError):
            raise self._folder.damaged(f"the dataset {key} cannot be read") from None

    def __iter__(self) -> Iterator[str]:
        return (key for (key,) in self._folder.select("key FROM datasets"))

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Folder:
    """The offline store of the lab folder at `path`. Reading it creates nothing.

    The emulated apparatus was made at the Unix time `birth`. It had played `age` seconds of
    timeline when the folder was opened.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.file = path / FILE_NAME
        self.birth = time.time()
        self.age = 0.0
        self.datasets: Mapping[str, object] = _PersistentDatasets(self)
        self._check_access()
        # Damage is looked for first, since writing to a damaged database can spread it.
        findings = self.select("* FROM pragma_quick_check(1)")
        if not findings:
            return  # Nothing has been stored yet.
        if findings != [("ok",)]:
            raise self.damaged(" ".join(findings[0][0].split()))
        self._read_clock()
        dict(self.datasets)  # This raises an error if any dataset cannot be decoded.

    def _check_access(self) -> None:
        if os.path.exists(self.path) and not self.path.is_dir():
            raise InputError(f"{self.path} is a file; a lab folder must be a directory")
        try:
            self.file.stat()
        except PermissionError as error:
            raise InputError(
                f"cannot look into the lab folder {self.path.absolute()}: {error.strerror}; get "
                "access to it, or choose another folder"
            ) from None
        except OSError:
            pass  # Nothing has been stored yet.

    def _read_clock(self) -> None:
        try:
            [(birth, age)] = self.select("birth, age FROM state")
            self.birth = check_number("birth", birth, 0, _LONGEST_TIME)
            self.age = check_number("age", age, 0, _LONGEST_TIME)
        except ValueError:
            raise self.damaged("its clock cannot be read") from None

    def damaged(self, cause: object) -> InputError:
        """Return the error for a store that cannot be read."""
        return InputError(
            f"{self.file} is damaged ({cause}); restore a copy, or move it away to start from "
            "nominal values"
        )

    def select(self, query: str, *values: object) -> list[tuple[Any, ...]]:
        """Return the rows of `SELECT query`, or none if nothing has been stored yet."""
        if not self.file.exists():
            return []
        with self._connection() as database:
            if not self._has_tables(database):
                return []
            return database.execute(f"SELECT {query}", values).fetchall()

    def new_rid(self) -> int:
        """Return a run id that no run in this folder has had, and that its master will not give."""
        lowest = max(self._newest_rid_in_results() + 1, self._first_rid_beyond_master())
        with self._transaction() as database:
            database.execute("UPDATE state SET last_rid = MAX(last_rid + 1, ?)", (lowest,))
            return database.execute("SELECT last_rid FROM state").fetchone()[0]

    def _newest_rid_in_results(self) -> int:
        """Return the highest run id that has a file in `results/`, or -1 if none has."""
        newest = -1
        # A results file is results/DATE/HOUR/RID-CLASS.h5.
        for file in self.path.glob("results/*/*/*-*"):
            rid = file.name.split("-")[0]
            if _is_rid(rid):
                newest = max(newest, int(rid))
        return newest

    def _first_rid_beyond_master(self) -> int:
        """Return the start of a range of run ids that the folder's master will not reach.

        A master counts on from its `last_rid.pyon`, and overwrites any results file in its way.
        Without that file, it starts after the highest id in `results/`, so no range is needed.

        If the file is deleted, the master thus continues in the range of the offline runs. They
        then move on to the next range.
        """
        file = self.path / _MASTER_RID_FILE
        if not file.exists():
            return 0
        try:
            text = file.read_text("ascii").strip()
        except (OSError, UnicodeError):
            text = ""
        # The file holds -1 before the master's first run. One that cannot be read counts as new.
        masters_last = int(text) if _is_rid(text) else 0
        # Rounding to the nearest range leaves the master at least half a range to itself.
        return (round(masters_last / _RID_RANGE) + 1) * _RID_RANGE

    def store(self, key: str, value: object) -> None:
        """Keep a persistent dataset. Tuples come back as lists."""
        self.store_together({key: value})

    def store_together(self, datasets: Mapping[str, object]) -> None:
        """Keep several persistent datasets: all of them, or after an accident none."""
        rows = []
        for key, value in datasets.items():
            try:
                rows.append((key, json.dumps(value, default=_to_json)))
            except (TypeError, ValueError) as error:
                raise InputError(f"the dataset {key} cannot persist offline: {error}") from None
        with self._transaction() as database:
            database.executemany("REPLACE INTO datasets VALUES (?, ?)", rows)

    def forget(self, key: str) -> None:
        """Delete a persistent dataset, if there is one."""
        if key in self.datasets:
            with self._transaction() as database:
                database.execute("DELETE FROM datasets WHERE key = ?", (key,))

    def store_age(self, age: float) -> None:
        """Keep the seconds that the emulated apparatus has played, unless the file has more."""
        with self._transaction() as database:
            database.execute("UPDATE state SET age = MAX(age, ?)", (age,))

    def _has_tables(self, database: sqlite3.Connection) -> bool:
        """Tell whether the file has been set up. Refuse one of a newer format."""
        version = database.execute("PRAGMA user_version").fetchone()[0]
        if version == 0:
            return False
        check_version(self.file, version, FORMAT_VERSION)
        return True

    @contextlib.contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        """Open the file, and turn SQLite's errors into advice."""
        try:
            connection = sqlite3.connect(self.file, timeout=_LOCK_TIMEOUT, isolation_level=None)
            with contextlib.closing(connection) as database:
                yield database
        except sqlite3.Error as error:
            kind = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & _ERROR_KIND_MASK
            if kind in _DAMAGE:
                raise self.damaged(error) from None
            if kind in _NO_ACCESS:
                raise InputError(
                    f"cannot use {self.file.absolute()}: {error}; make it and its folder "
                    "writable, or choose another folder"
                ) from None
            raise ModcoolError(f"cannot use {self.file}: {error}; it is as it was") from None

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """Open the file for one change that is made whole or not at all. Create it if need be."""
        if not self.file.exists():
            make_folder(self.path, "the lab's run ids and stored values")
        with self._connection() as database:
            database.execute("BEGIN IMMEDIATE")
            if not self._has_tables(database):
                for statement in _TABLES:
                    database.execute(statement)
                database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                database.execute("INSERT INTO state VALUES (-1, ?, 0)", (self.birth,))
            yield database
            database.execute("COMMIT")
