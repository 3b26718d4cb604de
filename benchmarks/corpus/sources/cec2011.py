"""The real-world problems of CEC 2011 (Das and Suganthan 2010), from minionpy (MIT)."""

from typing import Any

import numpy as np

from benchmarks.corpus.sources import VALUE, Simulation


def simulation(number: int) -> Simulation:
    """Where it has limits, the suite adds them to the value as penalties."""
    import minionpy

    theirs = minionpy.CEC2011Functions(number)

    def figures(x: np.ndarray) -> dict[str, Any]:
        return {"y": theirs.evaluate(x)[0]}

    bounds = np.array(theirs.bounds, float)
    return Simulation(f"CEC2011_{number}", "minionpy", VALUE, bounds, figures)
