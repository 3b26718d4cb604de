"""A rival: one Gaussian process with a length scale for each variable, and nothing else.

It follows Hvarfner, Hellsten and Nardi 2024, "Vanilla Bayesian optimization performs great in high
dimensions", on the logarithm of the values. It works on the unit cube.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from botorch.acquisition.analytic import _log_ei_helper
from scipy.optimize import minimize
from scipy.stats import qmc
from torch import Tensor

Objective = Callable[[np.ndarray], float]


def descend(loss: Callable[[Tensor], Tensor], start: Tensor, bounds: list, steps: int) -> Tensor:
    def with_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(flat.reshape(start.shape), requires_grad=True)
        value = loss(point)
        return value.item(), torch.autograd.grad(value, point)[0].numpy().ravel()

    found = minimize(
        with_gradient, start.numpy().ravel(), jac=True, bounds=bounds, options={"maxiter": steps}
    )
    return torch.tensor(found.x.reshape(start.shape))


def kernel(a: Tensor, b: Tensor, logs: Tensor) -> Tensor:
    """`logs` (d + 1,) holds the logarithms of the length scales, and then of the noise."""
    a, b = (a - 0.5) / logs[:-1].exp(), (b - 0.5) / logs[:-1].exp()
    return torch.exp(a @ b.T - (a * a).sum(1, keepdim=True) / 2 - (b * b).sum(1) / 2)


def factor(x: Tensor, logs: Tensor) -> Tensor:
    return torch.linalg.cholesky(kernel(x, x, logs) + logs[-1].exp() * torch.eye(len(x)))


def tune(x: Tensor, y: Tensor, logs: Tensor, prior: Tensor) -> Tensor:
    variance = torch.tensor([3.0] * x.shape[1] + [1.0])

    def loss(logs: Tensor) -> Tensor:
        low = factor(x, logs)
        misfit = torch.linalg.solve_triangular(low, y, upper=False).square().sum() / 2
        return misfit + low.diagonal().log().sum() + ((logs - prior) ** 2 / variance).sum() / 2

    return descend(loss, logs, [(-3.7, 9)] * x.shape[1] + [(-9.2, 0)], 40)


def propose(x: Tensor, y: Tensor, logs: Tensor, rng: np.random.Generator) -> np.ndarray:
    """The best log expected improvement, from starts that move a few of the best's variables."""
    low, dim = factor(x, logs), x.shape[1]
    whitened = torch.linalg.solve_triangular(low, y, upper=False)

    def promise(z: Tensor) -> Tensor:
        k = torch.linalg.solve_triangular(low, kernel(x, z, logs), upper=False)
        spread = (1 - k.square().sum(0)).clamp_min(1e-12).sqrt()
        return _log_ei_helper((y.min() - (k * whitened).sum(0)) / spread) + spread.log()

    moves = rng.normal(0, 0.1, (256, dim)) * (rng.random((256, dim)) < 20 / dim)
    starts = torch.tensor(np.vstack([x[y.argmin()].numpy() + moves, rng.random((256, dim))]))
    starts = starts.clamp(0, 1)
    starts = starts[promise(starts).topk(2).indices]
    ends = descend(lambda z: -promise(z).sum(), starts, [(0, 1)] * 2 * dim, 20)
    return ends[promise(ends).argmax()].numpy()


def plain_gp(fun: Objective, dim: int, max_evals: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Every point (n, d) and its value (n,)."""
    rng = np.random.default_rng(seed)
    points = list(qmc.LatinHypercube(dim, seed=rng).random(20))
    values = [fun(point) for point in points]
    mode = math.sqrt(2) + math.log(dim) / 2 - 3  # of the paper's log-normal prior
    logs = prior = torch.tensor([mode] * dim + [-5.0], dtype=torch.float64)
    while len(values) < max_evals:
        x, y = torch.tensor(np.array(points)), torch.tensor(values).double().unsqueeze(1)
        y = (y - y.min() + (y - y.min()).median() + 1e-12).log()
        y = (y - y.mean()) / y.std().clamp_min(1e-12)
        if len(values) % 10 == 0:
            logs = tune(x, y, logs, prior)
        points.append(propose(x, y, logs, rng))
        values.append(fun(points[-1]))
    return np.array(points), np.array(values)
