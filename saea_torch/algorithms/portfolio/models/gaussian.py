"""A Gaussian that moves toward the minimum of a quadratic of its own samples.

It narrows where that bends most, as in MORE (Abdolmaleki et al. 2015).
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.models.bowl_step import Sample, bowl_step, warped
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.jobs import Padded, computed

_WIDEST = 0.3  # σ along any axis
_FIRST_NOISE_MODEL = 1, 2, 4  # see `Sample`
_NOISE_MODEL_BOUNDS = (-5, -5, 0), (20, 20, 8)


class Gaussian(NamedTuple):
    mean: np.ndarray  # (d,)
    covariance: np.ndarray  # (d, d)
    noise_model: np.ndarray = np.array(_FIRST_NOISE_MODEL, float)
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


@dataclass(frozen=True)
class Adaptation:
    stride: float = 0.55  # of the way to the model's minimum; more follows its errors
    shrink: float = 0.9  # of σ in a round; faster misses the funnel, and slower wastes budget
    reshaping: float = 2.5  # over the variables: the power of an axis's curvature that narrows it
    least_curvature: float = 0.25  # of the mean one; lower widens flat axes faster
    points: tuple[int, int] = (250, 800)  # the fewest and the most, and twice the fewest with noise
    points_per_variable: int = 6
    least_integer_sigma: float = 0.3  # in steps, so that integers keep moving

    def adapted(
        self,
        gaussian: Gaussian,
        rows: np.ndarray,
        shrink: float,
        noise: float,
        task: Task,
        rng: Random,
    ) -> Generator[Any, Any, tuple[Gaussian, np.ndarray]]:
        """The next Gaussian by those rows, and the model's minimum (d,).

        σ falls by `shrink`, or faster if the bowl stands out of the error and its minimum is near.
        `noise` is the values' standard deviation, if they have one.
        """
        dim, (axes, inverse) = task.dim, gaussian.axes()
        sample = self._sample(gaussian, axes, inverse, rows, task, rng)
        bowl = yield from computed(bowl_step, sample)
        rise = max(bowl.curvatures.mean() / 2, 1e-100)  # of a typical sample above the mean
        travel, error = np.linalg.norm(bowl.step @ inverse), float(bowl.error)
        shrink = min(shrink, max(self.shrink**1.5, 2**0.5 * travel, 2 * error / rise))
        if error < 2 * noise:  # it widens while noise is over half of the signal
            widening = (2 * noise / np.hypot(rise, bowl.slope)) ** 0.1
            shrink = max(shrink, min(widening, self.shrink**-0.5))
        shrink = max(shrink, 2 ** (-gaussian.samples / dim))  # a model needs about d new points

        axes = (bowl.directions * self._narrowing(bowl.curvatures)).T @ axes
        covariance = shrink**2 / dim * axes.T @ axes
        if (lattice := task.archive.lattice) is not None:
            least = lattice.discrete * (self.least_integer_sigma / lattice.levels) ** 2
            covariance += np.diag((least - covariance.diagonal()).clip(0))
        rounds = max(1, gaussian.samples / (2 * task.block))  # a large batch stands for several
        adapted = Gaussian(
            gaussian.mean + (1 - (1 - self.stride) ** rounds) * bowl.step,
            covariance,
            sample.noise_models[int(bowl.choice)],
            float(np.sqrt(gaussian.fit_error * np.clip(error / rise, 1e-9, 30))),
            finished=task.archive.finished,
        )
        return adapted, (gaussian.mean + bowl.step).clip(0, 1)

    def _narrowing(self, curvatures: np.ndarray) -> np.ndarray:
        """Factors (d,) that narrow the axes that bend most, until the function looks round."""
        shares, least = curvatures.clip(0) / (abs(curvatures).mean() + 1e-300), self.least_curvature
        excess = np.log((shares + least) / (1 + least))
        excess -= excess.clip(-least / 2, least / 2)  # so much is mostly error
        return np.exp(-self.reshaping / max(len(shares), 20) * (excess - excess.mean()))

    def _sample(
        self,
        gaussian: Gaussian,
        axes: np.ndarray,
        inverse: np.ndarray,
        rows: np.ndarray,
        task: Task,
        rng: Random,
    ) -> Sample:
        """The last noise model competes with two mutations of it, and with one of no noise."""
        fewest, most = self.points
        count = np.clip(
            self.points_per_variable * task.dim, fewest * (1 + task.archive.noisy), most
        )
        x, y = task.training_arrays(rows)
        z = (x - gaussian.mean) @ inverse
        near = np.linalg.norm(z, axis=1).argsort()[:count][::-1]
        rises = y[near] - y[near].min()
        y, log_slopes = warped(rises, float(np.median(rises[-2 * task.dim :])))
        mutations = rng.numpy.normal(size=(2, 3)) + rng.numpy.normal(size=(2, 1)) * [1, 1, 0]
        moves = np.vstack([np.zeros(3), mutations, [10, 10, 0]])
        noise_models = (gaussian.noise_model + moves).clip(*_NOISE_MODEL_BOUNDS)
        sets = Padded(z[near]), Padded(y), Padded(log_slopes), Padded(np.ones(len(near)))
        return Sample(*sets, gaussian.mean, axes, inverse, noise_models)
