"""One iteration of the local search, for a batch of regions: fit, solve, probe and learn.

Shapes: r regions, n points, d variables, f features (the variables, and then labels), m modelled
outputs, c starts of each region, k objectives. Points are offsets from a region's centre.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from saea_torch._device import lower_median
from saea_torch.algorithms.portfolio.models.outputs import WarpedModels
from saea_torch.formulation.formulas.composite import Composite
from saea_torch.search.linearising import Rows
from saea_torch.search.sqp import Ellipsoid, SQPSolution, composite_sqp
from saea_torch.surrogates.likelihood import inverse_root
from saea_torch.surrogates.local_process import (
    LOG_BOUNDS,
    PRIOR_MEAN,
    LocalProcess,
    log_moves,
    scale_moves,
)

_TUNING_OUTPUTS = 8  # the most influential ones, on which the kernel is tuned
_CURVATURES = 2, 1e3  # that the metric follows, in medians; smaller ones are mostly error
_STIFF = 1e8  # the metric's weight on a direction that a probe must not take


class StepInputs(NamedTuple):
    """The job's arrays. The function gets each with r in front."""

    offsets: Any  # (n, f), from far to near
    y: Any  # (n, m)
    mask: Any  # (n,): ones
    pending: Any  # (p, f): the offsets of pending points
    origin: Any  # (f,): the centre's features
    centre: Any  # (d,), in the unit cube
    ratios: Any  # (d,): see `Encoding`; 0 for a plain scale
    unit: Any  # (): the length in the metric that the kernel takes for 1
    metric: Any  # (f, f)
    logs: Any  # (2, 7): the kernel's log hyperparameters, and Rprop's last steps on them
    scales: Any  # (2, f): the same for the variables' log scales, which the metric holds
    metric_rate: Any  # (): the power of the Hessian that the metric takes on
    starts: Any  # (c, f)
    radii: Any  # (c,), in the metric
    movable: Any  # (c, f): 1, or 0 for a feature that is held
    targets: Any  # (c, k): the largest (objective - target) / ray is minimised
    rays: Any  # (c, k)
    allowances: Any  # (constraints,): by which a step may miss each equality
    planes: Any  # (q, f + 1): known constraints, normal · offset + level <= 0
    normals: Any  # (e, f): of known equalities, along which no probe may go


class StepResult(NamedTuple):
    steps: Any  # (c, f)
    predicted: Any  # (c, 1 + constraints)
    deviations: Any  # (c,): of the Lagrangian, at each step or at its start
    multipliers: Any  # (2, constraints), as in `SQPSolution`: the largest over the starts
    restoration: Any  # (f,), of the first start
    probes: Any  # (count, f): where the gradient is least certain, each of length 1 in the metric
    metric: Any  # as in `StepInputs`, for the next iteration
    logs: Any
    scales: Any
    cv_error: Any  # (): the mean log error of the Lagrangian at near points, each left out in turn
    relative_error: Any  # (): the geometric mean of the outputs' errors, over their spreads


@dataclass(frozen=True)
class LocalStep:
    """The job's function. Regions whose functions are equal can share a batch."""

    composite: Composite | None = field(compare=False)  # None if the outputs are plain numbers
    form: Hashable  # of the composite
    equalities: int  # the last of the constraints
    is_exact: bool  # whether the models pass through the centre's values
    probes: int
    rounds: int
    margin: float

    def __call__(self, inputs: StepInputs) -> StepResult:
        unit2 = inputs.unit.view(-1, 1, 1).square()
        process = LocalProcess(
            inputs.offsets, inputs.mask, inputs.metric / unit2, inputs.logs[:, 0]
        )
        models = WarpedModels(process, inputs.y, self.is_exact)

        origin, starts = inputs.origin.unsqueeze(1), inputs.starts
        is_free = inputs.movable > 0
        region = Ellipsoid(
            starts.flatten(0, 1),
            (inputs.metric.unsqueeze(1) / inputs.radii[..., None, None].square()).flatten(0, 1),
            (-origin).minimum(starts).where(is_free, starts).flatten(0, 1),
            (1 - origin).maximum(starts).where(is_free, starts).flatten(0, 1),
        )
        formula = _StepFormula(self.composite, self.equalities, inputs)
        solution = composite_sqp(formula, models, region, self.margin, self.rounds, self.is_exact)
        solution = SQPSolution(*(part.unflatten(0, inputs.radii.shape) for part in solution))

        weights = solution.sensitivities[:, :1] * models.stretch  # (r, 1, m), on the warped outputs
        logs, scales = self._tune_kernel(inputs, models, weights)
        stretch = scales[:, 1].exp()
        scale = (models.whitened @ weights.mT).norm(dim=1) / inputs.mask.sum(1, True).sqrt()
        metric = _next_metric(inputs, models, weights)
        return StepResult(
            steps=solution.step,
            predicted=solution.predicted + pad(inputs.allowances, (1, 0)).unsqueeze(1),
            deviations=models.deviations * scale,
            multipliers=solution.multipliers.amax(1),
            restoration=solution.restoration[:, 0],
            probes=self._probes(inputs, models, weights, solution.gradient[:, 0], solution.step),
            metric=metric * stretch.unsqueeze(1) * stretch.unsqueeze(2),
            logs=logs,
            scales=scales,
            cv_error=models.cv_error(weights),
            relative_error=models.relative_error,
        )

    def _tune_kernel(
        self, inputs: StepInputs, models: WarpedModels, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One step on the likelihood of the Lagrangian, and of the outputs that matter most."""
        whitened, shares = models.whitened, torch.ones_like(weights)
        if weights.shape[2] > 1:
            count = min(_TUNING_OUTPUTS, weights.shape[2])
            effects, top = (weights.abs() * models.spread).topk(count)
            whitened = torch.cat([whitened.take_along_dim(top, 2), whitened @ weights.mT], 2)
            shares = (effects >= 1e-3 * effects[..., :1]).to(effects.dtype)
            shares = torch.cat([shares, shares.sum(2, keepdim=True) / 2], 2)
            shares /= shares.sum(2, keepdim=True)
        by_logs, by_scales = models.process.deviance_gradient(whitened, shares)

        logs, scales = inputs.logs[:, 0], inputs.scales[:, 0]
        mean, least, most = logs.new_tensor([PRIOR_MEAN, *LOG_BOUNDS])
        of_logs = log_moves(inputs.logs[:, 1], by_logs, logs - mean)
        logs = logs + of_logs
        logs[:, 0] -= of_logs[:, 0] / 2  # the length counts twice, as it sets a variance too
        logs[:, -2:] += 2 * ~models.process.is_sound.unsqueeze(1)  # more noise mends a breakdown
        of_scales = scale_moves(inputs.scales[:, 1], by_scales, scales)
        of_scales = of_scales - of_scales.mean(1, keepdim=True)
        logs = torch.stack([logs.clamp(least, most), of_logs], 1)
        return logs, torch.stack([scales + of_scales, of_scales], 1)

    def _probes(
        self,
        inputs: StepInputs,
        models: WarpedModels,
        weights: Tensor,
        gradient: Tensor,
        steps: Tensor,
    ) -> Tensor:
        """A variable that surely presses on a bound needs none."""
        if not self.probes:
            return inputs.starts[:, :0]
        pending = torch.cat([inputs.pending, steps], 1)
        covariance = models.process.gradient_covariance(inputs.starts[:, :1], pending)
        scale2 = (models.errors @ weights.mT).square().sum(1)
        uncertainty = 2 * (covariance.diagonal(dim1=1, dim2=2).clamp_min(0) * scale2).sqrt()
        presses = (inputs.origin < 1e-4) & (gradient > uncertainty)
        presses |= (inputs.origin > 1 - 1e-4) & (gradient < -uncertainty)
        is_held = presses & ~presses.all(1, keepdim=True) | (inputs.movable[:, 0] == 0)
        diagonal = inputs.metric.diagonal(dim1=1, dim2=2)
        stiff = inputs.normals.mT @ inputs.normals * diagonal.mean(1).view(-1, 1, 1)
        stiff.diagonal(dim1=1, dim2=2).add_(diagonal * is_held)
        root = inverse_root(stiff.mul_(_STIFF).add_(inputs.metric))[0]
        axes = torch.linalg.eigh((root @ covariance @ root.mT).nan_to_num(0, 0, 0)).eigenvectors
        return axes[..., -self.probes :].flip(2).mT @ root * ~is_held.unsqueeze(1)


class _StepFormula(NamedTuple):
    """Of steps and outputs (r c, p, ...). Plain outputs are the value and then the constraints."""

    composite: Composite | None
    equalities: int
    inputs: StepInputs

    @property
    def adjoint(self) -> Callable[[list[Tensor]], Tensor] | None:
        return self._of_plain_outputs if self.composite is None else None

    def __call__(self, steps: Tensor, outputs: Tensor) -> Rows:
        inputs = self.inputs
        by_region = steps.reshape(len(inputs.origin), -1, steps.shape[2])
        if self.composite is None:
            constraints = outputs[..., 1:]
            count = constraints.shape[2]
            first_equality = count - self.equalities
            if self.equalities:
                constraints = torch.cat([constraints, -constraints[..., first_equality:]], 2)
            owners = np.append(np.arange(count), np.arange(first_equality, count))
            rows = Rows(outputs[..., :1], constraints, owners, owners >= first_equality, [])
        else:
            points = _decode(inputs, by_region).view(*steps.shape[:2], -1)
            terms = self.composite.terms(points, outputs)
            objectives = terms.objectives
            if len(objectives) > 1:
                targets = inputs.targets.flatten(0, 1).T[..., None, None]
                rays = inputs.rays.flatten(0, 1).T[..., None, None]
                scaled = [(own - targets[j]) / rays[j] for j, own in enumerate(objectives)]
                objectives = [torch.cat(scaled, 2)]
            rows = Rows(
                objectives[0], terms.constraints, terms.owners, terms.is_equality, terms.kinks
            )
        if self.equalities:
            places = steps.new_tensor(1 + rows.owners).long()  # the cheap ones have none
            allowances = pad(inputs.allowances, (1, 0)).index_select(1, places).unsqueeze(1)
            allowances = allowances.expand(*inputs.radii.shape, -1).flatten(0, 1).unsqueeze(1)
            rows = rows._replace(constraints=rows.constraints - allowances)
        if not (count := inputs.planes.shape[1]):
            return rows
        normals, levels = inputs.planes[..., :-1].mT, inputs.planes[:, None, :, -1]
        is_padding = (normals == 0).all(1, keepdim=True)
        known = (by_region @ normals + levels).masked_fill(is_padding, -1)
        return rows._replace(
            constraints=torch.cat([rows.constraints, known.view(*steps.shape[:2], -1)], 2),
            owners=np.pad(rows.owners, (0, count), constant_values=-1),
            is_equality=np.pad(rows.is_equality, (0, count)),
        )

    def _of_plain_outputs(self, weights: list[Tensor]) -> Tensor:
        count = self.inputs.y.shape[2] - 1
        found = torch.cat([weights[0], weights[1][:, :count]], 1)
        if self.equalities:
            found[:, -self.equalities :] -= weights[1][:, count : count + self.equalities]
        return found


def _next_metric(inputs: StepInputs, models: WarpedModels, weights: Tensor) -> Tensor:
    """It moves toward the Hessian of the Lagrangian's models, and keeps its determinant."""
    process, metric, is_free = models.process, inputs.metric, inputs.movable[:, :1]
    hessian = process.hessian(*models.at_the_centre, weights @ models.dual.mT)[:, 0]
    root = inverse_root(metric)[0]
    hessian = (root @ (hessian * is_free * is_free.mT) @ root.mT).nan_to_num(0, 0, 0)
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    diagonal += (1 - is_free[:, 0]) * diagonal.abs().mean(1, keepdim=True)
    curvatures, axes = torch.linalg.eigh(hessian)
    least, most = _CURVATURES
    ratios = curvatures.abs() / (lower_median(curvatures.abs(), 1) + 1e-300)
    logs = ratios.clamp(least, most).log() * inputs.metric_rate.unsqueeze(1)
    factor = metric @ root.mT @ axes * (logs - logs.mean(1, keepdim=True)).exp().unsqueeze(1)
    metric = factor @ factor.mT
    diagonal = metric.diagonal(dim1=1, dim2=2)
    diagonal += 1e-10 * diagonal + 1e-13 * diagonal.mean(1, keepdim=True)
    return metric


def _decode(inputs: StepInputs, offsets: Tensor) -> Tensor:
    """(r, p, f) -> (r, p, d). It undoes the log scale: x + 1 / ratio grows by a factor."""
    centre, ratios = inputs.centre.unsqueeze(1), inputs.ratios.unsqueeze(1)
    moves, growth = offsets[..., : centre.shape[2]], ratios.log1p()
    is_plain = ratios == 0
    bent = (centre + 1 / (ratios + is_plain)) * (moves * growth).expm1()
    return centre + moves.where(is_plain, bent)
