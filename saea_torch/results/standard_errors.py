"""The uncertainty of a least-squares fit, from slopes that the run's own points give."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg

from saea_torch._device import as_float64, plain_torch
from saea_torch.formulation.outputs.output import constraints_of
from saea_torch.results.history import History
from saea_torch.surrogates.taylor import fit_gradients

# In the unit cube, each in turn. Between nearer points, rounding outweighs the slopes.
_SPACINGS = 1e-5, 1e-4, 1e-3, 1e-2, 0.05
_STEADY = 0.1  # the change of a standard error, when the residuals are rounded otherwise
_MOST_DIGITS = 9  # with more, rounding does not matter
_POINTS_PER_VARIABLE, _POINTS = 6, 20
_REMAINDERS = np.array([[1e-9], [1e-5], [1e-1]])  # of a quadratic, over distance⁶
_ROUNDINGS = np.logspace(-12, 3, 6)  # the variance of rounding, on the same scale
_RANK_TOLERANCE = 1e-5  # of the steepest direction; the slopes are no more exact than this
_PARALLEL = 1e-3  # the angle within which the slopes of two equalities count as one
_CONFOUNDED = 0.9995  # correlation


class FitErrors(NamedTuple):
    covariance: np.ndarray  # (D, D); NaN for a discrete variable, and 0 for a fixed one
    warning: str = ""


class _Inverse(NamedTuple):
    """(JᵀJ)⁻¹ in the unit cube, within the directions that the equalities leave."""

    matrix: np.ndarray  # (d, d)
    is_unknown: np.ndarray  # (d,): the variables in the directions that the data do not fix
    rank: int  # how many directions are left
    is_steady: bool  # whether the rounding of the residuals leaves it as it is


def fit_errors(history: History, best: np.ndarray) -> FitErrors:
    space, goal, residuals = history._space(), history._goal, history.residuals
    assert residuals is not None
    moving = space.free & ~space.discrete & ~space.absent(best)
    is_continuous = moving | ~space.free
    covariance = np.where(np.outer(is_continuous, is_continuous), 0.0, np.nan)
    covariance[np.ix_(moving, moving)] = np.nan
    x, best = space.canonical(history.x), space.canonical(best)
    usable = np.isfinite(history._to_learn_from(raw=True)[:, 0]) & (x == best)[:, ~moving].all(1)
    equalities = _equalities(history)
    usable &= np.isfinite(equalities).all(1)
    centre = space.to_unit(best[None])[0]
    steps = (space.unwrap(space.to_unit(x[usable]), centre) - centre)[:, moving[space.free]]
    found = _steady_inverse(
        steps, residuals[usable], _last_digits(history)[usable], equalities[usable], history._ties
    )
    if found is None:
        too_few = "There are too few evaluations to give standard errors."
        return FitErrors(covariance, too_few if moving.any() else "")
    inverse, is_unknown, rank, is_steady = found
    sse = np.square(residuals[usable][np.linalg.norm(steps, axis=1).argmin()]).sum()
    if any(output.sigma for output in goal.listed):
        variance = 1.0  # the residuals are in units of their deviations already
    else:
        variance = sse / (goal.n_residuals - rank) if goal.n_residuals > rank else np.inf
    to_user_units = space.width[moving[space.free]] * np.where(space.logarithmic, best, 1)[moving]
    with np.errstate(invalid="ignore"):
        block = variance * inverse * np.outer(to_user_units, to_user_units)
    block[is_unknown], block[:, is_unknown] = np.inf, np.inf
    covariance[np.ix_(moving, moving)] = block if is_steady else np.nan

    names = np.array(space.names)[moving]
    is_confounded = is_unknown
    if rank == len(inverse):  # or else the equalities tie the variables together, as they should
        deviations = np.sqrt(inverse.diagonal()) + 1e-300
        correlations = np.abs(inverse) / np.outer(deviations, deviations)
        is_confounded = is_unknown | ((correlations > _CONFOUNDED).sum(1) > 1)
    at_a_bound = ((best <= space.low) | (best >= space.high))[moving] & ~space.periodic[moving]
    faults = {
        "The data cannot tell {} apart, or do not fix them: others fit as well.": is_confounded,
        "The fit has {} on a bound, where a standard error says little.": at_a_bound,
    }
    texts = [text.format(", ".join(names[which])) for text, which in faults.items() if which.any()]
    if not is_steady:
        texts.append("The outputs have too few digits to give standard errors.")
    return FitErrors(covariance, " ".join(texts))


def _steady_inverse(
    steps: np.ndarray,
    residuals: np.ndarray,
    last_digits: np.ndarray,
    equalities: np.ndarray,
    ties: int,
) -> _Inverse | None:
    """From the nearest points whose rounding does not matter. None if there are too few."""
    found = None
    rng = np.random.default_rng(0)
    for spacing in _SPACINGS:
        rows = _neighbours(steps, _POINTS + _POINTS_PER_VARIABLE * steps.shape[1], spacing)
        if (axes := _free_axes(steps[rows], ties)) is None:
            break
        roundings = rng.uniform(-0.5, 0.5, (4, *last_digits[rows].shape)) * last_digits[rows]
        along = steps[rows] @ axes
        tangents = _tangents(along, equalities[rows])
        axes = axes @ tangents
        if axes.shape[1] == 0:  # the equalities alone fix the answer
            return _Inverse(axes @ axes.T, np.zeros(len(axes), bool), rank=0, is_steady=True)
        trials = [0, *roundings] if last_digits.any() else [0]
        jacobians = (_jacobian(along, residuals[rows] + each, last_digits[rows]) for each in trials)
        (inverse, is_unknown), *others = (_pseudo_inverse(j @ tangents) for j in jacobians)
        is_steady = all(
            np.allclose(o.diagonal(), inverse.diagonal(), 2 * _STEADY, 0) for o, _ in others
        )
        is_unknown = np.abs(axes) @ is_unknown > 0.01
        found = _Inverse(axes @ inverse @ axes.T, is_unknown, len(inverse), is_steady)
        if is_steady:
            break
    return found


def _free_axes(steps: np.ndarray, ties: int) -> np.ndarray | None:
    """(d, d - ties): the directions that cheap equalities leave, if the steps span those."""
    count, dim = steps.shape
    if not 0 < dim - ties < count or np.linalg.matrix_rank(steps) < dim - ties:
        return None
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    weighted = steps / (lengths**2 + np.median(lengths) ** 2)  # near ones lie in the tangent plane
    return np.linalg.svd(weighted)[2][: dim - ties].T if ties else np.eye(dim)


def _equalities(history: History) -> np.ndarray:
    """(n, e): the simulated values that must stay as they are, with each entry of an array."""
    goal = history._goal
    columns = list(history.g[:, goal.is_equality].T)
    for k, name in enumerate(c.name for c in constraints_of(goal.listed) if c.relation == "="):
        if (values := (history.outputs or {})[name]).dtype != object:
            columns[k] = values.reshape(len(history), -1)
    return np.column_stack([history.g[:, :0], *columns])


def _tangents(steps: np.ndarray, equalities: np.ndarray) -> np.ndarray:
    """(d, t): the directions in which the equalities (n, e) do not change."""
    spans = np.ptp(equalities, 0)
    if not spans.any():
        return np.eye(steps.shape[1])
    scaled = equalities[:, spans > 0] / spans[spans > 0]
    return linalg.null_space(_jacobian(steps, scaled, np.zeros(1)), _PARALLEL)


def _last_digits(history: History) -> np.ndarray:
    """(n, m): each residual's step, if its simulator printed few digits."""
    assert history.residuals is not None
    if not (fits := [output for output in history._goal.listed if output.data]):
        gaps = np.diff(np.sort(history.residuals, 0), axis=0)
        least = np.where(gaps > 0, gaps, np.inf).min(0, initial=np.inf)
        is_rounded = ((gaps == 0).sum(0) > 2) & np.isfinite(least)  # only then do values recur
        return np.broadcast_to(np.where(is_rounded, least, 0), history.residuals.shape)
    columns = []
    for fit in fits:
        values = np.nan_to_num((history.outputs or {})[fit.name]).reshape(len(history), -1)
        for part in (values.real, values.imag) if fit.imaginary else (values.real,):
            steps = _printed_steps(part) / (np.array(fit.sigma) if fit.sigma else 1)
            columns.append(steps[:, ~np.isnan(fit.measured.ravel())])
    return np.hstack(columns)


def _printed_steps(values: np.ndarray) -> np.ndarray:
    """Of the coarsest count of digits, or of decimals, that all the values keep to. Else 0."""
    sizes = 10 ** np.floor(np.log10(np.abs(values) + (values == 0)) + 1)
    grids = [sizes * 10.0**-k for k in range(_MOST_DIGITS)]
    grids += [np.full_like(values, sizes.max() * 10.0**-k) for k in range(_MOST_DIGITS)]
    fitting = [g for g in grids if np.allclose(values / g, np.rint(values / g), 0, 1e-4)]
    return np.max([0 * values, *fitting], 0)


def _neighbours(steps: np.ndarray, count: int, spacing: float) -> list[int]:
    """The nearest rows that lie apart from each other, from far to near."""
    kept: list[int] = []
    for row in np.linalg.norm(steps, axis=1).argsort():
        if len(kept) == count:
            break
        if (np.linalg.norm(steps[kept] - steps[row], axis=1) > spacing).all():
            kept.append(row)
    return kept[::-1]


def _jacobian(steps: np.ndarray, residuals: np.ndarray, last_digits: np.ndarray) -> np.ndarray:
    """(m, d), of residuals that are turned so that m is at most their number of points."""
    if residuals.shape[1] > len(residuals):
        residuals = np.asarray(np.linalg.qr(residuals.T, mode="r")).T
    lengths = np.linalg.norm(steps, axis=1)
    unit = np.median(lengths)
    floors = _ROUNDINGS if last_digits.any() else _ROUNDINGS[:1]
    noises = (_REMAINDERS * (lengths / unit) ** 6 + floors[:, None, None]).reshape(-1, len(steps))
    with plain_torch(torch.device("cpu")):
        return fit_gradients(*map(as_float64, (steps / unit, residuals, noises))).numpy() / unit


def _pseudo_inverse(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(JᵀJ)⁻¹ in the directions that the data fix, and the variables in the other ones."""
    sizes = np.linalg.norm(slopes, axis=0)
    sizes = sizes.clip(min=1e-3 * sizes.max() + 1e-150)
    spectrum, axes = np.linalg.eigh((slopes / sizes).T @ (slopes / sizes))
    is_fixed = spectrum > _RANK_TOLERANCE**2 * spectrum[-1]
    inverse = axes[:, is_fixed] / spectrum[is_fixed] @ axes[:, is_fixed].T
    return inverse / np.outer(sizes, sizes), (np.abs(axes[:, ~is_fixed]) > 0.01).any(1)
