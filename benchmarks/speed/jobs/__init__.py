"""The jobs of the benchmark of width. They use only public names, so any revision runs them.

Each is a function of a size n. It prepares its inputs, and returns the work to be timed.
"""

from benchmarks.speed.jobs import interfaces, models, results, runs  # noqa: F401  (they register)
from benchmarks.speed.jobs.common import JOBS

__all__ = ["JOBS"]
