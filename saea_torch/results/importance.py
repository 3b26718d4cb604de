"""Which variables matter: total effects (Jansen 1999) on a model of the run."""

import html
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from saea_torch._arrays import printable
from saea_torch._device import plain_torch
from saea_torch._imports import import_extra
from saea_torch.formulation.outputs.output import constraints_of
from saea_torch.formulation.variables.space import Space
from saea_torch.results.history import History
from saea_torch.results.surrogate.process import CalibratedGP
from saea_torch.results.surrogate.training import TrainingSet

_TRUSTED = 0.5  # the cross-validated R² below which a model tells nothing
_MOST_UNEXPLAINED = 0.2  # of the variance; with more, a share was often wrong by over 0.1
_GUESSED = 3  # names
_SAMPLES, _MOST_SAMPLES, _PREDICTIONS = 512, 8192, 100_000  # the last is for all variables
_NEAR = 0.05  # of each range
_NEAR_DATA = 0.15  # per variable: the points within this distance train the local model


@dataclass(frozen=True, repr=False)
class Importance(Mapping[str, float]):
    """Each variable's share of an output's variation, by name, largest first. It maps to `overall`.

    Attributes:
        overall: Over the whole box. The shares are NaN if the model is too poor to tell,
            or if the run has seen too little of the box. Their order is then only a guess.
        near_best: Within 5% of each range around the best design.
        r2: The cross-validated R² of the two models.
        reliable: Whether the model is good enough over the whole box.
        message: In words.
    """

    overall: dict[str, float]
    near_best: dict[str, float]
    r2: tuple[float, float]
    reliable: bool
    message: str

    def __getitem__(self, name: str) -> float:
        return self.overall[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.overall)

    def __len__(self) -> int:
        return len(self.overall)

    def __repr__(self) -> str:
        width = max(map(len, self))
        lines = (f"{name:>{width}}  {a:>7}  {b:>9}" for name, a, b in self._rows())
        return "\n".join([*lines, self.message])

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in self._rows())
        return f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table><p>{html.escape(self.message)}</p>"

    @property
    def _ranking(self) -> list[str]:
        """The names by the overall shares, unless only those near the best design are known."""
        is_local = not self.reliable and np.isfinite([*self.near_best.values()]).all()
        return list(self.near_best if is_local else self.overall)

    def to_dataframe(self) -> Any:
        """A pandas table, with a row for each variable."""
        return import_extra("pandas", "tables").DataFrame(
            {"overall": self.overall, "near_best": self.near_best}
        )

    def _rows(self) -> list[tuple[str, str, str]]:
        def shown(share: float) -> str:
            return "?" if np.isnan(share) else f"{share:.1%}"

        rows = [(name, shown(self[name]), shown(self.near_best[name])) for name in self._ranking]
        return [("", "overall", "near best"), *rows]


class _Shares(NamedTuple):
    by_name: dict[str, float]
    r2: float
    verdict: str


def importance(
    history: History, best: np.ndarray, output: int, case: str | None = None
) -> Importance:
    """Of one of `history._outputs()`, by default in the case where that is worst at the answer."""
    training, name = TrainingSet(history, best), list(history._outputs())[output]
    if case is None and training.inputs.cases:
        case = _worst_case(history, name) or next(iter(training.inputs.cases))
    case, y = training.inputs.case_named(case), training.table(name)[:, 0]
    key = "importance", training.digest(y), best.tobytes(), case
    if key not in training.cache:
        with plain_torch(torch.device("cpu")):
            training.cache[key] = _TotalEffects(training, history._space(), case).of(y, best)
    return deepcopy(training.cache[key])


def _worst_case(history: History, name: str) -> str | None:
    """Of a limited output, the one with the least room. Of any other, the objective's worst."""
    goal, rows = history._goal, np.array(history._answer, int)
    if len(rows) == 0:
        return None
    is_own = [name in (each.name, f"excess over {each}") for each in constraints_of(goal.outputs)]
    values = history.g[rows][:, is_own].max(1) if any(is_own) else goal.signs[0] * history.y[rows]
    return history.case[rows[values.argmax()]]


class _TotalEffects(NamedTuple):
    """The design's variables are drawn, in one case, with the uncertain inputs at their medians."""

    training: TrainingSet
    space: Space
    case: str | None

    def of(self, y: np.ndarray, best: np.ndarray) -> Importance:
        space = self.space
        centre = space.to_unit(np.nan_to_num(space.canonical(best))[None])
        overall = self._shares(y, _samples_of_the_cube(space.dim), is_global=True)
        local = self._shares(self._near(y, centre), _samples_around(space, centre), is_global=False)
        message = f"Over the whole box, {overall.verdict}. Near the best design, {local.verdict}."
        if self.case is not None:
            message = f"This is for the case {self.case}. {message}"
        reliable = not np.isnan([*overall.by_name.values()]).any()
        return Importance(overall.by_name, local.by_name, (overall.r2, local.r2), reliable, message)

    @property
    def _designs(self) -> np.ndarray:
        return self.training.x[:, : len(self.space.names)]

    def _features(self, designs: np.ndarray) -> Tensor:
        return self.training.inputs.design_features(designs, self.case)

    def _near(self, y: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """y, with NaN at the points that are far from the centre."""
        space, rows = self.space, np.flatnonzero(np.isfinite(y))
        steps = space.unwrap(space.to_unit(self._designs[rows]), centre) - centre
        gaps = np.sqrt(np.square(steps * ~space.categorical[space.free]).sum(1) / (space.dim or 1))
        count = max((gaps < _NEAR_DATA).sum(), 4 * space.dim, 30)
        return np.where(np.isin(np.arange(len(y)), rows[gaps.argsort()[:count]]), y, np.nan)

    def _fit(self, y: np.ndarray) -> tuple[CalibratedGP | None, float]:
        """A model and its cross-validated R². Too few points, or equal values, give none."""
        try:
            model, _ = self.training.fit(y[:, None])
        except ValueError:
            return None, np.nan
        if not (variance := float(model.data.values.var())) > 0:
            return None, np.nan
        return model, 1 - float((model.data.values - model.left_out).square().mean()) / variance

    def _shares(self, y: np.ndarray, samples: np.ndarray, is_global: bool) -> _Shares:
        """From two samples (2, p, dim) of the cube: how much y changes with one variable."""
        names, is_known, note = self.space.names, np.isfinite(y), ""
        model, r2 = self._fit(y)
        if r2 < _TRUSTED:  # a few huge values may hide the rest
            median = np.median(y[is_known])
            damped = np.arcsinh((y - median) / (np.median(np.abs(y[is_known] - median)) or 1))
            damped_model, damped_r2 = self._fit(damped)
            if damped_r2 > r2:
                model, r2, y = damped_model, damped_r2, damped
                note = ", with the extreme values damped"
        if model is None or not r2 >= _TRUSTED:
            verdict = f"the model is too poor, so it cannot tell ({describe_r2(r2)})"
            return _Shares(dict.fromkeys(names, np.nan), r2, verdict)

        x, y = self._designs[is_known], y[is_known]
        a, b = map(self.space.from_unit, samples)
        z = self._features(a)

        def is_accurate(model: CalibratedGP) -> bool:
            overshoot = _overshoot(model(z), y) if is_global else 0
            return model.unexplained_share(z[: 2 * _SAMPLES]) + overshoot <= _MOST_UNEXPLAINED

        can_tell = is_accurate(model)
        if is_global and not can_tell:
            model = model.thinned(self.training.inputs.wide_ratios)
            can_tell = is_accurate(model)
        if can_tell:
            verdict = f"the model has a cross-validated R² of {r2:.2f}{note}"
            return _Shares(self._effects(model, a, b, (-np.inf, np.inf)), r2, verdict)
        a, b = (sample.clip(x.min(0), x.max(0)) for sample in (a, b))  # a guess keeps to the data
        order = list(self._effects(model, a, b, (y.min(), y.max())))
        guess = f"its best guess at the order starts {', '.join(order[:_GUESSED])}"
        verdict = f"the model knows too little, so it cannot tell the shares ({guess})"
        return _Shares(dict.fromkeys(order, np.nan), r2, verdict)

    def _effects(
        self, model: CalibratedGP, a: np.ndarray, b: np.ndarray, limits: tuple[float, float]
    ) -> dict[str, float]:
        """The mean square change at a (p, D) when one column is b's, as shares, largest first."""
        z, columns = self._features(a), np.eye(a.shape[1], dtype=bool)
        moved = (self._features(np.where(column, b, a)) for column in columns)
        before, *after = (t.clamp(*limits) for t in model.predict_perturbed(z, chain([z], moved)))
        effects = (torch.stack(after) - before).square().mean((1, 2)).numpy()
        shares = effects / (effects.sum() or 1)
        return {self.space.names[j]: float(shares[j]) for j in (-shares).argsort(kind="stable")}


def describe_r2(r2: float) -> str:
    """Of a model that is too poor."""
    return f"R² {r2:.2f}" if np.isfinite(r2) else "too few different values"


def _samples_of_the_cube(dim: int) -> np.ndarray:
    """(2, p, dim). An output that spans decades needs many, as a few corners make its variance."""
    count = np.clip(_PREDICTIONS / (dim + 1), _SAMPLES, _MOST_SAMPLES)
    both = qmc.Sobol(2 * dim, seed=0).random_base2(int(np.log2(count)))
    return np.stack(np.hsplit(both, 2))


def _samples_around(space: Space, centre: np.ndarray) -> np.ndarray:
    """(2, p, dim). Half the time, a discrete variable leaves its value and a choice takes any."""
    rng = np.random.default_rng(0)
    steps = _NEAR * rng.uniform(-1, 1, (2, _SAMPLES, space.dim))
    moves = np.where(space.discrete[space.free], steps * (rng.random(steps.shape) < 0.5), steps)
    is_redrawn = space.categorical[space.free] & (moves != 0)
    return np.where(is_redrawn, rng.random(steps.shape), space.jump(centre, moves))


def _overshoot(predicted: Tensor, y: np.ndarray) -> float:
    """How far a model goes past the best value that a search has found, where it is seldom right,
    as a share of its variance. The best is at the end where the search has crowded its values."""
    is_minimised = np.median(y) - y.min() < y.max() - np.median(y)
    beyond = y.min() - predicted if is_minimised else predicted - y.max()
    return float(beyond.clamp_min(0).square().mean() / predicted.var())
