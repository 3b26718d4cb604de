"""Problems of several objectives. The synthetic ones are shifted off the centre and the bounds."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import saea_torch as st
from saea_torch.problems import Problem, truss


def shifted(name: str, dim: int, positions: int, usual: float, **options: Any) -> Problem:
    """pymoo's problem. All but its first variables are best at `usual`, which is moved."""
    from pymoo.problems import get_problem

    theirs = get_problem(name, n_var=dim, **options)
    best = np.random.default_rng(dim).uniform(0.15, 0.85, dim - positions)

    def function(x: np.ndarray) -> np.ndarray:
        away = (x[positions:] - best) / np.maximum(best, 1 - best)  # within ±1
        rest = usual + away * min(usual, 1 - usual) if usual else np.abs(away)
        point = np.append(x[:positions], rest) * theirs.xu
        return np.concatenate(theirs.evaluate(point, return_values_of=["F", "G"]))

    counts = {"n_objectives": theirs.n_obj, "n_constraints": theirs.n_ieq_constr}
    return Problem(name, function, np.tile([0.0, 1.0], (dim, 1)), **counts)


def bbob_pair(first: int, second: int, dim: int) -> Problem:
    import ioh

    pair = [ioh.get_problem(first, 3, dim), ioh.get_problem(second, 4, dim)]
    bounds = np.tile([-5.0, 5.0], (dim, 1))
    return Problem("bbob", lambda x: np.array([f(x) for f in pair]), bounds, n_objectives=2)


def actuator(name: str) -> Problem:
    """modact's weights are -1 for an objective to minimise and a constraint that holds at >= 0."""
    from modact import problems

    theirs = problems.get_problem(name)
    signs = np.append(np.negative(theirs.weights), theirs.c_weights)
    counts = {"n_objectives": len(theirs.weights), "n_constraints": len(theirs.c_weights)}
    bounds = np.column_stack(theirs.bounds()).astype(float)
    return Problem(name, lambda x: signs * np.concatenate(theirs(x)), bounds, **counts)


def stiff_truss() -> Problem:
    """The ten-bar truss's weight against the sag of its tip, under limits on stress."""

    def function(areas: np.ndarray) -> np.ndarray:
        stresses, sags = truss.analysis(areas)
        return np.concatenate([[0.1 * areas @ truss.LENGTHS, sags[1]], np.abs(stresses) - 25])

    return Problem("truss", function, np.tile([0.1, 35], (10, 1)), n_objectives=2, n_constraints=10)


TUNED: dict[str, Callable[[], Problem]] = {
    "zdt3": lambda: shifted("zdt3", 20, 1, 0),
    "dtlz2": lambda: shifted("dtlz2", 20, 2, 0.5, n_obj=3),
    "wfg4": lambda: shifted("wfg4", 12, 4, 0.35, n_obj=2, k=4),
    "mf5": lambda: st.problems.get("mf5"),
    "bbob f1, f8": lambda: bbob_pair(1, 8, 30),
    "c2-dtlz2": lambda: shifted("c2dtlz2", 12, 2, 0.5, n_obj=3),
    "actuator ct1": lambda: actuator("ct1"),
    "truss": stiff_truss,
}
SET_ASIDE: dict[str, Callable[[], Problem]] = {
    "zdt2": lambda: shifted("zdt2", 50, 1, 0),
    "dtlz7": lambda: shifted("dtlz7", 15, 2, 0, n_obj=3),
    "bbob f2, f15": lambda: bbob_pair(2, 15, 10),
    "actuator cs1": lambda: actuator("cs1"),
}


@cache
def get(name: str) -> Problem:
    return (TUNED | SET_ASIDE)[name]()
