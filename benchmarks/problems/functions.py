"""Published test functions, from the packages that hold them, with and without noise."""

from dataclasses import replace

import numpy as np

from benchmarks.problems.applications import walking
from saea_torch.problems import Problem

INSTANCE = 2  # of BBOB; the default is tuned on instance 1
# The BBOB functions that get noise: their numbers, and how many variables they have.
NOISY = {
    "sphere": (1, 40),
    "ellipsoid": (2, 10),
    "sector": (6, 10),
    "rosenbrock": (8, 10),
    "ridge": (13, 20),
    "powers": (14, 20),
    "rastrigin": (15, 10),
    "schaffer": (17, 15),
}
# Additive noise is a share of the median error in the box, and multiplicative noise of the error.
NOISE_LEVELS = {"additive": (0.001, 0.01, 0.1), "multiplicative": (0.01, 0.1, 0.5)}
_EPISODES = 100  # that give the hopper's true value


def bbob(number: int, dim: int) -> Problem:
    import ioh

    function = ioh.get_problem(number, INSTANCE, dim)
    bounds, best = np.tile([-5.0, 5.0], (dim, 1)), function.optimum
    return Problem(f"bbob-f{number}", function, bounds, best.y, np.array(best.x))


def bbob_mixint(number: int) -> Problem:
    import cocoex

    function = cocoex.Suite("bbob-mixint", f"instances: {INSTANCE}", "dimensions: 20")[number - 1]
    integer = np.arange(20) < function.number_of_integer_variables
    bounds = np.column_stack([function.lower_bounds, function.upper_bounds])
    return Problem(f"mixint-f{number}", function, bounds, integrality=integer)


def cec_2006(number: int) -> Problem:
    from pymoo.problems import get_problem

    theirs = get_problem(f"g{number}")
    return Problem(
        f"g{number:02}",
        lambda x: np.concatenate(theirs.evaluate(x, return_values_of=["F", "G", "H"])),
        np.column_stack(theirs.bounds()),
        n_constraints=theirs.n_ieq_constr + theirs.n_eq_constr,
        n_equalities=theirs.n_eq_constr,
    )


def with_noise(name: str, kind: str, level: float, seed: int) -> Problem:
    """The error of a BBOB function, plus normal noise."""
    exact, rng = bbob(*NOISY[name]), np.random.default_rng(seed)

    def error(x: np.ndarray) -> float:
        return exact.function(x) - exact.optimum

    typical = np.median([error(rng.uniform(*exact.bounds.T)) for _ in range(99)])

    def noisy(x: np.ndarray) -> float:
        value = error(x)
        return value + level * (typical if kind == "additive" else value) * rng.normal()

    return Problem(name, noisy, exact.bounds, 0.0, noisy=True, true_function=error)


def noisy_hopper(seed: int) -> Problem:
    """Each call is a new episode."""
    rng = np.random.default_rng(seed)
    problem = walking("Hopper-v5", lambda: int(rng.integers(2**31)))

    def mean(x: np.ndarray) -> float:
        return np.mean([problem.function(x) for _ in range(_EPISODES)])

    return replace(problem, noisy=True, true_function=mean)
