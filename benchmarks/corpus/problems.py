"""The corpus, split by family. Nothing may be tuned on the test part."""

import importlib
from functools import cache

from benchmarks.corpus.generator import generated
from saea_torch.problems import Problem

FIELDS = {
    "tuning": [
        *("trusses", "coatings", "reactors", "learning", "epidemics", "molecules"),
        *("samples", "feedback"),
    ],
    "validation": [
        *("beams", "wind", "circuits", "pulses", "heat", "antennas", "water", "control"),
        *("mufflers", "published"),
    ],
    # The first six are other people's simulators or data.
    "test": [
        *("economics", "combustion", "solar", "wings", "industry", "membranes"),
        *("lenses", "magnets", "orbits", "layouts"),
    ],
}
# A shape, and the variables and constraints of each of its functions.
GENERATED = {
    "tuning": {
        "bowl": [(100, 0), (124, 68), (30, 0)],
        "ripples": [(20, 0), (80, 0), (40, 10)],
        "valley": [(12, 0), (60, 0), (20, 6)],
    },
    "validation": {
        "kinks": [(150, 0), (30, 8)],
        "wells": [(24, 0), (100, 40)],
        "walls": [(200, 0), (110, 70)],
        "steps": [(50, 0)],
        "waves": [(10, 0), (60, 5)],
    },
    "test": {},
}


@cache
def part(name: str) -> dict[str, Problem]:
    modules = (importlib.import_module(f"benchmarks.corpus.families.{f}") for f in FIELDS[name])
    found = [problem for module in modules for problem in module.PROBLEMS]
    for shape, sizes in GENERATED[name].items():
        found += [generated(shape, dim, 0, constraints) for dim, constraints in sizes]
    return {problem.name: problem for problem in found}


def get(of_part: str, name: str) -> Problem:
    return part(of_part)[name]
