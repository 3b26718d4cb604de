"""Putting a benchmark's tables into its docs page, between `<!-- name -->` and `<!-- end -->`."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[2] / "docs"


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *(map(_text, row) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_tables(page: str, **tables: str) -> None:
    text = (DOCS / page).read_text(encoding="utf-8")
    for name, table in tables.items():
        slot = re.search(f"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        if slot is None:
            raise ValueError(f"docs/{page} has no place for the table {name!r}.")
        text = f"{text[: slot.start(1)]}{table}\n{text[slot.end(1) :]}"
    (DOCS / page).write_text(text, encoding="utf-8")


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return str(value)
