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
from saea_torch.search.linearising import Linear, Models, RowFormula, Rows, linearised
from saea_torch.surrogates.likelihood import inverse_root

ROUNDS = 3  # that a step usually takes; a plain value needs only one

# In the subproblem the objective and each constraint change by about 1 across the ellipsoid.
_PRICE = 100.0  # of a violation
_LARGEST_MULTIPLIER = 10.0  # that the Hessian follows
_WIDEST_MARGIN = 0.2  # from a constraint, as a share of the step
_SPARE_ROWS = 30  # of each kind, beside a few for each variable; only those near the top can bind
_STRIDES = 1, 0.5, 0.2, 0.05, 0  # of the line search


class Ellipsoid(NamedTuple):
    """Steps s with (s - start)ᵀ metric (s - start) <= 1 and low <= s <= high."""

    start: Tensor  # (b, d)
    metric: Tensor  # (b, d, d)
    low: Tensor  # (b, d); where it equals `high` the variable is held
    high: Tensor  # (b, d)


class SQPSolution(NamedTuple):
    step: Tensor  # (b, d)
    predicted: Tensor  # (b, 1 + k): the objective there, and the worst row of each constraint
    multipliers: (
        Tensor  # (b, 2, k): and the usual one, at which a constraint weighs as the objective
    )
    sensitivities: Tensor  # (b, m): the Lagrangian's gradient in the outputs
    gradient: Tensor  # (b, d): and in the variables, at the start
    restoration: Tensor  # (b, d): the shortest move from the start to inside the constraints


class _Group(NamedTuple):
    """Rows of the subproblem: each has a price where it is above 0, or above their common level."""

    values: Tensor  # (b, n)
    slopes: Tensor  # (b, n, d)
    price: float
    has_level: bool
    places: Tensor  # (b, n): which of its part's rows they are
    factors: Tensor  # (b, n): by which they are scaled


class _Subproblem:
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
        prices = torch.cat([torch.full_like(group.values, group.price) for group in groups], 1)
        c = pad(gradient * self.units - (hessian @ here)[..., 0], (0, levels), value=1)
        step, multipliers = quadratic_programme.solve(
            Programmes(c, hessian, a, b.clamp(-1e4, 1e4), prices, self.low, self.high, self.metric)
        )
        sizes = [group.values.shape[1] for group in groups]
        return step.nan_to_num(0, 0, 0), list(multipliers.nan_to_num(0, 0, 0).split(sizes, 1))


class _ScaledConstraints:
    """The constraints' rows, each scaled to change by about 1 across the ellipsoid."""

    def __init__(self, problem: _Subproblem, rows: Rows, first: Linear) -> None:
        self._problem, self._first = problem, first
        self._scales = problem.changes(first.slopes) + 1e-4 * first.values.abs() + 1e-150
        kinds = np.array([rows.owners + 1, ~rows.is_equality, rows.owners >= 0])
        owners, self._is_inequality, self._is_simulated = first.values.new_tensor(kinds)
        self._owners, self._count = owners.long().expand_as(first.values), kinds[0].max()

    def group(self, part: Linear, margin: float, here: Tensor, is_exact: bool) -> _Group:
        """A simulated inequality keeps that many standard deviations from its limit."""
        length = (here.unsqueeze(1) @ self._problem.metric @ here.unsqueeze(2))[:, 0].abs().sqrt()
        margins = margin * _deviations(part) / self._scales
        margins = margins.clamp_max(_WIDEST_MARGIN * (length if is_exact else 1))
        self._margins = (margins * self._is_simulated + 1e-7) * self._is_inequality
        return self._shifted(part, self._margins)

    def penalties(self, values: Tensor, multipliers: Tensor) -> Tensor:
        """(b, p), of the rows (b, p, n), at prices that keep the solution a minimum."""
        excess = (values + (self._margins * self._scales).unsqueeze(1)).clamp_min(0)
        return (excess @ (2 * multipliers + 0.1 / self._scales).unsqueeze(2))[..., 0]

    def restoration(self) -> Tensor:
        """It aims a little inside, by a share of the way that it has to go."""
        problem, zero = self._problem, torch.zeros_like(self._problem.units)
        excess = (self._first.values / self._scales).clamp_min(0)
        shortfall = excess.norm(dim=1, keepdim=True).clamp_max(1)
        group = self._shifted(self._first, _WIDEST_MARGIN * shortfall * self._is_inequality)
        hessian = problem.metric / (shortfall.unsqueeze(2) + 1e-9)
        return problem.solve(zero, hessian, [group], zero)[0] * problem.units

    def multipliers(self, of_rows: Tensor) -> Tensor:
        """As in `SQPSolution`, in units of the objective's change."""
        return torch.stack(
            [self.reduced(of_rows, "sum"), self.reduced(1 / self._scales, "amin")], 1
        )

    def reduced(self, of_rows: Tensor, how: str) -> Tensor:
        """(b, n) -> (b, k), over the rows of each simulated constraint."""
        table = of_rows.new_zeros(len(of_rows), 1 + self._count)  # the cheap ones go first
        return table.scatter_reduce(1, self._owners, of_rows, how, include_self=False)[:, 1:]

    def _shifted(self, part: Linear, margins: Tensor) -> _Group:
        values = part.values / self._scales + margins
        places = _highest(values, part.slopes.shape[2])
        factors = 1 / self._scales.gather(1, places)
        return _group(values, part.slopes, places, factors, _PRICE, False)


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
    problem, start = _Subproblem(region), region.start
    here, multipliers, constraints = torch.zeros_like(start), None, None
    strides = start.new_tensor(_STRIDES).unsqueeze(1)
    for turn in range(rounds):
        step = torch.addcmul(start, here, problem.units)
        local = linearised(formula, step, models.expansion(step), multipliers)
        objective, limited, *kinks = local.parts
        hessian, curvature = problem.convex(local.hessian)
        top = _highest(objective.values, start.shape[1])
        if turn == 0:
            first, leader = local, objective.take(top[:, :1])
            size = problem.changes(leader.slopes) + 1e-12 * curvature + 1e-300
            if limited.values.shape[1]:
                constraints = _ScaledConstraints(problem, local.rows, limited)

        groups, gradient = {0: _maximum(objective, top, 1 / size)}, torch.zeros_like(start)
        if constraints:
            groups[1] = constraints.group(limited, margin, here, is_exact)
        for k, (kink, weight) in enumerate(zip(local.rows.kinks, local.kink_weights, strict=True)):
            groups[2 + k], counted = _of_a_kink(kinks[k], weight / size, kink.is_maximum, problem)
            gradient -= counted
        found, duals = problem.solve(
            gradient, hessian / size.unsqueeze(2), [*groups.values()], here
        )
        multipliers = [part.values for part in local.parts]
        for (k, group), own in zip(groups.items(), duals, strict=True):
            multipliers[k] = size * _spread(
                group, own.clamp_max(_LARGEST_MULTIPLIER), local.parts[k]
            )

        trials = torch.addcmul(here.unsqueeze(1), strides, (found - here).unsqueeze(1))
        steps = torch.addcmul(start.unsqueeze(1), trials, problem.units.unsqueeze(1))
        rows = formula(steps, models.values(steps))
        values = rows.objective.amax(2)
        merits = (values - values[:, -1:]) / size
        if constraints:
            prices = _spread(groups[1], duals[1], limited)
            merits += constraints.penalties(rows.constraints, prices)
        merits = merits.nan_to_num(torch.inf)
        if turn == 0:
            merits[:, -1] = torch.inf  # some step must be tried
        if turn == 0 and constraints:  # it cannot know how they bend; later rounds correct for that
            merits[:, 0].masked_fill_(
                (duals[1].sum(1) > 1e-6) & merits[:, 0].isfinite(), -torch.inf
            )
        best = merits.argmin(1).view(-1, 1, 1)
        here = trials.take_along_dim(best, 1)[:, 0]

    assert multipliers is not None
    solution = SQPSolution(
        step=torch.addcmul(start, here, problem.units).clamp(region.low, region.high),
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
        multipliers=size.unsqueeze(2) * constraints.multipliers(prices),
        gradient=solution.gradient + (multipliers[1].unsqueeze(1) @ first.parts[1].slopes)[:, 0],
        restoration=constraints.restoration(),
    )


def _deviations(part: Linear) -> Tensor:
    return part.errors.norm(dim=2)


def _spread(group: _Group, duals: Tensor, part: Linear) -> Tensor:
    """A group's multipliers, for all the rows (b, n) of its part as they were before scaling."""
    return torch.zeros_like(part.values).scatter_add_(1, group.places, duals * group.factors)


def _highest(values: Tensor, dim: int) -> Tensor:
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
    values: Tensor, slopes: Tensor, places: Tensor, factors: Tensor, price: float, has_level: bool
) -> _Group:
    slopes = slopes.take_along_dim(places.unsqueeze(2), 1) * factors.unsqueeze(2)
    return _Group(values.gather(1, places), slopes, price, has_level, places, factors)


def _maximum(part: Linear, places: Tensor, weight: Tensor) -> _Group:
    """The largest row, with that weight (b, 1). The first place is its own."""
    gaps = weight * (part.values - part.values.gather(1, places[:, :1]))
    return _group(gaps.nan_to_num(), part.slopes, places, weight.expand_as(places), 2, True)


def _of_a_kink(
    part: Linear, weights: Tensor, is_maximum: bool, problem: _Subproblem
) -> tuple[_Group, Tensor]:
    """Its rows, and the slope (b, d) that counts them already. A concave one stays linear."""
    weights, dim = weights.clamp_min(0), part.slopes.shape[2]
    if is_maximum:
        group = _maximum(part, _highest(part.values, dim), weights)
        return group, group.slopes[:, 0]
    distances = part.values.abs() / (problem.changes(part.slopes) + 1e-150)
    distances = distances.masked_fill(weights == 0, torch.inf)
    places = distances.topk(min(weights.shape[1], _SPARE_ROWS + 2 * dim), largest=False).indices
    group = _group(weights * part.values, part.slopes, places, weights.gather(1, places), 1, False)
    return group, (group.slopes * (group.values > 0).unsqueeze(2)).sum(1)
