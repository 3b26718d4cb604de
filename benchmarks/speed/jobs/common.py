"""The list of jobs, and the inputs that they share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import saea_torch as st

Work = Callable[[], Any]
QUIET: dict[str, Any] = {"seed": 77, "device": "cpu", "progress": False}


class Job(NamedTuple):
    title: str  # in which n is the size
    usual: int
    prepare: Callable[[int], Work]


JOBS: dict[str, Job] = {}


def job(title: str, usual: int) -> Callable[[Callable[[int], Work]], Callable[[int], Work]]:
    def register(prepare: Callable[[int], Work]) -> Callable[[int], Work]:
        JOBS[prepare.__name__] = Job(title, usual, prepare)
        return prepare

    return register


def box(dim: int) -> list[tuple[int, int]]:
    return [(0, 1)] * dim


def points(count: int, dim: int) -> np.ndarray:
    return np.random.default_rng(77).random((count, dim))


def landscape(x: Any) -> Any:
    """(..., d) -> (...). It is coupled, unequal and off centre, and no method was tuned on it."""
    places = np.arange(np.shape(x)[-1])
    z = np.asarray(x) - 0.5 - 0.3 * np.sin(1.7 * places + 1)
    return (np.log1p(9 * z**2) + 0.4 * z * np.roll(z, 1, -1)) @ (1 / (1 + places) ** 0.5)


def distances(x: np.ndarray, count: int) -> np.ndarray:
    """(..., d) -> (..., count): squared, to as many fixed points. They make a wide front."""
    return np.square(x[..., None, :] - points(count, x.shape[-1])).sum(-1)


def sensors(dim: int, count: int) -> Callable[[np.ndarray], np.ndarray]:
    """A simulation of `count` smooth outputs."""
    mixing = (points(count, dim) - 0.5) * 4 / dim**0.5
    offsets = mixing @ points(1, dim)[0] + 0.1 * np.cos(np.arange(count))
    return lambda x: np.tanh(mixing @ x - offsets)


def finished_run(count: int, dim: int, **options: Any) -> st.Result:
    """The result of random points, so that preparing it takes no search."""
    optimizer = st.Optimizer(box(dim), max_evals=count, seed=77, device="cpu", **options)
    optimizer.tell(x := points(count, dim), landscape(x))
    optimizer.close()
    return optimizer.result()
