"""The text of a file, whatever its encoding and line ends."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_BLOCK = 2**20  # characters that are read at once
_LONGEST_LINE = 8 * _BLOCK  # a longer one is cut into pieces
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


def decode(data: bytes) -> str:
    return data.decode(encoding_of(data), "replace").removeprefix("\ufeff")


class TextFile(NamedTuple):
    """A file of any size, which is streamed from the byte `start` on."""

    path: Path
    start: int = 0

    def blocks(self) -> Iterator[str]:
        """Its text, in blocks of whole lines that end in "\\n"."""
        with self.path.open("rb") as file:
            head = file.read(_BLOCK)
            head += re.findall(rb"[\x80-\xbf]*", file.read(2))[0]  # the rest of a character
            file.seek(self.start)
            with io.TextIOWrapper(file, encoding_of(head), "replace") as text:
                while block := text.read(_BLOCK):
                    if not block.endswith("\n"):
                        block += text.readline(_LONGEST_LINE)
                    block = _COLOUR.sub("", block).removeprefix("\ufeff").rstrip("\x1a\0")
                    yield block.removesuffix("\n") + "\n"

    def first_block(self) -> str:
        return next(self.blocks(), "")

    def numbered_lines(self) -> Iterator[tuple[int, str]]:
        return enumerate((line for block in self.blocks() for line in block[:-1].split("\n")), 1)


def tail(path: Path, count: int) -> str:
    """About that many characters from the end of a file, on one line."""
    start = max(0, path.stat().st_size - 4 * count) // 2 * 2  # a whole character of UTF-16
    return " ".join("".join(TextFile(path, start).blocks())[-count:].split())
