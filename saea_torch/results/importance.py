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
from saea_torch.results.surrogate.process import OutputModel
from saea_torch.results.surrogate.training import TrainingSet

_TRUSTED = 0.5  # the cross-validated R² below which a model tells nothing
_MOST_IGNORANCE = 0.2  # of the variance; with more, a share was often wrong by over 0.1
_GUESSED = 3  # names
_SAMPLES, _MOST_SAMPLES, _PREDICTIONS = 512, 8192, 100_000  # the last is for all variables
_NEAR = 0.05  # of each range
_NEAR_DATA = 0.15  # per variable: the points within this distance make the local model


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
    training, name = TrainingSet.of(history, best), list(history._outputs())[output]
    if case is None and training.inputs.cases:
        case = _worst_case(history, name) or next(iter(training.inputs.cases))
    y = training.table(name)[:, 0]
    key = "importance", training.digest(y), best.tobytes(), case
    if key not in training.remembered:
        with plain_torch(torch.device("cpu")):
            training.remembered[key] = _Study(training, history._space(), case).of(y, best)
    return deepcopy(training.remembered[key])


def _worst_case(history: History, name: str) -> str | None:
    """Of a limited output, the one with the least room. Of any other, the objective's worst."""
    goal, rows = history._goal, np.array(history._answer, int)
    if len(rows) == 0:
        return None
    own = [{side.name, f"excess over {side}"} for side in constraints_of(goal.listed)]
    own = own or [{constraint} for constraint in goal.names[goal.n_objectives :]]
    if columns := [k for k, names in enumerate(own) if name in names]:
        badness = history.g[rows][:, columns].max(1)
    else:
        badness = goal.signs[0] * history.y.reshape(len(history), -1)[rows, 0]
    return history.case[rows[badness.argmax()]]


class _Study(NamedTuple):
    """The design's variables are drawn, in one case, with the uncertain inputs at their medians."""

    training: TrainingSet
    space: Space
    case: str | None

    def of(self, y: np.ndarray, best: np.ndarray) -> Importance:
        space = self.space
        self._features(space.middle[None])  # it refuses a misspelt case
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

    def _features(self, x: np.ndarray) -> Tensor:
        inputs = self.training.inputs
        return inputs.features(inputs.with_medians(torch.from_numpy(x)), self.case)

    def _near(self, y: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """y, with NaN at the points that are far from the centre."""
        space, rows = self.space, np.flatnonzero(np.isfinite(y))
        steps = space.unwrap(space.to_unit(self._designs[rows]), centre) - centre
        gaps = np.sqrt(np.square(steps * ~space.categorical[space.free]).sum(1) / (space.dim or 1))
        count = max((gaps < _NEAR_DATA).sum(), 4 * space.dim, 30)
        return np.where(np.isin(np.arange(len(y)), rows[gaps.argsort()[:count]]), y, np.nan)

    def _model(self, y: np.ndarray) -> tuple[OutputModel | None, float]:
        """With its cross-validated R². Too few points, or equal values, give none."""
        try:
            model, _ = self.training.model_of(y[:, None])
        except ValueError:
            return None, np.nan
        if not (variance := float(model.data.values.var())) > 0:
            return None, np.nan
        return model, 1 - float((model.data.values - model.left_out).square().mean()) / variance

    def _shares(self, y: np.ndarray, unit: np.ndarray, is_global: bool) -> _Shares:
        """From two samples (2, p, dim) of the cube: how much y changes with one variable."""
        space, note, is_known = self.space, "", np.isfinite(y)
        model, r2 = self._model(y)
        if r2 < _TRUSTED:  # a few huge values may hide the rest
            median = np.median(y[is_known])
            damped = np.arcsinh((y - median) / (np.median(np.abs(y[is_known] - median)) or 1))
            if (tamed := self._model(damped))[1] > r2:
                (model, r2), y, note = tamed, damped, ", with the extreme values damped"
        if model is None or not r2 >= _TRUSTED:
            cause = f"R² {r2:.2f}" if np.isfinite(r2) else "too few different values"
            verdict = f"the model is too poor, so it cannot tell ({cause})"
            return _Shares(dict.fromkeys(space.names, np.nan), r2, verdict)

        x, y = self._designs[is_known], y[is_known]
        a, b = map(space.from_unit, unit)
        z = self._features(a)

        def knows(model: OutputModel) -> bool:
            dive = _dive(model(z), y) if is_global else 0
            return model.ignorance(z[: 2 * _SAMPLES]) + dive <= _MOST_IGNORANCE

        if not (can_tell := knows(model)) and is_global:
            model = model.thinned(self.training.inputs.wide_ratios)
            can_tell = knows(model)
        if can_tell:
            effects = self._effects(model, a, b, (-np.inf, np.inf))
        else:  # a guess keeps to the ranges that the run has seen
            a, b = (sample.clip(x.min(0), x.max(0)) for sample in (a, b))
            effects = self._effects(model, a, b, (y.min(), y.max()))
        shares = effects / (effects.sum() or 1)
        by_name = {space.names[j]: float(shares[j]) for j in (-shares).argsort(kind="stable")}
        if can_tell:
            return _Shares(by_name, r2, f"the model has a cross-validated R² of {r2:.2f}{note}")
        guess = f"its best guess at the order starts {', '.join(list(by_name)[:_GUESSED])}"
        verdict = f"the model knows too little, so it cannot tell the shares ({guess})"
        return _Shares(dict.fromkeys(by_name, np.nan), r2, verdict)

    def _effects(
        self, model: OutputModel, a: np.ndarray, b: np.ndarray, limits: tuple[float, float]
    ) -> np.ndarray:
        """(D,): the mean square change of the model at a (p, D), when one column is b's."""
        z, columns = self._features(a), np.eye(a.shape[1], dtype=bool)
        moved = (self._features(np.where(column, b, a)) for column in columns)
        before, *after = (t.clamp(*limits) for t in model.after_changes(z, chain([z], moved)))
        return (torch.stack(after) - before).square().mean((1, 2)).numpy()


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


def _dive(predicted: Tensor, y: np.ndarray) -> float:
    """How far a model goes past the best value that a search has found, where it is seldom right,
    as a share of its variance. The best is at the end where the search has crowded its values."""
    is_minimised = np.median(y) - y.min() < y.max() - np.median(y)
    beyond = y.min() - predicted if is_minimised else predicted - y.max()
    return float(beyond.clamp_min(0).square().mean() / predicted.var())
