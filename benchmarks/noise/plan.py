"""Which runs the study of noise makes. Each method is scored by the true value at its answer."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import saea_torch as st
from benchmarks.applications.problems import walking
from benchmarks.common import study
from benchmarks.common.provenance import outside
from saea_torch.problems import Problem
from saea_torch.study.trials import Record, Trial

RESULTS = Path(__file__).with_name("results.jsonl")
INSTANCE, SEEDS, BUDGET = 2, range(200, 203), 500  # the default was tuned on instance 1
FUNCTIONS = {  # BBOB's numbers and the variables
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
NOISES = {"additive": (0.001, 0.01, 0.1), "multiplicative": (0.01, 0.1, 0.5)}
EPISODES = 100  # that give Hopper's true value

_episodes = np.random.default_rng(0)


@cache
def get(name: str, instance: int) -> Problem:
    """The error of a BBOB function, or Hopper with a new episode at each call."""
    if name == "hopper":
        return walking("Hopper-v5", lambda: int(_episodes.integers(2**31)))
    import ioh

    number, dim = FUNCTIONS[name]
    function = ioh.get_problem(number, instance, dim)
    return Problem(
        name, lambda x: function(x) - function.optimum.y, np.tile([-5.0, 5.0], (dim, 1)), 0.0
    )


def with_noise(method: Callable[..., Any], problem: Problem, kind: str, level: float) -> Any:
    def run(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> Record:
        rng = np.random.default_rng(seed)
        _episodes.bit_generator.state = rng.bit_generator.state
        typical = level and np.median([problem(rng.uniform(*bounds.T)) for _ in range(99)])

        def noisy(x: np.ndarray) -> float:
            value = fun(x)
            return value + level * (typical if kind == "additive" else value) * rng.normal()

        answer = method(noisy, bounds, max_evals, seed)
        draws = [problem(answer["x"]) for _ in range(1 if level else EPISODES)]
        one_draw = level * (typical if kind == "additive" else draws[0]) + np.std(draws)
        reported = {key: float(answer[key]) for key in ("fun", "fun_error") if key in answer}
        return {"value": float(np.mean(draws)), "one_draw": float(one_draw), **reported}

    return run


def ours(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> Any:
    return st.minimize(fun, bounds, noisy=True, max_evals=max_evals, seed=seed, progress=False)


def cma_es(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> Any:
    """Its answer is its mean, as its authors advise under noise."""
    import cma

    options = {"bounds": list(bounds.T), "seed": seed, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(_start(bounds, seed), 0.2 * np.ptp(bounds[0]), options)
    for _ in range(max_evals // strategy.popsize):
        strategy.tell(x := strategy.ask(), list(map(fun, x)))
    return {"x": strategy.result.xfavorite}


def py_bobyqa(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> Any:
    """In its mode for noise, on 2d + 1 points; a full quadratic would take the whole budget."""
    import pybobyqa

    np.random.seed(seed)
    options = {"objfun_has_noise": True, "scaling_within_bounds": True, "npt": 2 * len(bounds) + 1}
    solve = partial(pybobyqa.solve, bounds=tuple(bounds.T), maxfun=max_evals, do_logging=False)
    return {"x": solve(fun, _start(bounds, seed), **options).x}


def _start(bounds: np.ndarray, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).uniform(*(0.8 * bounds.T))


METHODS = {"auto": ours, "cma-es": cma_es, "py-bobyqa": py_bobyqa}


def trials(*labels: str, instance: int = INSTANCE) -> Iterator[Trial]:
    cases = [(name, kind, level) for name in FUNCTIONS for kind in NOISES for level in NOISES[kind]]
    for name, kind, level in [*cases, ("hopper", "episodes", 0)]:
        problem = study.portable(get, name, instance)
        for label in labels:
            method = with_noise(METHODS[label], problem, kind, level)
            method = method if label == "auto" else outside(method)
            for seed in SEEDS[: 1 if label == "py-bobyqa" and level else None]:
                yield Trial(label, method, f"{name}, {kind}, {level}", problem, BUDGET, seed)


def answered(trial: Trial, y: np.ndarray, answer: Record) -> Record:
    return answer
