"""The uncertainty of a least-squares fit, from slopes that the run's own points give."""

from typing import NamedTuple

import numpy as np
import torch

from saea_torch._device import plain_torch
from saea_torch.results.history import History
from saea_torch.surrogates.taylor import fit_taylors

_APART = 1e-5  # of the box: between nearer points, rounding outweighs the slope
_POINTS_PER_VARIABLE, _POINTS = 6, 20
_REMAINDERS = np.array([[1e-9], [1e-5], [1e-1]])  # of a quadratic, over distance⁶
_FLAT = 1e-5  # of the steepest direction; the slopes are no more exact than this
_TANGLED = 0.9995  # correlation


class FitErrors(NamedTuple):
    covariance: np.ndarray  # (D, D); NaN for a discrete variable, and 0 for a fixed one
    warning: str = ""


def fit_errors(history: History, best: np.ndarray) -> FitErrors:
    space, goal, residuals = history._space(), history._goal, history.residuals
    assert goal is not None and residuals is not None
    moving = space.free & ~space.discrete & ~space.absent(best)
    covariance = np.where(np.outer(*[moving | ~space.free] * 2), 0.0, np.nan)
    covariance[np.ix_(moving, moving)] = np.nan
    x, best = space.filled(history.x), space.filled(best)
    usable = np.isfinite(history._to_learn_from(raw=True)[:, 0]) & (x == best)[:, ~moving].all(1)
    centre, dim = space.to_unit(best[None])[0], int(moving.sum())
    steps = (space.around(space.to_unit(x[usable]), centre) - centre)[:, moving[space.free]]
    rows = _neighbours(steps, _POINTS + _POINTS_PER_VARIABLE * dim)
    if not dim or len(rows) <= dim or np.linalg.matrix_rank(steps[rows]) < dim:
        return FitErrors(
            covariance, "There are too few evaluations to give standard errors." * bool(dim)
        )
    residuals = residuals[usable][rows]
    slopes = _slopes(steps[rows], residuals)

    is_weighted, spare = any(figure.sigma for figure in goal.figures), goal.residuals - dim
    at_best = residuals[-1] @ residuals[-1]
    variance = 1.0 if is_weighted else at_best / spare if spare > 0 else np.inf
    inverse, is_unknown = _inverse(slopes)
    stretch = space.width[moving[space.free]] * np.where(space.logarithmic, best, 1)[moving]
    with np.errstate(invalid="ignore"):
        block = variance * inverse * np.outer(stretch, stretch)
    block[is_unknown], block[:, is_unknown] = np.inf, np.inf
    covariance[np.ix_(moving, moving)] = block

    names, sizes = np.array(space.names)[moving], np.sqrt(inverse.diagonal()) + 1e-300
    is_tangled = is_unknown | ((np.abs(inverse) / np.outer(sizes, sizes) > _TANGLED).sum(1) > 1)
    at_a_bound = ((best <= space.low) | (best >= space.high))[moving] & ~space.periodic[moving]
    faults = {
        "The data cannot tell {} apart, or do not fix them: others fit as well.": is_tangled,
        "The fit has {} on a bound, where a standard error says little.": at_a_bound,
    }
    texts = [text.format(", ".join(names[which])) for text, which in faults.items() if which.any()]
    return FitErrors(covariance, " ".join(texts))


def _neighbours(steps: np.ndarray, count: int) -> list[int]:
    """The nearest rows that lie apart from each other, from far to near."""
    kept: list[int] = []
    for row in np.linalg.norm(steps, axis=1).argsort():
        if len(kept) < count and (np.linalg.norm(steps[kept] - steps[row], axis=1) > _APART).all():
            kept.append(row)
    return kept[::-1]


def _slopes(steps: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(m, d), of residuals that are turned so that m is at most their number of points."""
    if residuals.shape[1] > len(residuals):
        residuals = np.asarray(np.linalg.qr(residuals.T, mode="r")).T
    unit = np.median(lengths := np.linalg.norm(steps, axis=1))
    arrays = steps / unit, residuals, _REMAINDERS * (lengths / unit) ** 6 + 1e-12
    with plain_torch(cpu := torch.device("cpu")):
        models, _ = fit_taylors(*(torch.tensor(a, device=cpu, dtype=torch.float64) for a in arrays))
    return models.gradient / unit


def _inverse(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(JᵀJ)⁻¹ in the directions that the data fix, and the variables in the other ones."""
    sizes = np.linalg.norm(slopes, axis=0)
    sizes = sizes.clip(min=1e-3 * sizes.max() + 1e-150)
    spectrum, axes = np.linalg.eigh((slopes / sizes).T @ (slopes / sizes))
    is_fixed = spectrum > _FLAT**2 * spectrum[-1]
    inverse = axes[:, is_fixed] / spectrum[is_fixed] @ axes[:, is_fixed].T
    return inverse / np.outer(sizes, sizes), (np.abs(axes[:, ~is_fixed]) > 0.01).any(1)
