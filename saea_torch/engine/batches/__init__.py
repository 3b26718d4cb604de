"""What lets the runs of `minimize_many` share calls of the function, and tensor work."""

from collections.abc import Callable
from typing import Any

SharedFunction = Callable[[Any, Any], Any]  # of the points, and the run of each


def chunks(count: int, size: int) -> list[range]:
    """The numbers of the runs, at most `size` at a time."""
    return [range(first, min(first + size, count)) for first in range(0, count, size)]
