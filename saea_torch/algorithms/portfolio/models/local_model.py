"""The host's side of a local model: which points it takes, its job's arrays, and its merit.

Shapes: n points, d variables, f features (the variables, and then the labels that are in use).
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from saea_torch._arrays import violations
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.local_step import LocalStep, StepInputs, StepResult
from saea_torch.algorithms.portfolio.models.planes import (
    difference_steps,
    failure_plane,
    is_a_penalty,
    tangent_planes,
)
from saea_torch.algorithms.portfolio.task import is_remembered
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.algorithms.protocol.jobs import Job, Padded
from saea_torch.algorithms.protocol.ranking import HUGE
from saea_torch.formulation.formulas.composite import RESIDUALS, Block, Composite
from saea_torch.search.sqp import ROUNDS
from saea_torch.surrogates.local_process import PRIOR_MEAN

HORIZON = 100  # in distances to the 2d-th point; points beyond would swamp the detail
_POINTS_PER_VARIABLE = 4
_FULL_QUADRATIC = 300  # points; with fewer coefficients, a model gets enough for them all
_USED_TOLERANCE = 0.9  # the share of an equality's that a step may use
_LONG_FIT = 5000  # residuals; fewer are each given a warp of their own


class Kernel(NamedTuple):
    """What a local model has learnt, which the next one starts from. See `StepInputs`."""

    metric: np.ndarray  # (d, d). A choice's entry on the diagonal is that of its labels.
    logs: np.ndarray
    scales: np.ndarray  # (2, d)
    logarithmic: bool  # see `Encoding`

    @classmethod
    def usual(cls, dim: int, logarithmic: bool = False, is_noisy: bool = False) -> "Kernel":
        logs = np.array([PRIOR_MEAN, np.zeros(len(PRIOR_MEAN))])
        if is_noisy:
            logs[0, -2] *= 0.2
        return cls(np.eye(dim), logs, np.zeros((2, dim)), logarithmic)

    def on_the_other_scale(self, centre: np.ndarray, ratios: np.ndarray) -> "Kernel":
        """With a metric that measures the same lengths near the centre (d,)."""
        slopes = np.ones(len(centre))  # of the log scale
        wide = ratios > 0
        slopes[wide] = (ratios / (1 + centre * ratios))[wide] / np.log1p(ratios[wide])
        factors = slopes if self.logarithmic else 1 / slopes
        metric = self.metric * np.outer(factors, factors)
        return self._replace(metric=metric, logarithmic=not self.logarithmic)


class LocalModel:
    """A model of all outputs, from those of the rows that are nearest to a centre (d,)."""

    def __init__(
        self,
        archive: Archive,
        kernel: Kernel,
        centre: np.ndarray,
        radius: float,
        rows: np.ndarray,
        *,
        row: int | None = None,  # of the centre, if the model is to pass through its values
        points: tuple[int, int] = (120, 600),  # the fewest and the most; more cost n³
        horizon: float = HORIZON,
        margin: float = 0.5,  # from each inequality, in the model's standard deviations
        avoids_failures: bool = False,
        keeps_cheap_constraints: bool = True,
    ) -> None:
        self.archive, self.centre, self._kernel = archive, centre, kernel
        self._is_exact, self._margin = row is not None, margin
        self.encoding = Encoding(archive, kernel.logarithmic)
        self._origin = self.encoding.encode(centre)
        offsets = self.encoding.encode(archive.sites(rows)) - self._origin
        # A label that no point has says nothing, and thousands of them would be slow.
        is_used = offsets.any(0)
        is_used[: archive.dim] = True
        self._columns = np.flatnonzero(is_used)
        self._owners = self.encoding.owners[self._columns]
        self._metric = np.diag(kernel.metric.diagonal()[self._owners])
        self._metric[: archive.dim, : archive.dim] = kernel.metric
        offsets = offsets[:, self._columns]

        distances = self.lengths(offsets)
        near = np.lexsort([rows != row, distances])[: np.clip(_points_needed(kernel), *points)]
        typical = min(2 * archive.dim - 1, len(near) // 2)  # a few far points must not set it
        self._unit = max(distances[near[typical]], radius / 2)
        near = near[distances[near] <= horizon * self._unit][::-1]
        self.rows, self._offsets = rows[near], offsets[near]
        self._composite, self._y = _training_outputs(archive, self.rows)
        self._planes, self._normals = self._known_planes(avoids_failures, keeps_cheap_constraints)

    def lengths(self, offsets: np.ndarray) -> np.ndarray:
        return np.sqrt(abs((offsets @ self._metric * offsets).sum(-1)))

    def points(self, offsets: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
        """(..., f) -> (..., d), with the labels of `like`, or else of the centre."""
        dim = len(self.centre)
        z = self._origin[:dim] + np.nan_to_num(offsets[..., :dim])
        return self.encoding.decode(z, self.centre if like is None else like)

    def job(
        self,
        radii: Any,
        starts: np.ndarray | None = None,
        held: Any = False,
        probes: int = 0,
        rounds: int = ROUNDS,
        metric_rate: float = 0.0,
        scalarisation: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Job:
        """A step for each radius (c,), from the centre or from the starts (c, d)."""
        archive, composite, count = self.archive, self._composite, len(radii)
        starts = np.tile(self.centre, (count, 1)) if starts is None else starts
        movable = np.zeros((count, len(self._columns)))
        movable[:, : archive.dim] = self.encoding.movable(starts) & ~np.asarray(held)
        pending = sorted(archive.pending)[-len(self._y) // 2 :] if probes else []
        targets, rays = scalarisation or (np.zeros((count, 1)), np.ones((count, 1)))
        function = LocalStep(
            composite,
            form=composite and composite.form,
            equalities=int(archive.equalities.sum()),
            is_exact=self._is_exact,
            probes=probes,
            rounds=rounds if composite or archive.constraints else 1,
            margin=self._margin,
        )
        inputs = StepInputs(
            offsets=Padded(self._offsets),
            y=Padded(self._y),
            mask=Padded(np.ones(len(self._y))),
            pending=Padded(self._offsets_of(archive.sites(np.array(pending, int)))),
            origin=self._origin[self._columns],
            centre=self.centre,
            ratios=self.encoding.ratios,
            unit=self._unit,
            metric=self._metric,
            logs=self._kernel.logs,
            scales=self._kernel.scales[:, self._owners],
            metric_rate=metric_rate,
            starts=self._offsets_of(starts),
            radii=np.asarray(radii),
            movable=movable,
            targets=targets,
            rays=rays,
            allowances=_USED_TOLERANCE * archive.tolerances * archive.units,
            planes=Padded(self._planes),
            normals=Padded(self._normals),
        )
        return Job(function, inputs, needs_autograd=composite is not None)

    def solve(self, *arguments: Any, **options: Any) -> Generator[Any, Any, StepResult]:
        """The result of `job`."""
        return (yield [self.job(*arguments, **options)])[0]

    def next_kernel(self, result: StepResult) -> Kernel:
        dim = len(self.centre)
        if not (np.isfinite(result.metric).all() and np.isfinite(result.logs).all()):
            return Kernel.usual(dim, self._kernel.logarithmic)
        metric, scales = result.metric[:dim, :dim].copy(), result.scales[:, :dim].copy()
        if len(owners := self._owners[dim:]):  # a choice takes the mean of its labels
            choices, slots, counts = np.unique(owners, return_inverse=True, return_counts=True)
            of_labels = np.vstack([np.log(result.metric.diagonal()[dim:]), result.scales[:, dim:]])
            means = np.array([np.bincount(slots, line) for line in of_labels]) / counts
            metric[choices] = metric[:, choices] = 0
            metric[choices, choices] = np.exp(means[0])
            scales[:, choices] = means[1:]
        return Kernel(metric, result.logs, scales, self._kernel.logarithmic)

    def _offsets_of(self, x: Any) -> np.ndarray:
        """(..., d) -> (..., f)."""
        return (self.encoding.encode(x) - self._origin)[..., self._columns]

    def _known_planes(
        self, of_failures: bool, of_cheap_constraints: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `planes` and `normals` of `StepInputs`."""
        cheap, dim, features = self.archive.cheap_constraints, len(self.centre), len(self._columns)
        planes, normals = np.zeros((0, features + 1)), np.zeros((0, features))
        if of_failures and (plane := failure_plane(self.encoding)) is not None:
            normal, level = plane
            planes = np.zeros((1, features + 1))
            planes[0, :dim], planes[0, -1] = normal, normal @ self._origin[:dim] - level
        if of_cheap_constraints and cheap is not None:
            steps = difference_steps(self._origin[:dim])
            values = cheap.sides_in_cube(np.vstack([self.centre, self.points(np.diag(steps))]))
            tangents, has_a_slope = tangent_planes(values, steps, np.arange(dim), features)
            planes = np.vstack([planes, tangents[has_a_slope]])
            normals = tangents[cheap.is_equal, :-1]
        return planes, normals


def training_rows(archive: Archive, since: int = 0) -> np.ndarray:
    """The points that a local model can use, from that row on."""
    known = ~np.isnan(archive.raw) & archive.modelled[:, None]
    is_useful = known.any(1) if archive.composite is None else known.all(1)
    is_useful &= is_remembered(archive) & ~is_a_penalty(archive.raw[:, 0])
    return since + np.flatnonzero(is_useful[since:])


def merit(y: np.ndarray, penalties: np.ndarray, archive: Archive) -> np.ndarray:
    """The objective plus a penalty on each violation, for outputs as in `Archive.raw`."""
    y = y.clip(-HUGE, HUGE)
    value = y[..., 0]
    if archive.constraints:
        excess = violations(y[..., 1:], archive.equalities, archive.tolerances * archive.units)
        value = value + excess @ np.nan_to_num(penalties).clip(max=HUGE)
    return np.where(np.isnan(value), np.inf, value)


def first_penalties(archive: Archive) -> np.ndarray:
    """At these, each constraint's usual spread counts as much as the objective's."""
    y = archive.raw[(abs(archive.raw) < HUGE).all(1)]
    if not len(y):
        return np.ones(archive.constraints)
    spreads = np.median(abs(y - np.median(y, 0)), 0) + 1e-100
    return spreads[0] / (spreads[1:] + 1e-3 * abs(y[:, 1:]).mean(0))


def _points_needed(kernel: Kernel) -> int:
    """Points for a full quadratic pay only where the function is nearly one."""
    dim = len(kernel.metric)
    coefficients = (dim + 1) * (dim + 2) // 2 + 2 * dim
    is_smooth = kernel.logs[0, 0] > 0  # the Matérn term is longer than the neighbourhood
    if is_smooth and coefficients <= _FULL_QUADRATIC:
        return max(_POINTS_PER_VARIABLE * dim, coefficients)
    return _POINTS_PER_VARIABLE * dim


def _training_outputs(archive: Archive, rows: np.ndarray) -> tuple[Composite | None, np.ndarray]:
    """A composite and the arrays (n, m) that it rests on, or else the value and the constraints."""
    if archive.composite is not None:
        return _shorten_fit(archive.composite, archive.modelled_outputs(rows).cpu().numpy())
    y = archive.raw[rows]
    if not np.isfinite(y).all():  # the archive predicts what is missing, and caps what is infinite
        filled = archive.outputs_at(rows).cpu().numpy() * np.append(1, archive.units)
        y = np.where(np.isfinite(y), y, filled)
    return None, y.clip(-1e100, 1e100)


def _shorten_fit(composite: Composite, y: np.ndarray) -> tuple[Composite, np.ndarray]:
    """A long fit, as one of n residuals. The centre is the last of y (n, m), which it overwrites.

    A rotation changes no sum of squares, and n points span at most n directions.
    """
    long = composite.blocks.get(RESIDUALS)
    if long is None or long.end - long.start <= _LONG_FIT:
        return composite, y
    # Changes from the centre, each of length 1, or the Gram matrix would round the small ones away.
    residuals = y[:, long.start : long.end]
    residuals[:-1] -= residuals[-1]
    gram = residuals @ residuals.T
    lengths = np.sqrt(gram.diagonal())[:, None] + 1e-150
    variances, axes = np.linalg.eigh(gram / lengths / lengths.T)
    rotated = lengths * axes * np.sqrt(variances.clip(0))
    rotated[:-1] += rotated[-1]

    blocks, columns, start = {}, [], 0
    for name, block in composite.blocks.items():
        is_long = name == RESIDUALS
        blocks[name] = Block(start, (len(y),)) if is_long else block._replace(start=start)
        columns.append(rotated if is_long else y[:, block.start : block.end])
        start = blocks[name].end
    return composite._replace(blocks=blocks), np.hstack(columns)
