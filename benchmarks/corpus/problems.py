"""The corpus. Tune on its part "tuning", and never on its part "test"."""

import importlib
from functools import cache

from benchmarks.corpus import frozen
from benchmarks.corpus.generator import generated
from saea_torch.problems import Problem

FAMILIES = [
    *("trusses", "coatings", "reactors", "learning", "epidemics", "molecules", "samples"),
    *("feedback", "beams", "wind", "circuits", "pulses", "heat", "antennas", "water", "control"),
    *("mufflers", "lenses", "magnets", "orbits", "layouts"),
    # These are other people's simulators or data.
    *("published", "economics", "combustion", "solar", "wings", "industry", "membranes"),
]
# A shape, and the variables and constraints of each of its functions.
GENERATED = {
    "bowl": [(100, 0), (124, 68), (30, 0)],
    "ripples": [(20, 0), (80, 0), (40, 10)],
    "valley": [(12, 0), (60, 0), (20, 6)],
    "kinks": [(150, 0), (30, 8)],
    "wells": [(24, 0), (100, 40)],
    "walls": [(200, 0), (110, 70)],
    "steps": [(50, 0)],
    "waves": [(10, 0), (60, 5)],
}


def family(name: str) -> list[Problem]:
    """One family or shape of the tuning part. It needs only its own packages."""
    if name in GENERATED:
        return [generated(name, dim, 0, constraints) for dim, constraints in GENERATED[name]]
    return importlib.import_module(f"benchmarks.corpus.families.{name}").PROBLEMS


@cache
def part(name: str) -> dict[str, Problem]:
    if name == "test":
        return {key: frozen.as_problem(own) for key, own in frozen.simulations().items()}
    if name != "tuning":
        raise ValueError(f"The parts are 'tuning' and 'test', got {name!r}.")
    return {problem.name: problem for own in (*FAMILIES, *GENERATED) for problem in family(own)}
