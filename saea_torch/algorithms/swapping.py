"""A surrogate of the user's own, in the place of a paper's."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from saea_torch import _checks
from saea_torch.surrogates import RBF, Ensemble, GaussianProcess, Quadratic, Surrogate
from saea_torch.surrogates.base import fit_with_gradients

Swapped = str | Surrogate | None

_NAMED: dict[str, Callable[[], Surrogate]] = {
    "ensemble": lambda: Ensemble([GaussianProcess(), RBF("linear"), Quadratic()]),
    "quadratic": lambda: Quadratic(ridge=1.0),  # smooths, though points are as few as terms
    "gp": GaussianProcess,
    "linear-rbf": lambda: RBF("linear"),
    "cubic-rbf": RBF,
}


def check_surrogate(surrogate: object) -> object:
    if isinstance(surrogate, str):
        return _checks.choice("surrogate", surrogate, _NAMED)
    if isinstance(surrogate, type) or not (callable(surrogate) and hasattr(surrogate, "fit")):
        raise TypeError(f"A surrogate is a name, or a module with fit(x, y); got {surrogate!r}.")
    return surrogate


def check_surrogates(method: Any, uses_local: bool, uses_global: bool) -> None:
    for name, is_used in (("local_surrogate", uses_local), ("global_surrogate", uses_global)):
        if (surrogate := getattr(method, name)) is not None:
            if not is_used:
                raise ValueError(f"The other settings turn off the step that {name} is for.")
            object.__setattr__(method, name, check_surrogate(surrogate))


def fitter(surrogate: Swapped) -> Callable[[Tensor, Tensor], Surrogate] | None:
    return None if surrogate is None else partial(fit_copy, surrogate)


def fit_copy(surrogate: str | Surrogate, x: Tensor, y: Tensor) -> Surrogate:
    """A batch of it, on x (b, n, d) and y (b, n)."""
    if isinstance(surrogate, str):
        return fit_with_gradients(_NAMED[surrogate](), x, y)
    model = fit_with_gradients(copy.deepcopy(surrogate), x, y)
    if not (model(x[..., :1, :]).isfinite().any() or model(x).isfinite().any()):
        raise ValueError(
            f"The surrogate {type(surrogate).__name__} predicts no finite number, not even at the "
            "points that it was fitted to. The method would search blindly."
        )
    return model
