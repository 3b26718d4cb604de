"""Opening, locking and committing to the run file.

It uses SQLite's rollback journal, since a write-ahead log needs shared memory, which network file
systems lack. No reader ever writes: POSIX drops a process's locks whenever any of its code closes
the file, and a reader would then take a live journal for a dead one and roll it back.
"""

import os
import shutil
import sqlite3
import tempfile
import threading
import time
import weakref
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePath
from urllib.parse import quote_from_bytes

from saea_torch.storage import file_format, lock
from saea_torch.storage.file_format import FORMAT_VERSION, Contents
from saea_torch.storage.records import Entry, Settings, Snapshot

_BUSY_TIMEOUT = 600  # seconds that a commit waits for a reader
_READ_ATTEMPTS = 5  # since a commit can overtake a reader that has lost the locks' protection
_SIDE_FILES = ("-journal", "-wal")  # format 1 used the second


class RunFileError(ValueError, OSError):
    """A run file cannot be read, written or continued. It is left as it was."""


def read(path: str | os.PathLike[str]) -> Contents:
    """What the file holds now. Another process may be writing to it."""
    path = Path(path).expanduser().resolve()
    if not path.is_file():
        raise FileNotFoundError(f"There is no run file at {path}.")
    with as_run_file_error(path, "read"):
        contents = _contents(path)
    if contents is None:
        raise RunFileError(f"{path} holds no run yet.")
    return contents


def is_one(path: str | os.PathLike[str]) -> bool:
    with Path(path).expanduser().open("rb") as file:
        return file.read(6) == b"SQLite"


class RunFile:
    """The one writer of a file. Any thread may call `save`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise RunFileError(f"checkpoint must name a file in an existing folder: {self.path}.")
        self._turn, self._owner = threading.Lock(), os.getpid()
        self._databases: list[sqlite3.Connection] = []  # one, from the first commit on
        with as_run_file_error(self.path, "write to"):
            held = lock.Lock(Path(f"{self.path}.lock"))
        self._finalizer = weakref.finalize(self, _release, self._databases, held, self._owner)
        try:
            with as_run_file_error(self.path, "read"):
                self.contents = _contents(self.path) if self.path.exists() else None
        except BaseException:
            self.close()
            raise
        self._current = self.contents is not None and self.contents.version == FORMAT_VERSION

    @property
    def closed(self) -> bool:
        return not self._finalizer.alive or os.getpid() != self._owner

    def adopt(self, contents: Contents) -> None:
        """Have the first commit put these in place of what the file holds."""
        self.contents, self._current = contents, False

    def save(
        self,
        entries: Mapping[int, Entry],
        settings: Settings | None = None,
        snapshot: Snapshot | None = None,
        is_coarse: bool = False,
    ) -> None:
        """Commit all of this to the disk, or none of it. The first commit needs the settings."""
        if self.closed:
            raise RunFileError(f"{self.path} is closed, or belongs to the parent of this process.")
        with self._turn, as_run_file_error(self.path, "write to"), self._database() as database:
            # Results must survive a power cut. Proposals can be made again, so they wait less.
            costly = settings or any(entry.outcome for entry in entries.values())
            database.execute(f"PRAGMA synchronous = {'EXTRA' if costly else 'NORMAL'}")
            database.execute("BEGIN EXCLUSIVE")
            if not self._current:  # new, or migrated within this commit
                file_format.start_afresh(database, self.path, self.contents)
            file_format.write(database, self.path, entries, settings, snapshot, is_coarse)
        self._current = True

    def close(self) -> None:
        with self._turn:
            self._finalizer()

    def _database(self) -> sqlite3.Connection:
        if not self._databases:
            self._databases.append(database := connect(self.path, "rwc"))
            database.execute("PRAGMA fullfsync = ON")  # a plain fsync does not flush on macOS
            database.execute("PRAGMA journal_mode = DELETE")
        return self._databases[0]


def uri(path: PurePath, mode: str) -> str:
    """SQLite takes no host, so a UNC path goes whole into the path."""
    text = path.as_posix()
    return f"file://{'/' * (text[0] != '/')}{quote_from_bytes(os.fsencode(text), '/:')}?mode={mode}"


def connect(path: Path, mode: str) -> sqlite3.Connection:
    database = sqlite3.connect(
        uri(path, mode),
        uri=True,
        timeout=_BUSY_TIMEOUT,
        isolation_level=None,
        check_same_thread=False,
    )
    try:
        lock.require_record_locks(path)
    except BaseException:
        database.close()
        raise
    return database


def _contents(path: Path) -> Contents | None:
    for attempt in range(1, _READ_ATTEMPTS):
        with suppress(sqlite3.Error, file_format.DamagedFile, FileNotFoundError):
            return _read_once(path)
        time.sleep(0.02 * attempt)
    return _read_once(path)


def _read_once(path: Path) -> Contents | None:
    with path.open("rb") as file:
        header = file.read(20)
    if len(header) == 1:  # SQLite would take it for blank
        raise file_format.ForeignFile
    is_wal = header[18:] == b"\2\2"
    if not is_wal:  # in that mode even a reader makes files
        with (
            suppress(sqlite3.OperationalError, lock.Unsupported),
            closing(connect(path, "ro")) as database,
        ):
            return file_format.read(database, path)
    # A writer was killed in a commit, or there are no locks here. Recover a copy.
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copyfile(path, Path(folder, "run.db"))
        for ending in _SIDE_FILES:
            if os.path.exists(f"{path}{ending}"):
                shutil.copyfile(f"{path}{ending}", f"{copy}{ending}")
        # No one else knows the copy, and its folder may lack locks too. But WAL mode needs them.
        private = uri(copy, "rw") + ("" if is_wal else "&nolock=1")
        with closing(sqlite3.connect(private, uri=True, isolation_level=None)) as database:
            return file_format.read(database, path)


def _release(databases: list[sqlite3.Connection], held: lock.Lock, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked child
        for database in databases:
            database.close()
        held.release()


@contextmanager
def as_run_file_error(path: Path, action: str) -> Iterator[None]:
    try:
        yield
    except RunFileError:
        raise
    except (
        *(sqlite3.Error, OSError, UnicodeDecodeError),
        *(file_format.ForeignFile, file_format.NewerFormat, file_format.DamagedFile),
    ) as error:
        raise RunFileError(_explanation(path, action, error)) from error


def _explanation(path: Path, action: str, error: Exception) -> str:
    code = getattr(error, "sqlite_errorcode", 0)
    if isinstance(error, lock.InUse):
        return (
            f"{path} is in use by another run. Stop that run or close() its Optimizer, or choose "
            "another file. To look at it meanwhile, use saea_torch.load."
        )
    if isinstance(error, lock.Unsupported) or code == sqlite3.SQLITE_IOERR_LOCK:
        return (
            f"The file system of {path} cannot lock files ({error}), so two runs could overwrite "
            "each other. Keep the run file on another one, or have it mounted with locks."
        )
    if isinstance(error, file_format.ForeignFile) or code == sqlite3.SQLITE_NOTADB:
        return f"{path} is not a saea_torch run file. {'' if code else error}".strip()
    if isinstance(error, file_format.NewerFormat):
        return (
            f"{path} has format version {error}, which is newer than this release's. "
            "Upgrade saea_torch."
        )
    if isinstance(error, OSError) or code & 0xFF in (
        *(sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY),
        *(sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_BUSY),
    ):
        return (
            f"Cannot {action} {path} ({error}). Is the disk full, or the file read-only or held "
            "by another program? All that was saved before is intact."
        )
    return f"{path} is damaged ({error}). Restore a copy, or choose another file."
