"""Problems in which some variables exist only for some labels. Each takes a dict."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

import saea_torch as st
from benchmarks.corpus.families.coatings import reflectance
from benchmarks.problems.mixed import box_of
from saea_torch.problems import Problem

Params = dict[str, Any]
Case = tuple[Callable[[Params], float], dict[str, Any]]


def coating() -> Case:
    """Up to eight layers, each of a material or left out, should reflect no light."""
    indices, waves, bounds = (
        {"low": 1.38, "middle": 1.7, "high": 2.2},
        np.linspace(420, 720, 30),
        {},
    )
    for k in range(8):
        bounds[f"layer {k}"] = st.Choice([*indices, "none"])
        bounds[f"thickness {k}"] = st.Real(5, 160, when={f"layer {k}": list(indices)})

    def function(p: Params) -> float:
        used = [k for k in range(8) if p[f"layer {k}"] != "none"]
        stack = [p[f"thickness {k}"] for k in used], [indices[p[f"layer {k}"]] for k in used]
        return 100 * reflectance(*map(np.array, stack), waves).mean() + 0.03 * len(used)

    return function, bounds


def equaliser() -> Case:
    """Four stages, each a peak, a shelf or a wire, should flatten a loudspeaker's response."""
    octaves, bounds = np.linspace(0, 10, 60), dict[str, Any]()
    response = 5 * np.exp(-((octaves - 3) ** 2)) - 4 / (1 + np.exp(16 - 2 * octaves))
    response -= 3 * np.exp(-4 * (octaves - 5.5) ** 2)
    for k in range(4):
        bounds[stage := f"stage {k}"] = st.Choice(["peak", "low shelf", "high shelf", "wire"])
        active = {stage: ["peak", "low shelf", "high shelf"]}
        bounds[f"place {k}"] = st.Real(0, 10, when=active)
        bounds[f"gain {k}"] = st.Real(-8, 7, when=active)
        bounds[f"width {k}"] = st.Real(0.2, 3, log=True, when={stage: "peak"})

    def function(p: Params) -> float:
        total = response.copy()
        for k in (k for k in range(4) if p[f"stage {k}"] != "wire"):
            gaps, kind = octaves - p[f"place {k}"], p[f"stage {k}"]
            shelf = 1 / (1 + np.exp(2 * gaps * (1 if kind == "low shelf" else -1)))
            shape = np.exp(-((gaps / p[f"width {k}"]) ** 2)) if kind == "peak" else shelf
            total += p[f"gain {k}"] * shape
        return float(np.mean(total**2))

    return function, bounds


def regression() -> Case:
    """The held-out error of a kernel regression, and which of eight inputs it uses."""
    x = (rng := np.random.default_rng(0)).uniform(-1, 1, (160, 8))
    y = np.sin(3 * x[:, 1]) * x[:, 4] + np.abs(x[:, 6]) + 0.05 * rng.normal(size=len(x))
    bounds: dict[str, Any] = {
        "kernel": st.Choice(["gaussian", "power", "rational"]),
        "power": st.Real(0.5, 2, when={"kernel": "power"}),
        "tail": st.Real(0.1, 10, log=True, when={"kernel": "rational"}),
        "ridge": st.Real(1e-6, 1, log=True),
    }
    for k in range(8):
        bounds[f"use {k}"] = st.Choice([False, True])
        bounds[f"scale {k}"] = st.Real(0.1, 5, log=True, when={f"use {k}": True})

    def function(p: Params) -> float:
        z = x * [p[f"scale {k}"] if p[f"use {k}"] else 0 for k in range(8)]
        r = cdist(z, z[:80])
        kernel = np.exp(-(r ** (p["power"] if p["kernel"] == "power" else 2)))
        kernel = (1 + r**2) ** -p["tail"] if p["kernel"] == "rational" else kernel
        dual = linalg.solve(kernel[:80] + p["ridge"] * np.eye(80), y[:80], assume_a="pos")
        return float(np.mean((kernel[80:] @ dual - y[80:]) ** 2))

    return function, bounds


def modules(count: int, kinds: int, own: int) -> Case:
    """Each module has a kind with a price, and each kind its own variables."""
    rng, bounds = np.random.default_rng([count, kinds, own]), dict[str, Any]()
    prices, bests = rng.uniform(0, 1, (count, kinds)), rng.uniform(0, 1, (count, kinds, own))
    for m in range(count):
        bounds[f"kind {m}"] = st.Choice(range(kinds))
        for k, j in np.ndindex(kinds, own):
            bounds[f"{m} {k} {j}"] = st.Real(0, 1, when={f"kind {m}": k})

    def function(p: Params) -> float:
        chosen = [(m, p[f"kind {m}"]) for m in range(count)]
        gaps = np.array([[p[f"{m} {k} {j}"] for j in range(own)] - bests[m, k] for m, k in chosen])
        price = sum(prices[m, k] - prices[m].min() for m, k in chosen)
        return float(price + 2 * np.sum(gaps**2) + gaps.sum() ** 2 / 4)

    return function, bounds


CASES = {
    "coating": coating(),
    "equaliser": equaliser(),
    "regression": regression(),
    "one module": modules(1, 5, 6),
    "three modules": modules(3, 3, 3),
    "eight modules": modules(8, 3, 1),
}


def get(name: str) -> Problem:
    function, variables = CASES[name]

    def of_array(x: np.ndarray) -> float:
        """A variable that does not exist is NaN."""
        params = {
            key: variable.labels[int(value)] if isinstance(variable, st.Choice) else value
            for (key, variable), value in zip(variables.items(), x.tolist(), strict=True)
            if not np.isnan(value)
        }
        return function(params)

    return Problem(name, of_array, box_of(variables.values()), variables=variables)
