"""The host's side of a local model: which points it takes, and its job's arrays.

Shapes: n points, d variables, f features (the variables, and then the labels that are in use).
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.failures import edge_of_failure, is_a_penalty
from saea_torch.algorithms.portfolio.models.local_step import Found, Given, LocalStep
from saea_torch.algorithms.portfolio.models.long_fits import compressed
from saea_torch.algorithms.portfolio.task import is_remembered
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.algorithms.protocol.jobs import Job, Padded
from saea_torch.surrogates.local_process import PRIOR_MEAN

_USED = 0.9  # of an equality's tolerance
_DIFFERENCE = 1e-6  # of the features, for the slopes of the cheap constraints


class Kernel(NamedTuple):
    """What a local model has learnt, which the next one starts from. See `Given`."""

    metric: np.ndarray  # (d, d). A choice's entry on the diagonal is that of its labels.
    logs: np.ndarray
    scales: np.ndarray  # (2, d)
    logarithmic: bool  # see `Encoding`

    @classmethod
    def usual(cls, dim: int, logarithmic: bool = False, is_noisy: bool = False) -> "Kernel":
        logs = np.array([PRIOR_MEAN, np.zeros(len(PRIOR_MEAN))])
        logs[0, -2] *= 0.2 if is_noisy else 1
        return cls(np.eye(dim), logs, np.zeros((2, dim)), logarithmic)

    def on_the_other_scale(self, centre: np.ndarray, ratios: np.ndarray) -> "Kernel":
        """With a metric that measures the same lengths near the centre (d,)."""
        slopes = np.ones(len(centre))  # of the log scale
        wide = ratios > 0
        slopes[wide] = (ratios / (1 + centre * ratios))[wide] / np.log1p(ratios[wide])
        factors = slopes if self.logarithmic else 1 / slopes
        metric = self.metric * np.outer(factors, factors)
        return self._replace(metric=metric, logarithmic=not self.logarithmic)


@dataclass(frozen=True)
class LocalModel:
    """The settings of the model and of its subproblem."""

    points: tuple[int, int] = (120, 600)  # the fewest and the most; more predict better, at n³
    points_per_variable: int = 4
    full_quadratic: int = 300  # points; with fewer coefficients, a model gets enough for them all
    horizon: float = 100  # in distances to the 2d-th point; points beyond would swamp the detail
    rounds: int = 3  # of sequential quadratic programming; a plain value needs only one
    margin: float = 0.5  # from each inequality, in the model's standard deviations
    scale_spread: float = 1.2  # the prior's deviation of each variable's log scale

    def size(self, dim: int, kernel: Kernel) -> int:
        """Points for a full quadratic pay only where the function is nearly one."""
        coefficients = (dim + 1) * (dim + 2) // 2 + 2 * dim
        is_smooth = kernel.logs[0, 0] > 0  # the Matérn term is longer than the neighbourhood
        enough = coefficients if coefficients <= self.full_quadratic and is_smooth else 0
        return int(np.clip(max(self.points_per_variable * dim, enough), *self.points))


class Neighbourhood:
    """The points nearest to a centre (d,), which is the point of `row` if that is given."""

    def __init__(
        self,
        model: LocalModel,
        kernel: Kernel,
        archive: Archive,
        centre: np.ndarray,
        radius: float,
        row: int | None = None,
        rows: np.ndarray | None = None,
    ) -> None:
        self._model, self._kernel, self.archive, self._row = model, kernel, archive, row
        self.centre, self.encoding = centre, Encoding(archive, kernel.logarithmic)
        rows = teaching_rows(archive) if rows is None else rows
        self.origin = self.encoding.on_the_host(centre)
        offsets = self.encoding.on_the_host(archive.sites(rows)) - self.origin
        # A label that no point has says nothing, and thousands of them would be slow.
        is_used = offsets.any(0)
        is_used[: archive.dim] = True
        self._columns = np.flatnonzero(is_used)
        self._owners = self.encoding.owners[self._columns]
        self.metric = np.diag(kernel.metric.diagonal()[self._owners])
        self.metric[: archive.dim, : archive.dim] = kernel.metric
        offsets = offsets[:, self._columns]

        distances = self.lengths(offsets)
        near = np.lexsort([rows != row, distances])[: model.size(archive.dim, kernel)]
        typical = min(2 * archive.dim - 1, len(near) // 2)  # a few far points must not set it
        self.unit = max(distances[near[typical]], radius / 2)
        near = near[distances[near] <= model.horizon * self.unit][::-1]
        self.rows, self._offsets = rows[near], offsets[near]
        outputs = modelled_outputs(archive, self.rows)
        self._composite, self._y = compressed(archive.composite, outputs)
        self._planes = np.zeros((0, len(self._columns) + 1))
        self._normals = self._planes[:, 1:]

    def lengths(self, offsets: np.ndarray) -> np.ndarray:
        return np.sqrt(abs((offsets @ self.metric * offsets).sum(-1)))

    def offsets(self, x: Any) -> np.ndarray:
        """(..., d) -> (..., f)."""
        return (self.encoding.on_the_host(x) - self.origin)[..., self._columns]

    def points(self, offsets: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
        """(..., f) -> (..., d), with the labels of `like`, or else of the centre."""
        dim = len(self.centre)
        z = self.origin[:dim] + np.nan_to_num(offsets[..., :dim])
        return self.encoding.in_the_cube(z, self.centre if like is None else like)

    def keep_from_failures(self) -> None:
        if (edge := edge_of_failure(self.encoding)) is not None:
            normal, level = edge
            plane = np.zeros(self._planes.shape[1])
            plane[: len(normal)], plane[-1] = normal, normal @ self.origin[: len(normal)] - level
            self._planes = np.vstack([self._planes, plane])

    def keep_cheap_constraints(self) -> None:
        """The cheap constraints become planes."""
        cheap, dim = self.archive.cheap_constraints, len(self.centre)
        if cheap is None:
            return
        moves = _DIFFERENCE * np.where(self.origin[:dim] > 1 / 2, -1, 1)
        points = np.vstack([self.centre, self.points(np.diag(moves))])
        values = np.nan_to_num(cheap.sides_in_cube(points))
        planes = np.zeros((values.shape[1], self._planes.shape[1]))
        planes[:, :dim], planes[:, -1] = (values[1:] - values[0]).T / moves, values[0]
        sizes = np.linalg.norm(planes[:, :-1], axis=1, keepdims=True)
        planes = planes / (sizes + 1e-300)
        self._planes = np.vstack([self._planes, planes[sizes[:, 0] > 0]])
        self._normals = planes[cheap.is_equal, :-1]

    def job(
        self,
        radii: Any,
        starts: np.ndarray | None = None,
        held: Any = False,
        probes: int = 0,
        metric_rate: float = 0.0,
        scalarisation: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Job:
        """A step for each radius (c,), from the centre or from the starts (c, d)."""
        archive, model, kernel = self.archive, self._model, self._kernel
        dim, count, composite = archive.dim, len(radii), self._composite
        starts = np.tile(self.centre, (count, 1)) if starts is None else starts
        movable = np.zeros((count, len(self._columns)))
        movable[:, :dim] = self.encoding.movable(starts) & ~np.asarray(held)
        pending = sorted(archive.pending)[-len(self._y) // 2 :] if probes else []
        targets, rays = scalarisation or (np.zeros((count, 1)), np.ones((count, 1)))
        function = LocalStep(
            composite,
            composite and composite.form,
            int(archive.equalities.sum()),
            self._row is not None,
            probes,
            model.rounds if composite or archive.constraints else 1,
            model.margin,
            model.scale_spread,
        )
        given = Given(
            offsets=Padded(self._offsets),
            y=Padded(self._y),
            mask=Padded(np.ones(len(self._y))),
            awaited=Padded(self.offsets(archive.sites(np.array(pending, int)))),
            origin=self.origin[self._columns],
            centre=self.centre,
            ratios=self.encoding.ratios,
            unit=self.unit,
            metric=self.metric,
            logs=kernel.logs,
            scales=kernel.scales[:, self._owners],
            metric_rate=metric_rate,
            starts=self.offsets(starts),
            radii=np.asarray(radii),
            movable=movable,
            targets=targets,
            rays=rays,
            allowances=_USED * archive.tolerances * archive.units,
            planes=Padded(self._planes),
            normals=Padded(self._normals),
        )
        return Job(function, given, needs_autograd=composite is not None)

    def solved(self, *arguments: Any, **options: Any) -> Generator[Any, Any, Found]:
        """The results of `job`."""
        (self._found,) = yield [self.job(*arguments, **options)]
        return self._found

    def learnt(self, found: Found | None = None) -> Kernel:
        """From those results, or from the last of `solved`."""
        dim, found = len(self.centre), found or self._found
        if not (np.isfinite(found.metric).all() and np.isfinite(found.logs).all()):
            return Kernel.usual(dim, self._kernel.logarithmic)
        metric, scales = found.metric[:dim, :dim].copy(), found.scales[:, :dim].copy()
        if len(owners := self._owners[dim:]):  # a choice takes the mean of its labels
            choices, slots, counts = np.unique(owners, return_inverse=True, return_counts=True)
            of_labels = np.vstack([np.log(found.metric.diagonal()[dim:]), found.scales[:, dim:]])
            means = np.array([np.bincount(slots, line) for line in of_labels]) / counts
            metric[choices], metric[:, choices] = 0, 0
            metric[choices, choices], scales[:, choices] = np.exp(means[0]), means[1:]
        return Kernel(metric, found.logs, scales, self._kernel.logarithmic)


def teaching_rows(archive: Archive, since: int = 0) -> np.ndarray:
    """The points that a local model can use. A long run forgets those that are old and poor."""
    known = ~np.isnan(archive.raw) & archive.modelled[:, None]
    is_useful = known.any(1) if archive.composite is None else known.all(1)
    is_useful &= is_remembered(archive) & ~is_a_penalty(archive.raw[:, 0])
    return since + np.flatnonzero(is_useful[since:])


def modelled_outputs(archive: Archive, rows: np.ndarray) -> np.ndarray:
    """(n, m): the arrays that formulas and fits rest on, or else the value and the constraints."""
    if archive.composite is not None:
        return archive.modelled_outputs(rows).cpu().numpy()
    y = archive.raw[rows]
    if not np.isfinite(y).all():  # the archive predicts what is missing, and caps what is infinite
        filled = archive.outputs_at(rows).cpu().numpy() * np.append(1, archive.units)
        y = np.where(np.isfinite(y), y, filled)
    return y.clip(-1e100, 1e100)
