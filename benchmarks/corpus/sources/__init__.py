"""Other people's problems, each read from the package that holds it."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

FIT, MAXIMUM, LIMITED, VALUE = "sum of squares", "maximum", "array under a limit", "value"


class Simulation(NamedTuple):
    """`figures` gives `y`, and `g`, which must be at most 0, and `h`, which must be 0.

    By its kind, `y` is residuals, an array whose largest entry counts, or the value itself.
    """

    name: str
    source: str
    kind: str
    bounds: np.ndarray
    figures: Callable[[np.ndarray], dict[str, Any]]

    def sizes(self) -> dict[str, int]:
        return {name: np.size(v) for name, v in self.figures(self.bounds.mean(1)).items()}

    def value(self, y: Any) -> float:
        return float(np.square(y).sum() if self.kind == FIT else np.max(y))

    def remembering(self) -> "Simulation":
        """The same, but its latest point is not computed twice."""
        compute = self.figures
        latest = lru_cache(maxsize=1)(lambda point: compute(np.frombuffer(point).copy()))

        def figures(x: np.ndarray) -> dict[str, Any]:
            return dict(latest(np.asarray(x, float).tobytes()))

        return self._replace(figures=figures)
