"""The true outputs of a noisy run, as far as its draws show them.

With one objective, the best point is chosen on one set of draws and then measured on fresh ones, so
that luck in the choice cannot flatter the value. Until those are in, a regression stands in for
them. A front has too many points to draw each again, so it rests on Gaussian processes alone.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr, stdtrit
from torch import Tensor

from saea_torch._device import as_float64, plain_torch
from saea_torch.results.ledger import Ledger
from saea_torch.storage.records import CONFIRMATION
from saea_torch.surrogates.denoising import denoise
from saea_torch.surrogates.process import BatchedGP, Prior, fit_hyperparameters

_CPU = torch.device("cpu")
_POINTS = 250  # of the regression; more see through more noise, but cost n³
_FEW_VALUES = 0.7  # distinct ones for each point, below which they count as discrete
_FEWEST_DRAWS = 3  # that give a usable deviation

_FRONT_POINTS, _FEWEST_FRONT_POINTS = 400, 10  # the newest, for a front's Gaussian processes
_GROWTH = 1.3  # of the run, after which their hyperparameters are fitted again
_TUNING_STEPS = 20
_MOST_OUTPUTS = 24  # any further constraints stay as they were measured


class Estimate(NamedTuple):
    row: int
    outputs: np.ndarray  # (outputs,)
    error: float  # the objective's standard error


def is_exact(ledger: Ledger, among: list[int] | None = None) -> bool:
    """Whether points were repeated, and always gave the same outputs, by more than chance."""
    groups = [ledger.y[rows] for rows in ledger.repeats(among)]
    repeats = sum(len(y) - 1 for y in groups)
    agree = repeats >= _FEWEST_DRAWS and all((y == y[0]).all() for y in groups)
    return agree and not _resolution(ledger, among)


def _resolution(ledger: Ledger, among: list[int] | None = None) -> float:
    """The step between values, if they are counts or shares that can be equal by chance."""
    rows = ledger.candidates()
    rows = rows if among is None else np.intersect1d(rows, among).astype(int)
    values = np.unique(ledger.y[rows, 0])
    points = len(np.unique(ledger.unit[rows], axis=0))
    if len(values) > _FEW_VALUES * points and (values % 1).any():
        return 0.0
    return float(np.diff(values).min()) if len(values) > 1 else 1.0


def fails_its_draws(ledger: Ledger, draws: np.ndarray) -> bool:
    """Whether these draws of one point show that it violates a constraint."""
    g = ledger.y[draws, 1:].clip(-1e100, 1e100)
    margin = 2 * g.std(0, ddof=1) / len(g) ** 0.5 if len(g) > 1 else np.inf
    return bool((ledger.goal.violations(g.mean(0)) > margin).any())


def estimate(ledger: Ledger) -> Estimate:
    """The ledger must have a candidate."""
    rows = ledger.candidates()
    resolution = _resolution(ledger)
    fresh = np.array([ledger.entries[row].source == CONFIRMATION for row in rows])
    # A run that was extended has moved on from what it confirmed before.
    if fresh.any() and (rows > rows[fresh][-1]).sum() <= fresh.sum():
        draws = rows[fresh & (ledger.unit[rows] == ledger.unit[rows[fresh][-1]]).all(1)]
        y = ledger.y[draws]
        mean = np.where((y == y[0]).all(0), y[0], y.mean(0))
        if (count := len(draws)) >= _FEWEST_DRAWS and not fails_its_draws(ledger, draws):
            widening = stdtrit(count - 1, ndtr(2)) / 2  # so that ±2 errors hold 95%
            variance = y[:, 0].var(ddof=1) + resolution**2 / count  # as if one draw had differed
            return Estimate(draws[0], mean, float(widening * (variance / count) ** 0.5))
    found = by_regression(ledger)
    return found._replace(error=max(found.error, resolution / len(rows) ** 0.5))


def by_regression(ledger: Ledger) -> Estimate:
    """The point whose smoothed value is surely lowest, among those that are surely feasible."""
    goal, rows = ledger.goal, ledger.candidates()
    y = ledger.y[rows].clip(-1e100, 1e100) * goal.signs
    violations = goal.violations(y[:, 1:]).sum(1)
    leaders = np.lexsort([y[:, 0], violations])[: len(rows) // 10 + 1]
    middle = np.median(ledger.unit[rows[leaders]], 0)
    near = np.square(ledger.unit[rows] - middle).sum(1).argsort()[:_POINTS]
    rows, y = rows[near], y[near]
    mean, deviation = smoothed(ledger.unit[rows], y)
    exact = _exact_outputs(ledger)
    mean = np.where(exact, y, mean)
    deviation = np.where(exact, 0, deviation)
    # Upper confidence bounds: one deviation for the objective, and two for each inequality.
    widths = np.repeat([1, 2, 0], [1, goal.n_constraints - goal.n_equalities, goal.n_equalities])
    cautious = mean + widths * deviation
    is_sure = (goal.violations(cautious[:, 1:]) == 0).all(1).any()  # or else, probably feasible
    violations = goal.violations((cautious if is_sure else mean)[:, 1:]).sum(1)
    best = np.lexsort([cautious[:, 0], violations])[0]
    return Estimate(rows[best], mean[best] * goal.signs, float(deviation[best, 0]))


def _exact_outputs(ledger: Ledger) -> np.ndarray:
    """(outputs,): the constraints that no repeat has shown to be noisy."""
    same = [(ledger.y[rows] == ledger.y[rows[0]]).all(0) for rows in ledger.repeats()]
    return np.all(same, 0) & bool(same) & (np.arange(ledger.goal.n_columns) > 0)


def smoothed(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and deviations (n, k) of Gaussian processes, each with its likeliest settings."""
    if len(x) < 2 * _FEWEST_DRAWS:
        deviation = np.ptp(y, axis=0) if len(x) > 1 else np.abs(y[0])
        return y, np.tile(deviation, (len(y), 1))
    with plain_torch(_CPU):
        means, deviations = denoise(as_float64(x), as_float64(y))
    return means.numpy(), deviations.numpy()


def smoothed_outputs(ledger: Ledger) -> tuple[np.ndarray, np.ndarray]:
    """For a front: estimates and errors (rows, outputs). An inequality must also hold as drawn."""
    goal = ledger.goal
    y = ledger.y.copy()
    errors = np.full_like(y, np.inf)
    count = min(goal.n_columns - goal.n_equalities, _MOST_OUTPUTS)
    rows = np.flatnonzero((np.abs(y[:, :count]) < 1e100).all(1) & ledger.informative)
    if len(rows) < _FEWEST_FRONT_POINTS:
        return y, errors
    data = np.hstack([ledger.unit[rows] - 0.5, y[rows, :count]])
    refits = int(np.log(len(rows) / _FEWEST_FRONT_POINTS) / np.log(_GROWTH))
    at_last_refit = data[: int(_FEWEST_FRONT_POINTS * _GROWTH**refits)][-_FRONT_POINTS:]
    with plain_torch(_CPU):
        logs = _hyperparameters(at_last_refit.tobytes(), ledger.space.dim, count)
        x, targets, mask, mean, spread = _standardised(data[-_FRONT_POINTS:], count)
        everywhere = torch.from_numpy(data[None, :, :-count])
        found = BatchedGP.fit(logs, x, targets, mask).predict(everywhere)
    estimates, variances = (t[..., 0].mT.numpy() for t in found)
    y[rows, :count] = mean + spread * estimates
    errors[rows, :count] = spread * variances**0.5
    y[:, goal.n_objectives :] = np.maximum(y, ledger.y)[:, goal.n_objectives :]
    return y, errors


def _standardised(
    data: np.ndarray, count: int
) -> tuple[Tensor, Tensor, Tensor, np.ndarray, np.ndarray]:
    x, y = np.hsplit(data, [-count])
    mean, spread = y.mean(0), y.std(0) + 1e-100
    targets = torch.from_numpy((y - mean) / spread).mT.unsqueeze(2)
    return torch.from_numpy(x.copy())[None], targets, torch.ones_like(targets[..., 0]), mean, spread


@lru_cache(maxsize=2)
def _hyperparameters(data: bytes, dim: int, count: int) -> Tensor:
    """The data come as bytes, which can be the key of a cache."""
    x, y, mask, _, _ = _standardised(np.frombuffer(data).reshape(-1, dim + count), count)
    prior = Prior.usual(dim, x.new_ones(count), is_noisy=True)
    return fit_hyperparameters(x, y, mask, prior, _TUNING_STEPS).logs
