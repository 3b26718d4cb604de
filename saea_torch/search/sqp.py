"""Minimising a formula of models within an ellipsoid, by sequential quadratic programming.

Shapes: b regions, d variables, m modelled outputs, n rows, k simulated constraints. A plain value,
constraints, a maximum and a sum of squares are all cases of `Rows`.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from saea_kernels import quadratic_programme
from saea_kernels.types import Programmes
from saea_torch.search.linearising import Linear, Models, RowFormula, Rows, linearise
from saea_torch.surrogates.likelihood import inverse_root

ROUNDS = 3  # of sequential quadratic programming; a plain value needs only one

# In the subproblem the objective and each constraint change by about 1 across the ellipsoid.
_PENALTY = 100.0  # on a violation
_LARGEST_MULTIPLIER = 10.0  # that the Hessian follows
_WIDEST_MARGIN = 0.2  # from a constraint, as a share of the step
_SPARE_ROWS = 30  # of each kind, beside a few for each variable; only those near the top can bind
_STEP_SIZES = 1, 0.5, 0.2, 0.05, 0  # of the line search


class Ellipsoid(NamedTuple):
    """Steps s with (s - start)ᵀ metric (s - start) <= 1 and low <= s <= high."""

    start: Tensor  # (b, d)
    metric: Tensor  # (b, d, d)
    low: Tensor  # (b, d); where it equals `high` the variable is held
    high: Tensor  # (b, d)


class SQPSolution(NamedTuple):
    step: Tensor  # (b, d)
    predicted: Tensor  # (b, 1 + k): the objective there, and the worst row of each constraint
    multipliers: Tensor  # (b, 2, k): its own, and the usual one, which weighs it as the objective
    sensitivities: Tensor  # (b, m): the Lagrangian's gradient in the outputs
    gradient: Tensor  # (b, d): and in the variables, at the start
    restoration: Tensor  # (b, d): the shortest move from the start to inside the constraints


class _Group(NamedTuple):
    """Rows of the subproblem: each is penalised above 0, or above their common level."""

    values: Tensor  # (b, n)
    slopes: Tensor  # (b, n, d)
    penalty: float
    has_level: bool
    places: Tensor  # (b, n): which of its part's rows they are
    factors: Tensor  # (b, n): by which they are scaled


class _ScaledRegion:
    """In variables that give the metric a diagonal of ones, and are 0 at the start."""

    def __init__(self, region: Ellipsoid) -> None:
        start, metric, low, high = region
        is_free = high > low
        self.units = metric.diagonal(dim1=1, dim2=2).rsqrt() * is_free
        self.metric = self.scaled(metric)
        self.metric.diagonal(dim1=1, dim2=2).fill_(1 + 1e-12)
        self.whitening = inverse_root(self.metric)[0]
        self.low = ((low - start) / self.units).clamp(-1e6, -1e-10).where(is_free, -1)
        self.high = ((high - start) / self.units).clamp(1e-10, 1e6).where(is_free, 1)

    def scaled(self, matrix: Tensor) -> Tensor:
        return matrix * self.units.unsqueeze(1) * self.units.unsqueeze(2)

    def changes(self, slopes: Tensor) -> Tensor:
        """(b, n): how much each row (b, n, d) changes across the ellipsoid."""
        return (slopes @ (self.whitening * self.units.unsqueeze(1)).mT).norm(dim=2)

    def convex(self, hessian: Tensor) -> tuple[Tensor, Tensor]:
        """With the least multiple of the metric that makes it so. Also gives its size (b, 1)."""
        hessian = self.scaled(hessian)
        whitened = (self.whitening @ hessian @ self.whitening.mT).nan_to_num(0, 0, 0)
        curvatures = torch.linalg.eigvalsh(whitened)
        # Eigenvalues blur the variables of a small scale, and Cholesky's method does not.
        is_indefinite = torch.linalg.cholesky_ex(hessian + (self.units == 0).diag_embed()).info > 0
        shift = -1.001 * curvatures[:, :1].clamp_max(0) * is_indefinite.unsqueeze(1)
        return hessian.addcmul_(shift.unsqueeze(2), self.metric), curvatures[:, -1:] + shift

    def solve(
        self, gradient: Tensor, hessian: Tensor, groups: list[_Group], here: Tensor
    ) -> tuple[Tensor, list[Tensor]]:
        """The minimum (b, d) of the expansion around `here`, and each group's multipliers."""
        levels, dim = sum(group.has_level for group in groups), here.shape[1]
        slopes, level = [], dim
        for group in groups:
            slopes.append(pad(group.slopes * self.units.unsqueeze(1), (0, levels)))
            if group.has_level:
                slopes[-1][..., level] = -1
                level += 1
        a, here = torch.cat(slopes, 1), here.unsqueeze(2)
        b = torch.cat([group.values for group in groups], 1) - (a[..., :dim] @ here)[..., 0]
        penalties = torch.cat([torch.full_like(group.values, group.penalty) for group in groups], 1)
        c = pad(gradient * self.units - (hessian @ here)[..., 0], (0, levels), value=1)
        step, multipliers = quadratic_programme.solve(
            Programmes(
                c, hessian, a, b.clamp(-1e4, 1e4), penalties, self.low, self.high, self.metric
            )
        )
        sizes = [group.values.shape[1] for group in groups]
        return step.nan_to_num(0, 0, 0), list(multipliers.nan_to_num(0, 0, 0).split(sizes, 1))


class _ScaledConstraints:
    """The constraints' rows, each scaled to change by about 1 across the ellipsoid."""

    def __init__(self, scaled: _ScaledRegion, rows: Rows, first: Linear) -> None:
        self._scaled, self._first = scaled, first
        self._scales = scaled.changes(first.slopes) + 1e-4 * first.values.abs() + 1e-150
        kinds = np.array([rows.owners + 1, ~rows.is_equality, rows.owners >= 0])
        owners, self._is_inequality, self._is_simulated = first.values.new_tensor(kinds)
        self._owners = owners.long().expand_as(first.values)
        self._count = kinds[0].max()

    def group(self, part: Linear, margin: float, here: Tensor, is_exact: bool) -> _Group:
        """A simulated inequality keeps that many standard deviations from its limit."""
        length = (here.unsqueeze(1) @ self._scaled.metric @ here.unsqueeze(2))[:, 0].abs().sqrt()
        margins = margin * part.errors.norm(dim=2) / self._scales
        margins = margins.clamp_max(_WIDEST_MARGIN * (length if is_exact else 1))
        self._margins = (margins * self._is_simulated + 1e-7) * self._is_inequality
        return self._shifted(part, self._margins)

    def penalties(self, values: Tensor, multipliers: Tensor) -> Tensor:
        """(b, p), of the rows (b, p, n), at weights that keep the solution a minimum."""
        excess = (values + (self._margins * self._scales).unsqueeze(1)).clamp_min(0)
        return (excess @ (2 * multipliers + 0.1 / self._scales).unsqueeze(2))[..., 0]

    def restoration(self) -> Tensor:
        """It aims a little inside, by a share of the way that it has to go."""
        scaled, zero = self._scaled, torch.zeros_like(self._scaled.units)
        excess = (self._first.values / self._scales).clamp_min(0)
        shortfall = excess.norm(dim=1, keepdim=True).clamp_max(1)
        group = self._shifted(self._first, _WIDEST_MARGIN * shortfall * self._is_inequality)
        hessian = scaled.metric / (shortfall.unsqueeze(2) + 1e-9)
        return scaled.solve(zero, hessian, [group], zero)[0] * scaled.units

    def multipliers(self, of_rows: Tensor) -> Tensor:
        """As in `SQPSolution`, in units of the objective's change."""
        usual = self.reduced(1 / self._scales, "amin")
        return torch.stack([self.reduced(of_rows, "sum"), usual], 1)

    def reduced(self, of_rows: Tensor, how: str) -> Tensor:
        """(b, n) -> (b, k), over the rows of each simulated constraint."""
        table = of_rows.new_zeros(len(of_rows), 1 + self._count)  # the cheap ones go first
        return table.scatter_reduce(1, self._owners, of_rows, how, include_self=False)[:, 1:]

    def _shifted(self, part: Linear, margins: Tensor) -> _Group:
        values = part.values / self._scales + margins
        places = _top_rows(values, part.slopes.shape[2])
        factors = 1 / self._scales.gather(1, places)
        return _group(values, part.slopes, places, factors, _PENALTY, False)


def composite_sqp(
    formula: RowFormula,
    models: Models,
    region: Ellipsoid,
    margin: float,
    rounds: int,
    is_exact: bool,
) -> SQPSolution:
    """The best step of each region. It keeps `margin` standard deviations from each inequality.

    If the models are exact at the start, that margin shrinks with the step.
    """
    scaled, start = _ScaledRegion(region), region.start
    here = torch.zeros_like(start)
    multipliers = constraints = None
    step_sizes = start.new_tensor(_STEP_SIZES).unsqueeze(1)
    for iteration in range(rounds):
        step = torch.addcmul(start, here, scaled.units)
        local = linearise(formula, step, models.expansion(step), multipliers)
        objective, constraint_rows, *kinks = local.parts
        hessian, curvature = scaled.convex(local.hessian)
        top = _top_rows(objective.values, start.shape[1])
        if iteration == 0:
            first = local
            top_slopes = objective.slopes.take_along_dim(top[:, :1, None], 1)
            size = scaled.changes(top_slopes) + 1e-12 * curvature + 1e-300
            if constraint_rows.values.shape[1]:
                constraints = _ScaledConstraints(scaled, local.rows, constraint_rows)

        groups = {0: _maximum_group(objective, top, 1 / size)}  # by their places in `local.parts`
        gradient = torch.zeros_like(start)
        if constraints:
            groups[1] = constraints.group(constraint_rows, margin, here, is_exact)
        for k, (kink, weight) in enumerate(zip(local.rows.kinks, local.kink_weights, strict=True)):
            groups[2 + k], counted = _kink_group(kinks[k], weight / size, kink.is_maximum, scaled)
            gradient -= counted
        hessian = hessian / size.unsqueeze(2)
        minimum, duals = scaled.solve(gradient, hessian, [*groups.values()], here)
        multipliers = [part.values for part in local.parts]
        for (k, group), own in zip(groups.items(), duals, strict=True):
            capped = own.clamp_max(_LARGEST_MULTIPLIER)
            multipliers[k] = size * _row_multipliers(group, capped, local.parts[k])

        trials = torch.addcmul(here.unsqueeze(1), step_sizes, (minimum - here).unsqueeze(1))
        steps = torch.addcmul(start.unsqueeze(1), trials, scaled.units.unsqueeze(1))
        rows = formula(steps, models.values(steps))
        values = rows.objective.amax(2)
        merits = (values - values[:, -1:]) / size
        if constraints:
            of_rows = _row_multipliers(groups[1], duals[1], constraint_rows)
            merits += constraints.penalties(rows.constraints, of_rows)
        merits = merits.nan_to_num(torch.inf)
        if iteration == 0:
            merits[:, -1] = torch.inf  # some step must be tried
        if (
            iteration == 0 and constraints
        ):  # it cannot know how they bend; later rounds correct for that
            takes_the_full_step = (duals[1].sum(1) > 1e-6) & merits[:, 0].isfinite()
            merits[:, 0].masked_fill_(takes_the_full_step, -torch.inf)
        best = merits.argmin(1).view(-1, 1, 1)
        here = trials.take_along_dim(best, 1)[:, 0]

    assert multipliers is not None
    solution = SQPSolution(
        step=torch.addcmul(start, here, scaled.units).clamp(region.low, region.high),
        predicted=values.gather(1, best[:, 0]),
        multipliers=size.new_zeros(len(size), 2, 0),
        sensitivities=local.sensitivities,
        gradient=(multipliers[0].unsqueeze(1) @ first.parts[0].slopes)[:, 0],
        restoration=torch.zeros_like(start),
    )
    if not constraints:
        return solution
    worst = constraints.reduced(rows.constraints.take_along_dim(best, 1)[:, 0], "amax")
    return solution._replace(
        predicted=torch.cat([solution.predicted, worst], 1),
        multipliers=size.unsqueeze(2) * constraints.multipliers(of_rows),
        gradient=solution.gradient + (multipliers[1].unsqueeze(1) @ first.parts[1].slopes)[:, 0],
        restoration=constraints.restoration(),
    )


def _row_multipliers(group: _Group, duals: Tensor, part: Linear) -> Tensor:
    """A group's multipliers, for all the rows (b, n) of its part as they were before scaling."""
    return torch.zeros_like(part.values).scatter_add_(1, group.places, duals * group.factors)


def _top_rows(values: Tensor, dim: int) -> Tensor:
    """The places of the rows that may bind, the top one first.

    Neighbours are alike, so the top rows may all be of one lobe. Each stretch adds its own top.
    """
    count, stretches = values.shape[1], _SPARE_ROWS + 2 * dim
    if count <= stretches + _SPARE_ROWS + dim:
        return values.topk(count).indices
    top, length = values.topk(_SPARE_ROWS + dim).indices, -(-count // stretches)
    rest = pad(values.scatter(1, top, -torch.inf), (0, -count % length), value=-torch.inf)
    starts = torch.arange(0, count, length, device=values.device, dtype=torch.int64)
    return torch.cat([top, starts + rest.unflatten(1, (-1, length)).argmax(2)], 1)


def _group(
    values: Tensor, slopes: Tensor, places: Tensor, factors: Tensor, penalty: float, has_level: bool
) -> _Group:
    slopes = slopes.take_along_dim(places.unsqueeze(2), 1) * factors.unsqueeze(2)
    return _Group(values.gather(1, places), slopes, penalty, has_level, places, factors)


def _maximum_group(part: Linear, places: Tensor, weight: Tensor) -> _Group:
    """The largest row, with that weight (b, 1). The first place is its own."""
    gaps = weight * (part.values - part.values.gather(1, places[:, :1]))
    return _group(gaps.nan_to_num(), part.slopes, places, weight.expand_as(places), 2, True)


def _kink_group(
    part: Linear, weights: Tensor, is_maximum: bool, scaled: _ScaledRegion
) -> tuple[_Group, Tensor]:
    """Its rows, and the slope (b, d) that counts them already. A concave one stays linear."""
    weights, dim = weights.clamp_min(0), part.slopes.shape[2]
    if is_maximum:
        group = _maximum_group(part, _top_rows(part.values, dim), weights)
        return group, group.slopes[:, 0]
    distances = part.values.abs() / (scaled.changes(part.slopes) + 1e-150)
    distances = distances.masked_fill(weights == 0, torch.inf)
    places = distances.topk(min(weights.shape[1], _SPARE_ROWS + 2 * dim), largest=False).indices
    group = _group(weights * part.values, part.slopes, places, weights.gather(1, places), 1, False)
    return group, (group.slopes * (group.values > 0).unsqueeze(2)).sum(1)
