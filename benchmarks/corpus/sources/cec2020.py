"""The real-world problems of CEC 2020 (Kumar et al. 2020), from bocode (MIT)."""

from typing import Any

import numpy as np

from benchmarks.corpus.sources import LIMITED, VALUE, Simulation
from benchmarks.problems.applications import from_bocode


def penalised(number: int) -> Simulation:
    """bocode's own form, with the limits added to the value."""
    theirs = from_bocode(f"CEC2020_p{number}_PS")

    def figures(x: np.ndarray) -> dict[str, Any]:
        return {"y": theirs.function(x)}

    return Simulation(theirs.name, "bocode", VALUE, theirs.bounds, figures)


def feed_ration() -> Simulation:
    """bocode's first limit is |h| - 1e-4. This gives h with its sign, from their table of feeds."""
    import bocode
    import torch

    theirs = bocode.get_problem(name := "CEC2020_p51")()

    def figures(x: np.ndarray) -> dict[str, Any]:
        values, g = theirs.evaluate(torch.tensor(x)[None])
        return {"y": -values.item(), "g": g[0, 1:].numpy(), "h": theirs.P[1:2] @ x - 6.9}

    return Simulation(name, "bocode", LIMITED, np.array(theirs.bounds, float), figures)
