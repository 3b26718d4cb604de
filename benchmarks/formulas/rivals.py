"""Other ways to use a simulation's figures. Each gives the formula's value at its points."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from benchmarks.formulas.plain import through_the_formula
from benchmarks.formulas.problems import Simulation

_FUNCTIONS = {
    **{name: getattr(torch, name) for name in ("abs", "max", "mean", "sum")},
    "std": partial(torch.std, correction=0),
    "maximum": torch.clamp_min,
}


def as_tensors(formula: str) -> Callable[[Tensor, Tensor], Tensor]:
    """Of points (n, d) and figures (n, m). The text is one of this study's own."""
    code = compile(formula, "formula", "eval")
    return torch.func.vmap(lambda x, y: eval(code, {**_FUNCTIONS, "x": x, "y": y}))


def plain(simulation: Simulation, budget: int, seed: int) -> np.ndarray:
    formula, usual = as_tensors(simulation.formula), torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        return through_the_formula(simulation.figures, formula, simulation.dim, budget, seed)
    finally:
        torch.set_default_dtype(usual)


def slsqp(simulation: Simulation, budget: int, seed: int) -> np.ndarray:
    """With differences. A formula's one maximum becomes a level, with a row for each entry."""
    text, dim, rng = simulation.formula, simulation.dim, np.random.default_rng(seed)
    formula, seen = as_tensors(text), dict[bytes, np.ndarray]()
    values: list[float] = []
    peak = _peak(text)

    def figures(z: np.ndarray) -> np.ndarray:
        if (key := (x := z[:dim].clip(0, 1)).tobytes()) not in seen:
            if len(values) == budget:
                raise StopIteration
            seen[key] = simulation.figures(x)
            values.append(formula(torch.tensor(x)[None], torch.tensor(seen[key])[None]).item())
        return seen[key]

    def computed(text: str, z: np.ndarray) -> np.ndarray:
        names = {"x": z[:dim], "y": figures(z), "level": z[-1]}
        return eval(text, {**{name: getattr(np, name) for name in _FUNCTIONS}, **names})

    objective = partial(computed, text.replace(f"max{peak}", "level") if peak else text)
    rows = [{"type": "ineq", "fun": lambda z: z[-1] - computed(peak, z)}] * bool(peak)
    with suppress(StopIteration):
        while True:
            x = rng.uniform(0.3, 0.7, dim)
            optimize.minimize(
                objective,
                np.append(x, computed(peak, x).max()) if peak else x,
                method="SLSQP",
                bounds=[(0, 1)] * dim + [(None, None)] * bool(peak),
                constraints=rows,
                options={"maxiter": budget, "ftol": 1e-12, "eps": 1e-6},
            )
    return np.array(values)


def _peak(text: str) -> str:
    """What `max` is taken of, in its brackets."""
    if "max(" not in text:
        return ""
    rest = text[text.index("max(") + 3 :]
    depths = np.cumsum([(letter == "(") - (letter == ")") for letter in rest])
    return rest[: int(np.argmax(depths == 0)) + 1]


def botorch_step(x: Tensor, y: Tensor, formula: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """One point from BoTorch's loop for composite objectives, as its tutorial has it."""
    from botorch.acquisition import GenericMCObjective, qLogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from botorch.sampling import IIDNormalSampler
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = SingleTaskGP(x, y)
    few = {"options": {"maxiter": 10}}  # of the fit and of the search, which favours BoTorch
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs=few)
    objective = GenericMCObjective(lambda samples, X=None: -formula(X, samples))
    acquisition = qLogExpectedImprovement(
        model, -formula(x, y).min(), IIDNormalSampler(torch.Size([16])), objective
    )
    box = torch.stack([0 * x[0], 1 + 0 * x[0]])
    return optimize_acqf(acquisition, box, q=1, num_restarts=1, raw_samples=4, **few)[0]
