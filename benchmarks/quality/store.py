"""The records of all finished runs, one to a line of records.jsonl.

Beside its `Key`, a record has `best`: the best feasible value, or the front, after each of some
numbers of evaluations. One of today's library has the `commit` that made it. One of another
revision has that in its method's name.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

PATH = Path(__file__).resolve().with_name("records.jsonl")
Record = dict[str, Any]


class Key(NamedTuple):
    suite: str
    problem: str
    method: str
    budget: int
    seed: int


def at_revision(method: str, revision: str) -> str:
    return f"{method} at {revision}"


def method_and_revision(label: str) -> tuple[str, str]:
    method, _, revision = label.partition(" at ")
    return method, revision


def read(path: Path = PATH) -> dict[Key, Record]:
    """A later line replaces an earlier one of the same run."""
    records = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {Key(*(record[field] for field in Key._fields)): record for record in records}


def append(record: Record, path: Path = PATH) -> None:
    with path.open("a") as file:
        file.write(_line(record))


def tidy(path: Path = PATH) -> None:
    """Sort the file, and drop the lines that were replaced."""
    records, draft = read(path), path.with_suffix(".draft")
    draft.write_text("".join(_line(records[key]) for key in sorted(records)))
    draft.replace(path)


def _line(record: Record) -> str:
    return json.dumps(record, separators=(",", ":")) + "\n"
