"""The test part: 24 problems by other people. Do not change it, and tune nothing on it.

No method's results had a say in the choice. A candidate has 20 to 200 continuous variables, takes
under 2 ms, needs no download, has at most half as many equalities as variables, and is no variant
of a problem in these benchmarks or of one that was chosen before it.

- Of bocode and of CEC 2011, each family of candidates gives its first member of fewest variables.
  One of bocode's with too many equalities counts in bocode's penalised form.
- Of S2MPJ, each row below takes its first candidates. They are those of the classes "real" and
  "modelling", and after them the academic maxima that are not linear. Those of up to 60 variables
  come first, and the order is then by the SHA-256 of the name. Each has its default size, or else
  the smallest listed one that is large enough. A feasible point must be known in its box.
"""

from functools import cache

import numpy as np

from benchmarks.corpus.sources import Simulation, cec2011, cec2020, s2mpj
from saea_torch.problems import Problem

# Each name, and the argument that sets its size.
_S2MPJ = {
    "fits": [("DECONVBNE",), ("FLOSP2HL", 2), ("CYCLOOCF",), ("METHANL8",), ("POWERSUMNE", 20)],
    "maxima": [("KISSING",), ("COSHFUN",)],
    "inequalities alone": [("SVANBERG", 20), ("SCW2",), ("READING4", 50), ("HIMMELBI",)],
    "equalities": [("AVION2",), ("WATER",), ("LAUNCH",)],
    "a value alone": [("RAYBENDL", 11), ("FMINSURF", 7)],
}


@cache
def simulations() -> dict[str, Simulation]:
    found = [s2mpj.simulation(*own) for row in _S2MPJ.values() for own in row]
    found += [cec2020.penalised(6), cec2020.penalised(41), cec2020.feed_ration()]
    found += map(cec2011.simulation, (5, 7, 9, 16, 18))
    return {own.name: own.remembering() for own in found}


def as_problem(simulation: Simulation) -> Problem:
    """Its value, its inequalities and then its equalities, by which every run is scored."""
    sizes, figures = simulation.sizes(), simulation.figures
    equalities = sizes.get("h", 0)
    limits = sizes.get("g", 0) + equalities

    def function(x: np.ndarray) -> np.ndarray | float:
        found = figures(x)
        value = simulation.value(found["y"])
        return np.hstack([value, found.get("g", []), found.get("h", [])]) if limits else value

    name, bounds = simulation.name, simulation.bounds
    return Problem(name, function, bounds, n_constraints=limits, n_equalities=equalities)
