"""Each compiled kernel of a device against plain torch, or against SciPy."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import saea_kernels
from saea_kernels import check, cpu, cuda, quadratic_programme, radial
from saea_kernels.types import (
    Covariance,
    Evolution,
    GradientDescent,
    Kind,
    Programmes,
    SocialSwarm,
    Swarm,
)
from saea_torch.cli.bench.local_step import scipy_rbf, typical_task
from saea_torch.surrogates import RBF, gaussian_process
from saea_torch.surrogates.covariance import polynomials
from saea_torch.surrogates.process import BatchedGP, with_gradient
from saea_torch.surrogates.solve import solve

_CPU = torch.device("cpu")
_SEARCHES = {
    "swarm": Swarm,
    "evolve": Evolution,
    "social_swarm": SocialSwarm,
    "descend": GradientDescent,
}
_COUNTS = 15, 31, 63  # of a process's points: one for each binary on a GPU


def faults(device: torch.device) -> Iterator[tuple[str, str]]:
    """Each kernel's name, and what is wrong with it or ""."""
    for name, disagreement in _checks(device).items():
        try:
            yield name, disagreement()
        except Exception as error:  # a compiler or a driver may raise anything
            yield name, cuda.describe(error)


def _checks(device: torch.device) -> dict[str, Callable[[], str]]:
    found: dict[str, Callable[[], str]] = {"interpolate": partial(_interpolate, device)}
    if (backend := saea_kernels.backend(device)) == "torch":
        return found
    searches: Any = cpu
    processes: Any = cpu
    forms: tuple[check.Form, ...]
    if backend == "triton":
        from saea_kernels.cuda import launch, processes

        searches, forms = launch, check.FORMS
    else:
        found |= {"factorise": _factorise, "solve": _solve, "slopes": _slopes}
        found |= {"values": _values, "means": _means, "programmes": _programmes}
        forms = *check.FORMS, *check.CPU_FORMS
    for name, kind in _SEARCHES.items():
        own = [form for form in forms if isinstance(form.settings, kind)]
        found[name] = partial(check.disagreement, searches, device, own)
    for name in ("deviance", "posterior"):
        found[name] = partial(_of_processes, name, getattr(processes, name), device)
    return found


def _interpolate(device: torch.device) -> str:
    """One RBF alone, and two that share most of their points, as local models do."""
    _, x, y, _ = typical_task(2, 5)
    rows, queries = np.arange(60) + np.array([[0], [5]]), x[65:]
    expected = torch.from_numpy(np.array([scipy_rbf(x[own], y[own])(queries) for own in rows]))
    points, values, shared = (torch.as_tensor(array, device=device) for array in (x, y, rows))
    models = RBF().fit(points[:60], values[:60]), RBF().fit_rows(points, values, shared)
    error = check.distance([model(queries) for model in models], [expected[0], expected])
    return check.verdict(error, "an RBF", tolerance=1e-6)


def _of_processes(name: str, kernel: Callable[..., Any], device: torch.device) -> str:
    for count in _COUNTS:
        logs, terms, y, mask = check.process_arguments("deviance", count, _CPU)
        x = terms[..., : logs.shape[1] - 4]
        data: tuple[torch.Tensor, ...] = logs, polynomials(x), y, mask
        fitted, slope = with_gradient(*data)
        expected = fitted.deviance().mean(1), slope
        if name == "posterior":
            mean, variance = fitted.predict(x / 2)
            data = *fitted[:5], polynomials(x / 2)
            expected = mean, (variance / fitted.scale)[..., 0]
        error = check.distance(kernel(*(tensor.to(device) for tensor in data)), expected)
        if fault := check.verdict(error, f"processes of {count} points"):
            return fault
    return ""


def _values() -> str:
    models, middle, _, _ = check.random_searches(Kind.MATERN, check.SMALL, _CPU)
    found = cpu.values(models, middle, models.centres)
    expected = radial.values(models, middle.unsqueeze(1) + models.centres)
    return check.verdict(check.distance([found], [expected]), "a Matérn model")


def _means() -> str:
    logs, terms, y, mask = check.process_arguments("deviance", 41, _CPU)
    x = terms[..., : logs.shape[1] - 4]
    means = BatchedGP.fit(logs, x, y, mask).means
    error = check.distance([cpu.posterior_mean(*means, polynomials(x / 2))], [means(x / 2)])
    return check.verdict(error, "a process's means")


def _padded_data() -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, Covariance]:
    """x (b, n, d), y (b, n, 1), their mask, and a well conditioned covariance."""
    _, x, y, mask = check.process_arguments("deviance", 41, _CPU)
    ones = x.new_ones(len(x))
    return x, y[..., :1] * mask.unsqueeze(2), mask, Covariance(Kind.GAUSSIAN, ones, ones / 100)


def _factorise() -> str:
    x, y, mask, covariance = _padded_data()
    ours, theirs = (module.factorise(x, mask, y, covariance) for module in (cpu, radial))
    error = check.distance([ours.lower.tril(), ours.whitened], theirs[:2])
    return check.verdict(error, "a Cholesky factor")


def _solve() -> str:
    x, y, mask, covariance = _padded_data()
    solution = solve(x, y, mask, covariance, degree=1, is_fused=False)
    expected = solution.weights[..., 0], solution.tail[..., 0], solution.deviance
    error = check.distance(cpu.solve(x, y[..., 0], mask, covariance, 1), expected)
    return check.verdict(error, "a Kriging model")


def _slopes() -> str:
    x, y, mask, _ = _padded_data()
    data = x, y[..., 0], mask, x.new_full((len(x), 2), 0.5)
    error = check.distance([cpu.gaussian_slopes(*data)], [gaussian_process.slopes(*data)])
    return check.verdict(error, "a Gaussian process")


def _programmes() -> str:
    x, y, _, _ = _padded_data()
    hessian, one, b = x.mT @ x / x.shape[1], torch.ones_like(x[:, 0]), y[..., 0]
    given = Programmes(x[:, 0], hessian, x, b, torch.ones_like(b), -one, one / 3, one.diag_embed())
    ours, theirs = cpu.solve_programmes(given), quadratic_programme.reference(given)
    return check.verdict(check.distance(ours[:1], theirs[:1]), "a quadratic programme", 1e-5)
