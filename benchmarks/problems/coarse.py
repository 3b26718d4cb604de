"""Pairs of a fine and a coarse model, on the unit cube. Each charges a twentieth for the coarse."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from benchmarks.corpus.generator import generated

COST = 0.05
Model = Callable[[np.ndarray], Any]


class Pair(NamedTuple):
    fine: Model
    coarse: Model
    dim: int
    options: dict[str, int]  # of `minimize`


def plate(cells: int) -> Model:
    """The mean temperature of a heated plate, and the price of its 6 × 6 patches of conductor."""
    import skfem
    from skfem.helpers import dot, grad

    line = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(line, line), skfem.ElementQuad1())
    patches = (6 * basis.mesh.p[:, basis.mesh.t].mean(1)).astype(int).T @ [6, 1]
    load = skfem.LinearForm(lambda v, w: (1 + 2 * w.x[0] * w.x[1]) * v).assemble(basis)
    sink = basis.get_dofs(lambda p: (p[0] < 1e-9) & (p[1] > 0.3) & (p[1] < 0.7))
    conduction = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))

    def cost(x: np.ndarray) -> float:
        matrix = conduction.assemble(basis, k=(0.2 + 10 * x[patches] ** 2)[:, None])
        return load @ skfem.solve(*skfem.condense(matrix, load, D=sink)) + 2 * x.mean()

    return cost


def oscillator(steps: int, x: np.ndarray) -> float:
    """Twenty pushes bring a Van der Pol oscillator to rest. Euler's method, in steps a push."""
    place, speed, cost, step = 1.5, 0.0, 0.0, 0.25 / steps
    for push in np.repeat(4 * x - 1.5, steps).tolist():
        cost += step * (place**2 + speed**2 + 0.3 * push**2)
        speed += step * ((1 - min(place**2, 9)) * speed - place + push)
        place += step * speed
    return cost + 5 * (place**2 + speed**2)


def stock(scenarios: int) -> Model:
    """What 60 goods with related demands cost in the worst tenth of the scenarios."""
    rng = np.random.default_rng(3)
    means, short, spare = rng.uniform(0.2, 0.7, 60), *np.exp(rng.normal(size=(2, 60)))
    common, own = np.split(rng.normal(size=(scenarios, 63)), [3], 1)
    demand = means * np.exp(
        0.1 * common @ np.random.default_rng(4).normal(size=(3, 60)) + 0.1 * own
    )

    def cost(x: np.ndarray) -> float:
        losses = np.maximum(short * (demand - x), spare * (x - demand)).sum(1)
        return np.sort(losses)[-scenarios // 10 :].mean()

    return cost


def mast(points: int, x: np.ndarray) -> tuple[float, list[float]]:
    """The mass of a tube with 24 radii, under limits on its sway and three stresses."""
    height = (np.arange(points) + 0.5) / points
    radius = np.interp(height, np.linspace(0, 1, 24), 0.3 + 1.2 * x)
    wind = (0.5 + radius) * height**0.3 / points
    moment = (wind[::-1].cumsum()[::-1] - wind / 2)[::-1].cumsum()[::-1] / points
    stresses = (moment / radius**2).reshape(3, -1).max(1)
    return radius.mean(), [
        np.mean(moment * (1 - height) / radius**3) / 0.12 - 1,
        *stresses / 0.5 - 1,
    ]


def _temperatures(cells: int, x: np.ndarray) -> np.ndarray:
    k = np.interp((np.arange(cells) + 0.5) / cells, np.linspace(0, 1, 15), 8**x) * cells**2
    bands, nodes = np.array([-k[:-1], k[:-1] + k[1:] + 10, -k[1:]]), np.arange(1, cells) / cells
    sources = np.exp(-(((nodes[:, None] - [0.1, 0.5, 0.9]) / 0.15) ** 2))
    found = solve_banded((1, 1), bands, 100 * sources)
    return np.ravel([np.interp(np.linspace(0.03, 0.97, 20), nodes, t) for t in found.T])


def rod(cells: int) -> Model:
    """A fit of 15 conductivities to the temperatures along a rod, under three heaters."""
    measured = _temperatures(400, 0.5 + 0.35 * np.sin(1.1 * np.arange(15)))
    return lambda x: _temperatures(cells, x) - measured


def wing(size: str, x: np.ndarray) -> float:
    """The drag of an airfoil that must lift and hold a spar, by one size of NeuralFoil."""
    import neuralfoil

    upper, lower = 0.05 + 0.35 * x[:8], -0.3 + 0.45 * x[8:16]
    shape = {"upper_weights": upper, "lower_weights": lower, "TE_thickness": 0}
    shape["leading_edge_weight"] = 0.6 * x[16] - 0.2
    found = neuralfoil.get_aero_from_kulfan_parameters(shape, 8 * x[17], 1e6, model_size=size)
    shortfall = max(0.9 - found["CL"][0], 0) + (0.25 - upper + lower).clip(0)[:6].sum()
    return float(np.log(found["CD"][0]) + 3 * shortfall)


def array(angles: int, x: np.ndarray) -> float:
    """The sidelobes of a line of 40 pairs of antennas, in a norm, over a grid of angles."""
    sines = np.linspace(0.045, 1, angles)
    pattern = np.cos(np.pi * sines[:, None] * (np.arange(40) + 0.5)) @ (0.05 + x)
    return float(np.mean((pattern / (0.05 + x).sum()) ** 4) ** 0.25)


def _wrong_near_the_minimum(x: np.ndarray, is_coarse: bool) -> float:
    best = 0.5 + 0.3 * np.sin(2.3 * np.arange(30))
    square = np.geomspace(1, 0.1, 30) @ (x - best) ** 2
    return square + is_coarse * 0.4 * np.exp(-square / 0.15) * (1 + np.sum(x - best) / 2)


def _mirrored(model: Model) -> Model:
    return lambda x: -(model(x) ** 0.5)


_PAIRS: dict[str, Callable[[], Pair]] = {
    "plate": lambda: Pair(plate(18), plate(6), 36, {}),
    "oscillator": lambda: Pair(partial(oscillator, 40), partial(oscillator, 2), 20, {}),
    "stock": lambda: Pair(stock(1000), stock(50), 60, {}),
    "mast": lambda: Pair(partial(mast, 480), partial(mast, 24), 24, {"n_constraints": 4}),
    "rod": lambda: Pair(rod(400), rod(20), 15, {"n_residuals": 60}),
    "unrelated": lambda: Pair(generated("bowl", 40, 1), generated("bowl", 40, 2), 40, {}),
    "reversed": lambda: Pair(f := generated("kinks", 100, 1), _mirrored(f), 100, {}),
    "wing": lambda: Pair(partial(wing, "xlarge"), partial(wing, "xxsmall"), 18, {}),
    "array": lambda: Pair(partial(array, 800), partial(array, 40), 40, {}),
    "wrong near the minimum": lambda: Pair(
        *(partial(_wrong_near_the_minimum, is_coarse=flag) for flag in (False, True)), 30, {}
    ),
}
NAMES = list(_PAIRS)
MISLEADING = ("unrelated", "reversed", "wrong near the minimum")


@cache
def get(name: str) -> Pair:
    return _PAIRS[name]()
