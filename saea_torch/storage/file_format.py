"""The tables of a run file, which hold what `codec` gives. See docs/reference/run-file.md."""

import base64
import io
import json
import sqlite3
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saea_torch.formulation.outputs.outcome import FOLDER
from saea_torch.storage import codec
from saea_torch.storage.records import Entry, Settings, Snapshot

FORMAT_VERSION = 5

_APPLICATION_ID = int.from_bytes(b"SAEA")
MANY_RUNS_ID = int.from_bytes(b"SAEM")
_POINTS = """(
    row INTEGER PRIMARY KEY, x BLOB NOT NULL, source TEXT NOT NULL,
    y BLOB, error TEXT, duration REAL, position INTEGER,
    residuals BLOB, misfit BLOB, asked BLOB, allowed INTEGER NOT NULL,
    standing TEXT, handed_out INTEGER NOT NULL, earlier TEXT, measured TEXT, notes TEXT,
    status TEXT, checksum INTEGER NOT NULL)"""
# Earlier formats have the first of these: 7 in format 1, 11 in 2, 15 in 3, and 16 in 4.
_COLUMNS = (
    *("row", "x", "source", "y", "error", "duration", "position", "residuals", "misfit", "asked"),
    *("allowed", "standing", "handed_out", "earlier", "measured", "notes", "status"),
)
_ARRAYS, _JSON = ("x", "y", "residuals", "misfit", "asked"), ("earlier", "notes")
_SCHEMA = (
    "DROP TABLE IF EXISTS run",
    "DROP TABLE IF EXISTS points",
    "DROP TABLE IF EXISTS coarse_points",
    "CREATE TABLE run (name TEXT PRIMARY KEY, value, checksum INTEGER NOT NULL)",
    f"CREATE TABLE points {_POINTS}",
    f"CREATE TABLE coarse_points {_POINTS}",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class Contents(NamedTuple):
    version: int
    settings: Settings
    entries: list[Entry]
    snapshot: Snapshot | None  # None if it cannot be read
    coarse: list[Entry] | None = None  # the entries of a coarse model

    @property
    def by_model(self) -> list[list[Entry]]:
        """The fine model's entries, and then any coarse one's."""
        return [self.entries] if self.coarse is None else [self.entries, self.coarse]

    def mapped(self, change: Callable[[Entry], Entry]) -> "Contents":
        """With this change to each entry of either model."""
        coarse = None if self.coarse is None else list(map(change, self.coarse))
        return self._replace(entries=list(map(change, self.entries)), coarse=coarse)


class ForeignFile(Exception):
    pass


class NewerFormat(Exception):
    pass


class DamagedFile(Exception):
    pass


def start_afresh(database: sqlite3.Connection, path: Path, contents: Contents | None) -> None:
    """Empty tables of today's format, and then these contents but for their settings."""
    for statement in _SCHEMA:
        database.execute(statement)
    if contents is not None:
        write(database, path, dict(enumerate(contents.entries)), None, contents.snapshot)
        write(database, path, dict(enumerate(contents.coarse or ())), None, None, is_coarse=True)


def write(
    database: sqlite3.Connection,
    path: Path,
    entries: Mapping[int, Entry],
    settings: Settings | None,
    snapshot: Snapshot | None,
    is_coarse: bool = False,
) -> None:
    table = "coarse_points" if is_coarse else "points"
    named: dict[str, Any] = {}
    if settings is not None:
        named["settings"] = json.dumps(codec.settings_data(settings))
    if snapshot is not None:
        named["snapshot"] = _packed(snapshot)
    database.executemany("REPLACE INTO run VALUES (?, ?, ?)", map(_with_checksum, named.items()))
    database.executemany(
        f"REPLACE INTO {table} VALUES ({'?, ' * len(_COLUMNS)}?)",
        (_with_checksum(_columns(row, entry, path.parent)) for row, entry in entries.items()),
    )


def read(database: sqlite3.Connection, path: Path) -> Contents | None:
    """None if the file is blank."""
    with database:
        database.execute("BEGIN")  # one consistent view
        application, version, tables = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "schema_version")
        )
        if application == 0 and tables == 0:
            return None
        if application == MANY_RUNS_ID:
            raise ForeignFile(
                "It is from minimize_many, which gives its results when called again."
            )
        if application != _APPLICATION_ID:
            raise ForeignFile
        if version > FORMAT_VERSION:
            raise NewerFormat(version)
        if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise DamagedFile(" ".join(verdict.split()))
        named = {
            r[0]: r[1] for r in database.execute("SELECT * FROM run") if _with_checksum(r[:-1]) == r
        }
        home = coarse_home = path.parent  # which the folders of programs are relative to
        if version == 3:
            home = path.with_suffix(".runs")
            coarse_home = home / "coarse"
        points = _entries(database, "points", home)
        coarse = _entries(database, "coarse_points", coarse_home) if version > 2 else []
    if "settings" not in named:
        raise DamagedFile("its settings cannot be read")
    settings = codec.settings_from(json.loads(named["settings"]))
    snapshot = _unpacked(named["snapshot"]) if "snapshot" in named and version > 1 else None
    return Contents(version, settings, points, snapshot, coarse if settings.coarse_cost else None)


def _entries(database: sqlite3.Connection, table: str, home: Path) -> list[Entry]:
    points = database.execute(f"SELECT * FROM {table} ORDER BY row").fetchall()
    for row, columns in enumerate(points):
        if _with_checksum((row, *columns[1:-1])) != columns:
            raise DamagedFile(f"point {row} is missing or fails its checksum")
    return [_with_its_folder(_entry(columns[:-1]), home) for columns in points]


def _with_its_folder(entry: Entry, home: Path) -> Entry:
    if entry.outcome is None or FOLDER not in entry.outcome.notes:
        return entry
    return entry._replace(
        outcome=entry.outcome.noting(FOLDER, str(home / entry.outcome.notes[FOLDER]))
    )


def _with_checksum(columns: tuple[Any, ...]) -> tuple[Any, ...]:
    checksum = 0
    for value in columns:
        checksum = zlib.crc32(value if type(value) is bytes else ascii(value).encode(), checksum)
    return *columns, checksum


def _columns(row: int, entry: Entry, home: Path) -> tuple[Any, ...]:
    data: codec.Data = codec.entry_data(entry) | {"row": row}
    if outcome := data["outcome"]:
        data |= outcome
        if home in (folder := Path(data["notes"].get("folder", ""))).parents:
            data["notes"]["folder"] = folder.relative_to(home).as_posix()  # they can move together
        # A file's name in an error can hold surrogates, and SQLite turns NaN into NULL.
        data["error"] = data["error"].encode(errors="backslashreplace").decode()
        data["duration"] = None if np.isnan(data["duration"]) else float(data["duration"])
        data["standing"] = data["standing"] or None
    data |= {name: int(data[name]) for name in ("allowed", "handed_out")}
    data |= {n: data[n].astype("<f8").tobytes() for n in _ARRAYS if data.get(n) is not None}
    data |= {n: json.dumps(data[n], default=_for_json) if data.get(n) else None for n in _JSON}
    return tuple(map(data.get, _COLUMNS))


def _for_json(value: np.ndarray | bytes) -> Any:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else value.tolist()


def _entry(columns: tuple[Any, ...]) -> Entry:
    data = dict(zip(_COLUMNS, columns, strict=False))
    data |= {n: np.frombuffer(data[n], "<f8") for n in _ARRAYS if data.get(n) is not None}
    data |= {n: json.loads(data[n]) for n in _JSON if data.get(n)}
    return codec.entry_from(data | {"outcome": None if data["y"] is None else data})


def _packed(snapshot: Snapshot) -> bytes:
    """An .npz archive of the state's arrays, with everything else as JSON in `_header`."""
    generation, unseen, state, views = codec.snapshot_data(snapshot)
    arrays = {name: v for name, v in (state or {}).items() if isinstance(v, np.ndarray)}
    plain = state and {name: value for name, value in state.items() if name not in arrays}
    header = json.dumps([generation, unseen, plain, views], default=np.generic.item)
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays, _header=np.array(header.encode()))
    return buffer.getvalue()


def _unpacked(blob: bytes) -> Snapshot | None:
    try:
        arrays = dict(np.load(io.BytesIO(blob), allow_pickle=False))
        generation, unseen, plain, views = json.loads(arrays.pop("_header").item())
        state = None if plain is None else plain | arrays
        return codec.snapshot_from([generation, unseen, state, views])
    except (ValueError, TypeError, KeyError):  # the evaluations are enough to go on from
        return None
