"""What a run file holds, in each version of its format. See docs/reference/run-file.md."""

import io
import json
import sqlite3
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saea_torch.formulation.figures import RULE, from_data
from saea_torch.formulation.formulas import Formula, Formulas
from saea_torch.formulation.outputs import Goal
from saea_torch.formulation.space import Space
from saea_torch.storage.records import (
    FOLDER,
    WARNINGS,
    Entry,
    Outcome,
    Settings,
    Snapshot,
    Standing,
    View,
)
from saea_torch.storage.stored_figures import as_text, packed, unpacked

FORMAT_VERSION = 5

_APPLICATION_ID = int.from_bytes(b"SAEA")
MANY_RUNS_ID = int.from_bytes(b"SAEM")
_POINTS = """(
    row INTEGER PRIMARY KEY, x BLOB NOT NULL, source TEXT NOT NULL,
    y BLOB, error TEXT, duration REAL, position INTEGER,
    residuals BLOB, misfit BLOB, asked BLOB, allowed INTEGER NOT NULL,
    standing TEXT, handed_out INTEGER NOT NULL, earlier TEXT, measured TEXT, notes TEXT,
    checksum INTEGER NOT NULL)"""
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
    coarse: "Contents | None" = None  # the coarse model's entries


class Foreign(Exception):
    pass


class Newer(Exception):
    pass


class Damaged(Exception):
    pass


def start_afresh(database: sqlite3.Connection, path: Path, contents: Contents | None) -> None:
    """Empty tables of today's format, and then these contents but for their settings."""
    for statement in _SCHEMA:
        database.execute(statement)
    for is_coarse, part in enumerate((contents, contents and contents.coarse)):
        if part:
            write(
                database, path, dict(enumerate(part.entries)), None, part.snapshot, bool(is_coarse)
            )


def write(
    database: sqlite3.Connection,
    path: Path,
    entries: Mapping[int, Entry],
    settings: Settings | None,
    snapshot: Snapshot | None,
    is_coarse: bool = False,
) -> None:
    named: dict[str, Any] = {}
    if settings is not None:
        goal = settings.goal._asdict() | {"formulas": settings.goal.formulas.as_data()}
        plain = {"space": settings.space.as_data(), "goal": goal}
        named["settings"] = json.dumps(settings._asdict() | plain)
    if snapshot is not None:
        named["snapshot"] = _packed(snapshot)
    database.executemany("REPLACE INTO run VALUES (?, ?, ?)", map(_signed, named.items()))
    database.executemany(
        f"REPLACE INTO {'coarse_' * is_coarse}points VALUES ({', '.join('?' * 17)})",
        (_signed(_columns(row, entry, path.parent)) for row, entry in entries.items()),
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
            raise Foreign("It is from minimize_many, which gives its results when called again.")
        if application != _APPLICATION_ID:
            raise Foreign
        if version > FORMAT_VERSION:
            raise Newer(version)
        if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise Damaged(" ".join(verdict.split()))
        named = {r[0]: r[1] for r in database.execute("SELECT * FROM run") if _signed(r[:-1]) == r}
        homes = [path.parent] * 2  # of programs' folders
        if version == 3:
            homes = [path.with_suffix(".runs"), path.with_suffix(".runs") / "coarse"]
        points = _entries(database, "points", homes[0])
        coarse = _entries(database, "coarse_points", homes[1]) if version > 2 else []
    if "settings" not in named:
        raise Damaged("its settings cannot be read")
    settings = json.loads(named["settings"])
    space = Space(**settings["space"]) if version == 1 else Space.from_data(settings["space"])
    each = tuple(Formula(*pair) for pair in settings["goal"].pop("formulas", ()))
    goal = Goal(**settings["goal"], formulas=Formulas(each).in_space(space))
    goal = goal._replace(
        maximised=tuple(goal.maximised), figures=tuple(map(from_data, goal.figures))
    )
    if version < 5:  # of the constraints, only the equalities left a trace
        equalities = [f for f in goal.figures if f.role == RULE and f.equals is not None]
        settings["constraints"] = 0 if equalities else settings.get("ties", 0)
    settings = Settings(**settings | {"space": space, "goal": goal})
    snapshot = _unpacked(named["snapshot"]) if "snapshot" in named and version > 1 else None
    second = Contents(version, settings, coarse, None) if settings.coarse_cost else None
    return Contents(version, settings, points, snapshot, second)


def _entries(database: sqlite3.Connection, table: str, home: Path) -> list[Entry]:
    points = database.execute(f"SELECT * FROM {table} ORDER BY row").fetchall()
    for row, columns in enumerate(points):
        if _signed((row, *columns[1:-1])) != columns:
            raise Damaged(f"point {row} is missing or fails its checksum")
    return [_with_its_folder(_entry(*columns[1:-1]), home) for columns in points]


def _with_its_folder(entry: Entry, home: Path) -> Entry:
    if entry.outcome is None or FOLDER not in entry.outcome.notes:
        return entry
    return entry._replace(
        outcome=entry.outcome.noting(FOLDER, str(home / entry.outcome.notes[FOLDER]))
    )


def _signed(columns: tuple[Any, ...]) -> tuple[Any, ...]:
    checksum = 0
    for value in columns:
        checksum = zlib.crc32(value if type(value) is bytes else ascii(value).encode(), checksum)
    return *columns, checksum


def _columns(row: int, entry: Entry, home: Path) -> tuple[Any, ...]:
    result: tuple[Any, ...] = (None,) * 6
    standing, measured, notes = None, None, dict[str, Any]()
    if entry.outcome is not None:
        y, error, duration, residuals, misfit, standing, measured, _ = entry.outcome
        notes = {key: value for key, value in entry.outcome.notes.items() if key != WARNINGS}
        if home in Path(notes.get(FOLDER, "")).parents:  # so that they can move together
            notes[FOLDER] = Path(notes[FOLDER]).relative_to(home).as_posix()
        error = error.encode(errors="backslashreplace").decode()  # file names can hold surrogates
        seconds = None if np.isnan(duration) else float(duration)
        result = (_blob(y), error, seconds, entry.position, _blob(residuals), _blob(misfit))
    return (
        *(row, _blob(entry.x), entry.source, *result, _blob(entry.asked), int(entry.allowed)),
        *(str(standing) if standing else None, int(entry.handed_out)),
        _json([old._replace(measured=as_text(old.measured)) for old in entry.earlier] or None),
        *(packed(measured), _json(notes or None)),
    )


def _entry(
    x: bytes,
    source: str,
    y: bytes | None,
    error: str,
    seconds: float | None,
    position: int | None,
    residuals: bytes | None = None,  # version 1 ends before this column
    misfit: bytes | None = None,
    asked: bytes | None = None,
    allowed: int = 1,
    standing: str | None = None,  # and version 2 before this one
    handed_out: int = 0,
    earlier: str | None = None,
    measured: str | bytes | None = None,
    notes: str | None = None,  # and version 3 before this one
) -> Entry:
    duration, outcome = np.nan if seconds is None else seconds, None
    if y:
        details = _array(residuals), _array(misfit), Standing(standing or "")
        named = unpacked(json.loads(measured) if isinstance(measured, str) else measured)
        outcome = upgraded(
            Outcome(_array(y), error, duration, *details, named, json.loads(notes or "{}"))
        )
    before = tuple(map(_outcome, json.loads(earlier))) if earlier else ()
    return Entry(
        _array(x), source, outcome, position, _array(asked), bool(allowed), bool(handed_out), before
    )


def _outcome(fields: list[Any]) -> Outcome:
    plain: list[Any] = [np.array(field) if isinstance(field, list) else field for field in fields]
    return upgraded(Outcome(*plain[:5], Standing(plain[5]), unpacked(plain[6]), *plain[7:]))  # type: ignore[call-arg]


def upgraded(outcome: Outcome) -> Outcome:
    """Version 3 kept the number of a program's folder among its figures."""
    if not outcome.measured or "#folder" not in outcome.measured:
        return outcome
    measured = dict(outcome.measured)
    number = int(measured.pop("#folder"))
    return outcome._replace(measured=measured).noting(FOLDER, f"{number:06}")


def _json(value: Any) -> str | None:
    return None if value is None else json.dumps(value, default=np.ndarray.tolist)


def _blob(array: np.ndarray | None) -> bytes | None:
    return None if array is None else array.astype("<f8").tobytes()


def _array(blob: bytes | None) -> Any:
    return None if blob is None else np.frombuffer(blob, "<f8")


def on_the_host(snapshot: Snapshot) -> Snapshot:
    """With arrays for tensors, so that a machine without a GPU can read it."""
    if snapshot.state is None:
        return snapshot
    state = {k: v.cpu().numpy() if hasattr(v, "cpu") else v for k, v in snapshot.state.items()}
    return snapshot._replace(state=state)


def _packed(snapshot: Snapshot) -> bytes:
    """An .npz archive of the state's arrays, with everything else as JSON in `_header`."""
    state = on_the_host(snapshot).state or {}
    arrays = {name: value for name, value in state.items() if isinstance(value, np.ndarray)}
    plain = {name: value for name, value in state.items() if name not in arrays}
    header = snapshot._replace(state=None if snapshot.state is None else plain)
    buffer = io.BytesIO()
    arrays["_header"] = np.array(json.dumps(header, default=np.generic.item).encode())
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _unpacked(blob: bytes) -> Snapshot | None:
    try:
        arrays = dict(np.load(io.BytesIO(blob), allow_pickle=False))
        generation, unseen, plain, views = json.loads(arrays.pop("_header").item())
        seen = tuple(
            View._make(tuple(v) if type(v) is list else v for v in (*view, 0, ())[:5])
            for view in views
        )
        return Snapshot(generation, tuple(unseen), None if plain is None else plain | arrays, seen)
    except (ValueError, TypeError, KeyError):  # the evaluations are enough to go on from
        return None
