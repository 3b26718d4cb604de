"""The text of a file, whatever its encoding and line ends."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

BLOCK = 2**20  # characters that are read at once
_LONGEST_LINE = 8 * BLOCK  # a longer one is cut into pieces
_ENCODINGS = ["utf_8", "utf_16_le", "utf_16_be", "cp1252"]
_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")


def encoding_of(data: bytes) -> str:
    """A codec that decodes a byte order mark as a character."""
    from charset_normalizer import from_bytes

    # A solver's text is no prose, so no reading is too chaotic, and valid UTF-8 is never chance.
    found = from_bytes(data, cp_isolation=_ENCODINGS, threshold=100, preemptive_behaviour=False)
    plain = (m for m in found if "utf_8" in m.could_be_from_charset and b"\0" not in data)
    best = next(plain, found.best())
    return (best.encoding if best else "cp1252").replace("_", "-")


def decoded(data: bytes) -> str:
    return data.decode(encoding_of(data), "replace").removeprefix("\ufeff")


def blocks(path: Path, start: int = 0) -> Iterator[str]:
    """The text from that byte on, in blocks of whole lines that end in "\\n"."""
    with path.open("rb") as file:
        head = file.read(BLOCK)
        encoding = encoding_of(head + re.match(rb"[\x80-\xbf]*", file.read(2))[0])  # type: ignore[index]
        file.seek(start)
        with io.TextIOWrapper(file, encoding, "replace") as text:
            while block := text.read(BLOCK):
                block += "" if block.endswith("\n") else text.readline(_LONGEST_LINE)
                block = _COLOUR.sub("", block).removeprefix("\ufeff").rstrip("\x1a\0")
                yield block.removesuffix("\n") + "\n"


def numbered_lines(path: Path, start: int = 0) -> Iterator[tuple[int, str]]:
    return enumerate((line for block in blocks(path, start) for line in block[:-1].split("\n")), 1)


def last_words(path: Path, count: int) -> str:
    """About that many characters from the end, on one line."""
    start = max(0, path.stat().st_size - 4 * count) // 2 * 2  # a whole character of UTF-16
    return " ".join("".join(blocks(path, start))[-count:].split())
