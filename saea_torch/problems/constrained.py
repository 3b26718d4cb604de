"""Five problems of CEC 2006 (Liang et al. 2006), and three engineering designs.

Each function takes (..., d) and returns (..., 1 + m): the value, and constraints that hold at <= 0.
"""

from typing import Any

import numpy as np

from saea_torch.problems.problem import Problem
from saea_torch.problems.truss import ten_bar_truss


def _g01(x: np.ndarray) -> np.ndarray:
    head, tail = x[..., :4], x[..., 9:12]
    value = 5 * (head - head**2).sum(-1, keepdims=True) - x[..., 4:].sum(-1, keepdims=True)
    shares = 2 * x[..., :3] + tail
    pairs = shares[..., [0, 0, 1]] + shares[..., [1, 2, 2]] - 10
    caps = [tail - 8 * x[..., :3], tail - 2 * x[..., 3:9:2] - x[..., 4:9:2]]
    return np.concatenate([value, pairs, *caps], -1)


def _g06(x: np.ndarray) -> np.ndarray:
    a, b = np.moveaxis(x, -1, 0)
    circles = [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]
    return np.stack([(a - 10) ** 3 + (b - 20) ** 3, *circles], -1)


def _g07(x: np.ndarray) -> np.ndarray:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = np.moveaxis(x, -1, 0)
    rest = (x[..., 2:] - [10, 5, 3, 1, 0, 11, 10, 7]) ** 2 @ [1, 4, 1, 2, 5, 7, 2, 1]
    outputs = [
        x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + 45 + rest,
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return np.stack(outputs, -1)


def _g09(x: np.ndarray) -> np.ndarray:
    x1, x2, x3, x4, x5, x6, x7 = np.moveaxis(x, -1, 0)
    value = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    outputs = [
        value + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7,
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return np.stack(outputs, -1)


def _g10(x: np.ndarray) -> np.ndarray:
    x1, x2, x3, x4, x5, x6, x7, x8 = np.moveaxis(x, -1, 0)
    outputs = [
        x1 + x2 + x3,
        0.0025 * (x4 + x6) - 1,
        0.0025 * (x5 + x7 - x4) - 1,
        0.01 * (x8 - x5) - 1,
        100 * x1 - x1 * x6 + 833.33252 * x4 - 83333.333,
        x2 * x4 - x2 * x7 - 1250 * x4 + 1250 * x5,
        x3 * x5 - x3 * x8 - 2500 * x5 + 1250000,
    ]
    return np.stack(outputs, -1)


def _pressure_vessel(x: np.ndarray) -> np.ndarray:
    """Sandgren's tank. The plates of its shell and its heads come in sixteenths of an inch."""
    shell, head, radius, length = np.moveaxis(x * [0.0625, 0.0625, 1, 1], -1, 0)
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost = material + shell**2 * (3.1661 * length + 19.84 * radius)
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return np.stack([cost, 0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume], -1)


_SEGMENTS, _SPAN, _LOAD, _STRESS, _ASPECT = 30, 500.0, 50_000.0, 14_000.0, 20  # cm and N
_MOMENTS = _LOAD * _SPAN * (1 - np.arange(_SEGMENTS) / _SEGMENTS)


def _stepped_beam(x: np.ndarray) -> np.ndarray:
    """A cantilever of widths, then heights. Each segment's stress and aspect are limited."""
    width, height = np.split(x, 2, -1)
    volume = (width * height).sum(-1, keepdims=True) * _SPAN / _SEGMENTS
    stress = 6 * _MOMENTS / (width * height**2)
    return np.concatenate([volume, stress - _STRESS, height - _ASPECT * width], -1)


def _least_beam_volume() -> float:
    """Each segment is fully stressed, and as slender as its limits allow."""
    width = np.maximum(1, (6 * _MOMENTS / _STRESS / _ASPECT**2) ** (1 / 3))
    return float(np.sqrt(6 * _MOMENTS * width / _STRESS).sum() * _SPAN / _SEGMENTS)


# name: (function, bounds, optimum)
FUNCTIONS = {
    "g01": (_g01, [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)], -15.0),
    "g06": (_g06, [(13, 100), (0, 100)], -6961.81387558),
    "g07": (_g07, [(-10, 10)] * 10, 24.30620906818),
    "g09": (_g09, [(-10, 10)] * 7, 680.6300573744),
    "g10": (_g10, [(100, 1e4)] + [(1e3, 1e4)] * 2 + [(10, 1e3)] * 5, 7049.2480205287),
    "pressure-vessel": (_pressure_vessel, [(1, 99)] * 2 + [(10, 200)] * 2, 6059.714335),
    "stepped-beam": (_stepped_beam, [(1, 5)] * 30 + [(5, 70)] * 30, _least_beam_volume()),
    "truss": (ten_bar_truss, [(0.1, 35)] * 10, 5060.85366),
}


def constrained(name: str) -> Problem:
    function, pairs, optimum = FUNCTIONS[name]
    bounds = np.array(pairs, dtype=float)
    count = len(function(bounds[:, 0])) - 1
    facts: dict[str, Any] = {"n_constraints": count}
    if name == "pressure-vessel":
        facts["integrality"] = np.arange(4) < 2
    if name == "truss":
        facts["variables"] = {f"bar {k}": pair for k, pair in enumerate(bounds.tolist(), 1)}
    return Problem(name, function, bounds, optimum, **facts)
