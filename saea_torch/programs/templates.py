"""Filling in {{placeholders}}, in one pass, so that a label is never read as one."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

_PLACEHOLDER = re.compile(r"\{\{(?!\{)([^{}\n]+)\}\}")


def placeholders(text: str) -> list[str]:
    return [name.strip() for name in _PLACEHOLDER.findall(text)]


def filled(text: str, params: Mapping[str, Any]) -> str:
    """Numbers keep every digit. A variable that does not exist in this design leaves nothing."""

    def value(match: re.Match[str]) -> str:
        found = params.get(match[1].strip(), "")
        return str(found.item() if isinstance(found, np.generic) else found)

    return _PLACEHOLDER.sub(value, text)
