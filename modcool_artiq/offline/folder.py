"""A lab folder's lasting state: persistent datasets, run ids and the emulated clock.

SQLite keeps it whole through kills, a full disk and runs side by side.
"""

import contextlib
import json
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from modcool_artiq.analysis.results import plain
from modcool_artiq.errors import InputError

FILE_NAME = "modcool.sqlite"
FORMAT_VERSION = 1
_SCHEMA = (
    "CREATE TABLE datasets (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE state (last_rid INTEGER NOT NULL, birth REAL NOT NULL, age REAL NOT NULL)",
)


class Folder:
    """Reading creates nothing. The emulated apparatus was made at the Unix time `birth`."""

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; a lab folder must be a directory")
        self.path, self._file = path, path / FILE_NAME
        self.birth, self.age = time.time(), 0.0
        self.datasets: dict[str, Any] = {}
        if self._file.exists():
            with self._transaction(writing=False) as database:
                if self._version(database):
                    self.birth, self.age = database.execute(
                        "SELECT birth, age FROM state"
                    ).fetchone()
                    rows = database.execute("SELECT key, value FROM datasets")
                    self.datasets = {key: json.loads(value) for key, value in rows}

    def _version(self, database: sqlite3.Connection) -> int:
        version = database.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self._file} has format version {version}, newer than the {FORMAT_VERSION} that "
                "this package reads; upgrade modcool-artiq"
            )
        return version

    @contextlib.contextmanager
    def _transaction(self, writing: bool = True) -> Iterator[sqlite3.Connection]:
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            connection = sqlite3.connect(self._file, timeout=30, isolation_level=None)
            with contextlib.closing(connection) as database:
                database.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
                if writing and not self._version(database):
                    for statement in (*_SCHEMA, f"PRAGMA user_version = {FORMAT_VERSION}"):
                        database.execute(statement)
                    database.execute("INSERT INTO state VALUES (-1, ?, 0)", (self.birth,))
                yield database
                database.execute("COMMIT")
        except (sqlite3.Error, json.JSONDecodeError) as error:
            raise InputError(f"cannot use {self._file}: {error}") from None

    def new_rid(self) -> int:
        """Return a run id that no run in this folder has had, offline or under a master."""
        taken = (file.name.split("-")[0] for file in self.path.glob("results/*/*/*-*"))
        newest = max((int(rid) for rid in taken if rid.isdecimal()), default=-1)
        with self._transaction() as database:
            database.execute("UPDATE state SET last_rid = MAX(last_rid, ?) + 1", (newest,))
            return database.execute("SELECT last_rid FROM state").fetchone()[0]

    def store(self, key: str, value: Any) -> None:
        """Keep a persistent dataset. Arrays come back as lists."""
        with self._transaction() as database:
            database.execute("REPLACE INTO datasets VALUES (?, ?)", (key, json.dumps(plain(value))))
        self.datasets[key] = value

    def forget(self, key: str) -> None:
        """Delete a persistent dataset, if there is one."""
        if key in self.datasets:
            with self._transaction() as database:
                database.execute("DELETE FROM datasets WHERE key = ?", (key,))
            del self.datasets[key]

    def store_age(self, age: float) -> None:
        """Keep the seconds of timeline that the emulated apparatus has lived."""
        with self._transaction() as database:
            database.execute("UPDATE state SET age = MAX(age, ?)", (age,))
