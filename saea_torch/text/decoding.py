"""The text of a file, whatever its encoding and line ends."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path

BLOCK = 2**20  # characters that are read at once
_LONGEST_LINE = 8 * BLOCK  # a longer one is cut into pieces
_SAMPLE = 400  # bytes


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("saea_torch.cp1252", _as_windows_text)


def encoding_of(data: bytes) -> str:
    """A codec that decodes a byte order mark as a character."""
    head = data[:_SAMPLE]
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16-le" if head.startswith(codecs.BOM_UTF16_LE) else "utf-16-be"
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decoded(data: bytes) -> str:
    return data.decode(encoding_of(data), "replace").removeprefix("\ufeff")


def blocks(path: Path, start: int = 0) -> Iterator[str]:
    """The text from that byte on, in blocks of whole lines that end in "\\n"."""
    with path.open("rb") as file:
        encoding, errors = encoding_of(file.read(_SAMPLE)), "replace"
        if not encoding.startswith("utf-16"):  # the rest of the file may be in either
            encoding, errors = "utf-8", "saea_torch.cp1252"
        file.seek(start)
        with io.TextIOWrapper(file, encoding, errors) as text:
            while block := text.read(BLOCK):
                block += "" if block.endswith("\n") else text.readline(_LONGEST_LINE)
                yield block.removeprefix("\ufeff").rstrip("\x1a\0").removesuffix("\n") + "\n"


def last_words(path: Path, count: int) -> str:
    """About that many characters from the end, on one line."""
    start = max(0, path.stat().st_size - 4 * count) // 2 * 2  # a whole character of UTF-16
    return " ".join("".join(blocks(path, start))[-count:].split())
