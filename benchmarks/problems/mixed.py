"""Problems with choices. Their instances are drawn at random, so no optimum is at the centre."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
from scipy import stats

import saea_torch as st
from saea_torch.problems import Problem, truss

Built = tuple[list[Any], Callable[[np.ndarray], Any]]


def _variables(choices: int, labels: int, integers: int, reals: int) -> list[Any]:
    choice = st.Choice(list("abcdefghij"[:labels]))
    return [choice] * choices + [st.Integer(-5, 5)] * integers + [st.Real(-5, 5)] * reals


def _costs(rng: np.random.Generator, choices: int, labels: int) -> np.ndarray:
    """A price for each label, of which one in each choice is 0."""
    prices = rng.uniform(0, 3, (choices, labels))
    return prices - prices.min(1, keepdims=True)


def _picked(table: np.ndarray, x: np.ndarray) -> np.ndarray:
    return table[np.arange(len(table)), x[: len(table)].astype(int)]


def priced(rng: np.random.Generator) -> Built:
    """Ten choices that only add their price."""
    costs, best = _costs(rng, 10, 5), rng.uniform(-3, 3, 10)
    return _variables(
        10, 5, 0, 10
    ), lambda x: _picked(costs, x).sum() + np.sum((x[10:] - best) ** 2)


def shifting(rng: np.random.Generator, choices: int = 4, labels: int = 5, each: int = 3) -> Built:
    """Each choice moves the best values of its own few variables."""
    costs, bests = _costs(rng, choices, labels), rng.uniform(-3, 3, (choices, labels, each))

    def function(x: np.ndarray) -> float:
        return _picked(costs, x).sum() + np.sum((x[choices:] - _picked(bests, x).ravel()) ** 2)

    return _variables(choices, labels, 0, choices * each), function


def valley(rng: np.random.Generator) -> Built:
    """Rosenbrock's function, with choices that scale it and integers beside it."""
    costs, whole, best = _costs(rng, 5, 4), rng.integers(-4, 5, 5), rng.uniform(-3, 3, 8)

    def function(x: np.ndarray) -> float:
        z = 1 + (x[10:] - best) / 3
        curve = np.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (z[:-1] - 1) ** 2)
        return (1 + curve) * (1 + _picked(costs, x).sum()) - 1 + np.sum((x[5:10] - whole) ** 2)

    return _variables(5, 4, 5, 8), function


def hidden(rng: np.random.Generator, choices: int, reals: int, shape: Callable[..., Any]) -> Built:
    """Each label stands for a number, and all the numbers are mixed by a rotation."""
    numbers, best = rng.uniform(-4, 4, (choices, 6)), rng.uniform(-3, 3, reals)
    numbers -= numbers[np.arange(choices), rng.integers(6, size=choices), None]
    turn = stats.ortho_group.rvs(choices + reals, random_state=rng)

    def function(x: np.ndarray) -> float:
        return shape(turn @ np.append(_picked(numbers, x), x[choices:] - best))

    return _variables(choices, 6, 0, reals), function


def _ellipsoid(z: np.ndarray) -> float:
    return np.geomspace(1, 100, len(z)) @ z**2


def _ackley(z: np.ndarray) -> float:
    return (
        20 + np.e - 20 * np.exp(-0.2 * np.mean(z**2) ** 0.5) - np.exp(np.cos(2 * np.pi * z).mean())
    )


def chain(rng: np.random.Generator) -> Built:
    """Neighbouring choices suit each other or not, beside 30 numbers."""
    fits, best = (
        rng.uniform(0, 4, (9, 4, 4)),
        np.append(rng.integers(-4, 5, 10), rng.uniform(-3, 3, 20)),
    )

    def function(x: np.ndarray) -> float:
        labels = x[:10].astype(int)
        return fits[np.arange(9), labels[:-1], labels[1:]].sum() + np.sum((x[10:] - best) ** 2)

    return _variables(10, 4, 10, 20), function


# Round figures for aluminium, steel, titanium and a composite: ksi, ksi, and price per cubic inch.
_MATERIALS = st.Choice(["aluminium", "steel", "titanium", "composite"])
_MODULI, _STRENGTHS, _PRICES = np.array(
    [[1e4, 2.9e4, 1.6e4, 2e4], [25, 20, 70, 45], [0.1, 0.31, 0.26, 0.2]]
)
_SECTIONS = st.Values(np.geomspace(0.3, 36, 30).round(2))


def catalogue_truss(_: np.random.Generator) -> Built:
    """The cost of the ten-bar truss, with a material and a stock section for each bar."""

    def function(x: np.ndarray) -> np.ndarray:
        kinds, areas = x[:10].astype(int), x[10:]
        stresses, sags = truss.analysis(areas, _MODULI[kinds])
        cost = _PRICES[kinds] @ (areas * truss.LENGTHS)
        return np.concatenate([[cost], np.abs(stresses) / _STRENGTHS[kinds] - 1, sags / 2 - 1])

    return [_MATERIALS] * 10 + [_SECTIONS] * 10, function


def catalogue_beam(_: np.random.Generator) -> Built:
    """The cost of a cantilever of five segments, each with a material and stock sizes."""
    ends = 40.0 * np.arange(5, -1, -1)  # inches from the tip, which carries 10 kips

    def function(x: np.ndarray) -> np.ndarray:
        kinds, width, height = x[:5].astype(int), x[5:10], x[10:]
        stresses = 60 * ends[:-1] / (width * height**2) / _STRENGTHS[kinds]
        sag = np.sum(-np.diff(ends**3) * 40 / (_MODULI[kinds] * width * height**3))
        cost = 40 * _PRICES[kinds] @ (width * height)
        return np.concatenate([[cost], stresses - 1, height / width / 15 - 1, [sag / 3 - 1]])

    widths = st.Values([0.5, 0.625, 0.75, 1, 1.25, 1.5, 2, 2.5, 3])
    return [_MATERIALS] * 5 + [widths] * 5 + [st.Real(5, 30, step=0.25)] * 5, function


PROBLEMS: dict[str, Callable[[np.random.Generator], Built]] = {
    "priced": priced,
    "shifting": shifting,
    "one choice shifts all": lambda rng: shifting(rng, 1, 8, 10),
    "valley": valley,
    "hidden ellipsoid": lambda rng: hidden(rng, 8, 16, _ellipsoid),
    "hidden ackley": lambda rng: hidden(rng, 6, 8, _ackley),
    "chain": chain,
    "truss": catalogue_truss,
    "beam": catalogue_beam,
}


@cache
def get(name: str, instance: int) -> Problem:
    variables, function = PROBLEMS[name](np.random.default_rng([instance, len(name)]))
    bounds = box_of(variables)
    constraints = np.size(function(bounds[:, 0])) - 1
    return Problem(name, function, bounds, n_constraints=constraints, variables=variables)


def box_of(variables: Iterable[Any]) -> np.ndarray:
    """(d, 2). A choice is the index of its label."""

    def ends(variable: Any) -> tuple[float, float]:
        if isinstance(variable, st.Choice):
            return 0, len(variable.labels) - 1
        if isinstance(variable, st.Values):
            return variable.values[0], variable.values[-1]
        return variable.low, variable.high

    return np.array(list(map(ends, variables)), float)
