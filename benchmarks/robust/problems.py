"""Problems with scatter. Each function also takes arrays with samples in front.

The method was tuned on the first three of `FURTHER`, on Youn and Choi's, and on the amplifier.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import saea_torch as st

Values = dict[str, Any]


class Job(NamedTuple):
    simulate: Callable[[Values], Values]
    variables: Values
    outputs: Values  # the objective comes first
    cases: Values | None
    scatter: Values
    min_yield: float
    budget: int


def column(value: Any) -> np.ndarray:
    return np.asarray(value)[..., None]


def from_the_end(values: np.ndarray) -> np.ndarray:
    """Each entry's sum with all that follow it."""
    return values[..., ::-1].cumsum(-1)[..., ::-1]


def youn_and_choi(p: Values) -> Values:
    a, b = p["a"], p["b"]
    second = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120
    return {"sum": a + b, "g": np.stack([a**2 * b / 20, second, 80 / (a**2 + 8 * b + 5)], -1)}


def stepped_beam(p: Values) -> Values:
    """A cantilever of 500 cm in ten steps, with a load at its tip."""
    width, height, load = p["width"], p["height"], column(p["load"])
    arms = 50.0 * np.arange(10, 0, -1)
    bending = 4 * load * (arms**3 - (arms - 50) ** 3) / (width * height**3)
    return {
        "volume": 50 * (width * height).sum(-1),
        "stress": 6 * load * arms / (width * height**2),
        "slenderness": height / width,
        "sag": bending.sum(-1) / p["modulus"],
    }


_NODES = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
_BARS = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])


def truss(p: Values) -> Values:
    """Ten bars, with loads on the lower nodes and on the upper ones."""
    spans = _NODES[_BARS[:, 1]] - _NODES[_BARS[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    ends = np.eye(6)[_BARS[:, 1]] - np.eye(6)[_BARS[:, 0]]
    strains = (ends[:, :4, None] * spans[:, None]).reshape(10, 8) / lengths[:, None] ** 2
    stiffness = 1e4 * (strains.T * (p["area"] * lengths)[..., None, :]) @ strains
    loads = np.zeros(8)
    loads[[3, 7]], loads[[1, 5]] = -p["lower"], p["upper"]
    moves = np.linalg.solve(stiffness, loads) * column(p["factor"])
    return {
        "weight": 0.1 * p["area"] @ lengths,
        "stress": 1e4 * moves @ strains.T,
        "drop": -moves[..., [1, 3]],
    }


_DRAW = np.random.default_rng(7)
_CENTRES, _AXES = _DRAW.uniform(-1, 1, (8, 40)), _DRAW.uniform(0.3, 1.7, (8, 40))
_AIM = _DRAW.uniform(-2.5, 2.5, 40)


def ellipsoids(p: Values) -> Values:
    """The point of eight ellipsoids that is nearest to one outside them."""
    x = p["x"]
    return {
        "distance": ((x - _AIM) ** 2).mean(-1),
        "radius": (_AXES * (x[..., None, :] - _CENTRES) ** 2).mean(-1),
    }


def ladder_filter(p: Values) -> Values:
    """A low-pass ladder of six lossy coils and five capacitors, between loads of about 1 Ω."""
    omega = np.append(np.linspace(0.1, 1, 16), 1.4)
    voltage, current = column(p["load"]) + 0j * omega, 1.0
    for k in range(6):
        voltage = voltage + current * (1j * omega + 0.005) * p["coil"][..., k, None]
        if k < 5:
            current = current + voltage * 1j * omega * p["capacitor"][..., k, None]
    loss = 10 * np.log10(abs(voltage + current) ** 2 / (4 * column(p["load"])))
    return {"leak": 100 - loss[..., -1], "loss": loss[..., :-1]}


_PATHS = _DRAW.integers(5, size=(12, 6)) + 5 * np.arange(6)
_WIRES = _DRAW.uniform(1, 6, 30)


def gates(p: Values) -> Values:
    """Twelve paths through six layers of five gates, each of which drives the next layer."""
    size = p["size"]
    links = np.zeros((30, 30))
    links[_PATHS[:, 1:], _PATHS[:, :-1]] = 1
    loads = size @ links + _WIRES * column(p["wire"]) + 20 * (np.arange(30) >= 25)
    drive = column((p["supply"] - p["threshold"]) ** 1.3 / p["supply"])
    delays = (1 + loads / size) / drive + 0.3 * size * (np.arange(30) < 5)
    return {
        "energy": (size + loads).sum(-1) * p["supply"] ** 2,
        "delay": delays[..., _PATHS].sum(-1),
    }


def fin(p: Values) -> Values:
    """A cooling fin of 60 slices, as a ladder of resistances, which also bears its own weight."""
    thickness, conductance = p["thickness"], 0.0
    for k in range(59, -1, -1):
        resistance = 1 / (p["conductivity"] * thickness[..., k])
        conductance = 1 / (resistance + 1 / (conductance + 2e-3 * p["film"]))
    moments = from_the_end(from_the_end(thickness))
    return {
        "metal": thickness.sum(-1),
        "rise": 100 / conductance,
        "stress": (moments / thickness**2)[..., ::10],
    }


def _sizes(low: float, high: float, size: int) -> st.Real:
    return st.Real(low, high, log=True, size=size)


YOUN_AND_CHOI = Job(
    youn_and_choi,
    {"a": (0, 10), "b": (0, 10)},
    {"sum": "minimize", "g": st.Limit(min=1)},
    None,
    {"a": 0.3, "b": 0.3},
    0.99,
    60,
)
YOUN_AND_CHOI_OPTIMUM = 6.4816  # for that joint yield, by Monte Carlo

FURTHER = {
    "truss": Job(
        truss,
        {"area": st.Real(0.1, 50, size=10)},
        {"weight": "minimize", "stress": st.Limit(min=-25, max=25), "drop": st.Limit(max=2)},
        {"even": {"lower": 100, "upper": 0}, "apart": {"lower": 150, "upper": 50}},
        {"area": "3%", "factor": stats.gumbel_r(1, 0.04)},
        0.95,
        200,
    ),
    "stepped beam": Job(
        stepped_beam,
        {"width": st.Real(1, 6, size=10), "height": st.Real(20, 90, size=10)},
        {
            "volume": "minimize",
            "stress": st.Limit(max=14_000),
            "slenderness": st.Limit(max=20),
            "sag": st.Limit(max=2.7),
        },
        None,
        {
            "width": 0.03,
            "height": "1%",
            "load": stats.norm(50_000, 2500),
            "modulus": stats.lognorm(0.03, scale=2e7),
        },
        0.99,
        250,
    ),
    "ellipsoids": Job(
        ellipsoids,
        {"x": st.Real(-2, 3, size=40)},
        {"distance": "minimize", "radius": st.Limit(max=0.7)},
        None,
        {"x": 0.05},
        0.9,
        400,
    ),
    "filter": Job(
        ladder_filter,
        {"coil": _sizes(0.3, 3, 6), "capacitor": _sizes(0.3, 3, 5)},
        {"leak": "minimize", "loss": st.Limit(max=1.5)},
        {"load": [0.9, 1.0, 1.1]},
        {"coil": "2%", "capacitor": "1%"},
        0.95,
        400,
    ),
    "gates": Job(
        gates,
        {"size": _sizes(1, 30, 30)},
        {"energy": "minimize", "delay": st.Limit(max=50)},
        {"supply": [0.9, 1.1]},
        {"size": "4%", "wire": stats.uniform(0.8, 0.4), "threshold": stats.norm(0.3, 0.01)},
        0.98,
        400,
    ),
    "fin": Job(
        fin,
        {"thickness": _sizes(0.3, 8, 60)},
        {"metal": "minimize", "rise": st.Limit(max=30), "stress": st.Limit(max=250)},
        None,
        {"thickness": 0.04, "conductivity": stats.norm(200, 6), "film": stats.lognorm(0.08, 0, 50)},
        0.99,
        600,
    ),
}
