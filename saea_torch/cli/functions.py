"""A Python function that is named as "module:function", where the module may be a path."""

import ast
import importlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from saea_torch import _checks
from saea_torch.evaluation.programs.inputs import digest


def find_function(name: Any, folder: Path) -> Any:
    root, module, member = _split_name(name, folder)
    sys.path.insert(0, os.path.abspath(root))
    try:
        members = vars(importlib.import_module(module))
    except SyntaxError as error:
        raise ValueError(f"{error.filename}, line {error.lineno}: {error.msg}.") from None
    if member not in members:
        public = [key for key, value in members.items() if callable(value) and key[0] != "_"]
        raise ValueError(_checks.unknown(f"function in {module}", member, public))
    return members[member]


def _split_name(name: Any, folder: Path) -> tuple[Path, str, str]:
    path, colon, member = str(name).rpartition(":")
    if not colon:
        raise ValueError(f"A function is named as 'module:function', got {name!r}.")
    subfolder, module = os.path.split(path.removesuffix(".py"))
    return folder / subfolder, module, member


class FingerprintedFunction:
    """Its fingerprint is the code of its module, and of the user's modules that this imports."""

    def __init__(self, function: Callable[[Any], Any], name: str, folder: Path) -> None:
        root, module, member = _split_name(name, folder)
        self._function, self._root = function, root.resolve()
        self._parts = {"the function": digest(f"{module}:{member}")}
        self._add_module(self._root, module)

    def __call__(self, params: Any) -> Any:
        return self._function(params)

    def _fingerprint(self) -> dict[str, str]:
        return self._parts

    def _add_module(self, folder: Path, name: str) -> None:
        """Comments and spacing are no change."""
        stem = folder.joinpath(*name.split("."))
        for path in filter(Path.is_file, (Path(f"{stem}.py"), stem / "__init__.py")):
            part = f"the module {Path(os.path.relpath(path, self._root)).as_posix()}"
            if part in self._parts:
                continue
            tree = ast.parse(path.read_bytes(), path)
            self._parts[part] = digest(ast.unparse(tree))
            for node in ast.walk(tree):
                if isinstance(node, ast.Import):
                    for alias in node.names:
                        self._add_module(self._root, alias.name)
                elif isinstance(node, ast.ImportFrom):
                    base = path.resolve().parents[node.level - 1] if node.level else self._root
                    for member in ("", *(alias.name for alias in node.names)):
                        self._add_module(base, f"{node.module or ''}.{member}")
