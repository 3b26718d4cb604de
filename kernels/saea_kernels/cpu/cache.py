"""Keeping compiled kernels on disk, safely.

Numba ties an entry to its function's own file, though it holds the code of others too. And hosts
that share a folder can overwrite each other's entries. So each entry here has a file of its own,
named after all the sources, the target and the signature.
"""

import hashlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching


class KernelCache(caching.FunctionCache):
    """A disk that is full, or an entry that is damaged, costs only the time to compile."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            self._choose_file(signature, context.codegen())
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            self._choose_file(signature, result.codegen)
            super().save_overload(signature, result)

    def _choose_file(self, signature: Any, codegen: Any) -> None:
        identity = f"{_sources()} {codegen.magic_tuple()} {signature}".encode()
        name = f"{self._impl.filename_base}.{hashlib.sha256(identity).hexdigest()[:16]}"
        self._cache_file = caching.IndexDataCacheFile(self._cache_path, name, _sources())


@cache
def _sources() -> str:
    """Of every file that a compiled kernel takes code or a constant from."""
    folder = Path(__file__).parent
    files = [*sorted(folder.glob("*.py")), folder.parent / "random.py", folder.parent / "types.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
