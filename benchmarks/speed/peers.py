"""Batched fits and searches beside other libraries', with the accuracy that each reaches."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import saea_torch as st
from benchmarks.common.tables import markdown
from saea_torch.cli.bench.timing import fastest

Fit = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # x, y, queries -> predictions


def _truth(x: np.ndarray) -> np.ndarray:
    weights = np.geomspace(1, 0.01, x.shape[-1])
    return (np.sin(3 * x) + x * np.roll(x, 1, -1)) @ weights


def _in_turn(fit: Fit) -> Fit:
    return lambda *batches: np.array([np.ravel(fit(*one)) for one in zip(*batches, strict=True)])


def _ours(model: type) -> Fit:
    return lambda x, y, queries: model().fit(x, y)(queries).numpy()


def _torchrbf(x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
    from torchrbf import RBFInterpolator

    x, y, queries = (torch.tensor(a, dtype=torch.float32) for a in (x, y[:, None], queries))
    return RBFInterpolator(x, y, kernel="cubic", degree=1)(queries).numpy()


def _smt(
    name: str, x: np.ndarray, y: np.ndarray, queries: np.ndarray, **options: float
) -> np.ndarray:
    from smt import surrogate_models

    model = getattr(surrogate_models, name)(print_global=False, **options)
    model.set_training_values(x, y)
    model.train()
    return model.predict_values(queries)


def _egobox(x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
    from egobox import Gpx

    return Gpx.builder(theta_n_start=1, seed=0).fit(x, y).predict(queries)


def _gpytorch(x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """In batch mode, through BoTorch's model, with 25 steps of Adam."""
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = SingleTaskGP(torch.tensor(x), torch.tensor(y[..., None]))
    evidence = ExactMarginalLogLikelihood(model.likelihood, model)
    adam = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(25):
        adam.zero_grad()
        (-evidence(model(*model.train_inputs), model.train_targets).sum()).backward()
        adam.step()
        model.likelihood.noise_covar.raw_noise.data.clamp_(min=1e-4)
    with torch.no_grad():
        return model.posterior(torch.tensor(queries)).mean[..., 0].numpy()


def peer_fits() -> str:
    tasks: dict[tuple[str, int, int, int], dict[str, Fit]] = {
        ("RBFs", 50, 150, 30): {
            "saea_torch": _ours(st.surrogates.RBF),
            "torchrbf": _in_turn(_torchrbf),
            "SMT": _in_turn(partial(_smt, "RBF", d0=5.0, poly_degree=1)),
        },
        ("Gaussian processes", 4, 100, 20): {
            "saea_torch": _ours(st.surrogates.MaternProcess),
            "GPyTorch": _gpytorch,
            "egobox": _in_turn(_egobox),
            "SMT, KPLS": _in_turn(partial(_smt, "KPLS", n_comp=3, n_start=1)),
        },
        ("Gaussian processes", 200, 60, 10): {
            "saea_torch": _ours(st.surrogates.MaternProcess),
            "GPyTorch": _gpytorch,
            "egobox": _in_turn(_egobox),
        },
    }
    rng, rows = np.random.default_rng(0), []
    for (kind, models, count, dim), fits in tasks.items():
        x, queries = rng.random((models, count, dim)), rng.random((models, 200, dim))
        timings = {n: fastest(partial(fit, x, _truth(x), queries), 2) for n, fit in fits.items()}
        for name, (seconds, found) in timings.items():
            error = np.sqrt(np.mean((found - _truth(queries)) ** 2)) / _truth(queries).std()
            cells = (
                f"{seconds:.3f}",
                f"{seconds / timings['saea_torch'].seconds:.1f}",
                f"{error:.3f}",
            )
            rows.append([f"{models} {kind} of {count} points, {dim}-D", name, *cells])
    return markdown(["Task", "Library", "Seconds", "Times ours", "Relative error"], rows)


def _evox(models: st.surrogates.RBF, count: int, dim: int) -> torch.Tensor:
    """One instance of its PSO for each model under `vmap`, with the same constriction."""
    from evox.algorithms import PSO
    from evox.core import Problem, use_state, vmap
    from evox.workflows import StdWorkflow

    class Cubic(Problem):
        def __init__(self, k: int) -> None:
            super().__init__()
            for name in ("x_mean", "x_scale", "centres", "weights", "tail"):
                self.register_buffer(name, getattr(models, name)[k].float())

        def evaluate(self, x: torch.Tensor) -> torch.Tensor:
            z = (x - self.x_mean) / self.x_scale
            radial = torch.cdist(z, self.centres) ** 3
            return (radial @ self.weights + z @ self.tail[1:] + self.tail[0])[:, 0]

    box = torch.zeros(dim), torch.ones(dim)
    flows = [StdWorkflow(PSO(30, *box, 0.7298, 1.496, 1.496), Cubic(k)) for k in range(count)]
    parameters, buffers = torch.func.stack_module_state(flows)
    state = vmap(use_state(flows[0].init_step), randomness="different")(parameters | buffers)
    step = vmap(use_state(flows[0].step), randomness="different")
    for _ in range(100):
        state = step(state)
    return models(state["algorithm.global_best_location"].double().unsqueeze(1))[:, 0]


def peer_search() -> str:
    x = torch.tensor(np.random.default_rng(0).random((50, 150, 30)))
    models, low = st.surrogates.RBF().fit(x, _truth(x.numpy())), torch.zeros_like(x[:, 0])
    ours = fastest(lambda: st.search.swarm(models, low, low + 1, seed=0).value)
    timings = {"saea_torch": ours, "EvoX": fastest(partial(_evox, models, 50, 30), 2)}
    rows = (
        [name, f"{seconds:.3f}", f"{seconds / ours.seconds:.1f}", f"{found.mean():.3f}"]
        for name, (seconds, found) in timings.items()
    )
    return markdown(["Library", "Seconds", "Times ours", "Mean minimum"], rows)
