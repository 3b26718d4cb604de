"""The same work by this library and by what a user would pick instead, on the same cores."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch

import saea_torch as st
from benchmarks.common import study
from benchmarks.common.tables import markdown
from benchmarks.quality.rivals import RIVALS
from benchmarks.quality.task import Task
from benchmarks.speed.jobs.common import QUIET, landscape
from saea_torch.algorithms import gsga
from saea_torch.cli.bench import local_step
from saea_torch.cli.bench.local_step import Workload, batched, fastest, on_all_cores, typical_task

Fit = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # x, y, queries -> predictions
_LOOPS = {"SciPy loop": local_step.scipy_rbf, "NumPy loop": local_step.numpy_rbf}
_RUNS = 24
_SAMPLED = 16  # the loops are timed on one in this many of a run's local steps


class Outcome(NamedTuple):
    seconds: float
    score: float | None = None  # an error or a minimum: lower is better


Contest = tuple[str, Outcome, dict[str, Outcome]]  # the task, ours, and the others'


def _gsga_run(device: torch.device) -> tuple[float, list[Workload]]:
    """The optimiser time of a run on a shifted Ackley function, and the local steps it took."""
    problem = st.problems.get("ackley", 50, shift=0)
    run = partial(st.minimize, problem, None, "gsga", device=device, progress=False)
    run(max_evals=400)  # loads the kernels
    with mock.patch.object(gsga, "guides", wraps=gsga.guides) as guides:
        seconds = run(max_evals=1000, seed=0).optimizer_time
    return seconds, [
        Workload(*(t[0].cpu().numpy() for t in (population, data.x, data.y)), swarm)
        for (population, _, data, swarm, *_), _ in guides.call_args_list
    ]


def _gsga() -> Iterator[Contest]:
    device = torch.device(study.OPTIONS["device"])
    ours, steps = _gsga_run(device)
    on_all_cores(steps[0], local_step.scipy_rbf)  # starts the processes
    sample = steps[_SAMPLED // 2 :: _SAMPLED]
    loops = {}
    for name, fit in _LOOPS.items():
        seconds = [fastest(partial(on_all_cores, task, fit), 1).seconds for task in sample]
        loops[name] = Outcome(np.mean(seconds) * len(steps))
    yield "GSGA, 50 variables, 1000 evaluations", Outcome(ours), loops

    def timed(work: Callable[[], np.ndarray], repeats: int) -> Outcome:
        seconds, minima = fastest(work, repeats)
        return Outcome(seconds, minima.mean())

    task = typical_task(50, 50)
    loops = {name: timed(partial(on_all_cores, task, fit), 2) for name, fit in _LOOPS.items()}
    yield "One local step of it", timed(partial(batched, task, device), 7), loops


def _default() -> Iterator[Contest]:
    problem, budget = st.problems.get("rosenbrock", 20, shift=77), 50
    ours = fastest(partial(st.minimize, problem, max_evals=budget, **QUIET), 2)
    theirs = fastest(partial(RIVALS["BoTorch"], Task(problem), budget, 77), 1)
    task = f"The default, 20 variables, {budget} evaluations"
    yield task, Outcome(ours.seconds), {"BoTorch loop": Outcome(theirs.seconds)}


def _batches() -> Iterator[Contest]:
    problem = st.problems.get("rosenbrock", 10, shift=77)

    def timed(work: Callable[[], list[st.Result]]) -> Outcome:
        seconds, results = fastest(work, 1)
        return Outcome(seconds, np.median([result.fun for result in results]))

    def in_turn(method: str, options: dict[str, Any]) -> list[st.Result]:
        return [st.minimize(problem, None, method, **options | {"seed": k}) for k in range(_RUNS)]

    for name, method, budget in ("the default", "auto", 100), ("GSGA", "gsga", 200):
        options = QUIET | {"max_evals": budget}
        together = partial(st.minimize_many, problem, None, method, **options)
        together(runs=2)
        batch, loop = timed(partial(together, runs=_RUNS)), timed(partial(in_turn, method, options))
        yield f"{_RUNS} runs of {name}, as a batch", batch, {"in turn": loop}


def _in_turn(fit: Fit) -> Fit:
    return lambda *batches: np.array([np.ravel(fit(*one)) for one in zip(*batches, strict=True)])


def _ours(model: type) -> Fit:
    return lambda x, y, queries: model().fit(x, y)(queries).numpy()


def _torchrbf(x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
    from torchrbf import RBFInterpolator

    x, y, queries = (torch.tensor(a, dtype=torch.float32) for a in (x, y[:, None], queries))
    return RBFInterpolator(x, y, kernel="cubic", degree=1)(queries).numpy()


def _smt(x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
    from smt.surrogate_models import RBF

    model = RBF(print_global=False, d0=5.0, poly_degree=1)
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


def _fits() -> Iterator[Contest]:
    def timed(fit: Fit, *shape: int) -> Outcome:
        rng = np.random.default_rng(77)
        x, queries = rng.random(shape), rng.random((shape[0], 200, shape[2]))
        seconds, found = fastest(partial(fit, x, landscape(x), queries), 2)
        truth = landscape(queries)
        return Outcome(seconds, np.sqrt(np.mean((found - truth) ** 2)) / truth.std())

    rbfs = {"torchrbf": _in_turn(_torchrbf), "SMT": _in_turn(_smt)}
    processes = {"GPyTorch": _gpytorch, "egobox": _in_turn(_egobox)}
    for kind, model, shape, others in (
        ("RBFs", st.surrogates.RBF, (50, 150, 30), rbfs),
        ("Gaussian processes", st.surrogates.MaternProcess, (200, 60, 10), processes),
    ):
        task = f"Fit {shape[0]} {kind}, {shape[1]} points, {shape[2]} variables"
        yield task, timed(_ours(model), *shape), {n: timed(f, *shape) for n, f in others.items()}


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


def _search() -> Iterator[Contest]:
    x = np.random.default_rng(77).random((50, 150, 30))
    models, low = st.surrogates.RBF().fit(x, landscape(x)), torch.zeros(50, 30, dtype=torch.float64)
    ours = fastest(lambda: st.search.swarm(models, low, low + 1, seed=77).value)
    theirs = fastest(partial(_evox, models, 50, 30), 2)
    ours, theirs = (Outcome(seconds, float(minima.mean())) for seconds, minima in (ours, theirs))
    yield "A swarm on each of 50 RBFs", ours, {"EvoX": theirs}


def alternatives() -> str:
    rows = []
    for contests in (_gsga, _default, _batches, _fits, _search):
        for task, ours, others in contests():
            times = [
                f"{name} **{own.seconds / ours.seconds:.1f}×**" for name, own in others.items()
            ]
            scores = [
                f"{own.score:.3g}" for own in (ours, *others.values()) if own.score is not None
            ]
            rows.append([task, f"{ours.seconds:.2g}", ", ".join(times), ", ".join(scores)])
    return markdown(["Task", "Our seconds", "Its time over ours", "Results, ours first"], rows)
