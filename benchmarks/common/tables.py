"""Putting a benchmark's tables into its docs page, between `<!-- name -->` and `<!-- end -->`."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parents[2] / "docs"
NOT_RUN = "Not yet run."


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *(map(_text, row) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_table(pages: Sequence[str], name: str, table: str) -> None:
    """Into the one of these pages that has a place for it."""
    for path in (DOCS / page for page in pages):
        text = path.read_text(encoding="utf-8")
        if slot := re.search(f"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL):
            path.write_text(
                f"{text[: slot.start(1)]}{table}\n{text[slot.end(1) :]}", encoding="utf-8"
            )
            return
    raise ValueError(f"{' or '.join(pages)} must have a place for the table {name!r}.")


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return str(value)
