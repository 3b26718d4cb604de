"""The run file: SQLite, holding data only. docs/long-runs.md describes the format."""

import gc
import io
import json
import os
import sqlite3
import threading
import weakref
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from saea_torch.runtime.records import Entry, Outcome, Settings, Snapshot
from saea_torch.statement.outputs import Goal

FORMAT_VERSION = 1

_APPLICATION_ID = int.from_bytes(b"SAEA")
_SCHEMA = (
    "CREATE TABLE run (name TEXT PRIMARY KEY, value, checksum INTEGER NOT NULL)",
    """CREATE TABLE points (
        row INTEGER PRIMARY KEY, x BLOB NOT NULL, source TEXT NOT NULL,
        y BLOB, error TEXT, duration REAL, position INTEGER, checksum INTEGER NOT NULL)""",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class RunFileError(ValueError, OSError):
    """A run file cannot be read, written or continued. It is left as it was."""


class Contents(NamedTuple):
    settings: Settings
    entries: list[Entry]
    snapshot: Snapshot | None  # None if it cannot be read


def read(path: str | os.PathLike[str]) -> Contents:
    """What the file holds now. Another process may be writing to it."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no run file at {path}.")
    with _explained(path), closing(_connect(path, "rw")) as database:
        contents = _contents(database, path)
    if contents is None:
        raise RunFileError(f"{path} holds no run yet.")
    return contents


class RunFile:
    """The one writer of a file. Any thread may call `save`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise RunFileError(f"checkpoint must name a file in an existing folder: {self.path}.")
        self._turn, self._prepared = threading.Lock(), False
        with _explained(self.path):
            lock = _locked(self.path)
            try:
                self._database = _connect(self.path, "rwc")
            except BaseException:
                lock.release()
                raise
        self._finalizer = weakref.finalize(self, _release, self._database, lock, os.getpid())
        try:
            with _explained(self.path):
                self.contents = _contents(self._database, self.path)
        except BaseException:
            self.close()
            raise

    @property
    def closed(self) -> bool:
        return not self._finalizer.alive

    def save(
        self,
        entries: Mapping[int, Entry],
        settings: Settings | None = None,
        snapshot: Snapshot | None = None,
    ) -> None:
        """Commit all of this to the disk, or none of it."""
        named: dict[str, Any] = {}
        if settings is not None:
            named["settings"] = json.dumps(settings._asdict() | {"goal": settings.goal._asdict()})
        if snapshot is not None:
            named["snapshot"] = _packed(snapshot)
        with self._turn, _explained(self.path), self._database as database:
            if not self._prepared:
                database.execute("PRAGMA journal_mode = WAL")
            # Results must survive a power cut. Proposals can be made again, so they need not wait.
            costly = settings or any(entry.outcome for entry in entries.values())
            database.execute(f"PRAGMA synchronous = {'FULL' if costly else 'NORMAL'}")
            database.execute("BEGIN IMMEDIATE")
            if not self._prepared and self.contents is None:
                for statement in _SCHEMA:
                    database.execute(statement)
            database.executemany("REPLACE INTO run VALUES (?, ?, ?)", map(_signed, named.items()))
            database.executemany(
                "REPLACE INTO points VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (_signed(_columns(row, entry)) for row, entry in entries.items()),
            )
        self._prepared = True

    def close(self) -> None:
        with self._turn:
            if self._prepared and not self.closed:
                with suppress(sqlite3.Error):  # back to one plain file, unless a reader has it open
                    self._database.execute("PRAGMA busy_timeout = 0")
                    self._database.execute("PRAGMA journal_mode = DELETE")
            self._finalizer()


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, timeout=60, isolation_level=None, check_same_thread=False)


def _locked(path: Path) -> filelock.BaseFileLock:
    lock = filelock.FileLock(f"{path}.lock", blocking=False, thread_local=False)
    for _ in range(2):
        with suppress(filelock.Timeout):
            lock.acquire()
            return lock
        gc.collect()  # the writer may be an Optimizer that nothing refers to any more
    raise RunFileError(
        f"{path} is in use by another run. Stop that run or close() its Optimizer, or choose "
        "another file. To look at it meanwhile, use saea_torch.load."
    )


def _release(database: sqlite3.Connection, lock: filelock.BaseFileLock, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked child
        database.close()
        lock.release()


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except RunFileError:
        raise
    except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_NOTADB:
            raise RunFileError(f"{path} is not a saea_torch run file.") from error
        if isinstance(error, OSError) or code in (
            sqlite3.SQLITE_FULL,
            sqlite3.SQLITE_IOERR,
            sqlite3.SQLITE_READONLY,
            sqlite3.SQLITE_CANTOPEN,
            sqlite3.SQLITE_BUSY,
        ):
            raise RunFileError(
                f"Cannot write to {path} ({error}). Is the disk full, or the file read-only or "
                "held by another program? All that was saved before is intact."
            ) from error
        raise _damaged(path, str(error)) from error


def _damaged(path: Path, cause: str) -> RunFileError:
    return RunFileError(f"{path} is damaged ({cause}). Restore a copy, or choose another file.")


def _contents(database: sqlite3.Connection, path: Path) -> Contents | None:
    with database:
        database.execute("BEGIN")  # one consistent view
        application, version, tables = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "schema_version")
        )
        if application == 0 and tables == 0 and path.stat().st_size != 1:
            return None  # blank; SQLite takes a file of one byte for blank too
        if application != _APPLICATION_ID:
            raise RunFileError(f"{path} is not a saea_torch run file.")
        if version > FORMAT_VERSION:
            raise RunFileError(
                f"{path} has format version {version}, which is newer than this release's "
                f"{FORMAT_VERSION}. Upgrade saea_torch."
            )
        if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise _damaged(path, " ".join(verdict.split()))
        named = {r[0]: r[1] for r in database.execute("SELECT * FROM run") if _signed(r[:-1]) == r}
        points = database.execute("SELECT * FROM points ORDER BY row").fetchall()
    if "settings" not in named:
        raise _damaged(path, "its settings cannot be read")
    for row, columns in enumerate(points):
        if _signed((row, *columns[1:-1])) != columns:
            raise _damaged(path, f"point {row} is missing or fails its checksum")
    settings = json.loads(named["settings"])
    goal = Goal(**settings["goal"])
    return Contents(
        Settings(**settings | {"goal": goal._replace(maximised=tuple(goal.maximised))}),
        [_entry(*columns[1:-1]) for columns in points],
        _unpacked(named["snapshot"]) if "snapshot" in named else None,
    )


def _signed(columns: tuple[Any, ...]) -> tuple[Any, ...]:
    checksum = 0
    for value in columns:
        checksum = zlib.crc32(value if type(value) is bytes else ascii(value).encode(), checksum)
    return *columns, checksum


def _columns(row: int, entry: Entry) -> tuple[Any, ...]:
    point = (row, entry.x.astype("<f8").tobytes(), entry.source)
    if entry.outcome is None:
        return *point, None, None, None, None
    y, error, duration = entry.outcome
    error = error.encode(errors="backslashreplace").decode()  # file names can hold surrogates
    seconds = None if np.isnan(duration) else float(duration)
    return *point, y.astype("<f8").tobytes(), error, seconds, entry.position


def _entry(x: bytes, source: str, y: bytes, error: str, seconds: float, position: int) -> Entry:
    if y is None:
        return Entry(np.frombuffer(x, "<f8"), source)
    outcome = Outcome(np.frombuffer(y, "<f8"), error, np.nan if seconds is None else seconds)
    return Entry(np.frombuffer(x, "<f8"), source, outcome, position)


def _packed(snapshot: Snapshot) -> bytes:
    """An .npz archive of the state's arrays, with everything else as JSON in `_header`."""
    state = {
        k: v.cpu().numpy() if hasattr(v, "cpu") else v for k, v in (snapshot.state or {}).items()
    }
    arrays = {name: value for name, value in state.items() if isinstance(value, np.ndarray)}
    plain = {name: value for name, value in state.items() if name not in arrays}
    header = snapshot._replace(state=None if snapshot.state is None else plain)
    buffer = io.BytesIO()
    arrays["_header"] = np.array(json.dumps(header, default=np.generic.item).encode())
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _unpacked(blob: bytes) -> Snapshot:
    arrays = dict(np.load(io.BytesIO(blob), allow_pickle=False))
    generation, rows, unseen, plain = json.loads(arrays.pop("_header").item())
    return Snapshot(generation, rows, tuple(unseen), None if plain is None else plain | arrays)
