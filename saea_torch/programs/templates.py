"""Filling in {{placeholders}}, in one pass, so that a label is never read as one."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saea_torch.text.numbers import WIDTH, written

_PLACEHOLDER = re.compile(r"\{\{(?!\{)([^{}\n]+)\}\}")


class Placeholder(NamedTuple):
    name: str
    width: int | None = None  # of a padded one, which is a field that must keep its columns

    @classmethod
    def of(cls, match: re.Match[str]) -> "Placeholder":
        """`{{ name }}` is not padded, unless it touches the next field."""
        name, text, (start, end) = match[1].strip(), match.string, match.span()
        touches = text.endswith("}}", 0, start) or text.startswith("{{", end)
        is_padded = match[1] != name and (match[1] != f" {name} " or touches)
        return cls(name, end - start if is_padded else None)

    def text(self, value: Any) -> str:
        value = value.item() if isinstance(value, np.generic) else value
        text = written(value, self.width or WIDTH) if isinstance(value, float) else str(value)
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

    def write(self, path: Path, params: Mapping[str, Any]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(filled(self.text, params).encode(self.codec, "surrogateescape"))
        path.chmod(self.mode)


def placeholders(text: str) -> list[Placeholder]:
    return list(map(Placeholder.of, _PLACEHOLDER.finditer(text)))


def filled(text: str, params: Mapping[str, Any]) -> str:
    """A variable that does not exist in this design leaves nothing."""

    def value(match: re.Match[str]) -> str:
        placeholder = Placeholder.of(match)
        return placeholder.text(params.get(placeholder.name, ""))

    return _PLACEHOLDER.sub(value, text)
