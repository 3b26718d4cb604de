"""The checkpoint of a tensor batch: a SQLite file of format 1, with a row for each call."""

import json
import os
import sqlite3
import zlib
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saea_torch import _notices
from saea_torch.storage import lock
from saea_torch.storage.file_format import MANY_RUNS_ID, DamagedFile, NewerFormat
from saea_torch.storage.run_file import RunFileError, as_run_file_error, connect

_FORMAT_VERSION = 1
_SCHEMA = (
    "CREATE TABLE problem (description TEXT NOT NULL, seed INTEGER NOT NULL)",
    "CREATE TABLE calls (source TEXT NOT NULL, numbers BLOB NOT NULL, checksum INTEGER NOT NULL)",
    f"PRAGMA application_id = {MANY_RUNS_ID}",
    f"PRAGMA user_version = {_FORMAT_VERSION}",
)


class StoredCall(NamedTuple):
    source: str
    numbers: np.ndarray  # (n, 3 + d): each point's run, value, duration, and place in the cube


def method_in(path: str | os.PathLike[str]) -> str | None:
    """The method that began this checkpoint, if it is a batch's."""
    path = Path(path).expanduser().resolve()
    if not path.is_file():
        return None
    with suppress(sqlite3.Error, OSError), closing(connect(path, "rw")) as database:
        (description,) = database.execute("SELECT description FROM problem").fetchone()
        return json.loads(description).get("method", "gsga")  # the first files did not say
    return None  # opening it names the fault


class BatchFile:
    """`calls` are those that it held, and `seed` is the one that it was begun with."""

    def __init__(self, path: str | os.PathLike[str], problem: dict[str, Any], seed: int) -> None:
        self.calls: list[StoredCall] = []
        self.seed, self._path = seed, Path(path).expanduser().resolve()
        with ExitStack() as held, as_run_file_error(self._path, "write to"):
            held.callback(lock.Lock(Path(f"{self._path}.lock")).release)
            self._database = held.enter_context(closing(connect(self._path, "rwc")))
            self._open(self._database, problem)
            (last,) = self._database.execute("SELECT max(rowid) FROM calls").fetchone()
            self._gaps = (last or 0) - len(self.calls)  # if someone has deleted a call
            self.close = held.pop_all().close

    def put(self, number: int, call: StoredCall) -> None:
        """The calls are numbered from 1, so one that is put twice is there once."""
        blob = call.numbers.astype("<f8").tobytes()
        with as_run_file_error(self._path, "write to"):
            self._database.execute(
                "REPLACE INTO calls (rowid, source, numbers, checksum) VALUES (?, ?, ?, ?)",
                (self._gaps + number, call.source, blob, zlib.crc32(blob)),
            )

    def _open(self, database: sqlite3.Connection, problem: dict[str, Any]) -> None:
        application, version, tables = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "schema_version")
        )
        database.execute("PRAGMA synchronous = EXTRA")
        if (application, tables) == (0, 0):
            with database:
                for statement in ("BEGIN EXCLUSIVE", *_SCHEMA):
                    database.execute(statement)
                database.execute(
                    "INSERT INTO problem VALUES (?, ?)",
                    (json.dumps(problem), str(self.seed).encode()),
                )
            return
        if application != MANY_RUNS_ID:
            raise RunFileError(f"{self._path} is not a checkpoint of runs in one batch.")
        if version > _FORMAT_VERSION:
            raise NewerFormat(version)
        description, seed = database.execute("SELECT * FROM problem").fetchone()
        stored, self.seed = problem | json.loads(description), int(seed)
        if stored["method"] != problem["method"]:
            _notices.warn(
                f"{self._path} was begun by {stored['method']}, and goes on with "
                f"{problem['method']}. Its results are the work of both."
            )
            stored["method"] = problem["method"]
        if others := [key for key, value in problem.items() if stored.get(key) != value]:
            raise RunFileError(
                f"{self._path} was made with other {others[0]}. Choose another file."
            )
        with closing(database.execute("SELECT * FROM calls ORDER BY rowid")) as rows:
            for source, blob, checksum in rows:
                if zlib.crc32(blob) != checksum:
                    raise DamagedFile(f"call {len(self.calls)} fails its checksum")
                width = 3 + sum(low < high for low, high in problem["bounds"])
                self.calls.append(StoredCall(source, np.frombuffer(blob, "<f8").reshape(-1, width)))
