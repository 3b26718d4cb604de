"""Which variables matter: total effects (Jansen 1999) on a model of the run."""

import html
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import qmc

from saea_torch._arrays import printable
from saea_torch._imports import import_extra
from saea_torch.formulation.space import Space
from saea_torch.results.history import History
from saea_torch.results.model import RunModel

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


def importance(history: History, best: np.ndarray, output: int) -> Importance:
    space, y = history._space(), history._to_learn_from()[:, output]
    x, y, rng = space.filled(history.x)[np.isfinite(y)], y[np.isfinite(y)], np.random.default_rng(0)
    overall = _shares(space, x, y, _samples_of_the_cube(space.dim), is_global=True)

    centre, choices = (
        space.to_unit(np.nan_to_num(space.filled(best))[None]),
        space.categorical[space.free],
    )
    gaps = np.sqrt(np.mean(((space.around(space.to_unit(x), centre) - centre) * ~choices) ** 2, 1))
    near = np.sort(gaps.argsort()[: max((gaps < _NEAR_DATA).sum(), 4 * space.dim, 30)])
    steps = _NEAR * rng.uniform(-1, 1, (2, _SAMPLES, space.dim))
    moves = np.where(space.discrete[space.free], steps * (rng.random(steps.shape) < 0.5), steps)
    local = _shares(
        space,
        x[near],
        y[near],
        np.where(choices & (moves != 0), rng.random(steps.shape), space.jump(centre, moves)),
        is_global=False,
    )
    message = f"Over the whole box, {overall.verdict}. Near the best design, {local.verdict}."
    reliable = not np.isnan([*overall.by_name.values()]).any()
    return Importance(overall.by_name, local.by_name, (overall.r2, local.r2), reliable, message)


def _samples_of_the_cube(dim: int) -> np.ndarray:
    """(2, n, dim). An output that spans decades needs many, as a few corners make its variance."""
    count = np.clip(_PREDICTIONS / (dim + 1), _SAMPLES, _MOST_SAMPLES)
    both = qmc.Sobol(2 * dim, seed=0).random_base2(int(np.log2(count)))
    return np.stack(np.hsplit(both, 2))


def _up_to_the_best(y: np.ndarray) -> tuple[float, float]:
    """The values up to the end of their range at which the search has crowded its points."""
    is_minimised = np.median(y) - y.min() < y.max() - np.median(y)
    return (y.min(), np.inf) if is_minimised else (-np.inf, y.max())


def _shares(
    space: Space, x: np.ndarray, y: np.ndarray, unit: np.ndarray, is_global: bool
) -> _Shares:
    """From two samples (2, n, dim) of the cube: how much the output changes with one variable."""
    model, r2, note = None, np.nan, ""
    with suppress(ValueError):  # too few points
        model = RunModel(space, x, y[:, None])
        if model.r2 < _TRUSTED:  # a few huge values may hide the rest
            typical = np.median(np.abs(y - np.median(y))) or 1
            damped = np.arcsinh((y - np.median(y)) / typical)
            tamed = RunModel(space, x, damped[:, None])
            if tamed.r2 > model.r2:
                model, y, note = tamed, damped, ", with the extreme values damped"
        r2 = float(model.r2) if np.ptp(y) else np.nan
    if model is None or not r2 >= _TRUSTED:
        verdict = f"the model is too poor, so it cannot tell (R² {r2:.2f})"
        return _Shares(dict.fromkeys(space.names, np.nan), r2, verdict)
    a, b = map(space.from_unit, unit)
    with torch.no_grad():
        # A model that dives far past the best value that a search has found is seldom right there.
        base = model(a)
        dive = (base - base.clamp(*_up_to_the_best(y))).square().mean() / base.var()
        ignorance = model._ignorance(a[: 2 * _SAMPLES]) + float(dive) * is_global
        is_known = ignorance <= _MOST_IGNORANCE
        limits, columns = (-np.inf, np.inf), np.eye(len(space.names), dtype=bool)
        if not is_known:  # a guess keeps to the ranges that the run has seen
            a, b = (own.clip(x.min(0), x.max(0)) for own in (a, b))
            limits = y.min(), y.max()
            base = model(a).clamp(*limits)
        moved = (model(np.where(j, b, a)).clamp(*limits) for j in columns)
        effects = np.array([float((own - base).square().mean()) for own in moved])
    shares = effects / (effects.sum() or 1)
    by_name = {space.names[j]: float(shares[j]) for j in (-shares).argsort(kind="stable")}
    if is_known:
        return _Shares(by_name, r2, f"the model has a cross-validated R² of {r2:.2f}{note}")
    guess = f"its best guess at the order starts {', '.join(list(by_name)[:_GUESSED])}"
    verdict = f"the model knows too little, so it cannot tell the shares ({guess})"
    return _Shares(dict.fromkeys(by_name, np.nan), r2, verdict)
