"""The default with one part taken out."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import numpy as np

import saea_torch as st
from saea_torch.algorithms.triad import allocation, views


def _without(*searches: int) -> AbstractContextManager[Any]:
    """Their turns go to the others."""
    shares = allocation.shares

    def fewer(*arguments: Any) -> np.ndarray:
        odds = shares(*arguments)
        others = odds * ~np.isin(allocation.SEARCHES, searches)
        return others if others.any() else odds

    return mock.patch.object(allocation, "shares", fewer)


def _without_smoothing() -> AbstractContextManager[Any]:
    return mock.patch.multiple(allocation, _SAMPLED=(0, 0), _CLEAR=0, _SHARES=(0, 1, 0.5, 1, 1))


# A patch, and whether the part also serves problems with constraints.
REMOVALS: dict[str, tuple[Callable[[], AbstractContextManager[Any]], bool]] = {
    "processes in all variables": (lambda: _without(allocation.PROCESS), True),
    "processes in a few": (lambda: _without(allocation.FEW_VARIABLES), False),
    "all views but the plain one": (
        lambda: mock.patch.object(views, "VIEWS", views.VIEWS[:1]),
        False,
    ),
    "the trust region": (lambda: _without(allocation.TRUST_REGION), True),
    "the local RBFs": (lambda: _without(allocation.BASINS), True),
    "smoothing": (_without_smoothing, False),
}


def without(part: str, constraints: int) -> Any:
    def run(fun: Any, bounds: np.ndarray, max_evals: int, seed: int) -> None:
        options = {"seed": seed, "n_constraints": constraints, "progress": False}
        with REMOVALS[part][0]():
            st.minimize(fun, bounds, max_evals=max_evals, **options)

    return run
