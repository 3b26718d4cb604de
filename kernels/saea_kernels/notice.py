"""Telling the user, once, why a first run pauses."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_silent: ContextVar[bool] = ContextVar("silent", default=False)
_told: set[str] = set()


def compiling(hardware: str) -> None:
    if hardware not in _told and not _silent.get() and sys.stderr is not None:
        _told.add(hardware)
        print(
            f"saea_torch is compiling the {hardware} kernels that this run uses. "
            "Later runs reuse them.",
            file=sys.stderr,
            flush=True,
        )


@contextmanager
def silent(wanted: bool = True) -> Iterator[None]:
    token = _silent.set(wanted)
    try:
        yield
    finally:
        _silent.reset(token)
