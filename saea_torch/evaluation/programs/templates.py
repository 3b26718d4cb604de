"""Filling in {{placeholders}}, in one pass, so that a label is never read as one."""

import re
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saea_torch.storage.text.numbers import WIDTH, format_number

_PLACEHOLDER = re.compile(r"\{\{(?!\{)([^{}\n]+)\}\}")
_FORMAT = re.compile(r"[<>]?[-+ ]?#?0?([0-9]{0,3})(?:\.[0-9]{1,2})?[eEfFgGds]?")


class Placeholder(NamedTuple):
    name: str
    width: int | None = None  # of a field, which must keep its columns
    format: str = ""  # as Python's

    @classmethod
    def of(cls, match: re.Match[str], names: Container[str]) -> "Placeholder":
        """Padding makes a field. `{{ name }}` is not padded, unless it touches the next field."""
        name = match[1].strip()
        start, end = match.span()
        touches = match.string.endswith("}}", 0, start) or match.string.startswith("{{", end)
        is_padded = match[1] != name and (match[1] != f" {name} " or touches)
        width = end - start if is_padded else None
        stem, colon, form = name.rpartition(":")
        if colon and form and name not in names and (found := _FORMAT.fullmatch(form)):
            return cls(stem, int(found[1]) if found[1] else width, form)
        return cls(name, width)

    def text(self, value: Any) -> str:
        """The entries of an array are parted by spaces, unless each has a field."""
        if isinstance(value, np.ndarray):
            return ("" if self.width else " ").join(map(self.text, value.ravel().tolist()))
        value = value.item() if isinstance(value, np.generic) else value
        text = format_number(value, self.width or WIDTH) if isinstance(value, float) else str(value)
        if self.format and value != "":
            is_whole = self.format[-1] == "d" and isinstance(value, float) and value.is_integer()
            try:
                text = format(int(value) if is_whole else value, self.format)
            except (ValueError, TypeError):
                raise ValueError(f"{self.name} = {value!r} has no format {self.format}.") from None
        if self.width is None:
            return text
        if len(text) > self.width:
            raise ValueError(
                f"{self.name} = {text} does not fit the {self.width} columns of its placeholder."
            )
        return text.ljust(self.width) if isinstance(value, str) else text.rjust(self.width)


class Template(NamedTuple):
    """Its bytes stay as they are, whatever their encoding and line ends."""

    text: str
    codec: str
    mode: int

    @classmethod
    def of(cls, path: Path) -> "Template":
        data = path.read_bytes()
        codec = {b"\xff\xfe": "utf-16-le", b"\xfe\xff": "utf-16-be"}.get(data[:2], "utf-8")
        return cls(data.decode(codec, "surrogateescape"), codec, path.stat().st_mode | 0o200)

    def fill(self, values: Mapping[str, Any]) -> bytes:
        return fill(self.text, values).encode(self.codec, "surrogateescape")

    def write(self, path: Path, values: Mapping[str, Any]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # a copy of it may be there, and be read-only
        path.write_bytes(self.fill(values))
        path.chmod(self.mode)


def find_placeholders(text: str, names: Container[str] = ()) -> list[Placeholder]:
    """A colon starts a format, unless it is part of one of the `names`."""
    return [Placeholder.of(match, names) for match in _PLACEHOLDER.finditer(text)]


def fill(text: str, values: Mapping[str, Any]) -> str:
    """A variable that does not exist in this design leaves nothing."""

    def text_for(match: re.Match[str]) -> str:
        placeholder = Placeholder.of(match, values)
        return placeholder.text(values.get(placeholder.name, ""))

    return _PLACEHOLDER.sub(text_for, text)
