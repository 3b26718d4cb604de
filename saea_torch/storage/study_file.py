"""The file of a study: a line of JSON for each finished run. Its keys must never change."""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

KEY = "method", "problem", "dim", "max_evals", "seed"  # these say which run a record is of


def key_of(record: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(record[name] for name in KEY)


def read(path: str | os.PathLike[str] | None) -> Iterator[tuple[tuple[Any, ...], dict[str, Any]]]:
    """Each record, after its key."""
    if path is not None and Path(path).exists():
        for line in Path(path).read_text().splitlines():
            with suppress(json.JSONDecodeError):  # a line that was cut off is run again
                record = json.loads(line)
                yield key_of(record), record


def append(path: Path, record: dict[str, Any]) -> None:
    cut_off = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")
    with path.open("a") as file:
        file.write("\n" * cut_off + json.dumps(record, separators=(",", ":")) + "\n")
