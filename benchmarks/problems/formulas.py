"""Simulations with their arrays exposed. Each family has four sizes and formulas of its own kind.

All are on the unit cube, with one array `x`. The suite leaves out the families in TUNING.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

TUNING = "beam", "antenna", "ripples"


class Simulation(NamedTuple):
    dim: int
    outputs: Callable[[np.ndarray], np.ndarray]  # (d,) -> (m,), which a formula calls `y`
    formula: str
    kind: str

    def computed(self, text: str, x: np.ndarray, y: np.ndarray, **names: float) -> Any:
        """The value of the formula, or of a part of it. The text is one of this file's own."""
        return eval(text, {**vars(np), "x": x, "y": y, **names})


def beam(dim: int) -> Callable[[np.ndarray], np.ndarray]:
    """The stresses along a propped cantilever, under two loads."""
    places = (np.arange(4 * dim) + 0.5) / (4 * dim)
    loads = np.stack([places**2 / 2, np.maximum(places - 0.35, 0)])

    def stresses(x: np.ndarray) -> np.ndarray:
        height = np.repeat(0.3 + 1.2 * x, 4)
        prop = (loads * places / height**3).sum(1) / (places**2 / height**3).sum()
        return (6 * (loads - prop[:, None] * places) / height**2).ravel()

    return stresses


def antenna(dim: int) -> Callable[[np.ndarray], np.ndarray]:
    """The field of a symmetric array outside its main lobe, by the elements' spacing."""
    sines = np.linspace(1.1 / dim, 1, 9 * dim)
    return lambda x: np.cos(2 * np.pi * np.outer(sines, np.cumsum(0.3 + 0.5 * x) - 0.25)).mean(1)


def ripples(dim: int) -> Callable[[np.ndarray], np.ndarray]:
    rng = np.random.default_rng(dim)
    mixing, best = rng.normal(size=(2 * dim, dim)) / dim**0.5, rng.uniform(0.15, 0.85, dim)
    return lambda x: (z := 4 * mixing @ (x - best)) + 0.25 * np.sin(9 * z + np.arange(2 * dim))


def coating(dim: int) -> Callable[[np.ndarray], np.ndarray]:
    """The reflection of alternating layers on a substrate, over a band: real, then imaginary."""
    waves, indices = np.linspace(0.7, 1.4, 60), np.resize([2.1, 1.38], dim)

    def reflection(x: np.ndarray) -> np.ndarray:
        admittance = np.full(len(waves), 3.5 + 0j)
        for index, thickness in zip(indices, x * 1.5 / dim, strict=True):
            t = 1j * np.tan(2 * np.pi * index * thickness / waves)
            admittance = index * (admittance + index * t) / (index + admittance * t)
        r = (1 - admittance) / (1 + admittance)
        return np.append(r.real, r.imag)

    return reflection


def plate(dim: int) -> Callable[[np.ndarray], np.ndarray]:
    """The temperatures of a plate with hot spots, by the conductivity of its patches."""
    side, rng = 14, np.random.default_rng(dim)
    cells = np.indices((side, side)).reshape(2, -1).T / side
    patch = np.linalg.norm(cells[:, None] - rng.random((dim, 2)), axis=2).argmin(1)
    heat = np.exp(-40 * np.square(cells[:, None] - rng.random((4, 2))).sum(2)).sum(1) / 10
    ids = np.arange(side**2).reshape(side, side)
    pairs = [
        (ids[:, :-1].ravel(), ids[:, 1:].ravel(), 1),
        (ids[:-1].ravel(), ids[1:].ravel(), side),
    ]

    def temperatures(x: np.ndarray) -> np.ndarray:
        k, bands = (0.1 + 2 * x)[patch], np.zeros((side + 1, side**2))
        for a, b, gap in pairs:
            conductance = 2 / (1 / k[a] + 1 / k[b])
            bands[0, a] += conductance
            bands[0, b] += conductance
            bands[gap, a] = -conductance
        bands[0, :side] += 2 * k[:side]  # the cooled edge
        return linalg.solveh_banded(bands, heat, lower=True)

    return temperatures


def tower(dim: int) -> Callable[[np.ndarray], np.ndarray]:
    """The sway of a building's roof at each frequency, by its springs and dampers."""
    storeys, rates = dim // 2, np.linspace(0.02, 0.9, 80)
    drifts = np.eye(storeys) - np.eye(storeys, k=-1)

    def sway(x: np.ndarray) -> np.ndarray:
        links = (0.5 + 2 * x[:storeys]) + 1j * rates[:, None] * (0.1 + 3 * x[storeys:])
        matrix = (
            drifts.T * links[:, None] @ drifts - rates[:, None, None] ** 2 * np.eye(storeys) / 4
        )
        return (
            np.abs(np.linalg.solve(matrix, np.ones((len(rates), storeys, 1)))[:, -1, 0])
            / storeys**2
        )

    return sway


def reactor(dim: int) -> Callable[[np.ndarray], np.ndarray]:
    """A → B → C in a batch, by each step's temperature: B, and then the heat that is given off."""

    def course(x: np.ndarray) -> np.ndarray:
        a, b, found = 1.0, 0.0, []
        for temperature in np.repeat(x, 2).tolist():
            first, second = 1 - np.exp(-np.exp([2 * temperature, 4 * temperature - 2.5]) / dim / 2)
            a, b = a * (1 - first), (b + a * first) * (1 - second)
            found.append((b, 2 * dim * a * first))
        return np.ravel(found, "F")

    return course


def _simulations() -> Iterator[tuple[str, Simulation]]:
    power = "(y[:60] ** 2 + y[60:] ** 2)"
    families: dict[Any, list[tuple[int, str, str]]] = {
        beam: [
            (24, "max(abs(y)) * mean(0.3 + 1.2 * x) ** 3 + mean(x)", "worst case"),
            (50, "mean(x) + 0.1 * sum(maximum(abs(y) - 1, 0))", "penalty"),
            (30, "mean(y ** 2) * mean(0.3 + 1.2 * x) ** 4 + 0.1 * mean(x)", "sum"),
            (80, "max(abs(y)) + 3 * mean(x)", "worst case"),
        ],
        antenna: [
            (20, "max(abs(y))", "worst case"),
            (40, "max(abs(y))", "worst case"),
            (30, "mean(y ** 2)", "sum"),
            (24, "mean(abs(y)) / (1 + mean(x))", "ratio"),
        ],
        ripples: [
            (20, "max(abs(y))", "little help"),
            (30, "mean(y ** 2)", "little help"),
            (20, "mean(abs(y))", "little help"),
            (40, "std(y)", "little help"),
        ],
        coating: [
            (20, f"max{power}", "worst case"),
            (40, f"max{power}", "worst case"),
            (30, f"mean{power}", "sum"),
            (24, f"mean({power}[:25]) / mean({power}[35:])", "ratio"),
        ],
        plate: [
            (24, "max(y) + 8 * mean(x)", "worst case"),
            (60, "max(y) * (0.1 + mean(x))", "worst case"),
            (40, "mean(x) + mean(maximum(y - 2.5, 0))", "penalty"),
            (30, "y[150] + 8 * mean(x)", "little help"),
        ],
        tower: [
            (20, "max(y) + 4 * mean(x)", "worst case"),
            (40, "max(y) * (0.2 + mean(x))", "worst case"),
            (24, "mean(y ** 2) + 2 * mean(x)", "sum"),
        ],
        reactor: [
            (30, "5 * maximum(max(y[60:]) - 0.9, 0) - y[59]", "penalty"),
            (40, "-y[79]", "little help"),
        ],
    }
    for family, members in families.items():
        for k, (dim, formula, kind) in enumerate(members):
            yield f"{family.__name__}-{k + 1}", Simulation(dim, family(dim), formula, kind)


@cache
def part(name: str) -> dict[str, Simulation]:
    """ "tuning" or "test"."""
    return {
        n: s for n, s in _simulations() if (n.partition("-")[0] in TUNING) == (name == "tuning")
    }
