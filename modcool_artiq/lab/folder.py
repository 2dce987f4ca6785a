"""A lab folder's lasting state: persistent datasets, run ids and the emulated clock.

SQLite keeps it whole through kills, a full disk and runs side by side.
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
_SCHEMA = (
    "CREATE TABLE datasets (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE state (last_rid INTEGER NOT NULL, birth REAL NOT NULL, age REAL NOT NULL)",
)
_LOCK_TIMEOUT = 30.0
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
# SQLite gives one of these if the store is read-only, or the folder in which it keeps its journal.
_NO_ACCESS = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"__array__": value.ravel().tolist(), "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, np.generic) and not isinstance(value.item(), np.generic):
        return value.item()
    if isinstance(value, complex):
        return {"__complex__": [value.real, value.imag]}
    raise TypeError(f"it holds a {type(value).__name__}")


def _decode(value: dict[str, Any]) -> Any:
    if "__array__" in value:
        return np.array(value["__array__"], value["dtype"]).reshape(value["shape"])
    return complex(*value["__complex__"]) if "__complex__" in value else value


class _Stored(Mapping[str, Any]):
    """The persistent datasets as they are now, with what other processes have stored."""

    def __init__(self, folder: "Folder") -> None:
        self._folder = folder

    def __getitem__(self, key: str) -> Any:
        for (text,) in self._folder.select("value FROM datasets WHERE key = ?", key):
            try:
                return json.loads(text, object_hook=_decode)
            except (ValueError, TypeError, KeyError):
                raise self._folder.damaged(f"the dataset {key} cannot be read") from None
        raise KeyError(key)

    def __iter__(self) -> Iterator[str]:
        return (key for (key,) in self._folder.select("key FROM datasets"))

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Folder:
    """Reading creates nothing. The emulated apparatus was made at the Unix time `birth`."""

    def __init__(self, path: Path) -> None:
        if os.path.exists(path) and not path.is_dir():
            raise InputError(f"{path} is a file; a lab folder must be a directory")
        self.path, self._file = path, path / FILE_NAME
        try:
            self._file.stat()
        except PermissionError as error:
            raise InputError(
                f"cannot look into the lab folder {path.absolute()}: {error.strerror}; get access "
                "to it, or choose another folder"
            ) from None
        except OSError:
            pass  # Nothing has been stored yet.
        self.birth, self.age = time.time(), 0.0
        self.datasets: Mapping[str, Any] = _Stored(self)
        # Damage is looked for first, since writing to a damaged database can spread it.
        if verdicts := self.select("* FROM pragma_quick_check(1)"):
            if verdicts != [("ok",)]:
                raise self.damaged(" ".join(verdicts[0][0].split()))
            try:
                (state,) = self.select("birth, age FROM state")
                self.birth, self.age = (check_number("time", t, 0, 1e12) for t in state)
            except ValueError:
                raise self.damaged("its clock cannot be read") from None
            dict(self.datasets)  # Decodes each.

    def damaged(self, cause: object) -> InputError:
        """Return the error for a store that cannot be read."""
        return InputError(
            f"{self._file} is damaged ({cause}); restore a copy, or move it away to start from "
            "nominal values"
        )

    def _is_made(self, database: sqlite3.Connection) -> bool:
        if version := database.execute("PRAGMA user_version").fetchone()[0]:
            check_version(self._file, version, FORMAT_VERSION)
        return bool(version)

    @contextlib.contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        try:
            connection = sqlite3.connect(self._file, timeout=_LOCK_TIMEOUT, isolation_level=None)
            with contextlib.closing(connection) as database:
                yield database
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
            if code in _DAMAGE:
                raise self.damaged(error) from None
            if code in _NO_ACCESS:
                raise InputError(
                    f"cannot use {self._file.absolute()}: {error}; make it and its folder "
                    "writable, or choose another folder"
                ) from None
            raise ModcoolError(f"cannot use {self._file}: {error}; it is as it was") from None

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        if not self._file.exists():
            make_folder(self.path, "the lab's run ids and stored values")
        with self._connection() as database:
            database.execute("BEGIN IMMEDIATE")
            if not self._is_made(database):
                for statement in (*_SCHEMA, f"PRAGMA user_version = {FORMAT_VERSION}"):
                    database.execute(statement)
                database.execute("INSERT INTO state VALUES (-1, ?, 0)", (self.birth,))
            yield database
            database.execute("COMMIT")

    def select(self, query: str, *values: Any) -> list[tuple[Any, ...]]:
        """Return the rows of a SELECT, or none if nothing has been stored yet."""
        if not self._file.exists():
            return []
        with self._connection() as database:
            if not self._is_made(database):
                return []
            return database.execute(f"SELECT {query}", values).fetchall()

    def new_rid(self) -> int:
        """Return a run id that no run in this folder has had, offline or under a master."""
        taken = (file.name.split("-")[0] for file in self.path.glob("results/*/*/*-*"))
        newest = max((int(rid) for rid in taken if rid.isdecimal() and len(rid) < 18), default=-1)
        with self._transaction() as database:
            database.execute("UPDATE state SET last_rid = MAX(last_rid, ?) + 1", (newest,))
            return database.execute("SELECT last_rid FROM state").fetchone()[0]

    def store(self, key: str, value: Any) -> None:
        """Keep a persistent dataset. Tuples come back as lists."""
        try:
            text = json.dumps(value, default=_encode)
        except (TypeError, ValueError) as error:
            raise InputError(f"the dataset {key} cannot persist offline: {error}") from None
        with self._transaction() as database:
            database.execute("REPLACE INTO datasets VALUES (?, ?)", (key, text))

    def forget(self, key: str) -> None:
        """Delete a persistent dataset, if there is one."""
        if key in self.datasets:
            with self._transaction() as database:
                database.execute("DELETE FROM datasets WHERE key = ?", (key,))

    def store_age(self, age: float) -> None:
        """Keep the seconds of timeline that the emulated apparatus has lived."""
        with self._transaction() as database:
            database.execute("UPDATE state SET age = MAX(age, ?)", (age,))
