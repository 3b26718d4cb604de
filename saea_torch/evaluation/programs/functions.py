"""A problem file's function, with what its values depend on."""

import ast
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from saea_torch.evaluation.programs.inputs import digest


class Traced:
    """Its fingerprint is the code of its module, and of the user's modules that this imports."""

    def __init__(self, function: Callable[[Any], Any], name: str, folder: Path) -> None:
        self._function = function
        module, _, member = name.rpartition(":")
        inner, module = os.path.split(module.removesuffix(".py"))
        self._parts = {"the function": digest(f"{module}:{member}")}
        self._root = (folder / inner).resolve()
        self._trace(self._root, module)

    def __call__(self, params: Any) -> Any:
        return self._function(params)

    def _fingerprint(self) -> dict[str, str]:
        return self._parts

    def _trace(self, folder: Path, name: str) -> None:
        """Comments and spacing are no change."""
        stem = folder.joinpath(*name.split("."))
        for path in filter(Path.is_file, (Path(f"{stem}.py"), stem / "__init__.py")):
            part = f"the module {Path(os.path.relpath(path, self._root)).as_posix()}"
            if part in self._parts:
                continue
            tree = ast.parse(path.read_bytes(), path)
            self._parts[part] = digest(ast.unparse(tree))
            for node in ast.walk(tree):
                for alias in node.names if isinstance(node, ast.Import) else ():
                    self._trace(self._root, alias.name)
                if isinstance(node, ast.ImportFrom):
                    base = path.resolve().parents[node.level - 1] if node.level else self._root
                    for member in ("", *(alias.name for alias in node.names)):
                        self._trace(base, f"{node.module or ''}.{member}")
