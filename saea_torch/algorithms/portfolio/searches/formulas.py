"""A model of every figure, and steps to the minimum of the formula of those models.

It follows Astudillo and Frazier (2019), in a trust region, with the formula's own structure.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.failures import edge_of_failure
from saea_torch.algorithms.portfolio.models.figures import FigureModels
from saea_torch.algorithms.portfolio.models.processes import untuned
from saea_torch.algorithms.portfolio.regions import SPREAD, SuccessRule
from saea_torch.algorithms.portfolio.search import NOW, Context, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive
from saea_torch.protocol.composite import Composite
from saea_torch.search.through import Rows, minimum_through
from saea_torch.surrogates.process import Tuning

Scalarised = Callable[[list[Tensor]], Tensor]  # from each objective's rows to those of one


class Walk(NamedTuple):
    tuning: Tuning  # on a plain scale of the variables, and on a log scale
    radius: float  # per variable
    margin: float  # from each limit, in radii
    logarithmic: bool = False
    fits: int = 0


@dataclass(frozen=True)
class Formulas:
    name = "formulas"

    odds: float = 4
    odds_in_a_fit: float = 0.5  # where the trust region sees every figure too
    leads_for: int = 60  # evaluations, beside two for each variable, in which it has every turn
    first_points: int = 10
    points: int = 100  # beside two for each variable; more predict better, but cost n³
    rule: SuccessRule = SuccessRule(rate=0.25, full_pace_to=1000, widest=0.25, least=1e-4)
    horizon: float = 8  # in radii that hold d + 2 points; points beyond it would blur the detail
    reach: float = 4  # in lengths of the last step: a radius beyond it is halved
    rounds: int = 3  # of sequential quadratic programming, for each step
    costly: int = 60  # variables, above which a step has one round less
    scatter: float = 0.3  # of a step after a failure, so that the points do not lie on one line
    margins: tuple[float, float] = (1e-3, 0.3)
    checks: int = 4  # fits between trials of the variables' other scale

    def prior(self, context: Context) -> float:
        task = context.task
        if task.archive.composite is None or task.archive.noisy:
            return 0
        is_early = task.known < self.leads_for + 2 * task.dim
        if task.is_a_fit:  # later, its small gains would keep the others from another basin
            return self.odds_in_a_fit * task.supports_a_quadratic * is_early
        return NOW if is_early else self.odds

    def start(self, at: Start, context: Context) -> Walk:
        radius = min(at.radius, self.rule.widest / 2)
        return Walk(untuned(Encoding(context.archive), 2), radius, self.margins[1] / 2)

    def step(self, state: Walk, context: Context, rng: Random) -> Step[Walk]:
        """One fit serves several evaluations, each of which extends it."""
        task, archive = context.task, context.archive
        if (count := self.first_points - task.known) > 0:
            moves = state.radius * rng.normal(count, task.dim).sign()
            yield "design", Encoding(archive).moved(archive.x[task.best], moves)
        if archive.composite is None or not archive.usable[task.best]:
            return state
        state, local = self.fitted(state, task.best, archive)
        end, failed = len(archive) + task.evaluations_per_fit, False
        for _ in range(task.evaluations_per_fit):
            centre, radii = task.best, state.radius * rng.numpy.lognormal(0, SPREAD, task.wanted)
            radii[0], scatters = state.radius, self.scatter * (failed | (np.arange(len(radii)) > 0))
            rows = (
                (yield self.name, local.minima(centre, radii, scatters, state.margin, rng))
                .cpu()
                .tolist()
            )
            if archive.composite is not local.composite or not archive.usable[task.best]:
                break
            failed = task.best == centre
            if rows[0] not in archive.pending or len(archive) >= end:
                state = self._adapted(state, centre, rows[0], task)
            if len(archive) >= end:
                break
            local.update()
        return state

    def fitted(self, state: Walk, centre: int, archive: Archive) -> tuple[Walk, "Local"]:
        """Around a row, on the scale of the variables that predicts best."""
        tries_both = archive.has_wide_ranges and state.fits % self.checks == 0
        tuning, found = state.tuning, []
        for log in [state.logarithmic, not state.logarithmic][: 1 + tries_both]:
            place = archive.indices([int(log)])
            own = Tuning(*(t[place] for t in tuning))
            found.append(Local(self, own, centre, state.radius, Encoding(archive, log)))
            tuning = Tuning(
                *(a.index_copy(0, place, b) for a, b in zip(tuning, found[-1].tuning, strict=True))
            )
        best = min(found, key=lambda local: local.misfit) if tries_both else found[0]
        return state._replace(
            tuning=tuning, logarithmic=best.encoding.logarithmic, fits=state.fits + 1
        ), best

    def rounds_for(self, dim: int) -> int:
        return self.rounds - (dim > self.costly)

    def neighbours(self, distances: Tensor, radius: Any, dim: int) -> tuple[Tensor, Tensor]:
        """From (r, n), the places of the nearest points, the farthest first, and which to fit."""
        count = min(self.points + 2 * min(dim, self.points), distances.shape[1])
        gaps, near = (t.flip(1) for t in distances.topk(count, largest=False))
        limit = self.horizon * gaps[:, -min(dim + 2, count), None].clamp_min(radius * dim**0.5)
        return near, (gaps <= limit) & gaps.isfinite()

    def _adapted(self, state: Walk, centre: int, row: int, task: Task) -> Walk:
        archive = task.archive
        length = float((archive.x[row] - archive.x[centre]).norm()) / task.dim**0.5
        is_over = archive.feasible[centre] and archive.violations[row] > 0
        radius, margin = self.adapted(
            state.radius, state.margin, task.best != centre, length, is_over, task.dim
        )
        return state._replace(radius=float(self.rule.restarted(radius)), margin=float(margin))

    def adapted(
        self, radius: Any, margin: Any, has_gained: Any, length: Any, is_over: Any, dim: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The radius and the margin after a step of that length, for one run or for many."""
        radius = radius * self.rule.factors(np.asarray(has_gained), dim)
        radius = np.minimum(radius, np.maximum(self.reach * length, radius / 2))
        return radius, np.clip(margin * np.where(is_over, 2, 2**-0.5), *self.margins)


class Local:
    """The models of one fit."""

    def __init__(
        self, search: Formulas, tuning: Tuning, centre: int, radius: float, encoding: Encoding
    ) -> None:
        archive = self._archive = encoding.archive
        assert archive.composite is not None
        self.composite, self.encoding, self._search = archive.composite, encoding, search
        rows = archive.with_figures()
        self._known, self._origin = set(rows.tolist()), encoding.features(archive.x[centre])
        z = encoding.features(archive.sites(rows)) - self._origin
        near, matters = search.neighbours(z.norm(dim=1)[None], radius, archive.dim)
        near = near[matters]
        y, mask = archive.figures(rows[near.cpu().numpy()]), torch.ones_like(near, dtype=z.dtype)
        self.tuning, self._models, self.misfit = FigureModels.fit(
            tuning, z[near][None], y[None], mask[None], self.composite.sizes
        )

    def update(self) -> None:
        archive = self._archive
        if len(news := np.array(sorted(set(archive.with_figures().tolist()) - self._known), int)):
            self._known.update(news.tolist())
            z = self.encoding.features(archive.sites(news)) - self._origin
            self._models = self._models.extended(z[None], archive.figures(news)[None])

    def minima(
        self,
        row: int,
        radii: np.ndarray,
        scatters: np.ndarray,
        margin: float,
        rng: Random,
        scalarised: Scalarised | None = None,
    ) -> Tensor:
        """A point (b, d) for each radius. Discrete variables are rounded, and the rest adapt."""
        archive, encoding, dim = self._archive, self.encoding, self._archive.dim
        centre, lattice = archive.x[row].expand(len(radii), -1), archive.lattice
        radius, margins = rng.tensor(radii * dim**0.5), centre.new_full((len(radii), 1), margin)
        figures, free = archive.figures(np.array([row])), rng.tensor(np.ones(dim))
        if lattice is not None:
            free = (lattice.exists(centre) & ~lattice.choice).to(centre.dtype)

        edge = edge_of_failure(encoding)

        def from_(start: Tensor, free: Tensor, radius: Tensor, rules: bool = False) -> Tensor:
            here = encoding.features(start)
            models = self._models.around(
                encoding.features(centre) - self._origin, figures, radius, dim
            )
            models = models._replace(centre=(here - self._origin).unsqueeze(1) / self._models.width)
            here, scale = here[:, None, :dim], radius.view(-1, 1, 1)
            known = [_linear_rules(archive, encoding, start, radius)] if rules else []
            if edge is not None:
                normal = edge[0].unsqueeze(1)
                known.append((here @ normal - edge[1], scale * normal))

            def formula(steps: Tensor, values: Tensor) -> Rows:
                unit = encoding.unbounded(here + scale * steps, start.unsqueeze(1))
                rows = rows_of(self.composite, unit, values, scalarised)
                if not known:
                    return rows
                more = torch.cat([value + steps @ slopes for value, slopes in known], 2)
                sides = torch.nn.functional.pad(rows.sides, (0, more.shape[2]), value=-1)
                return rows._replace(limits=torch.cat([rows.limits, more], 2), sides=sides)

            low, high = (free * room[:, 0] / scale[:, 0] for room in (-here, 1 - here))
            step = minimum_through(
                formula, models, low, high, margins, self._search.rounds_for(dim)
            )
            return encoding.points(here[:, 0] + scale[:, 0] * step, start)

        x = from_(centre, free, radius)
        if has_rules := archive.rules is not None and bool((archive.rules.excess(x) > 1e-6).any()):
            x = from_(centre, free, radius, rules=True)
        lengths = (x - centre).norm(dim=1, keepdim=True) / dim**0.5
        x = (x + free * rng.tensor(scatters[:, None]) * lengths * rng.normal(*x.shape)).clamp(0, 1)
        if lattice is None or not (lattice.discrete & ~lattice.categorical).any():
            return x
        x = lattice.snap(x + lattice.integer * (rng.uniform(*x.shape) - 1 / 2) / lattice.width / 2)
        return (
            x
            if lattice.discrete.all()
            else from_(x, free * ~lattice.integer, radius / 2, has_rules)
        )


def rows_of(
    composite: Composite, unit: Tensor, figures: Tensor, scalarised: Scalarised | None = None
) -> Rows:
    objectives, limits, sides, kinks = composite.terms(unit, figures)
    return Rows(scalarised(objectives) if scalarised else objectives[0], limits, sides, list(kinks))


def _linear_rules(
    archive: Archive, encoding: Encoding, start: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor]:
    """The cheap constraints (1, 1, n) at the first start, and their slopes (b, d, n) in radii."""
    assert archive.rules is not None
    z = encoding.features(start[0])[: archive.dim]
    moves = 1e-6 * (1 / 2 - z).sign().where(z != 1 / 2, 1)
    points = encoding.points(torch.cat([z[None], z + moves.diag()]), start[0])
    found = start.new_tensor(np.nan_to_num(archive.rules.excess(points)))
    return found[None, :1], radius.view(-1, 1, 1) * (found[1:] - found[0]) / moves.unsqueeze(1)
