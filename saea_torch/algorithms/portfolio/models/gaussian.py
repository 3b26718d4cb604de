"""A Gaussian that moves toward the minimum of a quadratic of its own samples.

It narrows where that bends most, as in MORE (Abdolmaleki et al. 2015). Shapes: n points, d
variables. A point is mean + z @ axes, where a typical sample's z has the length 1.
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
import torch

from saea_kernels import quadratic_programme
from saea_kernels.types import Programmes
from saea_torch._random import Random
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.jobs import Padded, computed
from saea_torch.surrogates.taylor import fit_quadratics

STRIDE = 0.55  # of the way to the model's minimum; more follows its errors
SHRINK = 0.9  # of σ in a round; faster misses the funnel, and slower wastes budget
_WIDEST = 0.3  # σ along any axis
_RESHAPING = 2.5  # over the variables: the power of an axis's curvature that narrows it
_LEAST_CURVATURE = 0.25  # of the mean one; lower widens flat axes faster
_LEAST_INTEGER_SIGMA = 0.3  # in steps, so that integers keep moving
_POINTS_PER_VARIABLE, _LEAST_POINTS, _MOST_POINTS = 6, 250, 800  # noise doubles the least
_NOISE_MODEL_BOUNDS = (-5, -5, 0), (20, 20, 8)

# Box-Cox warps c ((1 + rise / c)^p - 1) / p, as (p, c). A positive c counts typical rises. A
# negative c counts largest rises, and undoes a function that levels off. 1e-6 gives a logarithm.
_WARPS = np.array([(1, 1), (0.5, 1), (2, 1), (1e-6, 1), (1e-6, 10), (1e-6, -1.05), (1e-6, -1.5)])


class Gaussian(NamedTuple):
    mean: np.ndarray  # (d,)
    covariance: np.ndarray  # (d, d)
    noise_model: np.ndarray = np.array([1.0, 2.0, 4.0])  # see `_BowlInputs`
    fit_error: float = 1.0  # the model's error, over a typical sample's rise
    samples: int = 0  # since the mean last moved
    finished: int = 0  # evaluations, when it last moved

    @classmethod
    def around(cls, mean: np.ndarray, sigma: float) -> "Gaussian":
        return cls(mean.copy(), sigma**2 * np.eye(len(mean)))

    @property
    def sigma(self) -> float:
        return float(np.exp(np.linalg.slogdet(self.covariance)[1] / (2 * len(self.mean))))

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Symmetric (d, d): it maps a vector of length 1 to a typical sample. Also its inverse."""
        variances, vectors = np.linalg.eigh(self.covariance)
        variances = variances.clip(max(1e-13 * variances[-1], 1e-20), _WIDEST**2)
        lengths = np.sqrt(len(vectors) * variances)
        return vectors * lengths @ vectors.T, vectors / lengths @ vectors.T

    def sample(self, count: int, rng: Random) -> np.ndarray:
        """(count, d), at right angles to each other in groups of d."""
        dim = len(self.mean)
        normal = rng.numpy.standard_normal((-(-count // dim), dim, min(count, dim)))
        q, r = np.linalg.qr(normal)
        lengths = np.linalg.norm(normal, axis=1) * np.sign(r.diagonal(axis1=1, axis2=2))
        normal = (q * lengths[:, None]).swapaxes(1, 2).reshape(-1, dim)[:count]
        return (self.mean + normal @ self.axes()[0] / dim**0.5).clip(0, 1)

    def adapt(
        self, rows: np.ndarray, shrink: float, noise: float, task: Task, rng: Random
    ) -> Generator[Any, Any, tuple["Gaussian", np.ndarray]]:
        """The next Gaussian by those rows, and the model's minimum (d,).

        σ falls by `shrink`, or faster if the bowl stands out of the error and its minimum is near.
        `noise` is the values' standard deviation, if they have one.
        """
        inputs = self._bowl_inputs(rows, task, rng)
        bowl = yield from computed(_fit_and_minimise, inputs)
        rise = max(bowl.curvatures.mean() / 2, 1e-100)  # of a typical sample above the mean
        travel = np.linalg.norm(bowl.step @ inputs.inverse)
        error = float(bowl.error)
        shrink = min(shrink, max(SHRINK**1.5, 2**0.5 * travel, 2 * error / rise))
        if error < 2 * noise:  # it widens while noise is over half of the signal
            widening = (2 * noise / np.hypot(rise, bowl.slope)) ** 0.1
            shrink = max(shrink, min(widening, SHRINK**-0.5))
        shrink = max(shrink, 2 ** (-self.samples / task.dim))  # a model needs about d new points

        axes = (bowl.directions * _narrowing(bowl.curvatures)).T @ inputs.axes
        covariance = shrink**2 / task.dim * axes.T @ axes
        if (lattice := task.archive.lattice) is not None:
            least = lattice.discrete * (_LEAST_INTEGER_SIGMA / lattice.levels) ** 2
            covariance += np.diag((least - covariance.diagonal()).clip(0))
        rounds = max(1, self.samples / (2 * task.sample_size))  # a large batch stands for several
        adapted = Gaussian(
            self.mean + (1 - (1 - STRIDE) ** rounds) * bowl.step,
            covariance,
            noise_model=inputs.noise_models[int(bowl.choice)],
            fit_error=float(np.sqrt(self.fit_error * np.clip(error / rise, 1e-9, 30))),
            finished=task.archive.finished,
        )
        return adapted, (self.mean + bowl.step).clip(0, 1)

    def _bowl_inputs(self, rows: np.ndarray, task: Task, rng: Random) -> "_BowlInputs":
        """The last noise model competes with two mutations of it, and with one of no noise."""
        axes, inverse = self.axes()
        least = 2 * _LEAST_POINTS if task.archive.noisy else _LEAST_POINTS
        count = np.clip(_POINTS_PER_VARIABLE * task.dim, least, _MOST_POINTS)
        x, y = task.training_arrays(rows)
        z = (x - self.mean) @ inverse
        near = np.linalg.norm(z, axis=1).argsort()[:count][::-1]
        rises = y[near] - y[near].min()
        y, log_slopes = box_cox_warps(rises, float(np.median(rises[-2 * task.dim :])))
        mutations = rng.numpy.normal(size=(2, 3)) + rng.numpy.normal(size=(2, 1)) * [1, 1, 0]
        moves = np.vstack([np.zeros(3), mutations, [10, 10, 0]])
        noise_models = (self.noise_model + moves).clip(*_NOISE_MODEL_BOUNDS)
        data = Padded(z[near]), Padded(y), Padded(log_slopes), Padded(np.ones(len(near)))
        return _BowlInputs(*data, self.mean, axes, inverse, noise_models)


def box_cox_warps(rises: np.ndarray, typical: float) -> tuple[np.ndarray, np.ndarray]:
    """Each warp (n, w) of the rises (n,) above the lowest value, and the logarithm of its slope.

    Every warp has slope 1 at the lowest value, so small changes keep their size.
    """
    power, c = _WARPS.T
    top = rises.max() + 1e-200
    c = c * np.where(c > 0, max(typical, 1e-9 * top), top)
    logs = np.log1p(rises[:, None] / c)
    return c / power * np.expm1(power * logs), (power - 1) * logs


def _narrowing(curvatures: np.ndarray) -> np.ndarray:
    """Factors (d,) that narrow the axes that bend most, until the function looks round."""
    shares = curvatures.clip(0) / (abs(curvatures).mean() + 1e-300)
    excess = np.log((shares + _LEAST_CURVATURE) / (1 + _LEAST_CURVATURE))
    excess -= excess.clip(-_LEAST_CURVATURE / 2, _LEAST_CURVATURE / 2)  # so much is mostly error
    return np.exp(-_RESHAPING / max(len(shares), 20) * (excess - excess.mean()))


class _BowlInputs(NamedTuple):
    """A job's arrays. The function gets each with the runs in front."""

    z: Any  # (n, d), from far to near
    y: Any  # (n, warps)
    log_slopes: Any  # (n, warps)
    mask: Any  # (n,): ones
    mean: Any  # (d,)
    axes: Any  # (d, d), symmetric
    inverse: Any  # (d, d), of the axes
    noise_models: Any  # (m, 3): the log variances of `fit_quadratics`, and p in noise = distance^p


class _Bowl(NamedTuple):
    step: Any  # (d,): to the minimum within the typical samples and the cube
    curvatures: Any  # (d,), in z
    directions: Any  # (d, d): their eigenvectors, as columns
    slope: Any  # (): the root mean square of the gradient in z
    error: Any  # ()
    choice: Any  # (): of the noise models


def _fit_and_minimise(inputs: _BowlInputs) -> _Bowl:
    z, y, log_slopes, mask, mean, axes, inverse, noise_models = inputs
    metric = inverse @ inverse
    reach = metric.diagonal(dim1=1, dim2=2)
    noises = z.norm(dim=2).clamp_min(1).unsqueeze(1) ** noise_models[..., 2:]
    bowls = fit_quadratics(z, axes, reach, y, log_slopes, mask, noise_models[..., :2].exp(), noises)
    gradient, hessian = bowls.gradient.nan_to_num(0, 0, 0), bowls.hessian.nan_to_num(0, 0, 0)
    curvatures, directions = torch.linalg.eigh(hessian)

    # The programme's variables are the cube's, scaled to give the metric a diagonal of ones.
    to_z = inverse * reach.rsqrt().unsqueeze(2)
    size = gradient.norm(dim=1, keepdim=True) + 1e-6 * curvatures.abs().amax(1, True) + 1e-300
    hessian.diagonal(dim1=1, dim2=2).sub_(1.001 * curvatures[:, :1].clamp_max(0))
    no_rows = mean[:, :0]
    step, _ = quadratic_programme.solve(
        Programmes(
            c=(to_z @ gradient.unsqueeze(2))[..., 0] / size,
            hessian=to_z @ hessian @ to_z.mT / size.unsqueeze(2),
            a=axes[:, :0],
            b=no_rows,
            penalties=no_rows,
            low=(-mean * reach.sqrt()).clamp(-1e6, -1e-10),
            high=((1 - mean) * reach.sqrt()).clamp(1e-10, 1e6),
            metric=to_z @ to_z.mT,
        )
    )
    slope = gradient.square().mean(1).sqrt()
    step = step.nan_to_num(0, 0, 0) * reach.rsqrt()
    return _Bowl(step, curvatures, directions, slope, bowls.error, bowls.choice.to(step.dtype))
