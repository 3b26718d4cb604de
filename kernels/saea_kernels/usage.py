"""Which compiled kernels have really run, so that a result can say so."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ran: ContextVar[set[str] | None] = ContextVar("ran", default=None)


def note(backend: str) -> None:
    if (ran := _ran.get()) is not None:
        ran.add(backend)


@contextmanager
def recorded(ran: set[str]) -> Iterator[None]:
    """Adds "numba" or "triton" to the set when this thread runs one of those kernels."""
    token = _ran.set(ran)
    try:
        yield
    finally:
        _ran.reset(token)
